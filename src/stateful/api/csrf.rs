//! CSRF protection: keeps other sites from making a browser write here.

use http::HeaderMap;
use http::header::{HOST, ORIGIN};
use url::Url;

use super::{ApiError, ApiResult};
use crate::config::Settings;
use crate::model::request::single_header;

/// Refuses a request unless the browser says that it comes from our own origin: by `Sec-Fetch-Site` (W3C Fetch
/// Metadata), or else by `Origin`. A request with neither header is refused.
pub fn require_same_origin(headers: &HeaderMap, settings: &Settings) -> ApiResult<()> {
    let is_same_origin = match header_text(headers, "sec-fetch-site") {
        Some(site) => site == "same-origin",
        None => header_text(headers, ORIGIN.as_str())
            .is_some_and(|origin| is_own_origin(origin, headers, settings)),
    };
    if !is_same_origin {
        return Err(ApiError::forbidden("A write that rests on a cookie must come from this site."));
    }
    Ok(())
}

/// Our origin is that of `public_url`. Without that setting, it is the request's `Host` under any scheme.
fn is_own_origin(origin: &str, headers: &HeaderMap, settings: &Settings) -> bool {
    if let Some(public_url) = &settings.stateful.public_url {
        return Url::parse(public_url).is_ok_and(|url| url.origin().ascii_serialization() == origin);
    }
    let own_host = header_text(headers, HOST.as_str()).unwrap_or_default();
    origin.split_once("://").is_some_and(|(_, host)| host == own_host)
}

/// `None` for a header that is absent, repeated or not UTF-8.
fn header_text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    let value = single_header(headers, name).ok().flatten()?;
    str::from_utf8(value).ok()
}
