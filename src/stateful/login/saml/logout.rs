//! Single logout (SAML Profiles section 4.4), whether it starts here or at the provider.

use axum::response::Response;
use flate2::read::DeflateDecoder;
use gamlastan::core::namespace::{SAML_ASSERTION_NS as SAML, SAML_PROTOCOL_NS as SAMLP};
use gamlastan::crypto::Key;
use http::StatusCode;

use super::metadata::Freshness;
use super::provider::{Provider, bad_message};
use super::response::ProviderSession;
use super::signature::{self, SignedElement, VerifyError};
use super::{STATE_COOKIE, checks, decode_base64};
use crate::config::SamlSettings;
use crate::model::denial::Limit;
use crate::stateful::api::ApiResult;
use crate::stateful::directory::credentials::CredentialFilter;
use crate::stateful::login::context::{LoginContext, SIGNED_OUT_PATH, redirect};
use crate::stateful::login::state::LoginState;
use crate::stateful::login::{provider_unavailable, session};
use crate::util::clock::{self, Timestamp};
use crate::util::inflate;
use crate::util::secret::Secret;
use crate::util::xml::{self, Node, Xml};

/// Sends the browser to the provider with a `LogoutRequest`, for a session that has been revoked
/// here. `None` if `provider_name` is not a SAML provider, or single logout cannot be used with it.
pub async fn logout_at_provider(
    context: &LoginContext,
    provider_name: &str,
    logout_hint: &Secret,
    return_to: Option<&str>,
) -> Option<Response> {
    let provider = Provider::by_name(context, provider_name)?;
    if !provider.settings.single_logout {
        return None;
    }
    let metadata = provider.metadata(Freshness::Cached).await.ok()?;
    let endpoint = metadata.logout_url.as_ref()?;
    let session: ProviderSession = serde_json::from_str(logout_hint.expose()).ok()?;
    // RelayState holds only 80 bytes (SAML Bindings section 3.4.3), so `return_to` waits in a state cookie.
    let state = return_to.and_then(|url| LoginState::new(provider_name, url.to_owned()).ok());
    let relay_state = state.as_ref().map(|state| state.id.as_str());
    let url = provider.message_to(endpoint, relay_state).logout_request(&session).ok()?;
    let mut response = redirect(StatusCode::FOUND, url.as_str());
    if let Some(state) = state {
        state.set_cookie(context, STATE_COOKIE, &mut response);
    }
    Some(response)
}

/// Handles a `LogoutResponse` in the HTTP-Redirect binding. The message is not read, because the
/// session here has been revoked whatever the provider says.
pub fn handle_response(context: &LoginContext, provider: &Provider, relay_state: Option<&str>) -> Response {
    let state = provider.login_state(context, relay_state).ok();
    let mut response = redirect_after_logout(context, state.as_ref());
    if let Some(state) = state {
        state.clear_cookie(context, STATE_COOKIE, &mut response);
    }
    response
}

/// Redirects to the URL that the logout was asked to return to, or else to the signed-out page.
pub fn redirect_after_logout(context: &LoginContext, state: Option<&LoginState>) -> Response {
    match state {
        Some(state) => redirect(StatusCode::SEE_OTHER, &state.return_to),
        None => redirect(StatusCode::SEE_OTHER, &context.url(SIGNED_OUT_PATH)),
    }
}

/// A provider's `LogoutRequest` as it arrived, in either binding.
pub enum EncodedLogoutRequest {
    /// HTTP-Redirect (SAML Bindings section 3.4). The signature is over the query as it was sent.
    Redirect { raw_query: String },
    /// HTTP-POST (SAML Bindings section 3.5). The signature is inside the XML.
    Post { message: String },
}

/// What a verified `LogoutRequest` says (SAML Core section 3.7.1).
struct LogoutRequest {
    id: String,
    issued_at: Timestamp,
    name_id: String,
    session_indexes: Vec<String>,
}

/// Verifies a provider's `LogoutRequest`, revokes the sessions that it names, and answers it.
pub async fn handle_request(
    context: &LoginContext,
    provider: &Provider,
    encoded: EncodedLogoutRequest,
    relay_state: Option<&str>,
) -> ApiResult<Response> {
    if !provider.settings.single_logout {
        return Err(bad_message("a logout request came, and slo_url is not set to acs_url".into()).into());
    }
    let size_limit = context.settings().limits.request_body_bytes;
    let request = provider.verify(move |settings, keys| encoded.verify(settings, keys, size_limit)).await?;
    let replay_guard = provider.logout_replay_guard(&request.id, request.issued_at);
    let sessions = request.sessions_named(provider);
    session::revoke_for_provider(context, &provider.settings.name, replay_guard, sessions).await?;

    let metadata = provider.metadata(Freshness::Cached).await?;
    let Some(endpoint) = &metadata.logout_response_url else {
        return Ok(redirect_after_logout(context, None));
    };
    let url = provider.message_to(endpoint, relay_state).logout_response(&request.id);
    Ok(redirect(StatusCode::SEE_OTHER, url.map_err(provider_unavailable)?.as_str()))
}

impl EncodedLogoutRequest {
    /// Both bindings must be signed (SAML Profiles section 4.4.4.1).
    fn verify(
        &self,
        provider: &SamlSettings,
        keys: &[Key],
        size_limit: Limit,
    ) -> Result<LogoutRequest, VerifyError> {
        match self {
            Self::Redirect { raw_query } => {
                let query = signature::verify_redirect_query(raw_query, keys)?;
                let bytes = inflate_message(&decode_base64(query.message())?, size_limit)?;
                let xml = Xml::message(xml::utf8(&bytes)?)?;
                let signed = query.covering(logout_request_in(&xml)?);
                Ok(LogoutRequest::read(signed, provider, clock::now())?)
            }
            Self::Post { message } => {
                let bytes = decode_base64(message)?;
                let text = xml::utf8(&bytes)?;
                let xml = Xml::message(text)?;
                let root = logout_request_in(&xml)?;
                let signed = SignedElement::verify(text, root, root, keys)?;
                Ok(LogoutRequest::read(signed, provider, clock::now())?)
            }
        }
    }
}

/// The document's root, which must be a `LogoutRequest`.
fn logout_request_in<'a>(xml: &'a Xml<'a>) -> Result<Node<'a>, String> {
    let root = xml.root()?;
    checks::check_message_type(root, "LogoutRequest")?;
    Ok(root)
}

impl LogoutRequest {
    fn read(signed: SignedElement, provider: &SamlSettings, now: Timestamp) -> Result<Self, String> {
        let request = signed.node();
        // SAML Bindings sections 3.4.5.2 and 3.5.5.2.
        checks::check_attribute(request, "Destination", &provider.acs_url)?;
        checks::check_validity_period(request, now)?;
        Ok(Self {
            id: request.require("ID")?.to_owned(),
            issued_at: checks::check_recently_issued_by(request, provider, now)?,
            name_id: checks::read_name_id(request.one((SAML, "NameID"))?)?,
            session_indexes: request.all((SAMLP, "SessionIndex")).map(Node::text).collect(),
        })
    }

    /// Without a `SessionIndex`, a request names all the user's sessions (SAML Core section 3.7.3.1).
    /// With some, it names those sessions, and the user's sessions whose assertion had no index.
    fn sessions_named(&self, provider: &Provider) -> Vec<CredentialFilter> {
        let user = provider.user_digest(&self.name_id);
        if self.session_indexes.is_empty() {
            return vec![CredentialFilter::ProviderUser(user)];
        }
        let mut filters = Vec::new();
        for index in &self.session_indexes {
            filters.push(CredentialFilter::ProviderSession(provider.session_digest(&self.name_id, index)));
        }
        filters.push(CredentialFilter::ProviderUserWithoutSession(user));
        filters
    }
}

fn inflate_message(deflated: &[u8], size_limit: Limit) -> Result<Vec<u8>, String> {
    match inflate::read_limited(size_limit.max, DeflateDecoder::new(deflated)) {
        Ok(Some(bytes)) => Ok(bytes),
        _ => Err(format!("the message does not inflate to within {size_limit}")),
    }
}
