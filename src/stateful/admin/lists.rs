//! A tenant's users, sessions and tokens, in pages: who has access, as far as gatepost can know.

use std::collections::BTreeSet;
use std::fmt;

use axum::Json;
use axum::extract::{FromRequestParts, State};
use http::request::Parts;
use serde_json::{Value, json};
use uuid::Uuid;

use super::users::{access_token_json, is_in_use, session_json};
use crate::config::Provisioning;
use crate::stateful::api::{ApiError, ApiResult, ApiRouter, App, InTenant, Principal, Query};
use crate::stateful::directory::credentials::{IssuedCredential, IssuedKind};
use crate::stateful::directory::listing::{ProvisionedUser, UserPosition};
use crate::util::json;
use crate::util::secret::Digest;

const DEFAULT_LIMIT: usize = 100;
const MAX_LIMIT: usize = 1000;

const UNLISTED_UNDER_JIT: &str = "Not listed: static keys, and anyone who is not provisioned and passes with an \
    identity provider's token, the registry's cookie or token, or an SSO proxy's headers. gatepost keeps no record of them.";
const UNLISTED_UNDER_SCIM: &str =
    "Not listed: static keys. A user who is not provisioned is refused, as this tenant provisions by SCIM.";
const UNLISTED_SESSIONS: &str = "Not listed: sessions that the registry or an SSO proxy keeps.";
const UNLISTED_TOKENS: &str =
    "Not listed: static keys, SCIM tokens, and tokens that an identity provider or the registry signed.";

/// Adds the routes of this module.
pub fn routes(router: ApiRouter) -> ApiRouter {
    router
        .get("/v1/users", list_users)
        .get("/v1/users/sessions", list_sessions)
        .get("/v1/users/access-tokens", list_access_tokens)
}

/// Extracts a request for one page, by an operator or an admin of the tenant.
struct PageRequest {
    manager: Principal,
    limit: usize,
    /// The `next_page` of the page before.
    page_token: Option<String>,
}

impl FromRequestParts<App> for PageRequest {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> ApiResult<Self> {
        let InTenant(manager) = InTenant::from_request_parts(parts, app).await?;
        manager.require_manager_of(Some(manager.tenant()))?;
        let Query(query) = Query::from_request_parts(parts, app).await?;
        let limit = match query.get("limit")?.map(str::parse) {
            None => DEFAULT_LIMIT,
            Some(Ok(limit @ 1..=MAX_LIMIT)) => limit,
            Some(_) => return Err(ApiError::invalid(format!("limit must be from 1 to {MAX_LIMIT}."))),
        };
        Ok(Self { manager, limit, page_token: query.get("page_token")?.map(str::to_owned) })
    }
}

fn bad_page_token() -> ApiError {
    ApiError::invalid("page_token is not a next_page of this list.")
}

/// Where the list of users goes on. It has the provisioned users first, and then the other owners of credentials.
enum UserCursor {
    Provisioned(UserPosition),
    Unprovisioned(Option<Digest>),
}

impl UserCursor {
    fn parse(token: &str) -> Option<Self> {
        match token.split_once('.')? {
            ("user", rest) => {
                let (position, id) = rest.split_once('.')?;
                Some(Self::Provisioned(UserPosition {
                    position: position.parse().ok()?,
                    id: id.parse().ok()?,
                }))
            }
            ("owner", "") => Some(Self::Unprovisioned(None)),
            ("owner", key) => Some(Self::Unprovisioned(Some(Digest::try_from(key.to_owned()).ok()?))),
            _ => None,
        }
    }
}

impl fmt::Display for UserCursor {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Provisioned(UserPosition { position, id }) => write!(formatter, "user.{position}.{id}"),
            Self::Unprovisioned(key) => {
                write!(formatter, "owner.{}", key.map(String::from).unwrap_or_default())
            }
        }
    }
}

async fn list_users(State(app): State<App>, request: PageRequest) -> ApiResult<Json<Value>> {
    let PageRequest { manager, limit, page_token } = request;
    let directory = app.directory()?;
    let tenant = manager.tenant();
    let mut cursor = match page_token {
        Some(token) => UserCursor::parse(&token).ok_or_else(bad_page_token)?,
        None => UserCursor::Provisioned(UserPosition::default()),
    };
    // Groups and bindings come from the view, which must have what other replicas wrote.
    directory.wait_for_sync().await?;

    let mut items = Vec::new();
    if let UserCursor::Provisioned(after) = cursor {
        let page = directory.provisioned_users(tenant, after, limit).await?;
        items.extend(page.items.into_iter().map(|user| provisioned_user_json(user, &manager)));
        cursor = page.next.map_or(UserCursor::Unprovisioned(None), UserCursor::Provisioned);
    }
    let next = match cursor {
        UserCursor::Provisioned(_) => Some(cursor),
        UserCursor::Unprovisioned(after) => {
            let page = directory.unprovisioned_owners(tenant, after, limit - items.len()).await?;
            items.extend(page.items.into_iter().filter_map(|held| unprovisioned_user_json(held, &manager)));
            page.next.map(|key| UserCursor::Unprovisioned(Some(key)))
        }
    };

    let own_mode = directory.tenant_by_id(tenant).and_then(|tenant| tenant.provisioning);
    let note = match own_mode.unwrap_or(manager.settings().stateful.provisioning) {
        Provisioning::Jit => UNLISTED_UNDER_JIT,
        Provisioning::Scim => UNLISTED_UNDER_SCIM,
    };
    Ok(Json(json!({"items": items, "next_page": next.map(|cursor| cursor.to_string()), "note": note})))
}

fn provisioned_user_json(user: ProvisionedUser, manager: &Principal) -> Value {
    let ProvisionedUser { record, entry, groups, mut credentials } = user;
    credentials.retain(|credential| is_in_use(credential, manager.settings()));
    let sessions = count_sessions(&credentials);
    json!({
        "id": record.id,
        "source": "directory",
        "user": json::string(&record.document, "userName"),
        "subject": credentials.first().and_then(|newest| subject_of(newest, manager)),
        "external_id": json::string(&record.document, "externalId"),
        "email": record.emails().first().copied().or_else(|| email_in(&credentials)),
        "active": entry.active,
        "matched": entry.is_bound(),
        "groups": groups,
        "sessions": sessions,
        "tokens": credentials.len() - sessions,
    })
}

/// `None` if the owner has nothing but idle sessions.
fn unprovisioned_user_json(mut credentials: Vec<IssuedCredential>, manager: &Principal) -> Option<Value> {
    credentials.retain(|credential| is_in_use(credential, manager.settings()));
    let newest = credentials.first()?;
    let groups: BTreeSet<_> = credentials.iter().flat_map(|credential| &credential.owner.groups).collect();
    let sessions = count_sessions(&credentials);
    Some(json!({
        "id": null,
        "source": "credential",
        "user": newest.owner.username,
        "subject": subject_of(newest, manager),
        "external_id": null,
        "email": email_in(&credentials),
        "active": null,
        "matched": null,
        "groups": groups,
        "sessions": sessions,
        "tokens": credentials.len() - sessions,
    }))
}

fn count_sessions(credentials: &[IssuedCredential]) -> usize {
    credentials.iter().filter(|credential| credential.kind == IssuedKind::Session).count()
}

fn email_in(credentials: &[IssuedCredential]) -> Option<&str> {
    credentials.iter().find_map(|credential| credential.owner.email.as_deref())
}

/// The subject of the credential's owner, if they have an account at an issuer that is still configured.
fn subject_of(credential: &IssuedCredential, manager: &Principal) -> Option<String> {
    let origin = &credential.owner.origin;
    manager.snapshot.subjects.of_user(origin.issuer_subject.as_ref()?, origin.organization.as_deref()).ok()
}

async fn list_sessions(State(app): State<App>, request: PageRequest) -> ApiResult<Json<Value>> {
    list_credentials(&app, request, &[IssuedKind::Session], session_json, UNLISTED_SESSIONS).await
}

async fn list_access_tokens(State(app): State<App>, request: PageRequest) -> ApiResult<Json<Value>> {
    let kinds = [IssuedKind::Key, IssuedKind::ApiToken, IssuedKind::AppToken];
    list_credentials(&app, request, &kinds, access_token_json, UNLISTED_TOKENS).await
}

/// A page of credentials, each as `render` shows it in one user's list, and with its owner.
async fn list_credentials(
    app: &App,
    request: PageRequest,
    kinds: &[IssuedKind],
    render: fn(&IssuedCredential) -> Value,
    note: &str,
) -> ApiResult<Json<Value>> {
    let PageRequest { manager, limit, page_token } = request;
    let after = match page_token {
        Some(token) => token.parse().map_err(|_| bad_page_token())?,
        None => Uuid::nil(),
    };
    let page = app.directory()?.tenant_credentials(manager.tenant(), kinds, after, limit).await?;
    let mut items = Vec::new();
    for credential in page.items.iter().filter(|credential| is_in_use(credential, manager.settings())) {
        let mut item = render(credential);
        if let Some(members) = item.as_object_mut() {
            members.insert("user".into(), json!(credential.owner.username));
            members.insert("subject".into(), json!(subject_of(credential, &manager)));
        }
        items.push(item);
    }
    Ok(Json(json!({"items": items, "next_page": page.next, "note": note})))
}
