//! `/forward-auth`: Traefik and Caddy describe the request in `X-Forwarded-*`.

use http::HeaderMap;

use crate::model::denial::Denial;
use crate::model::header;
use crate::model::request::{Original, Target, described_by};

pub fn original(headers: &HeaderMap) -> Result<Original<'_>, Denial> {
    let host = described_by(headers, header::FORWARDED_HOST)?;
    let target = described_by(headers, header::FORWARDED_URI)?.map(|uri| Target::from_parts(host, uri));
    Original::new(described_by(headers, header::FORWARDED_METHOD)?, target.transpose()?)
}
