//! Settings of the sessions that gatepost itself starts.

use url::Url;

use crate::config::reader::section::Section;
use crate::model::request::normalize_host;
use crate::util::clock::{DAY, Timestamp};

/// The `[session]` keys that apply to gatepost's own sessions alone.
#[derive(Clone)]
pub struct SessionSettings {
    /// A session ends once it has been unused for this long.
    pub idle_seconds: u64,
    /// The cookie's `Domain` attribute. Without one, the cookie goes only to the host that set it.
    pub cookie_domain: Option<String>,
}

impl SessionSettings {
    /// A session's last use is recorded at most once in this many seconds, to spare the store.
    pub fn last_used_interval(&self) -> u64 {
        (self.idle_seconds / 20).clamp(1, 60)
    }

    /// When a session whose recorded last use is `last_used` ends for being idle. One interval is
    /// added, because a use within it goes unrecorded.
    pub fn idle_deadline(&self, last_used: Timestamp) -> Timestamp {
        last_used + self.last_used_interval() + self.idle_seconds
    }

    /// Whether `cookie_domain` is set, and the host of `url` is that domain or under it
    /// (RFC 6265 section 5.1.3).
    pub fn cookie_domain_covers(&self, url: &Url) -> bool {
        let Some(domain) = &self.cookie_domain else { return false };
        url.host_str().is_some_and(|host| host == domain || host.ends_with(&format!(".{domain}")))
    }

    pub(in crate::config) fn read(section: &Section) -> Self {
        Self {
            idle_seconds: section.number("idle_seconds", 7200, 1..=400 * DAY),
            cookie_domain: section.optional("cookie_domain", parse_domain),
        }
    }
}

fn parse_domain(text: &str) -> Result<String, String> {
    match normalize_host(text.trim_start_matches('.')) {
        Some(host) => Ok(host.into()),
        None => Err("is not a domain such as example.com".into()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn idle_deadline_allows_for_one_interval_of_unrecorded_use() {
        for (idle_seconds, deadline) in [(1, 1002), (39, 1040), (600, 1630), (7200, 8260)] {
            let settings = SessionSettings { idle_seconds, cookie_domain: None };
            assert_eq!(settings.idle_deadline(1000), deadline, "idle_seconds = {idle_seconds}");
        }
    }
}
