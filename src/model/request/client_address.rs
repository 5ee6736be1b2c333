//! The client's address, as a proxy reports it.
//!
//! Each protocol reads the one place that its proxies fill in themselves, and never falls back to another, which
//! could be the client's own. The address goes into the audit log and shares out rate limits. It decides no check.

use std::net::IpAddr;

use http::{HeaderMap, HeaderName};

use super::single_header;

const REAL_IP: HeaderName = HeaderName::from_static("x-real-ip");
const FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");

/// The address in `X-Real-IP`, which nginx and HAProxy set on a check.
pub fn real_ip(headers: &HeaderMap) -> Option<IpAddr> {
    parse(single_header(headers, REAL_IP).ok()??)
}

/// The last address in `X-Forwarded-For`. The nearest proxy wrote that one, and the client may have written the rest.
pub fn last_forwarded(headers: &HeaderMap) -> Option<IpAddr> {
    let last_line = headers.get_all(FORWARDED_FOR).iter().next_back()?;
    parse(last_line.as_bytes().rsplit(|byte| *byte == b',').next()?)
}

/// An IP address. A listener for both families reports an IPv4 client as `::ffff:192.0.2.1`, which is made IPv4 again.
pub fn parse(text: &[u8]) -> Option<IpAddr> {
    let address: IpAddr = str::from_utf8(text.trim_ascii()).ok()?.parse().ok()?;
    Some(address.to_canonical())
}
