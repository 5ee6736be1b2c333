//! `/v1/system/scim/tokens`: the tokens with which an identity provider calls SCIM. Each selects one tenant.

use axum::Json;
use axum::extract::{FromRequestParts, State};
use http::StatusCode;
use http::request::Parts;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::credential::directory::SCIM_TOKEN_PREFIX;
use crate::stateful::api::{ApiError, ApiResult, ApiRouter, App, Body, InTenant, Path, Principal};
use crate::stateful::directory::scim_tokens::ScimToken;
use crate::util::clock::{self, Timestamp};
use crate::util::secret::Secret;

/// Adds the routes of this module.
pub fn routes(router: ApiRouter) -> ApiRouter {
    router
        .post("/v1/system/scim/tokens", create)
        .get("/v1/system/scim/tokens", list)
        .get("/v1/system/scim/tokens/{id}", show)
        .delete("/v1/system/scim/tokens/{id}", delete)
}

/// Extracts a caller who is an operator, or an admin of the tenant that the request is about.
struct TenantManager(Principal);

impl FromRequestParts<App> for TenantManager {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> ApiResult<Self> {
        let InTenant(principal) = InTenant::from_request_parts(parts, app).await?;
        principal.require_manager_of(Some(principal.tenant()))?;
        Ok(Self(principal))
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct CreateTokenRequest {
    ttl_seconds: Option<u32>,
    time_expires: Option<String>,
}

impl CreateTokenRequest {
    /// When the token expires. `None` if the request gives neither member.
    fn expiry(&self, now: Timestamp) -> ApiResult<Option<Timestamp>> {
        let expires = match (self.ttl_seconds, &self.time_expires) {
            (None, None) => return Ok(None),
            (Some(seconds), None) => Some(now + u64::from(seconds)),
            (None, Some(time)) => clock::parse_rfc3339(time),
            (Some(_), Some(_)) => None,
        };
        if expires.is_none_or(|time| time <= now) {
            return Err(ApiError::invalid(
                "Give a ttl_seconds above 0, or an RFC 3339 time_expires in the future.",
            ));
        }
        Ok(expires)
    }
}

#[derive(Serialize)]
struct TokenResponse {
    id: Uuid,
    created_by: String,
    time_created: String,
    time_expires: Option<String>,
    /// The secret, which only the response to its creation holds.
    #[serde(skip_serializing_if = "Option::is_none")]
    bearer_token: Option<String>,
}

impl From<ScimToken> for TokenResponse {
    fn from(token: ScimToken) -> Self {
        Self {
            id: token.id,
            created_by: token.created_by,
            time_created: clock::rfc3339(token.created),
            time_expires: token.expires.map(clock::rfc3339),
            bearer_token: None,
        }
    }
}

async fn create(
    State(app): State<App>,
    TenantManager(manager): TenantManager,
    Body(request): Body<CreateTokenRequest>,
) -> ApiResult<(StatusCode, Json<TokenResponse>)> {
    manager.refuse_derived()?;
    let now = clock::now();
    let token = ScimToken {
        id: Uuid::new_v4(),
        tenant: manager.tenant(),
        created_by: manager.identity().subject.clone(),
        created: now,
        expires: request.expiry(now)?,
    };
    let secret = Secret::new(format!("{SCIM_TOKEN_PREFIX}{}", Secret::generate()?.expose()));
    let mut write = app.directory()?.begin_write().await?;
    write.add_scim_token(&token, secret.digest()).await?;
    write.commit().await?;
    manager.audit(&app, "scim_token.issued", token.id);
    let response = TokenResponse { bearer_token: Some(secret.expose().to_owned()), ..token.into() };
    Ok((StatusCode::CREATED, Json(response)))
}

async fn list(
    State(app): State<App>,
    TenantManager(manager): TenantManager,
) -> ApiResult<Json<Vec<TokenResponse>>> {
    let tokens = app.directory()?.scim_tokens(manager.tenant()).await?;
    Ok(Json(tokens.into_iter().map(TokenResponse::from).collect()))
}

async fn show(
    State(app): State<App>,
    TenantManager(manager): TenantManager,
    Path(id): Path<String>,
) -> ApiResult<Json<TokenResponse>> {
    let tokens = app.directory()?.scim_tokens(manager.tenant()).await?;
    match tokens.into_iter().find(|token| token.id.to_string() == id) {
        Some(token) => Ok(Json(token.into())),
        None => Err(ApiError::not_found("token")),
    }
}

async fn delete(
    State(app): State<App>,
    TenantManager(manager): TenantManager,
    Path(id): Path<String>,
) -> ApiResult<StatusCode> {
    let mut write = app.directory()?.begin_write().await?;
    if !write.delete_scim_token(manager.tenant(), &id).await? {
        return Err(ApiError::not_found("token"));
    }
    write.commit().await?;
    manager.audit(&app, "scim_token.revoked", id);
    Ok(StatusCode::NO_CONTENT)
}
