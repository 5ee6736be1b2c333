//! From the request that a browser takes to the provider, to the session that its answer starts.

use axum::response::Response;
use http::StatusCode;
use serde_json::json;

use super::checks::stale_at;
use super::metadata::Freshness;
use super::provider::{Provider, bad_answer};
use super::response::{Answer, Assertion};
use super::{FLOW, decode, logout};
use crate::config::Provisioning;
use crate::credential::VerifiedIdentity;
use crate::issuer::groups_overage;
use crate::jose::claims;
use crate::model::denial::{Denial, Reason};
use crate::model::identity::{CredentialKind, Identity, IssuerSubject};
use crate::stateful::api::ApiResult;
use crate::stateful::login::attempt::LoginState;
use crate::stateful::login::pages;
use crate::stateful::login::session::{self, Memberships, SignedIn, not_admitted};
use crate::stateful::login::site::{LoginContext, redirect};
use crate::stateful::login::unavailable;
use crate::util::quote::Quoted;
use crate::util::secret::{Digest, Secret};
use crate::util::{clock, xml};

pub async fn begin(site: &LoginContext, provider: &Provider, return_to: Option<&str>) -> ApiResult<Response> {
    let attempt = LoginState::new(&provider.settings.name, site.return_address(return_to)?)?;
    let endpoint = &provider.metadata(Freshness::Cached).await?.sign_in_url;
    let url = provider.outbound(endpoint, Some(&attempt.id)).authn_request(&request_id(&attempt));
    let mut response = redirect(StatusCode::FOUND, url.map_err(unavailable)?.as_str());
    attempt.remember(site, FLOW, &mut response);
    Ok(response)
}

fn request_id(attempt: &LoginState) -> String {
    format!("_{}", String::from(Digest::of_parts(&[b"request", attempt.secret.as_bytes()])))
}

pub async fn finish(
    site: &LoginContext,
    provider: &Provider,
    message: &str,
    relay_state: Option<&str>,
) -> Response {
    let attempt = LoginState::resume(site, &provider.settings.name, relay_state.unwrap_or_default());
    let return_to = match &attempt {
        Ok(attempt) => attempt.return_to.clone(),
        Err(_) => relayed_address(site, relay_state),
    };
    let finished = async {
        let message = decode(message).map_err(bad_answer)?;
        let answer = provider
            .verify(move |settings, keys| Answer::read(xml::utf8(&message)?, settings, keys, clock::now()));
        match answer.await? {
            Answer::SignedIn(assertion) => {
                let answered = answered_attempt(provider, &assertion, attempt.as_ref())?;
                session::start(site, signed_in(site, provider, assertion, answered)?, &return_to).await
            }
            Answer::Refused(codes) => {
                Err(Reason::ProviderRefused.because(format!("its status is {codes}")).into())
            }
            Answer::SignedOut => Ok(logout::onward(site, attempt.as_ref().ok())),
        }
    };
    let mut response = finished.await.unwrap_or_else(|error| pages::failure(site, error, Some(&return_to)));
    if let Ok(attempt) = attempt {
        attempt.forget(site, FLOW, &mut response);
    }
    response
}

/// A provider that starts a sign-in may say where it leads. Some put other things there.
fn relayed_address(site: &LoginContext, relay_state: Option<&str>) -> String {
    let asked = relay_state.filter(|state| state.starts_with('/') || state.contains("://"));
    site.return_address(asked).unwrap_or_else(|_| site.url("/"))
}

/// The signed `InResponseTo` alone says whether it was asked for, so that no answer can pass for unasked.
fn answered_attempt<'a>(
    provider: &Provider,
    assertion: &Assertion,
    attempt: Result<&'a LoginState, &Denial>,
) -> Result<Option<&'a LoginState>, Denial> {
    match (&assertion.in_response_to, attempt) {
        (None, _) if provider.settings.allow_idp_initiated => Ok(None),
        (None, _) => {
            Err(Reason::NoAttempt
                .because("the assertion has no InResponseTo, and allow_idp_initiated is off"))
        }
        (Some(_), Err(denial)) => Err(denial.clone()),
        (Some(id), Ok(attempt)) if *id == request_id(attempt) => Ok(Some(attempt)),
        (Some(id), Ok(_)) => {
            Err(bad_answer(format!("the InResponseTo is {}, not this browser's request", Quoted(id))))
        }
    }
}

fn signed_in(
    site: &LoginContext,
    provider: &Provider,
    assertion: Assertion,
    attempt: Option<&LoginState>,
) -> ApiResult<SignedIn> {
    let (session, name) = (&assertion.session, assertion.session.name_id.as_str());
    let identity = identity(site, provider, &assertion).map_err(not_admitted)?;
    let located = site.app.directory()?.match_caller(&identity, site.settings()).map_err(not_admitted)?;
    let user = VerifiedIdentity::attested_by(&assertion, identity);
    let once = (provider.handle("assertion", &[&assertion.id]), stale_at(assertion.issued_at));
    Ok(SignedIn {
        once: [once].into_iter().chain(attempt.map(LoginState::once)).collect(),
        provider_user: Some(provider.handle("user", &[name])),
        provider_session: session.index.as_ref().map(|index| provider.handle("session", &[name, index])),
        logout_hint: Some(Secret::new(json!(session).to_string())),
        ends_by: assertion.session_ends,
        memberships: match located.provisioning {
            Provisioning::Jit if provider.settings.group_attribute_name.is_none() => Some(Memberships::Kept),
            Provisioning::Jit => {
                Some(Memberships::Replaced(assertion.groups.ok_or_else(|| not_admitted(groups_overage()))?))
            }
            Provisioning::Scim => None,
        },
        user,
    })
}

/// With no groups of its own: the directory's join on each check.
fn identity(site: &LoginContext, provider: &Provider, assertion: &Assertion) -> Result<Identity, Denial> {
    let name_id = &assertion.session.name_id;
    let person = IssuerSubject { issuer: provider.settings.name.clone(), subject: name_id.to_owned() };
    let organization = provider.settings.tenant.clone();
    Ok(Identity {
        username: name_id.to_owned(),
        subject: site.snapshot.subjects.of_user(&person, organization.as_deref())?,
        email: claims::is_plain_email(name_id).then(|| name_id.to_owned()),
        ditto_subjects: vec![format!("{}:{name_id}", person.issuer)],
        issued_at: Some(assertion.issued_at.min(clock::now())),
        issuer_subject: Some(person),
        organization,
        ..Identity::new(CredentialKind::Cookie)
    })
}
