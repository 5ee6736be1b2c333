//! `/v1/me` and `/v1/auth/keys`.

use axum::Json;
use axum::extract::State;
use http::StatusCode;
use serde::Deserialize;
use serde_json::{Value, json};

use super::permissions::{self, PERSON_SCHEME, READ, WRITE, entity_uri};
use crate::credential::directory::{CredentialOwner, SignInOrigin};
use crate::stateful::admin::users;
use crate::stateful::api::{ApiError, ApiResult, ApiRouter, App, Body, Path, Principal, Query, check_length};
use crate::stateful::directory::credentials::{CredentialFilter, IssuedCredential, IssuedKind};
use crate::stateful::directory::handle::{self, LookupKeys};
use crate::util::clock::{self, DAY, rfc3339};
use crate::util::names::unique;
use crate::util::secret::Digest;

const MAX_DAYS: u64 = 90;
const PERMISSIONS: [&str; 6] = [READ, WRITE, "instruction:write", "federate", "admin", "audit.read"];

pub fn routes(routes: ApiRouter) -> ApiRouter {
    routes
        .get("/v1/me", me)
        .get("/v1/auth/keys", list)
        .post("/v1/auth/keys", register)
        .get("/v1/auth/keys/expiring-soon", expiring)
        .delete("/v1/auth/keys/{id}", revoke)
}

#[derive(Deserialize)]
struct NewKey {
    raw_key: String,
    entity_uri: String,
    permissions: Option<Vec<String>>,
    description: Option<String>,
    expires_at: Option<String>,
    tenant_id: Option<String>,
}

/// What the caller's own keys are filed under.
fn owner(principal: &Principal) -> Digest {
    let of_entity = || handle::entity(principal.tenant(), &entity_uri(principal.identity()));
    principal.directory_match.lookup_keys.map_or_else(of_entity, |handles| handles.owner)
}

fn shown(key: &IssuedCredential, principal: &Principal) -> Value {
    let (origin, subjects) = (&key.owner.origin, &principal.snapshot.subjects);
    let entity = match &origin.person {
        Some(person) => subjects
            .of_user(person, origin.organization.as_deref())
            .ok()
            .map(|subject| format!("{PERSON_SCHEME}{subject}")),
        None => Some(key.owner.username.clone()),
    };
    json!({
        "id": key.id,
        "entity_uri": entity,
        "permissions": key.owner.scopes,
        "description": key.description,
        "created_at": rfc3339(key.created),
        "expires_at": rfc3339(key.expires),
        "days_remaining": key.expires.saturating_sub(clock::now()) / DAY,
        "oidc_sub": origin.person.as_ref().map(|person| &person.subject),
        "tenant_id": key.tenant,
    })
}

async fn me(State(app): State<App>, principal: Principal) -> ApiResult<Json<Value>> {
    let identity = principal.identity();
    Ok(Json(json!({
        "entity_uri": entity_uri(identity),
        "permissions": permissions::of(&app, &principal).await?,
        "oidc_sub": identity.issuer_subject.as_ref().map(|person| &person.subject),
        "tenant_id": principal.tenant(),
    })))
}

async fn list(State(app): State<App>, principal: Principal) -> ApiResult<Json<Vec<Value>>> {
    let keys = app.directory()?.live_credentials([CredentialFilter::KeysOfOwner(owner(&principal))]).await?;
    Ok(Json(keys.iter().map(|key| shown(key, &principal)).collect()))
}

async fn expiring(
    State(app): State<App>,
    principal: Principal,
    Query(query): Query,
) -> ApiResult<Json<Vec<Value>>> {
    principal.require_admin()?;
    let days = query.get("within_days")?.unwrap_or("30").parse().ok().filter(|days| (1..=365).contains(days));
    let days: u64 =
        days.ok_or_else(|| ApiError::invalid("within_days must be from 1 to 365.").for_stigmem())?;
    let mut keys =
        app.directory()?.live_credentials([CredentialFilter::KeysInTenant(principal.tenant())]).await?;
    keys.retain(|key| key.expires <= clock::now() + days * DAY);
    keys.sort_by_key(|key| key.expires);
    Ok(Json(keys.iter().map(|key| shown(key, &principal)).collect()))
}

async fn revoke(
    State(app): State<App>,
    principal: Principal,
    Path(id): Path<String>,
) -> ApiResult<StatusCode> {
    let found = app.directory()?.live_credentials(id.parse().ok().map(CredentialFilter::WithId)).await?;
    let key = found.iter().find(|key| key.kind == IssuedKind::Key && key.tenant == principal.tenant());
    let key = key.ok_or_else(|| ApiError::not_found("key"))?;
    let is_an_admins_to_end = key.owner.origin.person.is_none() && principal.is_admin();
    if key.lookup_keys.owner != owner(&principal) && !is_an_admins_to_end {
        return Err(ApiError::forbidden("The key is someone else's."));
    }
    users::end(&app, &principal, key).await.map(|()| StatusCode::NO_CONTENT)
}

async fn register(
    State(app): State<App>,
    principal: Principal,
    body: ApiResult<Body<NewKey>>,
) -> ApiResult<(StatusCode, Json<Value>)> {
    principal.require_admin()?;
    let Body(new) = body.map_err(ApiError::for_stigmem)?;
    new.check_form().map_err(ApiError::for_stigmem)?;
    let (directory, tenant, now) = (app.directory()?, principal.tenant(), clock::now());
    if new
        .tenant_id
        .as_ref()
        .is_some_and(|named| directory.tenant(named).map(|named| named.id) != Some(tenant))
    {
        return Err(ApiError::invalid("tenant_id must be the caller's own tenant."));
    }
    let scopes = new
        .permissions
        .as_ref()
        .map_or_else(|| unique([READ, WRITE]), |asked| unique(asked.iter().map(String::as_str)));
    if scopes.is_empty() || scopes.iter().any(|asked| !PERMISSIONS.contains(&asked.as_str())) {
        return Err(ApiError::invalid(format!("permissions must be some of {}.", PERMISSIONS.join(", "))));
    }
    let latest = now + MAX_DAYS * DAY;
    let expires = new
        .expires_at
        .as_deref()
        .map_or(Some(latest), clock::parse_rfc3339)
        .filter(|time| (now + 1..=latest).contains(time));
    let expires = expires.ok_or_else(|| {
        ApiError::invalid(format!("expires_at must be an RFC 3339 time within {MAX_DAYS} days."))
    })?;

    let origin = SignInOrigin { person: None, ..SignInOrigin::of(principal.identity(), now) };
    let holder = CredentialOwner { scopes: Some(scopes), ..CredentialOwner::named(origin, &new.entity_uri) };
    let handles = LookupKeys { owner: handle::entity(tenant, &new.entity_uri), name: None, external: None };
    let digest = Digest::of(new.raw_key.as_bytes());
    let key = IssuedCredential {
        description: new.description,
        ..IssuedCredential::new(IssuedKind::Key, digest, tenant, handles, holder, expires)
    };
    let mut write = directory.begin_write().await?;
    if !write.add_credential(&key).await? {
        return Err(ApiError::conflict("That key is registered already."));
    }
    write.commit().await?;
    principal.audit(&app, &IssuedKind::Key.audit_event("issued"), key.id);
    Ok((StatusCode::CREATED, Json(shown(&key, &principal))))
}

impl NewKey {
    fn check_form(&self) -> ApiResult<()> {
        // With two dots, it could stand in front of somebody's JWT.
        let is_plain =
            self.raw_key.bytes().all(|byte| byte.is_ascii_graphic()) && self.raw_key.matches('.').count() < 2;
        if !is_plain || !(32..=512).contains(&self.raw_key.len()) {
            return Err(ApiError::invalid(
                "raw_key must be 32 to 512 printable ASCII characters, with one dot at most.",
            ));
        }
        check_length("entity_uri", &self.entity_uri, 512)?;
        if !self.entity_uri.contains(':') || self.entity_uri.starts_with(PERSON_SCHEME) {
            return Err(ApiError::invalid(
                "entity_uri needs a scheme, such as agent:. People get keys by exchange.",
            ));
        }
        self.description
            .as_deref()
            .filter(|text| !text.is_empty())
            .map_or(Ok(()), |text| check_length("description", text, 512))
    }
}
