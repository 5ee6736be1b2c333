//! Stigmem's exchange of an ID token for an API key. A user has one such key: a new one replaces the last.

use axum::Json;
use axum::extract::{FromRequest, Request, State};
use serde::Deserialize;
use serde_json::{Value, json};

use super::mint::{check_hourly_limit, entitlements_to_pass_on, from_directory, groups_within_scopes};
use super::permissions::{self, entity_uri};
use crate::check::Snapshot;
use crate::credential::Caller;
use crate::credential::directory::{CredentialOwner, KEY_PREFIX, SignInOrigin};
use crate::jose::claims;
use crate::model::denial::Reason;
use crate::model::permission::READ;
use crate::stateful::api::{ApiError, ApiResult, ApiRouter, App, Body, request_context};
use crate::stateful::directory::credentials::{CredentialFilter, IssuedCredential, IssuedKind};
use crate::util::clock::{self, HOUR, Timestamp};
use crate::util::json::Object;
use crate::util::secret::Secret;

/// Adds the route of this module.
pub fn routes(router: ApiRouter) -> ApiRouter {
    router.post("/v1/auth/oidc/exchange", exchange)
}

#[derive(Deserialize)]
struct ExchangeRequest {
    id_token: String,
    /// Absent for all that the user's garden roles allow.
    permissions: Option<Vec<String>>,
}

impl ExchangeRequest {
    /// The requested permissions that lie within `ceiling`. If none does, the key may still read.
    fn granted_permissions(&self, ceiling: &[&str]) -> Vec<String> {
        let mut granted: Vec<_> = ceiling.iter().map(|name| (*name).to_owned()).collect();
        if let Some(requested) = &self.permissions {
            granted.retain(|name| requested.contains(name));
        }
        if granted.is_empty() {
            granted.push(READ.into());
        }
        granted
    }
}

async fn exchange(State(app): State<App>, request: Request) -> ApiResult<Json<Value>> {
    app.limit_anonymous_rate("key exchange")?;
    let Body(request) =
        Body::<ExchangeRequest>::from_request(request, &app).await.map_err(ApiError::with_stigmem_status)?;
    let snapshot = app.service.snapshot();
    let settings = &snapshot.settings;
    let now = clock::now();
    let caller = verify_id_token(&snapshot, &request.id_token, now).await?;
    let identity = caller.identity();
    request_context::set_user(identity);
    let directory_match = app.match_caller(identity, settings)?;
    let tenant = directory_match.tenant;
    let Some(lookup_keys) = directory_match.lookup_keys else {
        return Err(ApiError::forbidden("Only a user can have a key."));
    };
    let entity_uri = entity_uri(identity);
    let secret = Secret::new(format!("{KEY_PREFIX}{}", Secret::generate()?.expose()));

    let mut write = app.directory()?.begin_write().await?;
    let ceiling = permissions::ceiling(&mut write.read_gardens(), tenant, &entity_uri).await?;
    let permissions = request.granted_permissions(ceiling);
    let held = entitlements_to_pass_on(&app, identity, &directory_match, settings);
    let groups = groups_within_scopes(&held, &permissions, settings);
    let mut directory_groups = from_directory(&caller, &held, settings).groups;
    directory_groups.retain(|group| groups.contains(group));
    let owner = CredentialOwner {
        email: identity.email.clone(),
        groups,
        directory_groups: Some(directory_groups),
        scopes: Some(permissions.clone()),
        ..CredentialOwner::named(SignInOrigin::of(identity, now), &identity.username)
    };
    let expires = now + settings.stateful.exchange.ttl_hours * HOUR;
    let key = IssuedCredential::new(IssuedKind::Key, secret.digest(), tenant, lookup_keys, owner, expires);
    // The limit bounds memory, because every replica remembers a replaced key until it expires.
    check_hourly_limit(&mut write, &key, settings.stateful.tokens.per_user_per_hour).await?;
    let replaced_keys = write.revoke_credentials(CredentialFilter::KeysOfOwner(lookup_keys.owner)).await?;
    write.add_credential(&key).await?;
    write.commit().await?;

    for replaced in replaced_keys {
        app.audit(&IssuedKind::Key.audit_event("revoked"), &identity.subject, tenant, replaced.id);
    }
    app.audit(&IssuedKind::Key.audit_event("issued"), &identity.subject, tenant, key.id);
    Ok(Json(json!({
        "api_key": secret.expose(),
        "entity_uri": entity_uri,
        "permissions": permissions,
        "expires_at": clock::rfc3339(expires),
    })))
}

/// The user of an ID token from an issuer with `exchange = true`, whom the directory does not refuse.
async fn verify_id_token(snapshot: &Snapshot, text: &str, now: Timestamp) -> ApiResult<Caller> {
    let settings = &snapshot.settings;
    if !settings.issuers.iter().any(|issuer| issuer.features.exchange) {
        return Err(ApiError::not_configured("No issuer has exchange = true."));
    }
    let token = snapshot.chain.verify_id_token(text, now).await?;
    let issuer = &token.issuer.settings;
    if !issuer.features.exchange {
        let cause = format!("the issuer {} has no exchange = true", issuer.name);
        return Err(Reason::UnknownIssuer.because(cause).into());
    }
    let audiences: Vec<_> = issuer.audience.iter().chain(&issuer.client_id).collect();
    let identity = snapshot.chain.id_token_identity(&token, &audiences)?;
    // Another app's token may name this deployment as its audience, and the key would outlive it.
    if token
        .issuer
        .trusted_clients_in(&token.claims)
        .any(|client| issuer.client_id.as_deref() != Some(client))
    {
        return Err(ApiError::forbidden(
            "The token of one of trusted_clients cannot be exchanged for a key.",
        ));
    }
    check_email_domain(&token.claims, &settings.stateful.exchange.allowed_domains)?;
    Ok(snapshot.chain.caller_for_issuing(identity, now).await?)
}

/// Refuses a token without a verified email address in one of `allowed_domains`. An empty list allows all.
fn check_email_domain(claims: &Object, allowed_domains: &[String]) -> ApiResult<()> {
    if allowed_domains.is_empty() {
        return Ok(());
    }
    let email = claims::email(claims, claims::EmailTrust::Verified).unwrap_or_default();
    // The address is split at its first `@`, so one with a second `@` has no domain that is listed.
    if let Some((local_part, domain)) = email.split_once('@')
        && !local_part.is_empty()
        && allowed_domains.contains(&domain.to_ascii_lowercase())
    {
        return Ok(());
    }
    Err(ApiError::forbidden("The token needs a verified email address in an allowed domain."))
}
