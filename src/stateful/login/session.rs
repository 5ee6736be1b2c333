//! Starting and ending a session, and its cookie.

use axum::response::Response;
use http::StatusCode;
use serde_json::json;
use uuid::Uuid;

use super::sealed;
use super::site::{Cookie, LoginContext, redirect};
use crate::config::Settings;
use crate::credential::directory::{CredentialOwner, SESSION_MEMBER, SignInOrigin, session_digest};
use crate::credential::{RegistryUser, VerifiedIdentity};
use crate::model::denial::{Denial, Reason};
use crate::model::identity::Identity;
use crate::stateful::api::ApiResult;
use crate::stateful::directory::WriteTransaction;
use crate::stateful::directory::credentials::{
    CredentialFilter, IssuedCredential, IssuedKind, RevokedCredential,
};
use crate::util::clock::{self, Timestamp};
use crate::util::quote::Quoted;
use crate::util::secret::{Digest, Secret};

/// Leaves room in 4,096 bytes for the attributes, which some browsers count too.
const MAX_COOKIE: usize = 3700;

/// A provider has vouched for someone.
pub struct SignedIn {
    /// With the provider's groups alone. The directory's join on each check.
    pub user: VerifiedIdentity,
    /// What must never be used again, each with the time until which it could be.
    pub once: Vec<(Digest, Timestamp)>,
    pub provider_user: Option<Digest>,
    pub provider_session: Option<Digest>,
    pub logout_hint: Option<Secret>,
    /// When the provider wants the session over, if it says.
    pub ends_by: Option<Timestamp>,
    /// If the directory is to have the user.
    pub memberships: Option<Memberships>,
}

pub enum Memberships {
    Replaced(Vec<String>),
    /// The provider is not asked for groups, so those that SCIM gave stay.
    Kept,
}

/// Why someone whom the provider knows may not come in.
pub fn not_admitted(denial: Denial) -> Denial {
    if denial.is_retryable() { denial } else { Reason::NotAdmitted.because(denial.cause) }
}

/// Sets the cookie of a new session, and sends the browser on.
pub async fn start(site: &LoginContext, signed_in: SignedIn, return_to: &str) -> ApiResult<Response> {
    let (settings, now, identity) = (site.settings(), clock::now(), signed_in.user.identity());
    let vetted =
        site.snapshot.chain.check_directory(signed_in.user.clone(), now).await.map_err(not_admitted)?;
    let located = site.app.match_caller(identity, settings)?;
    let handles = located.lookup_keys.ok_or_else(no_person)?;
    let id = Secret::generate()?;
    let mut cookie = cookie_value(site, vetted.identity(), &id, now)?;

    let holder = CredentialOwner {
        email: identity.email.clone(),
        groups: identity.groups.clone(),
        ditto_subjects: identity.ditto_subjects.clone(),
        headers: identity.headers.iter().map(|(name, value)| (name.to_string(), value.clone())).collect(),
        ..CredentialOwner::named(SignInOrigin::of(identity, now), &identity.username)
    };
    let expires = signed_in.ends_by.unwrap_or(Timestamp::MAX).min(now + settings.credentials.cookie_max_age);
    let grant = IssuedCredential {
        provider_user: signed_in.provider_user,
        provider_session: signed_in.provider_session,
        sealed_logout_hint: signed_in.logout_hint.and_then(|hint| sealed::seal(&id, &hint)),
        ..IssuedCredential::new(
            IssuedKind::Session,
            session_digest(id.expose()),
            located.tenant,
            handles,
            holder,
            expires,
        )
    };
    let mut write = site.app.directory()?.begin_write().await?;
    for (digest, until) in signed_in.once {
        if !write.record_first_use(digest, until).await? {
            return Err(Reason::Replayed.because("this sign-in has been completed before").into());
        }
    }
    if let Some(memberships) = &signed_in.memberships {
        let groups =
            if let Memberships::Replaced(groups) = memberships { Some(groups.as_slice()) } else { None };
        provision(&mut write, located.tenant, identity, groups, settings).await?;
    }
    write.add_credential(&grant).await?;
    // The browser is about to lose the cookie of its earlier session, which no logout could then end.
    let replaced = match site.snapshot.chain.session_id(&site.headers) {
        Some(earlier) => {
            write.revoke_credentials(CredentialFilter::WithDigest(session_digest(earlier.expose()))).await?
        }
        None => Vec::new(),
    };
    write.commit().await?;
    for RevokedCredential { id, tenant } in replaced {
        site.app.audit(&IssuedKind::Session.audit_event("revoked"), &identity.subject, tenant, id);
    }
    site.app.audit(&IssuedKind::Session.audit_event("issued"), &identity.subject, located.tenant, grant.id);
    if signed_in.memberships.is_some() {
        let with_new_groups =
            site.snapshot.chain.check_directory(signed_in.user.clone(), now).await.map_err(not_admitted)?;
        cookie = cookie_value(site, with_new_groups.identity(), &id, now)?;
    }

    let mut response = redirect(StatusCode::SEE_OTHER, return_to);
    set_cookie(site, &mut response, &cookie, expires.saturating_sub(now));
    Ok(response)
}

async fn provision(
    write: &mut WriteTransaction<'_>,
    tenant: Uuid,
    identity: &Identity,
    groups: Option<&[String]>,
    settings: &Settings,
) -> ApiResult<()> {
    let person = identity.issuer_subject.as_ref().ok_or_else(no_person)?;
    // Bare names in the directory are those at the issuer that SCIM describes.
    let name = match settings.stateful.scim_describes(person, tenant) {
        true => identity.username.clone(),
        false => format!("{}:{}", person.issuer, identity.username),
    };
    let fault = match write.provision_user(tenant, person, &name, groups, settings).await? {
        Some(user) if user.active => return Ok(()),
        Some(_) => "deactivated",
        None => "another person's",
    };
    Err(Reason::NotAdmitted.because(format!("the directory's user {} is {fault}", Quoted(&name))).into())
}

/// Ends the sessions that the provider `issuer` names. Its message counts `once`, and could until that time.
pub async fn end_for_provider(
    site: &LoginContext,
    issuer: &str,
    (once, until): (Digest, Timestamp),
    named: Vec<CredentialFilter>,
) -> ApiResult<()> {
    let mut write = site.app.directory()?.begin_write().await?;
    if !write.record_first_use(once, until).await? {
        return Err(Reason::Replayed.because("the provider's logout was used before").into());
    }
    let mut ended = Vec::new();
    for which in named {
        ended.extend(write.revoke_credentials(which).await?);
    }
    write.commit().await?;
    for RevokedCredential { id, tenant } in ended {
        site.app.audit(&IssuedKind::Session.audit_event("revoked"), &format!("issuer:{issuer}"), tenant, id);
    }
    Ok(())
}

fn no_person() -> Denial {
    Reason::NotAdmitted.because("the provider names no person")
}

pub fn clear_cookie(site: &LoginContext, response: &mut Response) {
    set_cookie(site, response, "", 0);
}

fn set_cookie(site: &LoginContext, response: &mut Response, value: &str, max_age: u64) {
    let credentials = &site.settings().credentials;
    let (name, domain) = (&credentials.cookie_name, credentials.own_sessions.cookie_domain.as_deref());
    site.set_cookie(response, &Cookie { name, value, path: "/", domain, max_age, is_cross_site: false });
}

/// The registry's own format, with the groups if all of them fit.
fn cookie_value(
    site: &LoginContext,
    identity: &Identity,
    id: &Secret,
    now: Timestamp,
) -> Result<String, Denial> {
    let groups: Vec<_> = site.settings().upstream.sent_groups(identity).cloned().collect();
    let sign = |groups: Option<&[String]>| {
        let user = RegistryUser { name: &identity.username, email: identity.email.as_deref(), groups };
        let provider = identity.issuer_subject.as_ref().map(|person| &person.issuer);
        let payload = user.cookie_payload(json!({"provider": provider, SESSION_MEMBER: id.expose()}));
        let value = site.signers("").next()?.sign(&payload, now);
        (value.len() + site.settings().credentials.cookie_name.len() <= MAX_COOKIE).then_some(value)
    };
    sign(Some(&groups))
        .or_else(|| sign(None))
        .ok_or_else(|| Reason::NotAdmitted.because("the username does not fit a cookie"))
}
