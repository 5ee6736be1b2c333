//! `/v1/users/{user}`: listing and revoking a user's sessions, API keys and tokens.

use axum::Json;
use axum::extract::State;
use http::StatusCode;
use serde::Deserialize;
use serde_json::{Value, json};

use crate::model::subject_prefix;
use crate::stateful::api::{ApiError, ApiResult, ApiRouter, App, InTenant, Path, Principal};
use crate::stateful::directory::credentials::{CredentialFilter, IssuedCredential, IssuedKind};
use crate::util::clock::{self, rfc3339};
use crate::util::secret::Digest;

/// As `{user}`, it stands for the caller.
pub const ME: &str = "me";

/// Adds the routes of this module.
pub fn routes(router: ApiRouter) -> ApiRouter {
    router
        .post("/v1/users/{user}/logout", logout)
        .get("/v1/users/{user}/sessions", list_sessions)
        .get("/v1/users/{user}/access-tokens", list_access_tokens)
        .delete("/v1/users/{user}/sessions/{id}", delete_credential)
        .delete("/v1/users/{user}/access-tokens/{id}", delete_credential)
}

#[derive(Deserialize)]
struct CredentialPath {
    user: String,
    id: String,
}

async fn logout(
    State(app): State<App>,
    InTenant(principal): InTenant,
    Path(user): Path<String>,
) -> ApiResult<StatusCode> {
    let mut write = app.directory()?.begin_write().await?;
    // The keys are chosen inside the write, where the view has all that other replicas know of the user.
    let keys = authorized_lookup_keys(&app, &principal, &user)?;
    write.revoke_lookup_keys(keys).await?;
    write.commit().await?;
    let target = if user == ME { &principal.identity().subject } else { &user };
    principal.audit(&app, "user.logged_out", target);
    Ok(StatusCode::NO_CONTENT)
}

async fn list_sessions(
    State(app): State<App>,
    InTenant(principal): InTenant,
    Path(user): Path<String>,
) -> ApiResult<Json<Value>> {
    let credentials = live_credentials(&app, &principal, &user).await?;
    let sessions = credentials.iter().filter(|credential| credential.kind == IssuedKind::Session);
    Ok(single_page(sessions.map(session_json).collect()))
}

async fn list_access_tokens(
    State(app): State<App>,
    InTenant(principal): InTenant,
    Path(user): Path<String>,
) -> ApiResult<Json<Value>> {
    let credentials = live_credentials(&app, &principal, &user).await?;
    let tokens = credentials.iter().filter(|credential| credential.kind != IssuedKind::Session);
    Ok(single_page(tokens.map(access_token_json).collect()))
}

async fn delete_credential(
    State(app): State<App>,
    InTenant(principal): InTenant,
    Path(path): Path<CredentialPath>,
) -> ApiResult<StatusCode> {
    revoke_by_id(&app, &principal, &path.user, &path.id).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// The sessions, API keys and tokens of `user` that are still valid. An error unless the caller is that user,
/// an admin or an operator.
pub async fn live_credentials(
    app: &App,
    principal: &Principal,
    user: &str,
) -> ApiResult<Vec<IssuedCredential>> {
    let directory = app.directory()?;
    let keys = authorized_lookup_keys(app, principal, user)?;
    let mut credentials =
        directory.live_credentials(keys.into_iter().map(CredentialFilter::WithLookupKey)).await?;
    let timeouts = &principal.settings().credentials.own_sessions;
    let now = clock::now();
    credentials.retain(|credential| {
        credential.kind != IssuedKind::Session || now < timeouts.idle_deadline(credential.last_used)
    });
    Ok(credentials)
}

/// Revokes the one of the user's [`live_credentials`] that has this `id`, and gives it.
pub async fn revoke_by_id(
    app: &App,
    principal: &Principal,
    user: &str,
    id: &str,
) -> ApiResult<IssuedCredential> {
    let credentials = live_credentials(app, principal, user).await?;
    let Some(credential) = credentials.into_iter().find(|credential| id.parse() == Ok(credential.id)) else {
        return Err(ApiError::not_found("session or token"));
    };
    revoke_credential(app, principal, &credential).await?;
    Ok(credential)
}

/// Revokes a credential and audits that. It does not check whether `principal` may do so.
pub async fn revoke_credential(
    app: &App,
    principal: &Principal,
    credential: &IssuedCredential,
) -> ApiResult<()> {
    let mut write = app.directory()?.begin_write().await?;
    write.revoke_credentials(CredentialFilter::WithDigest(credential.digest)).await?;
    write.commit().await?;
    principal.audit(app, &credential.kind.audit_event("revoked"), credential.id);
    Ok(())
}

/// The lookup keys of the credentials of `user`, if the caller may act on them.
fn authorized_lookup_keys(app: &App, principal: &Principal, user: &str) -> ApiResult<Vec<Digest>> {
    let static_key_error =
        || ApiError::invalid("A static key is no user. Remove it from the settings instead.");
    if refers_to_caller(user, principal) {
        let caller = principal.directory_match;
        let keys = caller.lookup_keys.ok_or_else(static_key_error)?;
        return Ok(app.directory()?.keys_of_caller(principal.identity(), keys, caller.user));
    }
    if !principal.is_operator() {
        principal.require_admin()?;
    }
    if user == ME {
        return Err(ApiError::invalid("The caller is no user of that tenant."));
    }
    if user.split_once(':').is_some_and(|(start, _)| start == subject_prefix::KEY) {
        return Err(static_key_error());
    }
    Ok(app.directory()?.keys_of_named_user(user, principal.tenant(), principal.settings()))
}

/// Whether the path's `{user}` means the caller: as `me`, or by their subject, SCIM id or username.
fn refers_to_caller(user: &str, principal: &Principal) -> bool {
    let identity = principal.identity();
    let caller = principal.directory_match;
    if principal.tenant() != caller.tenant {
        return false;
    }
    if user == ME || user == identity.subject || caller.user.is_some_and(|own| user.parse() == Ok(own.id)) {
        return true;
    }
    // A username can be shared or taken over. From an admin or an operator it means everyone who has it, and
    // from anyone else the caller alone.
    let manages_users = principal.is_operator() || principal.is_admin();
    !manages_users && user.to_lowercase() == identity.username.to_lowercase()
}

fn session_json(session: &IssuedCredential) -> Value {
    json!({
        "id": session.id,
        "time_created": rfc3339(session.created),
        "time_last_used": rfc3339(session.last_used),
        "time_expires": rfc3339(session.expires),
    })
}

fn access_token_json(token: &IssuedCredential) -> Value {
    json!({
        "id": token.id,
        "kind": token.kind.name(),
        "description": token.description,
        "scopes": token.owner.scopes,
        "time_created": rfc3339(token.created),
        "time_expires": rfc3339(token.expires),
    })
}

fn single_page(items: Vec<Value>) -> Json<Value> {
    Json(json!({"items": items, "next_page": null}))
}
