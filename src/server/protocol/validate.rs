//! `/validate`: nginx and HAProxy describe the request in `X-Original-*` and `X-Body`.

use bytes::Bytes;
use http::HeaderMap;

use crate::config::Settings;
use crate::model::denial::{Denial, Reason};
use crate::model::header;
use crate::model::request::{OriginalRequest, RawRequestLine, Target, proxy_header, single_header};
use crate::net::body;
use crate::util::secret::Digest;

/// The request that the proxy asks about. If it sends both `X-Original-URL` and `X-Original-URI`, they must
/// agree, since a client may have supplied one of them.
pub fn original_request(headers: &HeaderMap) -> Result<OriginalRequest<'_>, Denial> {
    let url = proxy_header(headers, header::ORIGINAL_URL)?.map(Target::from_url).transpose()?;
    let target = match (url, proxy_header(headers, header::ORIGINAL_URI)?) {
        (Some(url), Some(uri)) if !url.is_uri(uri) && !url.has_same_uri(&Target::from_url(uri)?) => {
            return Err(Reason::AmbiguousPath.because("X-Original-URL and X-Original-URI disagree"));
        }
        (None, Some(uri)) => Some(Target::from_url(uri)?),
        (url, _) => url,
    };
    OriginalRequest::new(proxy_header(headers, header::ORIGINAL_METHOD)?, target)
}

/// The original method and URL, unparsed, for the audit line.
pub fn raw_request_line(headers: &HeaderMap) -> RawRequestLine<'_> {
    RawRequestLine::in_headers(
        headers,
        header::ORIGINAL_METHOD,
        &[header::ORIGINAL_URL, header::ORIGINAL_URI],
    )
}

/// The original body, from `X-Body`. It is read only if the settings say that the proxy sets that header.
pub fn body(headers: &HeaderMap, settings: &Settings) -> Result<Bytes, Denial> {
    if !settings.policy.trust_body_header {
        return Err(Reason::BodyUnavailable.because("X-Body is not read, as mcp.trust_body_header is off"));
    }
    if settings.policy.body_header_needs_marker && !has_marker(headers, settings) {
        let cause =
            "X-Body is not read, as the check lacks the marker secret and mcp.trust_body_header is not set";
        return Err(Reason::BodyUnavailable.because(cause));
    }
    let value = single_header(headers, header::BODY)
        .map_err(|_| Reason::BodyUnavailable.because("X-Body is repeated"))?;
    body::within_limit(value.unwrap_or_default(), &settings.limits)
}

fn has_marker(headers: &HeaderMap, settings: &Settings) -> bool {
    let sent = single_header(headers, header::MARKER_SECRET).ok().flatten().map(Digest::of);
    sent.is_some() && sent == settings.upstream.internal_tokens.marker_secret
}
