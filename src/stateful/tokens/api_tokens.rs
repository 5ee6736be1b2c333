//! MCP Gateway Registry's two routes for API tokens.
//!
//! A signed-in user calls `/api/tokens/generate`. The registry calls `/internal/tokens` for one of its users,
//! with a service token of its own.

use axum::Json;
use axum::extract::State;
use http::HeaderMap;
use serde::Deserialize;
use serde_json::{Value, json};

use super::mint::{MintParams, MintedToken, RequestedResource, mint};
use crate::check::Snapshot;
use crate::credential::VerifiedIdentity;
use crate::model::identity::{CredentialKind, Identity, Privilege, ResourceKind};
use crate::stateful::api::{ApiError, ApiResult, ApiRouter, App, Body, Principal, check_length};
use crate::stateful::directory::credentials::IssuedKind;
use crate::util::clock::{self, HOUR, Timestamp};
use crate::util::json::Object;
use crate::util::names::unique;

/// Bounds a description, a resource's id and a username.
const MAX_TEXT_BYTES: usize = 512;

/// Adds the routes of this module.
pub fn routes(router: ApiRouter) -> ApiRouter {
    router.post("/api/tokens/generate", generate).post("/internal/tokens", mint_for_registry)
}

/// A request for an API token.
#[derive(Default, Deserialize)]
pub struct TokenRequest {
    /// Absent or empty for all of the user's scopes.
    pub requested_scopes: Option<Vec<String>>,
    /// Absent for `tokens.default_ttl_hours`.
    pub expires_in_hours: Option<i64>,
    pub description: Option<String>,
    /// The one resource that the token is to open.
    pub resource: Option<RequestedResource>,
}

impl TokenRequest {
    /// Validates the request. Each route has its own rule for `expires_in_hours`, and passes the result.
    fn into_mint_params(self, ttl_hours: u64) -> ApiResult<MintParams> {
        let description = self.description.filter(|text| !text.trim().is_empty());
        if let Some(text) = &description {
            check_length("description", text, MAX_TEXT_BYTES)?;
        }
        if let Some(resource) = &self.resource {
            check_length("resource.id", resource.id.trim_matches('/'), MAX_TEXT_BYTES)?;
            if ResourceKind::named(&resource.kind).is_none() {
                return Err(ApiError::invalid(
                    "resource.type must be server, virtual_server, agent or skill.",
                ));
            }
        }
        Ok(MintParams {
            kind: IssuedKind::ApiToken,
            scopes: self.requested_scopes.unwrap_or_default(),
            ttl_seconds: ttl_hours * HOUR,
            description,
            resource: self.resource,
            source_client: None,
        })
    }
}

#[derive(Deserialize)]
struct RegistryTokenRequest {
    #[serde(default)]
    user_context: UserContext,
    #[serde(flatten)]
    token: TokenRequest,
}

/// What the registry says of its user.
#[derive(Default, Deserialize)]
struct UserContext {
    username: Option<String>,
    email: Option<String>,
    scopes: Option<Vec<String>>,
    groups: Option<Vec<String>>,
    auth_method: Option<String>,
}

impl UserContext {
    fn into_identity(self, snapshot: &Snapshot, now: Timestamp) -> ApiResult<Identity> {
        let username = self.username.unwrap_or_default();
        check_length("user_context.username", &username, MAX_TEXT_BYTES)?;
        if self.auth_method.as_deref().is_some_and(is_token_or_key) {
            return Err(ApiError::forbidden("A minted token or a key cannot mint a token."));
        }
        Ok(Identity {
            subject: snapshot.subjects.unprefixed(&username)?,
            username,
            email: self.email.filter(|email| !email.is_empty()),
            scopes: distinct_names(self.scopes),
            groups: distinct_names(self.groups),
            privilege: Privilege::ExplicitScopes,
            issued_at: Some(now),
            ..Identity::new(CredentialKind::Cookie)
        })
    }
}

/// Each name once. An empty one is left out, as it is when the token is read.
fn distinct_names(names: Option<Vec<String>>) -> Vec<String> {
    unique(names.iter().flatten().map(String::as_str).filter(|name| !name.is_empty()))
}

/// Whether the registry's `auth_method`, spelled with `-` or `_`, is that of a minted token or a key.
fn is_token_or_key(auth_method: &str) -> bool {
    let auth_method = auth_method.replace('_', "-");
    let kinds = [CredentialKind::SelfSigned, CredentialKind::IssuedKey, CredentialKind::FederationToken];
    kinds.iter().any(|kind| kind.auth_method() == auth_method)
}

/// Mints an API token for the caller, who must have signed in themselves: a token cannot renew itself.
pub async fn mint_for_user(
    app: &App,
    principal: &Principal,
    request: TokenRequest,
) -> ApiResult<MintedToken> {
    let identity = principal.identity();
    let settings = principal.settings();
    let is_signed_in = matches!(
        identity.credential,
        CredentialKind::Cookie | CredentialKind::IdpJwt | CredentialKind::OpaqueToken
    );
    if !is_signed_in || identity.privilege != Privilege::Full {
        return Err(ApiError::forbidden(
            "Only a signed-in user can create a token: no key, minted token or other app.",
        ));
    }
    let max_ttl_hours = settings.stateful.tokens.max_ttl_hours;
    let ttl_hours = match request.expires_in_hours.map(u64::try_from) {
        None => settings.stateful.tokens.default_ttl_hours,
        Some(Ok(hours)) if (1..=max_ttl_hours).contains(&hours) => hours,
        Some(_) => {
            return Err(ApiError::invalid(format!("expires_in_hours must be from 1 to {max_ttl_hours}.")));
        }
    };
    mint(app, settings, principal.caller(), principal.directory_match, request.into_mint_params(ttl_hours)?)
        .await
}

async fn generate(
    State(app): State<App>,
    principal: Principal,
    Body(request): Body<TokenRequest>,
) -> ApiResult<Json<Value>> {
    let description = request.description.clone();
    let token = mint_for_user(&app, &principal, request).await?;
    Ok(Json(json!({
        "success": true,
        "tokens": oauth_members(&token),
        "client_id": "user-generated",
        "token_data": token_data(&token, description),
        "user_scopes": principal.identity().scopes,
        "requested_scopes": token.scopes,
    })))
}

async fn mint_for_registry(
    State(app): State<App>,
    headers: HeaderMap,
    body: ApiResult<Body<RegistryTokenRequest>>,
) -> ApiResult<Json<Object>> {
    let snapshot = app.service.snapshot();
    let settings = &snapshot.settings;
    let now = clock::now();
    let used_tokens = &app.service.used_service_tokens;
    let service_token = snapshot.chain.verify_service_token(&headers, "generate-token", used_tokens, now)?;
    if settings.stateful.multi_tenant {
        return Err(ApiError::forbidden(
            "The registry names no tenant, so its user's tenant could not revoke the token.",
        ));
    }
    let Body(RegistryTokenRequest { user_context, token: request }) = body?;
    let user = VerifiedIdentity::attested_by(&service_token, user_context.into_identity(&snapshot, now)?);
    let caller = snapshot.chain.caller_for_issuing(user, now).await?;
    let directory_match = app.match_caller(caller.identity(), settings)?;

    // On this route a lifetime that is out of range is no error: it is moved into the range.
    let ttl_hours = match request.expires_in_hours {
        Some(hours) => (hours.max(1) as u64).min(settings.stateful.tokens.max_ttl_hours),
        None => settings.stateful.tokens.default_ttl_hours,
    };
    let description = request.description.clone();
    let token = mint(&app, settings, &caller, directory_match, request.into_mint_params(ttl_hours)?).await?;
    Ok(Json(token_data(&token, description)))
}

/// The token as in an OAuth token response. There is never a refresh token.
fn oauth_members(token: &MintedToken) -> Object {
    Object::from_iter([
        ("access_token".into(), json!(token.jwt.expose())),
        ("refresh_token".into(), Value::Null),
        ("token_type".into(), json!("Bearer")),
        ("expires_in".into(), json!(token.ttl_seconds)),
        ("refresh_expires_in".into(), json!(0)),
        ("scope".into(), json!(token.scopes.join(" "))),
    ])
}

/// The [`oauth_members`], and the two that the registry adds to them.
fn token_data(token: &MintedToken, description: Option<String>) -> Object {
    let mut members = oauth_members(token);
    members.insert("issued_at".into(), json!(token.issued_at));
    members.insert("description".into(), json!(description));
    members
}
