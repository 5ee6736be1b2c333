//! The bounds on what a request or a provider can cost.

use std::time::Duration;

use super::reader::section::Section;
use super::reader::values;
use super::{RegistrySettings, Release};
use crate::model::denial::Limit;
use crate::util::clock::DAY;

/// `[limits]`. A [`Limit`] field has the name of its key, and carries that name for the denial that cites it.
#[derive(Clone, Copy, PartialEq)]
pub struct Limits {
    /// The size of the request line and headers.
    pub request_head_bytes: Limit,
    /// The time for a request's head to arrive. It also bounds the wait for a connection's first request, the
    /// time for a body, and each pause of a client in taking an answer.
    pub request_head_seconds: Limit,
    /// The number of header lines in one request.
    pub request_headers: Limit,
    /// `idle_seconds`: how long an HTTP/1 connection is kept with no request.
    pub idle: Duration,
    /// The size of one token or cookie.
    pub credential_bytes: Limit,
    /// The size of a compressed cookie, once inflated.
    pub cookie_inflated_bytes: Limit,
    /// The size of the identity headers of one allow.
    pub answer_header_bytes: Limit,
    /// The size of the body of an MCP, management or SAML request.
    pub request_body_bytes: Limit,
    /// A gap while an MCP request's body arrives.
    pub request_body_pause_milliseconds: Limit,
    /// The size of one reply from an identity provider or auth server.
    pub provider_reply_bytes: Limit,
    /// The time for one call to an identity provider or auth server.
    pub provider_seconds: Limit,
    /// The rate of userinfo, introspection or remote session calls, for each endpoint.
    pub lookups_per_second: Limit,
    /// The number of values from one template.
    pub template_values: Limit,
    /// `token_cache_bytes`: the memory for verified credentials.
    pub token_cache_bytes: u64,
    /// `key_refetch_seconds`: the least gap between an issuer's JWKS fetches that unknown key ids cause.
    pub key_refetch: Duration,
    /// `stale_keys_seconds`: how long past their TTL the last good keys serve while an issuer is down.
    pub stale_keys_seconds: u64,
    /// How long the directory's view serves while its store is down.
    pub stale_directory_seconds: Limit,
    /// How long the view of the registry's database serves while that database is down.
    pub stale_registry_seconds: Limit,
    /// The time for one check that is relayed to the registry's auth server.
    pub auth_server_seconds: Limit,
    /// The size of the body of a SCIM request.
    pub scim_body_bytes: Limit,
    /// The rate of requests to each exchange or sign-in route, from all clients together.
    pub anonymous_requests_per_second: Limit,
}

impl Limits {
    /// Reads `[limits]`, but for the two keys that [`ProcessSettings`](super::ProcessSettings) has.
    pub(super) fn read(section: &Section, registry: &RegistrySettings) -> Self {
        // The registry's nginx puts a body of up to 1 MiB into a header.
        let default_head_bytes = if registry.reads_database() { "2MiB" } else { "1MiB" };
        let default_answer_bytes = if registry.has(Release::NO_GROUPS_HEADER) { "60KiB" } else { "28KiB" };
        // The view takes memory of its own, and a session that leaves the cache is still in the view.
        let default_cache_bytes = if registry.reads_database() { "24MiB" } else { "64MiB" };
        let size =
            |name, default| Limit { name, max: section.with_default(name, default, values::size) as usize };
        let count = |name, default, max| Limit { name, max: section.number(name, default, 1..=max) as usize };
        Self {
            request_head_bytes: size("request_head_bytes", default_head_bytes),
            request_head_seconds: count("request_head_seconds", 10, DAY),
            request_headers: count("request_headers", 256, 10_000),
            idle: Duration::from_secs(section.number("idle_seconds", 300, 1..=DAY)),
            credential_bytes: size("credential_bytes", "32KiB"),
            cookie_inflated_bytes: size("cookie_inflated_bytes", "256KiB"),
            answer_header_bytes: size("answer_header_bytes", default_answer_bytes),
            request_body_bytes: size("request_body_bytes", "1MiB"),
            request_body_pause_milliseconds: count("request_body_pause_milliseconds", 500, 600_000),
            provider_reply_bytes: size("provider_reply_bytes", "1MiB"),
            provider_seconds: count("provider_seconds", 3, 600),
            lookups_per_second: count("lookups_per_second", 50, 1_000_000),
            template_values: count("template_values", 256, 100_000),
            stale_directory_seconds: count("stale_directory_seconds", 300, 30 * DAY),
            stale_registry_seconds: count("stale_registry_seconds", 300, 30 * DAY),
            auth_server_seconds: count("auth_server_seconds", 9, 600),
            scim_body_bytes: size("scim_body_bytes", "8MiB"),
            anonymous_requests_per_second: count("anonymous_requests_per_second", 50, 1_000_000),
            token_cache_bytes: section.with_default("token_cache_bytes", default_cache_bytes, values::size),
            key_refetch: Duration::from_secs(section.number("key_refetch_seconds", 10, 1..=DAY)),
            stale_keys_seconds: section.number("stale_keys_seconds", 3600, 0..=30 * DAY),
        }
    }
}
