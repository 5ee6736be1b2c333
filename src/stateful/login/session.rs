//! Starting and ending sessions in the directory, for both protocols.

use axum::response::Response;
use http::StatusCode;
use uuid::Uuid;

use super::context::{LoginContext, redirect};
use super::{logout_hint, session_cookie};
use crate::config::Settings;
use crate::credential::directory::{CredentialOwner, SignInOrigin, session_digest};
use crate::credential::{Caller, VerifiedIdentity};
use crate::model::denial::{Denial, Reason};
use crate::model::identity::Identity;
use crate::stateful::api::{ApiResult, request_context};
use crate::stateful::directory::WriteTransaction;
use crate::stateful::directory::credentials::{
    CredentialFilter, IssuedCredential, IssuedKind, RevokedCredential,
};
use crate::util::clock::{self, Timestamp};
use crate::util::quote::Quoted;
use crate::util::secret::{Digest, Secret};

/// A sign-in that a provider has vouched for, from which a session can be started.
pub struct NewSession {
    /// The user, with the provider's groups alone. The directory's groups are added on each check.
    pub user: VerifiedIdentity,
    /// The messages and the state that this sign-in uses up.
    pub replay_guards: Vec<ReplayGuard>,
    /// The digest by which the provider's logout finds all the sessions of this user.
    pub provider_user: Option<Digest>,
    /// The digest by which the provider's logout finds this session.
    pub provider_session: Option<Digest>,
    /// What a logout will have to show to the provider.
    pub logout_hint: Option<Secret>,
    /// When the provider wants the session to end, if it says.
    pub provider_expiry: Option<Timestamp>,
    /// Set if the sign-in also creates or updates the user in the directory.
    pub provisioning: Option<JitProvisioning>,
}

/// Marks a message that may be accepted only once. The store remembers it, for all replicas.
pub struct ReplayGuard {
    pub digest: Digest,
    /// When the store may forget it, because the message is then refused for its age.
    pub expires: Timestamp,
}

/// How a sign-in updates its user in the directory, just in time.
pub struct JitProvisioning {
    /// The groups that replace the user's. With `None`, the groups that SCIM gave the user stay.
    pub groups: Option<Vec<String>>,
}

/// Recasts a denial as "the provider knows you, but you may not come in". An outage stays an outage.
pub fn not_admitted(denial: Denial) -> Denial {
    if denial.is_retryable() {
        denial
    } else {
        Denial { user: denial.user, ..Reason::NotAdmitted.because(denial.cause) }
    }
}

/// Stores a session, and answers with its cookie and a redirect to `return_to`.
///
/// It is refused if the directory does not admit the user, or if the sign-in is a replay.
pub async fn start(context: &LoginContext, new: NewSession, return_to: &str) -> ApiResult<Response> {
    let settings = context.settings();
    settings.credentials.check_can_sign()?;
    let now = clock::now();
    let identity = new.user.identity();
    request_context::set_user(identity);
    let admitted = admit(context, &new.user, now).await?;
    let matched = context.app.match_caller(identity, settings)?;
    let lookup_keys = matched.lookup_keys.ok_or_else(no_user_named)?;
    let session_id = Secret::generate()?;
    // Made before anything is stored, because it can fail.
    let mut cookie = session_cookie::encode(context, admitted.identity(), &session_id, now)?;

    let own_expiry = now + settings.credentials.cookie_max_age;
    let expires = new.provider_expiry.map_or(own_expiry, |expiry| expiry.min(own_expiry));
    let digest = session_digest(session_id.expose());
    let owner = session_owner(identity, now);
    let session = IssuedCredential {
        provider_user: new.provider_user,
        provider_session: new.provider_session,
        sealed_logout_hint: new.logout_hint.and_then(|hint| logout_hint::seal(&session_id, &hint)),
        ..IssuedCredential::new(IssuedKind::Session, digest, matched.tenant, lookup_keys, owner, expires)
    };

    let mut transaction = context.app.directory()?.begin_write().await?;
    for guard in new.replay_guards {
        if !transaction.record_first_use(guard.digest, guard.expires).await? {
            return Err(Reason::Replayed.because("this sign-in has been completed before").into());
        }
    }
    if let Some(provisioning) = &new.provisioning {
        provision_user(&mut transaction, session.tenant, identity, provisioning, settings).await?;
    }
    transaction.add_credential(&session).await?;
    let replaced = revoke_previous_session(context, &mut transaction).await?;
    transaction.commit().await?;

    audit_revoked(context, &identity.subject, replaced);
    let event = IssuedKind::Session.audit_event("issued");
    context.app.audit(&event, &identity.subject, session.tenant, session.id);

    if new.provisioning.is_some() {
        // Provisioning may have changed the groups that the cookie lists.
        let admitted = admit(context, &new.user, now).await?;
        cookie = session_cookie::encode(context, admitted.identity(), &session_id, now)?;
    }
    let mut response = redirect(StatusCode::SEE_OTHER, return_to);
    session_cookie::set(context, &mut response, &cookie, expires.saturating_sub(now));
    Ok(response)
}

/// Asks the directory whether the user may come in, and gives the identity with the directory's groups.
async fn admit(context: &LoginContext, user: &VerifiedIdentity, now: Timestamp) -> Result<Caller, Denial> {
    context.snapshot.chain.caller_for_issuing(user.clone(), now).await.map_err(not_admitted)
}

fn session_owner(identity: &Identity, now: Timestamp) -> CredentialOwner {
    CredentialOwner {
        email: identity.email.clone(),
        groups: identity.groups.clone(),
        ditto_subjects: identity.ditto_subjects.clone(),
        headers: identity.headers.iter().map(|(name, value)| (name.to_string(), value.clone())).collect(),
        ..CredentialOwner::named(SignInOrigin::of(identity, now), &identity.username)
    }
}

async fn provision_user(
    transaction: &mut WriteTransaction<'_>,
    tenant: Uuid,
    identity: &Identity,
    provisioning: &JitProvisioning,
    settings: &Settings,
) -> ApiResult<()> {
    let subject = identity.issuer_subject.as_ref().ok_or_else(no_user_named)?;
    // In the directory, a name without a prefix belongs to the provider that SCIM describes.
    let user_name = if settings.stateful.scim_describes(subject, tenant) {
        identity.username.clone()
    } else {
        format!("{}:{}", subject.issuer, identity.username)
    };
    let groups = provisioning.groups.as_deref();
    let fault = match transaction.provision_user(tenant, subject, &user_name, groups, settings).await? {
        Some(user) if user.active => return Ok(()),
        Some(_) => "deactivated",
        None => "another person's",
    };
    Err(Reason::NotAdmitted.because(format!("the directory's user {} is {fault}", Quoted(&user_name))).into())
}

/// Revokes the session whose cookie the new one will overwrite, since no logout could end it afterwards.
async fn revoke_previous_session(
    context: &LoginContext,
    transaction: &mut WriteTransaction<'_>,
) -> ApiResult<Vec<RevokedCredential>> {
    let Some(session_id) = context.snapshot.chain.session_id(&context.headers) else { return Ok(Vec::new()) };
    let previous = CredentialFilter::WithDigest(session_digest(session_id.expose()));
    Ok(transaction.revoke_credentials(previous).await?)
}

/// Revokes the sessions that a verified logout message of `provider` names, unless it is a replay.
pub async fn revoke_for_provider(
    context: &LoginContext,
    provider: &str,
    message: ReplayGuard,
    sessions: Vec<CredentialFilter>,
) -> ApiResult<()> {
    let mut transaction = context.app.directory()?.begin_write().await?;
    if !transaction.record_first_use(message.digest, message.expires).await? {
        return Err(Reason::Replayed.because("the provider's logout was used before").into());
    }
    let mut revoked = Vec::new();
    for filter in sessions {
        revoked.extend(transaction.revoke_credentials(filter).await?);
    }
    transaction.commit().await?;
    audit_revoked(context, &format!("issuer:{provider}"), revoked);
    Ok(())
}

fn audit_revoked(context: &LoginContext, actor: &str, sessions: Vec<RevokedCredential>) {
    for RevokedCredential { id, tenant } in sessions {
        context.app.audit(&IssuedKind::Session.audit_event("revoked"), actor, tenant, id);
    }
}

fn no_user_named() -> Denial {
    Reason::NotAdmitted.because("the provider names no person")
}
