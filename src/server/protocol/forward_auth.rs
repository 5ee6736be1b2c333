//! `/forward-auth`: Traefik and Caddy describe the request in `X-Forwarded-*`.

use http::HeaderMap;

use crate::model::denial::Denial;
use crate::model::header;
use crate::model::request::{OriginalRequest, RawRequestLine, Target, proxy_header};

/// The request that the proxy asks about.
pub fn original_request(headers: &HeaderMap) -> Result<OriginalRequest<'_>, Denial> {
    let host = proxy_header(headers, header::FORWARDED_HOST)?;
    let target = proxy_header(headers, header::FORWARDED_URI)?.map(|uri| Target::from_parts(host, uri));
    OriginalRequest::new(proxy_header(headers, header::FORWARDED_METHOD)?, target.transpose()?)
}

/// The original method and URL, unparsed, for the audit line.
pub fn raw_request_line(headers: &HeaderMap) -> RawRequestLine<'_> {
    RawRequestLine::in_headers(headers, header::FORWARDED_METHOD, &[header::FORWARDED_URI])
}
