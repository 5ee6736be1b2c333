//! Sends a browser that has no session to sign in. Scripts keep their 401.

use http::header::{ACCEPT, AUTHORIZATION};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use url::Url;
use url::form_urlencoded::byte_serialize;

use crate::config::Settings;
use crate::model::denial::Denial;
use crate::model::header;
use crate::model::request::{CheckRequest, Target};

/// The route at which a browser starts to sign in.
pub const SIGN_IN: &str = "/oauth2/sign-in";
/// The length in bytes of the longest address that a sign-in can return to. The address is kept in a cookie
/// meanwhile, and browsers need only store cookies of 4096 bytes (RFC 6265 section 6.1).
pub const MAX_RETURN_ADDRESS: usize = 2600;

/// Where to redirect a refused request, if it comes from a browser that signing in would help.
pub fn sign_in_address(settings: &Settings, request: &CheckRequest, denial: &Denial) -> Option<HeaderValue> {
    let site = settings.sign_in.as_ref()?;
    let original = request.original.as_ref().ok()?;
    let target = original.target.as_ref()?;
    let is_browser_without_session = denial.code().status == StatusCode::UNAUTHORIZED
        && original.method == Some("GET")
        && !has_token_header(settings, request.headers)
        && is_navigation(request.headers);
    if !is_browser_without_session {
        return None;
    }

    let own_origin = site.origins.first()?;
    let requested_origin = site.origins.iter().find(|origin| origin.host_str() == target.host.as_deref());
    let return_origin = requested_origin.unwrap_or(own_origin);
    let receives_session_cookie = return_origin.host() == own_origin.host();
    #[cfg(feature = "directory")]
    let receives_session_cookie =
        receives_session_cookie || settings.credentials.own_sessions.cookie_domain_covers(return_origin);
    // A redirect would loop if the browser came back without its cookie. It would also loop if the proxy
    // checks the sign-in route itself instead of passing it on to gatepost.
    if !receives_session_cookie || target.path.ends_with(SIGN_IN) {
        return None;
    }

    let redirect_uri: String = byte_serialize(&return_address(return_origin, target)).collect();
    format!("{}{SIGN_IN}?redirect_uri={redirect_uri}", site.base).try_into().ok()
}

/// The requested address at `origin`. If it is too long, it loses its query, and then its path.
fn return_address(origin: &Url, target: &Target) -> Vec<u8> {
    let mut address = origin.origin().ascii_serialization().into_bytes();
    for part in [target.raw_path, &target.raw_query()] {
        if address.len() + part.len() > MAX_RETURN_ADDRESS {
            break;
        }
        address.extend(part);
    }
    address
}

fn has_token_header(settings: &Settings, headers: &HeaderMap) -> bool {
    let has_header = |name: &HeaderName| headers.get(name).is_some_and(|value| !value.is_empty());
    match &settings.credentials.token_header {
        Some(name) => has_header(name),
        None => has_header(&AUTHORIZATION) || has_header(&header::X_AUTHORIZATION),
    }
}

/// Whether a browser is loading a page, going by `Sec-Fetch-Mode` (Fetch Metadata Request Headers). Browsers
/// send that header only to https sites and to localhost, so elsewhere `Accept` decides.
fn is_navigation(headers: &HeaderMap) -> bool {
    if let Some(mode) = headers.get("sec-fetch-mode") {
        return mode == "navigate";
    }
    let accept = headers.get(ACCEPT).and_then(|value| value.to_str().ok());
    accept.is_some_and(|media_types| media_types.contains("text/html"))
}
