//! The tokens with which a provider calls SCIM. Each selects one tenant.

use axum::Json;
use axum::extract::{FromRequestParts, State};
use http::StatusCode;
use http::request::Parts;
use serde::Deserialize;
use serde_json::{Value, json};
use sqlx::{query, query_as};
use uuid::Uuid;

use crate::credential::directory::SCIM_TOKEN_PREFIX;
use crate::stateful::api::InTenant;
use crate::stateful::api::{ApiError, ApiResult, ApiRouter, App, Body, Path};
use crate::util::clock;
use crate::util::secret::Secret;

pub fn routes(routes: ApiRouter) -> ApiRouter {
    routes
        .post("/v1/system/scim/tokens", create)
        .get("/v1/system/scim/tokens", list)
        .get("/v1/system/scim/tokens/{id}", show)
        .delete("/v1/system/scim/tokens/{id}", delete)
}

/// Someone who may manage the tokens of the tenant that the request is about.
struct Manager {
    actor: String,
    tenant: Uuid,
}

impl FromRequestParts<App> for Manager {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> ApiResult<Self> {
        let InTenant(principal) = InTenant::from_request_parts(parts, app).await?;
        principal.require_manager_of(Some(principal.tenant()))?;
        Ok(Self { actor: principal.identity().subject.clone(), tenant: principal.tenant() })
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct CreateTokenRequest {
    ttl_seconds: Option<u32>,
    time_expires: Option<String>,
}

type Row = (String, String, i64, Option<i64>);

fn shown((id, created_by, created, expires): Row) -> Value {
    let time = |time: i64| clock::rfc3339(time as u64);
    json!({"id": id, "created_by": created_by, "time_created": time(created), "time_expires": expires.map(time)})
}

async fn create(
    State(app): State<App>,
    manager: Manager,
    Body(life): Body<CreateTokenRequest>,
) -> ApiResult<(StatusCode, Json<Value>)> {
    let now = clock::now();
    let expires = match (life.ttl_seconds, life.time_expires.as_deref().map(clock::parse_rfc3339)) {
        (None, None) => None,
        (Some(seconds @ 1..), None) => Some(now + u64::from(seconds)),
        (None, Some(Some(time))) if time > now => Some(time),
        _ => {
            return Err(ApiError::invalid(
                "Give a ttl_seconds above 0, or an RFC 3339 time_expires in the future.",
            ));
        }
    };
    let token = Secret::new(format!("{SCIM_TOKEN_PREFIX}{}", Secret::generate()?.expose()));
    let row: Row =
        (Uuid::new_v4().to_string(), manager.actor.clone(), now as i64, expires.map(|time| time as i64));
    let mut write = app.directory()?.begin_write().await?;
    let insert = query(
        "INSERT INTO scim_tokens (id, tenant, digest, created_by, created, expires) \
         VALUES ($1, $2, $3, $4, $5, $6)",
    );
    let insert = insert.bind(&row.0).bind(manager.tenant.to_string()).bind(String::from(token.digest()));
    insert.bind(&row.1).bind(row.2).bind(row.3).execute(write.db()).await?;
    write.commit().await?;
    app.audit("scim_token.issued", &manager.actor, manager.tenant, &row.0);
    let mut body = shown(row);
    body.as_object_mut().map(|body| body.insert("bearer_token".into(), token.expose().into()));
    Ok((StatusCode::CREATED, Json(body)))
}

async fn tokens(app: &App, manager: &Manager) -> ApiResult<Vec<Row>> {
    let all = query_as(
        "SELECT id, created_by, created, expires FROM scim_tokens WHERE tenant = $1 ORDER BY created, id",
    );
    Ok(all.bind(manager.tenant.to_string()).fetch_all(app.directory()?.db()?).await?)
}

async fn list(State(app): State<App>, manager: Manager) -> ApiResult<Json<Vec<Value>>> {
    Ok(Json(tokens(&app, &manager).await?.into_iter().map(shown).collect()))
}

async fn show(State(app): State<App>, manager: Manager, Path(id): Path<String>) -> ApiResult<Json<Value>> {
    let token = tokens(&app, &manager).await?.into_iter().find(|(own, ..)| *own == id);
    token.map(shown).map(Json).ok_or_else(|| ApiError::not_found("token"))
}

async fn delete(State(app): State<App>, manager: Manager, Path(id): Path<String>) -> ApiResult<StatusCode> {
    let mut write = app.directory()?.begin_write().await?;
    let delete = query("DELETE FROM scim_tokens WHERE id = $1 AND tenant = $2")
        .bind(&id)
        .bind(manager.tenant.to_string());
    if delete.execute(write.db()).await?.rows_affected() == 0 {
        return Err(ApiError::not_found("token"));
    }
    write.commit().await?;
    app.audit("scim_token.revoked", &manager.actor, manager.tenant, id);
    Ok(StatusCode::NO_CONTENT)
}
