//! Single logout (Profiles, 4.4), begun here or at the provider.

use axum::response::Response;
use flate2::read::DeflateDecoder;
use gamlastan::core::namespace::{SAML_ASSERTION_NS as SAML, SAML_PROTOCOL_NS as SAMLP};
use gamlastan::crypto::Key;
use http::StatusCode;

use super::checks::{check_equal, check_issue, check_kind, check_period, name_id, stale_at};
use super::metadata::Freshness;
use super::provider::{Provider, bad_answer};
use super::signature::{self, Signed, Unverified};
use super::{FLOW, decode};
use crate::config::SamlSettings;
use crate::model::denial::Limit;
use crate::stateful::api::ApiResult;
use crate::stateful::directory::credentials::CredentialFilter;
use crate::stateful::login::attempt::LoginState;
use crate::stateful::login::site::{LoginContext, SIGNED_OUT, redirect};
use crate::stateful::login::{session, unavailable};
use crate::util::clock::{self, Timestamp};
use crate::util::inflate;
use crate::util::secret::Secret;
use crate::util::xml::{self, Node, Xml};

/// Sends the browser of a session that has ended here to end it there. `None` if the provider cannot.
pub async fn at_provider(
    site: &LoginContext,
    name: &str,
    hint: &Secret,
    return_to: Option<&str>,
) -> Option<Response> {
    let provider = Provider::named(site, name).filter(|provider| provider.settings.single_logout)?;
    let metadata = provider.metadata(Freshness::Cached).await.ok()?;
    // RelayState has no room for an address.
    let attempt = return_to.and_then(|address| LoginState::new(name, address.to_owned()).ok());
    let outbound =
        provider.outbound(metadata.logout_url.as_ref()?, attempt.as_ref().map(|attempt| &*attempt.id));
    let url = outbound.logout_request(&serde_json::from_str(hint.expose()).ok()?).ok()?;
    let mut response = redirect(StatusCode::FOUND, url.as_str());
    attempt.inspect(|attempt| attempt.remember(site, FLOW, &mut response));
    Some(response)
}

/// The session here is over whatever the provider has answered, so its answer is not read.
pub fn finish(site: &LoginContext, provider: &Provider, relay_state: Option<&str>) -> Response {
    let attempt = LoginState::resume(site, &provider.settings.name, relay_state.unwrap_or_default()).ok();
    let mut response = onward(site, attempt.as_ref());
    attempt.inspect(|attempt| attempt.forget(site, FLOW, &mut response));
    response
}

pub fn onward(site: &LoginContext, attempt: Option<&LoginState>) -> Response {
    redirect(StatusCode::SEE_OTHER, attempt.map_or(&site.url(SIGNED_OUT), |attempt| &attempt.return_to))
}

pub enum Binding {
    /// The whole query, as it was sent.
    InQuery(String),
    InForm(String),
}

pub async fn from_provider(
    site: &LoginContext,
    provider: &Provider,
    request: Binding,
    relay_state: Option<&str>,
) -> ApiResult<Response> {
    if !provider.settings.single_logout {
        return Err(bad_answer("a logout request came, and slo_url is not set to acs_url".into()).into());
    }
    let most = site.settings().limits.request_body_bytes;
    let request = provider.verify(move |settings, keys| request.verify(settings, keys, most)).await?;
    end_sessions(site, provider, &request).await?;
    let Some(endpoint) = &provider.metadata(Freshness::Cached).await?.logout_response_url else {
        return Ok(onward(site, None));
    };
    let url = provider.outbound(endpoint, relay_state).logout_response(&request.id).map_err(unavailable)?;
    Ok(redirect(StatusCode::SEE_OTHER, url.as_str()))
}

async fn end_sessions(site: &LoginContext, provider: &Provider, request: &LogoutRequest) -> ApiResult<()> {
    let user = provider.handle("user", &[&request.name_id]);
    let session = |index: &String| {
        CredentialFilter::ProviderSession(provider.handle("session", &[&request.name_id, index]))
    };
    let mut named: Vec<_> = request.session_indexes.iter().map(session).collect();
    named.push(if named.is_empty() {
        CredentialFilter::ProviderUser(user)
    } else {
        CredentialFilter::ProviderUserWithoutSession(user)
    });
    let once = (provider.handle("logout", &[&request.id]), stale_at(request.issued_at));
    session::end_for_provider(site, &provider.settings.name, once, named).await
}

struct LogoutRequest {
    id: String,
    issued_at: Timestamp,
    name_id: String,
    session_indexes: Vec<String>,
}

impl Binding {
    fn verify(
        &self,
        provider: &SamlSettings,
        keys: &[Key],
        most: Limit,
    ) -> Result<LogoutRequest, Unverified> {
        let bytes = match self {
            Self::InQuery(query) => inflated(&decode(&signature::signed_request(query, keys)?)?, most)?,
            Self::InForm(message) => decode(message)?,
        };
        let text = xml::utf8(&bytes)?;
        let xml = Xml::message(text)?;
        let root = xml.root()?;
        check_kind(root, "LogoutRequest")?;
        let signed = match self {
            Self::InQuery(_) => root,
            Self::InForm(_) => Signed::verify(text, root, root, keys)?.node(),
        };
        Ok(LogoutRequest::read(signed, provider, clock::now())?)
    }
}

impl LogoutRequest {
    fn read(request: Node, provider: &SamlSettings, now: Timestamp) -> Result<Self, String> {
        check_equal(request, "Destination", &provider.acs_url)?;
        check_period(request, now)?;
        Ok(Self {
            id: request.require("ID")?.to_owned(),
            issued_at: check_issue(request, provider, now)?,
            name_id: name_id(request.one((SAML, "NameID"))?)?,
            session_indexes: request.all((SAMLP, "SessionIndex")).map(Node::text).collect(),
        })
    }
}

fn inflated(deflated: &[u8], most: Limit) -> Result<Vec<u8>, String> {
    match inflate::read_limited(most, DeflateDecoder::new(deflated)) {
        Ok(Some(bytes)) => Ok(bytes),
        _ => Err(format!("the message does not inflate to within {most}")),
    }
}
