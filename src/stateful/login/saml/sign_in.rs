//! Web Browser SSO (SAML Profiles section 4.1): from the `AuthnRequest` to the session.

use axum::response::Response;
use http::StatusCode;
use serde_json::json;

use super::metadata::Freshness;
use super::provider::{Provider, bad_message};
use super::response::{Assertion, SamlResponse};
use super::{STATE_COOKIE, decode_base64, logout};
use crate::config::Provisioning;
use crate::credential::VerifiedIdentity;
use crate::issuer::groups_overage;
use crate::jose::claims;
use crate::model::denial::{Denial, Reason, RefusedUser};
use crate::model::identity::{AdmittedAs, CredentialKind, Identity, IssuerSubject};
use crate::stateful::api::{ApiResult, request_context};
use crate::stateful::login::context::{LoginContext, redirect};
use crate::stateful::login::session::{self, JitProvisioning, NewSession, not_admitted};
use crate::stateful::login::state::LoginState;
use crate::stateful::login::{pages, provider_unavailable};
use crate::util::quote::Quoted;
use crate::util::secret::{Digest, Secret};
use crate::util::{clock, xml};

/// Starts a sign-in: sends the browser to the provider with an `AuthnRequest`.
pub async fn redirect_to_provider(
    context: &LoginContext,
    provider: &Provider,
    requested_return_url: Option<&str>,
) -> ApiResult<Response> {
    let return_to = context.checked_return_url(requested_return_url)?;
    context.settings().credentials.check_can_sign()?;
    let state = LoginState::new(&provider.settings.name, return_to)?;
    let metadata = provider.metadata(Freshness::Cached).await?;
    let message = provider.message_to(&metadata.sign_in_url, Some(&state.id));
    let url = message.authn_request(&request_id(&state)).map_err(provider_unavailable)?;
    let mut response = redirect(StatusCode::FOUND, url.as_str());
    state.set_cookie(context, STATE_COOKIE, &mut response);
    Ok(response)
}

/// The `AuthnRequest`'s id. It is derived from the state cookie, so an assertion's `InResponseTo`
/// ties the assertion to one browser, against login CSRF.
fn request_id(state: &LoginState) -> String {
    let digest = Digest::of_parts(&[b"request", state.secret.as_bytes()]);
    format!("_{}", String::from(digest))
}

/// The assertion consumer service: handles a posted `SAMLResponse`, which is still in base64.
pub async fn handle_response(
    context: &LoginContext,
    provider: &Provider,
    message: &str,
    relay_state: Option<&str>,
) -> Response {
    // An unsolicited response has no state, so whether its lack is an error is decided later.
    let state = provider.login_state(context, relay_state);
    let return_to = match &state {
        Ok(state) => state.return_to.clone(),
        Err(_) => return_url_in_relay_state(context, relay_state),
    };
    let result = consume_response(context, provider, message, state.as_ref(), &return_to).await;
    let mut response = result.unwrap_or_else(|error| pages::failure(context, error, Some(&return_to)));
    if let Ok(state) = state {
        state.clear_cookie(context, STATE_COOKIE, &mut response);
    }
    response
}

async fn consume_response(
    context: &LoginContext,
    provider: &Provider,
    message: &str,
    state: Result<&LoginState, &Denial>,
    return_to: &str,
) -> ApiResult<Response> {
    let bytes = decode_base64(message).map_err(bad_message)?;
    let response = provider
        .verify(move |settings, keys| SamlResponse::read(xml::utf8(&bytes)?, settings, keys, clock::now()))
        .await?;
    match response {
        SamlResponse::Success(assertion) => {
            let answered_state = check_in_response_to(provider, &assertion, state)?;
            let new_session = new_session(context, provider, assertion, answered_state)?;
            session::start(context, new_session, return_to).await
        }
        SamlResponse::Failure { status_codes } => {
            Err(Reason::ProviderRefused.because(format!("its status is {status_codes}")).into())
        }
        SamlResponse::Logout => Ok(logout::redirect_after_logout(context, state.ok())),
    }
}

/// With an unsolicited response, `RelayState` may be the URL to go to (SAML Profiles section 4.1.5).
/// Some providers put other things there, so a value that is not an allowed URL is ignored.
fn return_url_in_relay_state(context: &LoginContext, relay_state: Option<&str>) -> String {
    let requested = relay_state.filter(|state| state.starts_with('/') || state.contains("://"));
    context.checked_return_url(requested).unwrap_or_else(|_| context.url("/"))
}

/// Returns the state of the request that the assertion answers, or `None` if it is unsolicited and
/// that is allowed.
///
/// Only the signed `InResponseTo` says which it is. So dropping the cookie or `RelayState` cannot
/// make a solicited assertion pass for an unsolicited one.
fn check_in_response_to<'a>(
    provider: &Provider,
    assertion: &Assertion,
    state: Result<&'a LoginState, &Denial>,
) -> Result<Option<&'a LoginState>, Denial> {
    let Some(in_response_to) = &assertion.in_response_to else {
        if provider.settings.allow_idp_initiated {
            return Ok(None);
        }
        let cause = "the assertion has no InResponseTo, and allow_idp_initiated is off";
        return Err(Reason::NoAttempt.because(cause));
    };
    let state = state.map_err(Denial::clone)?;
    if *in_response_to != request_id(state) {
        let cause = format!("the InResponseTo is {}, not this browser's request", Quoted(in_response_to));
        return Err(bad_message(cause));
    }
    Ok(Some(state))
}

fn new_session(
    context: &LoginContext,
    provider: &Provider,
    assertion: Assertion,
    state: Option<&LoginState>,
) -> ApiResult<NewSession> {
    request_context::set_user(RefusedUser {
        username: Some(assertion.session.name_id.clone()),
        subject: None,
        issuer: Some(provider.settings.name.clone()),
    });
    let identity = asserted_identity(context, provider, &assertion).map_err(not_admitted)?;
    request_context::set_user(&identity);
    let matched =
        context.app.directory()?.match_caller(&identity, context.settings()).map_err(not_admitted)?;
    let user = VerifiedIdentity::attested_by(&assertion, identity);
    let provisioning = match matched.provisioning {
        Provisioning::Scim => None,
        Provisioning::Jit if provider.settings.group_attribute_name.is_none() => {
            Some(JitProvisioning { groups: None })
        }
        Provisioning::Jit => {
            let mut groups = assertion.groups.ok_or_else(|| not_admitted(groups_overage()))?;
            groups.retain(|group| provider.settings.admission.allows_group(group));
            Some(JitProvisioning { groups: Some(groups) })
        }
    };
    let mut replay_guards = vec![provider.assertion_replay_guard(&assertion.id, assertion.issued_at)];
    replay_guards.extend(state.map(LoginState::replay_guard));
    let session = &assertion.session;
    Ok(NewSession {
        user,
        replay_guards,
        provider_user: Some(provider.user_digest(&session.name_id)),
        provider_session: session
            .index
            .as_ref()
            .map(|index| provider.session_digest(&session.name_id, index)),
        logout_hint: Some(Secret::new(json!(session).to_string())),
        provider_expiry: assertion.session_expiry,
        provisioning,
    })
}

/// The user whom the assertion names. The identity has no groups: they are kept in the directory,
/// which adds them on each check.
fn asserted_identity(
    context: &LoginContext,
    provider: &Provider,
    assertion: &Assertion,
) -> Result<Identity, Denial> {
    let name_id = &assertion.session.name_id;
    let user = IssuerSubject { issuer: provider.settings.name.clone(), subject: name_id.to_owned() };
    let organization = provider.settings.tenant.clone();
    let email = claims::is_plain_email(name_id).then(|| name_id.to_owned());
    // SAML has no mark for a verified address. The provider's signature on the `NameID` counts as one.
    let admitted_as = email.clone().map(AdmittedAs::VerifiedEmail);
    provider.settings.admission.check_user(admitted_as.as_ref())?;
    Ok(Identity {
        username: name_id.to_owned(),
        subject: context.snapshot.subjects.of_user(&user, organization.as_deref())?,
        email,
        admitted_as,
        ditto_subjects: vec![format!("{}:{name_id}", user.issuer)],
        issued_at: Some(assertion.issued_at.min(clock::now())),
        issuer_subject: Some(user),
        organization,
        ..Identity::new(CredentialKind::Cookie)
    })
}
