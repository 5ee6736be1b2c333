//! `/v1/users/{user}`: listing and revoking a user's sessions, API keys and tokens.

use axum::Json;
use axum::extract::State;
use axum::response::IntoResponse;
use http::StatusCode;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::config::Settings;
use crate::model::subject_prefix;
use crate::stateful::api::{ApiError, ApiResult, ApiRouter, App, InTenant, Path, Principal, match_detail};
use crate::stateful::directory::credentials::{CredentialFilter, IssuedCredential, IssuedKind};
use crate::util::clock::{self, rfc3339};
use crate::util::quote::clip;
use crate::util::secret::Digest;

/// As `{user}`, it stands for the caller.
pub const ME: &str = "me";
/// The header that says how many known users a logout reached.
pub const MATCHED_USERS: &str = "x-matched-users";
/// The header with their usernames, percent-encoded and separated by commas.
pub const MATCHED_NAMES: &str = "x-matched-user-names";
const MAX_NAMES: usize = 8;
const MAX_NAME_BYTES: usize = 100;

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

/// Revokes all that the user holds. The answer says whom that reached, since a name that fits nobody is no error:
/// it may be that of someone whom gatepost has no record of.
async fn logout(
    State(app): State<App>,
    InTenant(principal): InTenant,
    Path(user): Path<String>,
) -> ApiResult<impl IntoResponse> {
    let named = NamedUser::resolve(&app, &principal, &user).await?;
    let mut write = app.directory()?.begin_write().await?;
    // The keys are chosen inside the write, where the view has all that other replicas know of the user.
    let keys = named.lookup_keys(&app, &principal)?;
    let mut reached = write.usernames_with_keys(principal.tenant(), &keys).await?;
    write.revoke_lookup_keys(keys).await?;
    write.commit().await?;

    let identity = principal.identity();
    if reached.is_empty() && matches!(named, NamedUser::Caller) {
        reached.push(identity.username.clone());
    }
    let target = if user == ME { &identity.subject } else { &user };
    let details = [match_detail(!reached.is_empty()), ("reached", &reached.join(", "))];
    app.audit_with("user.logged_out", &identity.subject, principal.tenant(), target, &details);
    Ok((
        StatusCode::NO_CONTENT,
        [(MATCHED_USERS, reached.len().to_string()), (MATCHED_NAMES, names_header(&reached))],
    ))
}

/// The first few names, clipped so that the header fits a proxy's buffer.
fn names_header(names: &[String]) -> String {
    let encode =
        |name: &String| utf8_percent_encode(clip(name, MAX_NAME_BYTES), NON_ALPHANUMERIC).to_string();
    let encoded: Vec<_> = names.iter().take(MAX_NAMES).map(encode).collect();
    encoded.join(",")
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
    let keys = NamedUser::resolve(app, principal, user).await?.lookup_keys(app, principal)?;
    let mut credentials =
        directory.live_credentials(keys.into_iter().map(CredentialFilter::WithLookupKey)).await?;
    credentials.retain(|credential| is_in_use(credential, principal.settings()));
    Ok(credentials)
}

/// Whether the credential is anything but a session that has been idle for too long.
pub(super) fn is_in_use(credential: &IssuedCredential, settings: &Settings) -> bool {
    credential.kind != IssuedKind::Session
        || clock::now() < settings.credentials.own_sessions.idle_deadline(credential.last_used)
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

/// Whom a path's `{user}` means. Having one shows that the caller may act on them.
enum NamedUser {
    Caller,
    /// The name as it was given, and a name for each known user whose email address it is.
    Others(Vec<String>),
}

impl NamedUser {
    async fn resolve(app: &App, principal: &Principal, user: &str) -> ApiResult<Self> {
        if refers_to_caller(user, principal) {
            return Ok(Self::Caller);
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
        let mut names = vec![user.to_owned()];
        names.extend(app.directory()?.users_with_email(principal.tenant(), user).await?);
        Ok(Self::Others(names))
    }

    /// The lookup keys of their credentials.
    fn lookup_keys(&self, app: &App, principal: &Principal) -> ApiResult<Vec<Digest>> {
        let directory = app.directory()?;
        match self {
            Self::Caller => {
                let caller = principal.directory_match;
                let keys = caller.lookup_keys.ok_or_else(static_key_error)?;
                Ok(directory.keys_of_caller(principal.identity(), keys, caller.user))
            }
            Self::Others(names) => {
                let keys_of = |name: &String| {
                    directory.keys_of_named_user(name, principal.tenant(), principal.settings())
                };
                Ok(names.iter().flat_map(keys_of).collect())
            }
        }
    }
}

fn static_key_error() -> ApiError {
    ApiError::invalid("A static key is no user. Remove it from the settings instead.")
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

pub(super) fn session_json(session: &IssuedCredential) -> Value {
    json!({
        "id": session.id,
        "time_created": rfc3339(session.created),
        "time_last_used": rfc3339(session.last_used),
        "time_expires": rfc3339(session.expires),
    })
}

pub(super) fn access_token_json(token: &IssuedCredential) -> Value {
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
