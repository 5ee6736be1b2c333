//! Podium's `/v1/admin/tenants`, by which an operator manages tenants.

use axum::Json;
use axum::extract::{FromRequestParts, State};
use http::StatusCode;
use http::request::Parts;
use serde::{Deserialize, Deserializer};
use serde_json::{Value, json};

use super::tenant_name::check_new_name;
use crate::config::Provisioning;
use crate::model::tenant::{DEFAULT_TENANT_ID, tenant_id};
use crate::stateful::api::{ApiError, ApiResult, ApiRouter, App, Body, Path, Principal, check_length};
use crate::stateful::directory::tenants::{Quota, Tenant};

const MAX_NAME_BYTES: usize = 256;

/// Adds the routes of this module.
pub fn routes(router: ApiRouter) -> ApiRouter {
    router
        .get("/v1/admin/tenants", list)
        .post("/v1/admin/tenants", create)
        .patch("/v1/admin/tenants/{id}", update)
        .delete("/v1/admin/tenants/{id}", deactivate)
}

/// Extracts a caller who is an operator. Without `multi_tenant` and a directory, the routes answer 404.
struct Operator(Principal);

impl FromRequestParts<App> for Operator {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> ApiResult<Self> {
        if !app.service.snapshot().settings.stateful.multi_tenant || app.directory().is_err() {
            let message = "Tenants are managed only with multi_tenant and a directory.";
            return Err(ApiError::new(
                StatusCode::NOT_FOUND,
                "registry.tenant_management_unavailable",
                message,
            ));
        }
        match Principal::from_request_parts(parts, app).await {
            Ok(principal) if principal.is_operator() => return Ok(Self(principal)),
            Ok(_) => {}
            // As in Podium, an anonymous caller gets 403 and not 401.
            Err(error) if error.denial.as_ref().is_some_and(|denial| denial.is_missing_credential()) => {}
            Err(error) => return Err(error),
        }
        Err(ApiError::forbidden("This is for an operator."))
    }
}

/// The body of a POST or a PATCH. A member that is left out keeps its value.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Changes {
    /// Read only at creation, because the id is derived from it.
    name: String,
    quota: Option<QuotaChanges>,
    #[serde(deserialize_with = "deserialize_present")]
    expose_scope_preview: Option<Option<bool>>,
    #[serde(deserialize_with = "deserialize_present")]
    provisioning: Option<Option<Provisioning>>,
    active: Option<bool>,
}

#[derive(Default, Deserialize)]
struct QuotaChanges {
    storage_bytes: Option<i64>,
    search_qps: Option<i64>,
    materialize_rate: Option<i64>,
    audit_volume_per_day: Option<i64>,
    max_user_layers: Option<i64>,
}

/// Tells `null`, which clears, from a member that is left out.
fn deserialize_present<'de, D: Deserializer<'de>, T: Deserialize<'de>>(
    value: D,
) -> Result<Option<T>, D::Error> {
    T::deserialize(value).map(Some)
}

impl Changes {
    fn applied_to(self, tenant: Tenant) -> Tenant {
        Tenant {
            quota: self.quota.unwrap_or_default().applied_to(&tenant.quota),
            expose_scope_preview: self.expose_scope_preview.unwrap_or(tenant.expose_scope_preview),
            provisioning: self.provisioning.unwrap_or(tenant.provisioning),
            active: self.active.unwrap_or(tenant.active),
            ..tenant
        }
    }
}

impl QuotaChanges {
    fn applied_to(self, quota: &Quota) -> Quota {
        Quota {
            storage_bytes: self.storage_bytes.unwrap_or(quota.storage_bytes),
            search_qps: self.search_qps.unwrap_or(quota.search_qps),
            materialize_rate: self.materialize_rate.unwrap_or(quota.materialize_rate),
            audit_volume_per_day: self.audit_volume_per_day.unwrap_or(quota.audit_volume_per_day),
            max_user_layers: self.max_user_layers.unwrap_or(quota.max_user_layers),
        }
    }
}

async fn list(State(app): State<App>, _: Operator) -> ApiResult<Json<Value>> {
    Ok(Json(json!({"tenants": app.directory()?.tenants().await?})))
}

/// Creates an active tenant. If one has the name already, it is given back unchanged.
async fn create(
    State(app): State<App>,
    Operator(operator): Operator,
    Body(changes): Body<Changes>,
) -> ApiResult<(StatusCode, Json<Tenant>)> {
    operator.refuse_derived()?;
    check_length("name", &changes.name, MAX_NAME_BYTES)?;
    if changes.name.parse::<uuid::Uuid>().is_ok() {
        return Err(ApiError::invalid("name must not look like a tenant's id."));
    }
    let mut write = app.directory()?.begin_write().await?;
    if let Some(existing) = write.tenant(tenant_id(&changes.name)) {
        return Ok((StatusCode::OK, Json(existing)));
    }
    check_new_name(&changes.name, &write.tenants())?;
    let defaults = Tenant::new(&changes.name);
    let tenant = Tenant { active: true, ..changes.applied_to(defaults) };
    write.save_tenant(&tenant).await?;
    write.commit().await?;
    app.audit("tenant.created", &operator.identity().subject, tenant.id, &tenant.name);
    Ok((StatusCode::CREATED, Json(tenant)))
}

async fn update(
    State(app): State<App>,
    Operator(operator): Operator,
    Path(id): Path<String>,
    body: ApiResult<Body<Changes>>,
) -> ApiResult<Json<Tenant>> {
    operator.refuse_derived()?;
    let changes = body.map(|Body(changes)| changes);
    Ok(Json(change_tenant(&app, &operator, &id, changes).await?))
}

async fn deactivate(
    State(app): State<App>,
    Operator(operator): Operator,
    Path(id): Path<String>,
) -> ApiResult<StatusCode> {
    let changes = Changes { active: Some(false), ..Changes::default() };
    change_tenant(&app, &operator, &id, Ok(changes)).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Saves `changes` to a tenant. They come as a result, so that an unknown tenant is reported before a bad body.
async fn change_tenant(
    app: &App,
    operator: &Principal,
    id: &str,
    changes: ApiResult<Changes>,
) -> ApiResult<Tenant> {
    let mut write = app.directory()?.begin_write().await?;
    let old = id.parse().ok().and_then(|id| write.tenant(id)).ok_or_else(ApiError::tenant_not_found)?;
    let was_active = old.active;
    let tenant = changes?.applied_to(old);
    if !tenant.active && tenant.id == DEFAULT_TENANT_ID {
        return Err(ApiError::invalid("The tenant default cannot be deactivated."));
    }
    write.save_tenant(&tenant).await?;
    write.commit().await?;
    let event = if was_active && !tenant.active { "tenant.deactivated" } else { "tenant.updated" };
    app.audit(event, &operator.identity().subject, tenant.id, &tenant.name);
    Ok(tenant)
}
