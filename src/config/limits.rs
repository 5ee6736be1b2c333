//! The bounds on what a request or a provider can cost.

use std::time::Duration;

use super::reader::section::Section;
use super::reader::values;
use super::{RegistrySettings, Release};
use crate::model::denial::Limit;
use crate::util::clock::DAY;

#[derive(Clone, Copy, PartialEq)]
pub struct Limits {
    pub request_head_bytes: Limit,
    pub request_head_seconds: Limit,
    pub request_headers: Limit,
    pub idle: Duration,
    pub credential_bytes: Limit,
    pub cookie_inflated_bytes: Limit,
    pub answer_header_bytes: Limit,
    pub request_body_bytes: Limit,
    pub request_body_pause_milliseconds: Limit,
    pub provider_reply_bytes: Limit,
    pub provider_seconds: Limit,
    pub lookups_per_second: Limit,
    pub template_values: Limit,
    pub token_cache_bytes: u64,
    pub key_refetch: Duration,
    pub stale_keys_seconds: u64,
    pub stale_directory_seconds: Limit,
    pub stale_registry_seconds: Limit,
    pub auth_server_seconds: Limit,
    pub scim_body_bytes: Limit,
    pub anonymous_requests_per_second: Limit,
}

impl Limits {
    pub(super) fn read(section: &Section, registry: &RegistrySettings) -> Self {
        // The registry's nginx puts a body of up to 1 MiB into a header.
        let head_bytes = if registry.reads_database() { "2MiB" } else { "1MiB" };
        let answer_bytes = if registry.has(Release::NO_GROUPS_HEADER) { "60KiB" } else { "28KiB" };
        let size =
            |name, default| Limit { name, max: section.with_default(name, default, values::size) as usize };
        let count =
            |name, default, most| Limit { name, max: section.number(name, default, 1..=most) as usize };
        Self {
            request_head_bytes: size("request_head_bytes", head_bytes),
            request_head_seconds: count("request_head_seconds", 10, DAY),
            request_headers: count("request_headers", 256, 10_000),
            idle: Duration::from_secs(section.number("idle_seconds", 300, 1..=DAY)),
            credential_bytes: size("credential_bytes", "32KiB"),
            cookie_inflated_bytes: size("cookie_inflated_bytes", "256KiB"),
            answer_header_bytes: size("answer_header_bytes", answer_bytes),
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
            token_cache_bytes: section.with_default("token_cache_bytes", "64MiB", values::size),
            key_refetch: Duration::from_secs(section.number("key_refetch_seconds", 10, 1..=DAY)),
            stale_keys_seconds: section.number("stale_keys_seconds", 3600, 0..=30 * DAY),
        }
    }
}
