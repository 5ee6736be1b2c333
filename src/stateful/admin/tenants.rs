//! Podium's `/v1/admin/tenants`.

use axum::Json;
use axum::extract::{FromRequestParts, State};
use http::StatusCode;
use http::request::Parts;
use serde::{Deserialize, Deserializer};
use serde_json::{Value, json};

use crate::config::Provisioning;
use crate::model::tenant::{DEFAULT_TENANT_ID, tenant_id};
use crate::stateful::api::{
    ApiError, ApiResult, ApiRouter, App, Body, Path, Principal, check_length, tenant_not_found,
};
use crate::stateful::directory::tenants::Tenant;

pub fn routes(routes: ApiRouter) -> ApiRouter {
    routes
        .get("/v1/admin/tenants", list)
        .post("/v1/admin/tenants", create)
        .patch("/v1/admin/tenants/{id}", update)
        .delete("/v1/admin/tenants/{id}", deactivate)
}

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
        let refused = || ApiError::forbidden("This is for an operator.");
        match Principal::from_request_parts(parts, app).await {
            Ok(principal) if principal.is_operator() => Ok(Self(principal)),
            // As in Podium, an anonymous caller is forbidden too.
            Err(error) if !error.denial.as_ref().is_some_and(|denial| denial.is_missing_credential()) => {
                Err(error)
            }
            _ => Err(refused()),
        }
    }
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Changes {
    name: String,
    quota: Option<QuotaChanges>,
    #[serde(deserialize_with = "present")]
    expose_scope_preview: Option<Option<bool>>,
    #[serde(deserialize_with = "present")]
    provisioning: Option<Option<Provisioning>>,
    active: Option<bool>,
}

#[derive(Deserialize)]
struct QuotaChanges {
    storage_bytes: Option<i64>,
    search_qps: Option<i64>,
    materialize_rate: Option<i64>,
    audit_volume_per_day: Option<i64>,
    max_user_layers: Option<i64>,
}

/// Tells `null`, which clears, from a member that is left out.
fn present<'de, D: Deserializer<'de>, T: Deserialize<'de>>(value: D) -> Result<Option<T>, D::Error> {
    T::deserialize(value).map(Some)
}

impl Changes {
    fn apply(self, mut tenant: Tenant) -> Tenant {
        if let Some(new) = self.quota {
            let quota = &mut tenant.quota;
            for (value, new) in [
                (&mut quota.storage_bytes, new.storage_bytes),
                (&mut quota.search_qps, new.search_qps),
                (&mut quota.materialize_rate, new.materialize_rate),
                (&mut quota.audit_volume_per_day, new.audit_volume_per_day),
                (&mut quota.max_user_layers, new.max_user_layers),
            ] {
                *value = new.unwrap_or(*value);
            }
        }
        Tenant {
            expose_scope_preview: self.expose_scope_preview.unwrap_or(tenant.expose_scope_preview),
            provisioning: self.provisioning.unwrap_or(tenant.provisioning),
            active: self.active.unwrap_or(tenant.active),
            ..tenant
        }
    }
}

async fn list(State(app): State<App>, _: Operator) -> ApiResult<Json<Value>> {
    Ok(Json(json!({"tenants": app.directory()?.tenants().await?})))
}

async fn create(
    State(app): State<App>,
    Operator(operator): Operator,
    Body(changes): Body<Changes>,
) -> ApiResult<(StatusCode, Json<Tenant>)> {
    check_length("name", &changes.name, 256)?;
    if changes.name.parse::<uuid::Uuid>().is_ok() {
        return Err(ApiError::invalid("name must not look like a tenant's id."));
    }
    let mut write = app.directory()?.begin_write().await?;
    if let Some(existing) = write.tenant(tenant_id(&changes.name)) {
        return Ok((StatusCode::OK, Json(existing)));
    }
    let new = Tenant::new(&changes.name);
    let tenant = Changes { active: None, ..changes }.apply(new);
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
    change(&app, &operator, &id, body.map(|body| body.0)).await.map(Json)
}

async fn deactivate(
    State(app): State<App>,
    Operator(operator): Operator,
    Path(id): Path<String>,
) -> ApiResult<StatusCode> {
    change(&app, &operator, &id, Ok(Changes { active: Some(false), ..Changes::default() })).await?;
    Ok(StatusCode::NO_CONTENT)
}

async fn change(app: &App, operator: &Principal, id: &str, changes: ApiResult<Changes>) -> ApiResult<Tenant> {
    let mut write = app.directory()?.begin_write().await?;
    let old = id.parse().ok().and_then(|id| write.tenant(id)).ok_or_else(tenant_not_found)?;
    let (was_active, tenant) = (old.active, changes?.apply(old));
    if !tenant.active && tenant.id == DEFAULT_TENANT_ID {
        return Err(ApiError::invalid("The tenant default cannot be deactivated."));
    }
    write.save_tenant(&tenant).await?;
    write.commit().await?;
    let event = if was_active && !tenant.active { "tenant.deactivated" } else { "tenant.updated" };
    app.audit(event, &operator.identity().subject, tenant.id, &tenant.name);
    Ok(tenant)
}
