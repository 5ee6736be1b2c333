//! Stigmem's exchange of an ID token for a key.

use axum::Json;
use axum::extract::{FromRequest, Request, State};
use serde::Deserialize;
use serde_json::{Value, json};

use super::mint::{check_hourly_limit, groups_within};
use super::permissions::{READ, ceiling, entity_uri};
use crate::credential::directory::{CredentialOwner, KEY_PREFIX, SignInOrigin};
use crate::jose::claims;
use crate::model::denial::Reason;
use crate::stateful::api::{ApiError, ApiResult, ApiRouter, App, Body};
use crate::stateful::directory::credentials::{CredentialFilter, IssuedCredential, IssuedKind};
use crate::util::clock::{self, HOUR};
use crate::util::json::Object;
use crate::util::secret::Secret;

pub fn routes(routes: ApiRouter) -> ApiRouter {
    routes.post("/v1/auth/oidc/exchange", exchange)
}

#[derive(Deserialize)]
struct ExchangeRequest {
    id_token: String,
    permissions: Option<Vec<String>>,
}

async fn exchange(State(app): State<App>, request: Request) -> ApiResult<Json<Value>> {
    app.limit_anonymous_rate("key exchange")?;
    let Body(offer) =
        Body::<ExchangeRequest>::from_request(request, &app).await.map_err(ApiError::for_stigmem)?;
    let (snapshot, now) = (app.service.snapshot(), clock::now());
    let settings = &snapshot.settings;
    if !settings.issuers.iter().any(|issuer| issuer.features.exchange) {
        return Err(ApiError::not_configured("No issuer has exchange = true."));
    }
    let token = snapshot.chain.verify_id_token(&offer.id_token, now).await?;
    let issuer = &token.issuer.settings;
    if !issuer.features.exchange {
        return Err(Reason::UnknownIssuer
            .because(format!("the issuer {} has no exchange = true", issuer.name))
            .into());
    }
    let audiences: Vec<_> = issuer.audience.iter().chain(&issuer.client_id).collect();
    let user = snapshot.chain.id_token_identity(&token, &audiences)?;
    check_domain(&token.claims, &settings.stateful.exchange.allowed_domains)?;
    let caller = snapshot.chain.check_directory(user, now).await?;
    let identity = caller.identity();
    let (located, entity) = (app.match_caller(identity, settings)?, entity_uri(identity));
    let handles = located.lookup_keys.ok_or_else(|| ApiError::forbidden("Only a user can have a key."))?;
    let key = Secret::new(format!("{KEY_PREFIX}{}", Secret::generate()?.expose()));

    let mut write = app.directory()?.begin_write().await?;
    let is_wanted = |permission: &&str| {
        offer.permissions.as_ref().is_none_or(|asked| asked.iter().any(|one| one == permission))
    };
    let granted = ceiling(write.db(), &entity, located.tenant).await?.iter().copied().filter(is_wanted);
    let mut permissions: Vec<_> = granted.map(str::to_owned).collect();
    if permissions.is_empty() {
        permissions.push(READ.into());
    }
    let holder = CredentialOwner {
        email: identity.email.clone(),
        groups: groups_within(identity, &permissions, settings),
        scopes: Some(permissions.clone()),
        ..CredentialOwner::named(SignInOrigin::of(identity, now), &identity.username)
    };
    let expires = now + settings.stateful.exchange.ttl_hours * HOUR;
    let grant =
        IssuedCredential::new(IssuedKind::Key, key.digest(), located.tenant, handles, holder, expires);
    // Every replica remembers a replaced key until it expires.
    check_hourly_limit(&mut write, &grant, settings.stateful.tokens.per_user_per_hour).await?;
    let replaced = write.revoke_credentials(CredentialFilter::KeysOfOwner(handles.owner)).await?;
    write.add_credential(&grant).await?;
    write.commit().await?;

    replaced.iter().for_each(|key| {
        app.audit(&IssuedKind::Key.audit_event("revoked"), &identity.subject, located.tenant, key.id)
    });
    app.audit(&IssuedKind::Key.audit_event("issued"), &identity.subject, located.tenant, grant.id);
    Ok(Json(json!({
        "api_key": key.expose(),
        "entity_uri": entity,
        "permissions": permissions,
        "expires_at": clock::rfc3339(expires),
    })))
}

fn check_domain(claims: &Object, allowed: &[String]) -> ApiResult<()> {
    let email = claims::email(claims, claims::EmailTrust::Verified).unwrap_or_default();
    // Split at the first `@`, a second one leaves no domain that is listed.
    let is_listed =
        |(local, domain): (&str, &str)| !local.is_empty() && allowed.contains(&domain.to_ascii_lowercase());
    if allowed.is_empty() || email.split_once('@').is_some_and(is_listed) {
        return Ok(());
    }
    Err(ApiError::forbidden("The token needs a verified email address in an allowed domain."))
}
