//! Sends a browser that has no session to sign in. Scripts keep their 401.

use http::header::{ACCEPT, AUTHORIZATION};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use url::form_urlencoded::byte_serialize;

use crate::config::Settings;
use crate::model::denial::Denial;
use crate::model::header;
use crate::model::request::CheckRequest;

pub const SIGN_IN: &str = "/oauth2/sign-in";
/// The address that a sign-in comes back to has to fit a cookie.
pub const MAX_RETURN_ADDRESS: usize = 2600;

pub fn sign_in_address(settings: &Settings, request: &CheckRequest, denial: &Denial) -> Option<HeaderValue> {
    let (site, original) = (settings.sign_in.as_ref()?, request.original.as_ref().ok()?);
    let has = |name: &HeaderName| request.headers.get(name).is_some_and(|value| !value.is_empty());
    let has_token = match &settings.credentials.token_header {
        Some(name) => has(name),
        None => has(&AUTHORIZATION) || has(&header::X_AUTHORIZATION),
    };
    if denial.code().status != StatusCode::UNAUTHORIZED || original.method != Some("GET") || has_token {
        return None;
    }
    let target = original.target.as_ref().filter(|_| is_navigation(request.headers))?;
    let own = site.origins.first()?;
    let origin =
        site.origins.iter().find(|origin| origin.host_str() == target.host.as_deref()).unwrap_or(own);
    let gets_cookie = origin.host() == own.host();
    #[cfg(feature = "directory")]
    let gets_cookie = gets_cookie || settings.credentials.own_sessions.cookie_domain_covers(origin);
    // Either would go round in circles. The second is a proxy that does not pass these routes on.
    if !gets_cookie || target.path.ends_with(SIGN_IN) {
        return None;
    }
    let mut address = origin.origin().ascii_serialization().into_bytes();
    for part in [target.raw_path, &target.raw_query()] {
        if address.len() + part.len() > MAX_RETURN_ADDRESS {
            break;
        }
        address.extend(part);
    }
    format!("{}{SIGN_IN}?redirect_uri={}", site.base, byte_serialize(&address).collect::<String>())
        .try_into()
        .ok()
}

/// Browsers send fetch metadata only to https sites and to localhost.
fn is_navigation(headers: &HeaderMap) -> bool {
    match headers.get("sec-fetch-mode") {
        Some(mode) => mode == "navigate",
        None => headers
            .get(ACCEPT)
            .and_then(|types| types.to_str().ok())
            .is_some_and(|types| types.contains("text/html")),
    }
}
