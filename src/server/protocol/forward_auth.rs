//! `/forward-auth`: Traefik and Caddy describe the request in `X-Forwarded-*`.

use http::HeaderMap;

use crate::model::denial::Denial;
use crate::model::header;
use crate::model::request::{OriginalRequest, Target, proxy_header};

pub fn original(headers: &HeaderMap) -> Result<OriginalRequest<'_>, Denial> {
    let host = proxy_header(headers, header::FORWARDED_HOST)?;
    let target = proxy_header(headers, header::FORWARDED_URI)?.map(|uri| Target::from_parts(host, uri));
    OriginalRequest::new(proxy_header(headers, header::FORWARDED_METHOD)?, target.transpose()?)
}
