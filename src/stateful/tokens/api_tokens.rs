//! The registry's two routes for API tokens.

use axum::Json;
use axum::extract::State;
use http::HeaderMap;
use serde::Deserialize;
use serde_json::{Value, json};

use super::mint::{MintParams, Resource, Token, mint};
use crate::credential::VerifiedIdentity;
use crate::model::identity::{CredentialKind, Identity, Privilege, ResourceKind};
use crate::stateful::api::{ApiError, ApiResult, ApiRouter, App, Body, Principal, check_length};
use crate::stateful::directory::credentials::IssuedKind;
use crate::util::clock::{self, HOUR};
use crate::util::names::unique;

pub fn routes(routes: ApiRouter) -> ApiRouter {
    routes.post("/api/tokens/generate", generate).post("/internal/tokens", for_registry)
}

#[derive(Default, Deserialize)]
pub struct TokenRequest {
    pub requested_scopes: Option<Vec<String>>,
    pub expires_in_hours: Option<i64>,
    pub description: Option<String>,
    pub resource: Option<Resource>,
}

#[derive(Deserialize)]
struct RegistryTokenRequest {
    #[serde(default)]
    user_context: UserContext,
    #[serde(flatten)]
    wish: TokenRequest,
}

#[derive(Default, Deserialize)]
struct UserContext {
    username: Option<String>,
    email: Option<String>,
    scopes: Option<Vec<String>>,
    groups: Option<Vec<String>>,
    auth_method: Option<String>,
}

impl TokenRequest {
    fn into_order(self, hours: u64) -> ApiResult<MintParams> {
        let description = self.description.filter(|text| !text.trim().is_empty());
        description.as_deref().map(|text| check_length("description", text, 512)).transpose()?;
        if let Some(resource) = &self.resource {
            check_length("resource.id", resource.id.trim_matches('/'), 512)?;
            ResourceKind::named(&resource.kind).ok_or_else(|| {
                ApiError::invalid("resource.type must be server, virtual_server, agent or skill.")
            })?;
        }
        Ok(MintParams {
            kind: IssuedKind::ApiToken,
            scopes: self.requested_scopes.unwrap_or_default(),
            life_seconds: hours * HOUR,
            description,
            resource: self.resource,
            source_client: None,
        })
    }
}

fn reply(token: &Token, description: Option<&str>) -> Value {
    json!({
        "access_token": token.jwt.expose(),
        "refresh_token": null,
        "token_type": "Bearer",
        "expires_in": token.ttl_seconds,
        "refresh_expires_in": 0,
        "scope": token.scopes.join(" "),
        "issued_at": token.issued_at,
        "description": description,
    })
}

pub async fn mint_for_user(app: &App, principal: &Principal, wish: TokenRequest) -> ApiResult<Token> {
    let (identity, settings) = (principal.identity(), principal.settings());
    let is_signed_in = matches!(
        identity.credential,
        CredentialKind::Cookie | CredentialKind::IdpJwt | CredentialKind::OpaqueToken
    );
    if !is_signed_in || identity.privilege != Privilege::Full {
        return Err(ApiError::forbidden(
            "Only a signed-in user can create a token: no key, minted token or other app.",
        ));
    }
    let tokens = &settings.stateful.tokens;
    let hours = wish.expires_in_hours.map_or(Ok(tokens.default_ttl_hours), u64::try_from).ok();
    let hours = hours.filter(|hours| (1..=tokens.max_ttl_hours).contains(hours));
    let hours = hours.ok_or_else(|| {
        ApiError::invalid(format!("expires_in_hours must be from 1 to {}.", tokens.max_ttl_hours))
    })?;
    mint(app, settings, principal.caller(), principal.directory_match, wish.into_order(hours)?).await
}

async fn generate(
    State(app): State<App>,
    principal: Principal,
    Body(wish): Body<TokenRequest>,
) -> ApiResult<Json<Value>> {
    let description = wish.description.clone();
    let token = mint_for_user(&app, &principal, wish).await?;
    let data = reply(&token, description.as_deref());
    let mut tokens = data.clone();
    tokens
        .as_object_mut()
        .into_iter()
        .for_each(|all| all.retain(|name, _| name != "issued_at" && name != "description"));
    Ok(Json(json!({
        "success": true,
        "tokens": tokens,
        "client_id": "user-generated",
        "token_data": data,
        "user_scopes": principal.identity().scopes,
        "requested_scopes": token.scopes,
    })))
}

async fn for_registry(
    State(app): State<App>,
    headers: HeaderMap,
    body: ApiResult<Body<RegistryTokenRequest>>,
) -> ApiResult<Json<Value>> {
    let (snapshot, now) = (app.service.snapshot(), clock::now());
    let service_token = snapshot.chain.verify_service_token(
        &headers,
        "generate-token",
        &app.service.used_service_tokens,
        now,
    )?;
    if snapshot.settings.stateful.multi_tenant {
        return Err(ApiError::forbidden(
            "The registry names no tenant, so its user's tenant could not revoke the token.",
        ));
    }
    let Body(RegistryTokenRequest { user_context: user, wish }) = body?;
    let username = user.username.unwrap_or_default();
    check_length("user_context.username", &username, 512)?;
    let issued = [CredentialKind::SelfSigned, CredentialKind::ExchangedKey, CredentialKind::FederationToken]
        .map(CredentialKind::auth_method);
    if user.auth_method.is_some_and(|method| issued.contains(&method.replace('_', "-").as_str())) {
        return Err(ApiError::forbidden("A minted token or a key cannot mint a token."));
    }
    let names = |list: Option<Vec<String>>| unique(list.iter().flatten().map(String::as_str));
    let identity = Identity {
        subject: snapshot.subjects.unprefixed(&username)?,
        username,
        email: user.email.filter(|email| !email.is_empty()),
        scopes: names(user.scopes),
        groups: names(user.groups),
        privilege: Privilege::ExplicitScopes,
        issued_at: Some(now),
        ..Identity::new(CredentialKind::Cookie)
    };
    let user = VerifiedIdentity::attested_by(&service_token, identity);
    let caller = snapshot.chain.check_directory(user, now).await?;
    let settings = &snapshot.settings;
    let tokens = &settings.stateful.tokens;
    let hours = wish
        .expires_in_hours
        .map_or(tokens.default_ttl_hours, |hours| hours.max(1) as u64)
        .min(tokens.max_ttl_hours);
    let description = wish.description.clone();
    let token = mint(
        &app,
        settings,
        &caller,
        app.match_caller(caller.identity(), settings)?,
        wish.into_order(hours)?,
    )
    .await?;
    Ok(Json(reply(&token, description.as_deref())))
}
