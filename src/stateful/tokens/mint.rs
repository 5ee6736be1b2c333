//! Minting self-signed JWTs, in the form that MCP Gateway Registry mints and accepts.

use serde::Deserialize;
use serde_json::json;
use uuid::Uuid;

use crate::config::Settings;
use crate::credential::directory::{
    CredentialOwner, GroupScopes, MINTED_CLAIM, MintedClaim, Positions, SignInOrigin, token_digest,
};
use crate::credential::{Caller, RegistryUser, TokenTerms};
use crate::jose::shared_key::SharedKey;
use crate::model::entitlements::Entitlements;
use crate::model::identity::Identity;
use crate::stateful::api::{ApiError, ApiResult, App};
use crate::stateful::directory::credentials::{IssuedCredential, IssuedKind};
use crate::stateful::directory::{DirectoryMatch, WriteTransaction};
use crate::util::clock::{self, HOUR, Timestamp};
use crate::util::names::unique;
use crate::util::secret::Secret;

/// The token that a route asks [`mint`] for.
pub struct MintParams {
    pub kind: IssuedKind,
    /// Empty for all of the user's scopes.
    pub scopes: Vec<String>,
    pub ttl_seconds: u64,
    pub description: Option<String>,
    /// The one resource that the token opens, if it is bound to one.
    pub resource: Option<RequestedResource>,
    /// The app that got the token in an exchange.
    pub source_client: Option<String>,
}

/// A server, agent or skill of the registry, as a request names it.
#[derive(Deserialize)]
pub struct RequestedResource {
    #[serde(rename = "type")]
    pub kind: String,
    pub id: String,
}

/// A signed token, and what a response says about it.
pub struct MintedToken {
    pub jwt: Secret,
    pub scopes: Vec<String>,
    pub issued_at: Timestamp,
    pub ttl_seconds: u64,
}

/// Whether the user has every one of `scopes`.
pub fn has_all_scopes(identity: &Identity, scopes: &[String]) -> bool {
    scopes.iter().all(|scope| identity.scopes.contains(scope))
}

/// The groups and scopes that a new credential may get. The caller's own may name a group that they have left since.
pub fn entitlements_to_pass_on(
    app: &App,
    identity: &Identity,
    directory_match: &DirectoryMatch,
    settings: &Settings,
) -> Entitlements {
    match app.directory() {
        Ok(directory) => directory.entitlements_to_pass_on(identity, directory_match.user, settings),
        Err(_) => identity.entitlements(),
    }
}

/// The groups of `held` that a credential with only these `scopes` may carry.
pub fn groups_within_scopes(held: &Entitlements, scopes: &[String], settings: &Settings) -> Vec<String> {
    held.groups.iter().filter(|group| settings.may_carry_group(group, scopes)).cloned().collect()
}

/// The part of `held` that the user has through the directory. A credential keeps it only while its user does.
pub fn from_directory(caller: &Caller, held: &Entitlements, settings: &Settings) -> Entitlements {
    let directory_groups = unique(caller.directory_group_names().iter().map(|name| &**name));
    held.depending_on(&directory_groups, &settings.scopes)
}

/// Signs a token for the user, records it so that it can be listed and revoked, and audits it.
pub async fn mint(
    app: &App,
    settings: &Settings,
    caller: &Caller,
    directory_match: DirectoryMatch,
    params: MintParams,
) -> ApiResult<MintedToken> {
    let identity = caller.identity();
    let credentials = &settings.credentials;
    credentials.check_can_sign()?;
    let Some(secret_key) = credentials.secret_keys.first() else {
        return Err(ApiError::not_configured("This needs SECRET_KEY."));
    };
    let Some(lookup_keys) = directory_match.lookup_keys else {
        return Err(ApiError::forbidden("Only a user can have a token."));
    };
    let held = entitlements_to_pass_on(app, identity, &directory_match, settings);
    if !params.scopes.iter().all(|scope| held.scopes.contains(scope)) {
        return Err(ApiError::forbidden("The requested scopes exceed the user's own."));
    }
    let requested_scopes = if params.scopes.is_empty() { &held.scopes } else { &params.scopes };
    let scopes = unique(requested_scopes.iter().map(String::as_str));
    let is_downscoped = params.resource.is_some() || held.scopes.iter().any(|scope| !scopes.contains(scope));
    let groups =
        if is_downscoped { groups_within_scopes(&held, &scopes, settings) } else { held.groups.clone() };
    let carried = Entitlements { groups: groups.clone(), scopes: scopes.clone() };
    let from_directory = from_directory(caller, &held, settings);
    let from_groups = GroupScopes::of(&held.without(&from_directory).groups, &carried, &settings.scopes);

    let id = Uuid::new_v4();
    let now = clock::now();
    let origin = SignInOrigin::of(identity, now);
    let minted_claim = MintedClaim {
        origin: origin.clone(),
        narrowed: is_downscoped,
        from_directory: Some(Positions::of(&from_directory, &carried)),
        from_groups,
    };
    let extra_claims = json!({
        "token_kind": if params.resource.is_some() { "resource" } else { "user" },
        "resource_type": params.resource.as_ref().map(|resource| &resource.kind),
        "resource_id": params.resource.as_ref().map(|resource| &resource.id),
        "auth_method": "oauth2",
        "provider": identity.issuer_subject.as_ref().map(|account| &account.issuer),
        "egress_user": identity.egress_user,
        "client_id": params.source_client,
        "source_client_id": params.source_client,
        "description": params.description,
        "jti": id,
        MINTED_CLAIM: minted_claim,
    });
    let user =
        RegistryUser { name: &identity.username, email: identity.email.as_deref(), groups: Some(&groups) };
    let terms = TokenTerms {
        issuer: &credentials.self_signed_issuer,
        audience: &credentials.self_signed_audience,
        scopes: Some(&scopes),
        issued_at: now,
        ttl_seconds: params.ttl_seconds,
    };
    let claims = user.claims(&terms, extra_claims);
    let jwt = Secret::new(SharedKey::new(secret_key.expose().as_bytes()).sign(&claims)?);
    // Every check would refuse a longer token.
    let size_limit = settings.limits.credential_bytes;
    if jwt.expose().len() > size_limit.max {
        return Err(ApiError::invalid(format!(
            "The token would be past {size_limit}. Ask for fewer scopes."
        )));
    }

    let tenant = directory_match.tenant;
    let digest = token_digest(&id.to_string());
    let owner = CredentialOwner {
        email: identity.email.clone(),
        scopes: Some(scopes.clone()),
        ..CredentialOwner::named(origin, &identity.username)
    };
    let record = IssuedCredential {
        id,
        description: params.description,
        ..IssuedCredential::new(params.kind, digest, tenant, lookup_keys, owner, now + params.ttl_seconds)
    };
    count_and_record(app, &record, settings.stateful.tokens.per_user_per_hour).await?;
    app.audit(&params.kind.audit_event("issued"), &identity.subject, tenant, id);
    Ok(MintedToken { jwt, scopes, issued_at: now, ttl_seconds: params.ttl_seconds })
}

/// Records a token, if there is a directory. An API token must also be within its owner's hourly limit.
async fn count_and_record(app: &App, token: &IssuedCredential, max_per_hour: u64) -> ApiResult<()> {
    let is_limited = token.kind == IssuedKind::ApiToken;
    let Ok(directory) = app.directory() else {
        if is_limited
            && !app.mint_limiter.try_acquire(token.lookup_keys.owner, max_per_hour, HOUR, token.created)
        {
            return Err(hourly_limit_error(max_per_hour));
        }
        return Ok(());
    };
    let mut write = directory.begin_write().await?;
    if is_limited {
        check_hourly_limit(&mut write, token, max_per_hour).await?;
    }
    write.add_credential(token).await?;
    Ok(write.commit().await?)
}

/// Refuses a new `credential` if its owner was issued `max_per_hour` of its kind within the last hour.
pub async fn check_hourly_limit(
    write: &mut WriteTransaction<'_>,
    credential: &IssuedCredential,
    max_per_hour: u64,
) -> ApiResult<()> {
    let hour_ago = credential.created.saturating_sub(HOUR);
    let issued = write.count_issued_after(credential.lookup_keys.owner, credential.kind, hour_ago).await?;
    if issued >= max_per_hour {
        return Err(hourly_limit_error(max_per_hour));
    }
    Ok(())
}

fn hourly_limit_error(max_per_hour: u64) -> ApiError {
    ApiError::rate_limited(format!("The user is past tokens.per_user_per_hour ({max_per_hour})."))
}
