//! `/v1/users/{user}`: what a user holds, and ending it.

use axum::Json;
use axum::extract::State;
use http::StatusCode;
use serde_json::{Value, json};

use crate::model::subject_prefix;
use crate::stateful::api::InTenant;
use crate::stateful::api::{ApiError, ApiResult, ApiRouter, App, Path, Principal};
use crate::stateful::directory::credentials::{CredentialFilter, IssuedCredential, IssuedKind};
use crate::stateful::directory::handle;
use crate::util::clock::{self, rfc3339};
use crate::util::secret::Digest;

pub const ME: &str = "me";

pub fn routes(routes: ApiRouter) -> ApiRouter {
    routes
        .post("/v1/users/{user}/logout", logout)
        .get("/v1/users/{user}/sessions", sessions)
        .get("/v1/users/{user}/access-tokens", access_tokens)
        .delete("/v1/users/{user}/sessions/{id}", revoke)
        .delete("/v1/users/{user}/access-tokens/{id}", revoke)
}

/// The handles of the user `named`, if the caller may act on them.
fn reach(app: &App, principal: &Principal, named: &str) -> ApiResult<Vec<Digest>> {
    let (identity, located) = (principal.identity(), principal.directory_match);
    let is_self = named == identity.subject || located.user.is_some_and(|user| named.parse() == Ok(user.id));
    let may_manage = principal.is_operator() || principal.is_admin();
    // A username can be shared or taken over, so from anyone but an admin it means the caller alone.
    let is_own_name = !may_manage && named.to_lowercase() == identity.username.to_lowercase();
    let no_user = || ApiError::invalid("A static key is no user. Remove it from the settings instead.");
    if principal.tenant() == located.tenant && (named == ME || is_self || is_own_name) {
        let handles = located.lookup_keys.ok_or_else(no_user)?;
        let directory = app.directory()?;
        let as_user = located.user.into_iter().flat_map(|user| directory.undisputed_reach(user));
        // Unlike the owner, the subject's handle outlasts a rename of the issuer.
        let as_person =
            handles.external.into_iter().chain(as_user).filter(|_| identity.issuer_subject.is_some());
        return Ok([handles.owner]
            .into_iter()
            .chain(handles.name.map(|name| handle::personless(&name)))
            .chain(as_person)
            .collect());
    }
    if !may_manage {
        principal.require_admin()?;
    }
    if named == ME {
        return Err(ApiError::invalid("The caller is no user of that tenant."));
    }
    if named.split_once(':').is_some_and(|(start, _)| start == subject_prefix::KEY) {
        return Err(no_user());
    }
    Ok(app.directory()?.reach_of(named, principal.tenant(), principal.settings()))
}

async fn logout(
    State(app): State<App>,
    InTenant(principal): InTenant,
    Path(user): Path<String>,
) -> ApiResult<StatusCode> {
    let mut write = app.directory()?.begin_write().await?;
    // Inside the write, the view has all that other replicas know of the user.
    write.revoke(reach(&app, &principal, &user)?).await?;
    write.commit().await?;
    principal.audit(&app, "user.logged_out", if user == ME { &principal.identity().subject } else { &user });
    Ok(StatusCode::NO_CONTENT)
}

/// The sessions, keys and tokens of `user` that still count.
pub async fn live_credentials(
    app: &App,
    principal: &Principal,
    user: &str,
) -> ApiResult<Vec<IssuedCredential>> {
    let mut grants = app
        .directory()?
        .live_credentials(reach(app, principal, user)?.into_iter().map(CredentialFilter::WithLookupKey))
        .await?;
    let sessions = &principal.settings().credentials.own_sessions;
    grants.retain(|grant| {
        grant.kind != IssuedKind::Session || clock::now() < sessions.idle_deadline(grant.last_used)
    });
    Ok(grants)
}

pub async fn revoke_by_id(
    app: &App,
    principal: &Principal,
    user: &str,
    id: &str,
) -> ApiResult<IssuedCredential> {
    let grant =
        live_credentials(app, principal, user).await?.into_iter().find(|grant| id.parse() == Ok(grant.id));
    let grant = grant.ok_or_else(|| ApiError::not_found("session or token"))?;
    end(app, principal, &grant).await.map(|()| grant)
}

pub async fn end(app: &App, principal: &Principal, grant: &IssuedCredential) -> ApiResult<()> {
    let mut write = app.directory()?.begin_write().await?;
    write.revoke_credentials(CredentialFilter::WithDigest(grant.digest)).await?;
    write.commit().await?;
    principal.audit(app, grant.kind.audit_event("revoked").as_str(), grant.id);
    Ok(())
}

async fn sessions(
    State(app): State<App>,
    InTenant(principal): InTenant,
    Path(user): Path<String>,
) -> ApiResult<Json<Value>> {
    let sessions = live_credentials(&app, &principal, &user)
        .await?
        .into_iter()
        .filter(|grant| grant.kind == IssuedKind::Session);
    Ok(page(sessions.map(|session| {
        json!({
            "id": session.id,
            "time_created": rfc3339(session.created),
            "time_last_used": rfc3339(session.last_used),
            "time_expires": rfc3339(session.expires),
        })
    })))
}

async fn access_tokens(
    State(app): State<App>,
    InTenant(principal): InTenant,
    Path(user): Path<String>,
) -> ApiResult<Json<Value>> {
    let tokens = live_credentials(&app, &principal, &user)
        .await?
        .into_iter()
        .filter(|grant| grant.kind != IssuedKind::Session);
    Ok(page(tokens.map(|token| {
        json!({
            "id": token.id,
            "kind": token.kind.name(),
            "description": token.description,
            "scopes": token.owner.scopes,
            "time_created": rfc3339(token.created),
            "time_expires": rfc3339(token.expires),
        })
    })))
}

fn page(items: impl Iterator<Item = Value>) -> Json<Value> {
    Json(json!({"items": Vec::from_iter(items), "next_page": null}))
}

async fn revoke(
    State(app): State<App>,
    InTenant(principal): InTenant,
    Path((user, id)): Path<(String, String)>,
) -> ApiResult<StatusCode> {
    revoke_by_id(&app, &principal, &user, &id).await.map(|_| StatusCode::NO_CONTENT)
}
