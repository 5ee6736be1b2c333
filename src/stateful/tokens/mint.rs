//! Self-signed JWTs, in the form that MCP Gateway Registry mints and accepts.

use serde::Deserialize;
use serde_json::json;
use uuid::Uuid;

use crate::config::Settings;
use crate::credential::directory::{CredentialOwner, MINTED_CLAIM, MintedClaim, SignInOrigin, token_digest};
use crate::credential::{Caller, RegistryUser, TokenTerms};
use crate::jose::shared_key::SharedKey;
use crate::model::identity::Identity;
use crate::stateful::api::{ApiError, ApiResult, App};
use crate::stateful::directory::credentials::{IssuedCredential, IssuedKind};
use crate::stateful::directory::{DirectoryMatch, WriteTransaction};
use crate::util::clock::{self, HOUR, Timestamp};
use crate::util::names::unique;
use crate::util::secret::Secret;

/// What is asked for.
pub struct MintParams {
    pub kind: IssuedKind,
    /// Empty for all.
    pub scopes: Vec<String>,
    pub life_seconds: u64,
    pub description: Option<String>,
    pub resource: Option<Resource>,
    pub source_client: Option<String>,
}

#[derive(Deserialize)]
pub struct Resource {
    #[serde(rename = "type")]
    pub kind: String,
    pub id: String,
}

pub struct Token {
    pub jwt: Secret,
    pub scopes: Vec<String>,
    pub issued_at: Timestamp,
    pub ttl_seconds: u64,
}

pub fn holds_all(identity: &Identity, scopes: &[String]) -> bool {
    scopes.iter().all(|scope| identity.scopes.contains(scope))
}

/// The groups that a narrowed credential with these `scopes` may carry.
pub fn groups_within(identity: &Identity, scopes: &[String], settings: &Settings) -> Vec<String> {
    identity.groups.iter().filter(|group| settings.may_carry_group(group, scopes)).cloned().collect()
}

pub async fn mint(
    app: &App,
    settings: &Settings,
    caller: &Caller,
    located: DirectoryMatch,
    order: MintParams,
) -> ApiResult<Token> {
    let identity = caller.identity();
    let credentials = &settings.credentials;
    let secret =
        credentials.secret_keys.first().ok_or_else(|| ApiError::not_configured("This needs SECRET_KEY."))?;
    let handles = located.lookup_keys.ok_or_else(|| ApiError::forbidden("Only a user can have a token."))?;
    if !holds_all(identity, &order.scopes) {
        return Err(ApiError::forbidden("The requested scopes exceed the user's own."));
    }
    let scopes = unique(
        if order.scopes.is_empty() { &identity.scopes } else { &order.scopes }.iter().map(String::as_str),
    );
    let narrowed = order.resource.is_some() || identity.scopes.iter().any(|scope| !scopes.contains(scope));
    let groups = if narrowed { groups_within(identity, &scopes, settings) } else { identity.groups.clone() };
    let (id, now) = (Uuid::new_v4(), clock::now());
    let origin = SignInOrigin::of(identity, now);
    let more = json!({
        "token_kind": if order.resource.is_some() { "resource" } else { "user" },
        "resource_type": order.resource.as_ref().map(|resource| &resource.kind),
        "resource_id": order.resource.as_ref().map(|resource| &resource.id),
        "auth_method": "oauth2",
        "provider": identity.issuer_subject.as_ref().map(|person| &person.issuer),
        "egress_user": identity.egress_user,
        "client_id": order.source_client,
        "source_client_id": order.source_client,
        "description": order.description,
        "jti": id,
        MINTED_CLAIM: MintedClaim { origin: origin.clone(), narrowed },
    });
    let user =
        RegistryUser { name: &identity.username, email: identity.email.as_deref(), groups: Some(&groups) };
    let terms = TokenTerms {
        issuer: &credentials.self_signed_issuer,
        audience: &credentials.self_signed_audience,
        scopes: Some(&scopes),
        issued_at: now,
        ttl_seconds: order.life_seconds,
    };
    let claims = user.claims(&terms, more);
    let text = Secret::new(SharedKey::new(secret.expose().as_bytes()).sign(&claims)?);
    let limit = settings.limits.credential_bytes;
    if text.expose().len() > limit.max {
        return Err(ApiError::invalid(format!("The token would be past {limit}. Ask for fewer scopes.")));
    }
    let holder = CredentialOwner {
        scopes: Some(scopes.clone()),
        ..CredentialOwner::named(origin, &identity.username)
    };
    let grant = IssuedCredential {
        id,
        description: order.description,
        ..IssuedCredential::new(
            order.kind,
            token_digest(&id.to_string()),
            located.tenant,
            handles,
            holder,
            now + order.life_seconds,
        )
    };
    record(app, &grant, settings.stateful.tokens.per_user_per_hour).await?;
    app.audit(&order.kind.audit_event("issued"), &identity.subject, located.tenant, id);
    Ok(Token { jwt: text, scopes, issued_at: now, ttl_seconds: order.life_seconds })
}

async fn record(app: &App, grant: &IssuedCredential, per_hour: u64) -> ApiResult<()> {
    let is_counted = grant.kind == IssuedKind::ApiToken;
    let Ok(directory) = app.directory() else {
        let is_admitted =
            !is_counted || app.recent_mints.admit(grant.lookup_keys.owner, per_hour, HOUR, grant.created);
        return is_admitted.then_some(()).ok_or_else(|| too_many(per_hour));
    };
    let mut write = directory.begin_write().await?;
    if is_counted {
        check_hourly_limit(&mut write, grant, per_hour).await?;
    }
    write.add_credential(grant).await?;
    Ok(write.commit().await?)
}

/// Each kind of grant is counted by itself.
pub async fn check_hourly_limit(
    write: &mut WriteTransaction<'_>,
    grant: &IssuedCredential,
    per_hour: u64,
) -> ApiResult<()> {
    let issued =
        write.issued_since(grant.lookup_keys.owner, grant.kind, grant.created.saturating_sub(HOUR)).await?;
    (issued < per_hour).then_some(()).ok_or_else(|| too_many(per_hour))
}

fn too_many(per_hour: u64) -> ApiError {
    ApiError::rate_limited(format!("The user is past tokens.per_user_per_hour ({per_hour})."))
}
