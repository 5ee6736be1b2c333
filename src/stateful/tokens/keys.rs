//! Stigmem's `/v1/me` and `/v1/auth/keys`: listing, registering and revoking API keys.

use axum::Json;
use axum::extract::State;
use http::StatusCode;
use serde::Deserialize;
use serde_json::{Value, json};

use super::permissions::{Permissions, USER_SCHEME, entity_uri};
use crate::credential::directory::{CredentialOwner, SignInOrigin};
use crate::model::permission::{self, READ, WRITE};
use crate::stateful::admin::users;
use crate::stateful::api::{
    ApiError, ApiResult, ApiRouter, App, Body, Path, Principal, Query, check_length, check_optional_length,
};
use crate::stateful::directory::credentials::{CredentialFilter, IssuedCredential, IssuedKind};
use crate::stateful::directory::lookup_key::{self, LookupKeys};
use crate::util::clock::{self, DAY, Timestamp, rfc3339};
use crate::util::names::unique;
use crate::util::secret::Digest;

/// The longest life of a registered key, and its default.
const MAX_TTL_DAYS: u64 = 90;
const MAX_ENTITY_URI_BYTES: usize = 512;
const MAX_DESCRIPTION_BYTES: usize = 512;

/// Adds the routes of this module.
pub fn routes(router: ApiRouter) -> ApiRouter {
    router
        .get("/v1/me", me)
        .get("/v1/auth/keys", list_own)
        .post("/v1/auth/keys", register)
        .get("/v1/auth/keys/expiring-soon", list_expiring)
        .delete("/v1/auth/keys/{id}", revoke)
}

/// An admin's request to register a key that they have chosen, for an entity that is no user.
#[derive(Deserialize)]
struct NewKey {
    raw_key: String,
    entity_uri: String,
    permissions: Option<Vec<String>>,
    description: Option<String>,
    expires_at: Option<String>,
    tenant_id: Option<String>,
}

impl NewKey {
    fn validate_texts(&self) -> ApiResult<()> {
        let is_printable = self.raw_key.bytes().all(|byte| byte.is_ascii_graphic());
        // With two dots the key could be somebody's JWT, which would then be taken for this key.
        let may_be_jwt = self.raw_key.matches('.').count() >= 2;
        if !is_printable || may_be_jwt || !(32..=512).contains(&self.raw_key.len()) {
            return Err(ApiError::invalid(
                "raw_key must be 32 to 512 printable ASCII characters, with one dot at most.",
            ));
        }
        check_length("entity_uri", &self.entity_uri, MAX_ENTITY_URI_BYTES)?;
        if !self.entity_uri.contains(':') || self.entity_uri.starts_with(USER_SCHEME) {
            return Err(ApiError::invalid(
                "entity_uri needs a scheme, such as agent:. People get keys by exchange.",
            ));
        }
        check_optional_length("description", self.description.as_deref(), MAX_DESCRIPTION_BYTES)
    }

    fn valid_permissions(&self) -> ApiResult<Vec<String>> {
        let requested = match &self.permissions {
            Some(names) => unique(names.iter().map(String::as_str)),
            None => unique([READ, WRITE]),
        };
        if requested.is_empty() || requested.iter().any(|name| !permission::ALL.contains(&name.as_str())) {
            return Err(ApiError::invalid(format!(
                "permissions must be some of {}.",
                permission::ALL.join(", ")
            )));
        }
        Ok(requested)
    }

    fn valid_expiry(&self, now: Timestamp) -> ApiResult<Timestamp> {
        let latest = now + MAX_TTL_DAYS * DAY;
        let Some(text) = &self.expires_at else { return Ok(latest) };
        match clock::parse_rfc3339(text) {
            Some(time) if now < time && time <= latest => Ok(time),
            _ => Err(ApiError::invalid(format!(
                "expires_at must be an RFC 3339 time within {MAX_TTL_DAYS} days."
            ))),
        }
    }
}

async fn me(State(app): State<App>, principal: Principal) -> ApiResult<Json<Value>> {
    let identity = principal.identity();
    let permissions = Permissions::of(&app, &principal).await?;
    Ok(Json(json!({
        "entity_uri": entity_uri(identity),
        "permissions": permissions,
        "oidc_sub": identity.issuer_subject.as_ref().map(|account| &account.subject),
        "tenant_id": principal.tenant(),
    })))
}

async fn list_own(State(app): State<App>, principal: Principal) -> ApiResult<Json<Vec<Value>>> {
    let own_keys = CredentialFilter::KeysOfOwner(owner_lookup_key(&principal));
    let keys = app.directory()?.live_credentials([own_keys]).await?;
    Ok(Json(keys.iter().map(|key| key_json(key, &principal)).collect()))
}

async fn list_expiring(
    State(app): State<App>,
    principal: Principal,
    Query(query): Query,
) -> ApiResult<Json<Vec<Value>>> {
    principal.require_admin()?;
    let Ok(days @ 1..=365) = query.get("within_days")?.unwrap_or("30").parse::<u64>() else {
        return Err(ApiError::invalid("within_days must be from 1 to 365.").with_stigmem_status());
    };
    let mut keys =
        app.directory()?.live_credentials([CredentialFilter::KeysInTenant(principal.tenant())]).await?;
    let horizon = clock::now() + days * DAY;
    keys.retain(|key| key.expires <= horizon);
    keys.sort_by_key(|key| key.expires);
    Ok(Json(keys.iter().map(|key| key_json(key, &principal)).collect()))
}

/// Revokes one of the caller's own keys. An admin may also revoke a registered key.
async fn revoke(
    State(app): State<App>,
    principal: Principal,
    Path(id): Path<String>,
) -> ApiResult<StatusCode> {
    let directory = app.directory()?;
    let id = id.parse().map_err(|_| ApiError::not_found("key"))?;
    let found = directory.live_credentials([CredentialFilter::WithId(id)]).await?;
    let Some(key) = found.iter().find(|key| key.kind == IssuedKind::Key && key.tenant == principal.tenant())
    else {
        return Err(ApiError::not_found("key"));
    };
    let is_own = key.lookup_keys.owner == owner_lookup_key(&principal);
    let is_registered = key.owner.origin.issuer_subject.is_none();
    let may_revoke = is_own || (is_registered && principal.is_admin());
    if !may_revoke {
        return Err(ApiError::forbidden("The key is someone else's."));
    }
    users::revoke_credential(&app, &principal, key).await?;
    Ok(StatusCode::NO_CONTENT)
}

async fn register(
    State(app): State<App>,
    principal: Principal,
    body: ApiResult<Body<NewKey>>,
) -> ApiResult<(StatusCode, Json<Value>)> {
    principal.require_admin()?;
    principal.refuse_derived()?;
    let Body(request) = body.map_err(ApiError::with_stigmem_status)?;
    request.validate_texts().map_err(ApiError::with_stigmem_status)?;
    let directory = app.directory()?;
    let tenant = principal.tenant();
    if let Some(id_or_name) = &request.tenant_id
        && directory.tenant(id_or_name).is_none_or(|requested| requested.id != tenant)
    {
        return Err(ApiError::invalid("tenant_id must be the caller's own tenant."));
    }
    let now = clock::now();
    let scopes = request.valid_permissions()?;
    let expires = request.valid_expiry(now)?;

    // The key belongs to the entity and not to the admin, so it outlives the admin's own account.
    let origin = SignInOrigin {
        issuer_subject: None,
        admitted_as: None,
        ..SignInOrigin::of(principal.identity(), now)
    };
    let owner =
        CredentialOwner { scopes: Some(scopes), ..CredentialOwner::named(origin, &request.entity_uri) };
    let lookup_keys = LookupKeys::owner_only(lookup_key::entity(tenant, &request.entity_uri));
    let digest = Digest::of(request.raw_key.as_bytes());
    let mut key = IssuedCredential::new(IssuedKind::Key, digest, tenant, lookup_keys, owner, expires);
    key.description = request.description;

    let mut write = directory.begin_write().await?;
    if !write.add_credential(&key).await? {
        return Err(ApiError::conflict("That key is registered already."));
    }
    write.commit().await?;
    principal.audit(&app, &IssuedKind::Key.audit_event("issued"), key.id);
    Ok((StatusCode::CREATED, Json(key_json(&key, &principal))))
}

/// The `owner` lookup key that the caller's own API keys have.
fn owner_lookup_key(principal: &Principal) -> Digest {
    match principal.directory_match.lookup_keys {
        Some(keys) => keys.owner,
        None => lookup_key::entity(principal.tenant(), &entity_uri(principal.identity())),
    }
}

fn key_json(key: &IssuedCredential, principal: &Principal) -> Value {
    let origin = &key.owner.origin;
    let entity_uri = match &origin.issuer_subject {
        // The URI is null if the settings do not accept the key's issuer any more.
        Some(account) => {
            let subject = principal.snapshot.subjects.of_user(account, origin.organization.as_deref());
            subject.ok().map(|subject| format!("{USER_SCHEME}{subject}"))
        }
        None => Some(key.owner.username.clone()),
    };
    json!({
        "id": key.id,
        "entity_uri": entity_uri,
        "permissions": key.owner.scopes,
        "description": key.description,
        "created_at": rfc3339(key.created),
        "expires_at": rfc3339(key.expires),
        "days_remaining": key.expires.saturating_sub(clock::now()) / DAY,
        "oidc_sub": origin.issuer_subject.as_ref().map(|account| &account.subject),
        "tenant_id": key.tenant,
    })
}
