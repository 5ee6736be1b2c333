//! Settings of the sessions that gatepost itself starts.

use crate::config::reader::section::Section;
use crate::util::clock::DAY;

#[derive(Clone)]
pub struct SessionSettings {
    pub idle_seconds: u64,
    pub cookie_domain: Option<String>,
}

impl SessionSettings {
    /// A session's use is noted once in this many seconds.
    pub fn noting_interval(&self) -> u64 {
        (self.idle_seconds / 20).clamp(1, 60)
    }

    /// It may have been used for an interval after the last note.
    pub fn idle_at(&self, last_noted: u64) -> u64 {
        last_noted + self.noting_interval() + self.idle_seconds
    }

    /// Whether `cookie_domain` is set, and covers the host of `url`.
    pub fn cookie_reaches(&self, url: &url::Url) -> bool {
        let pair = url.host_str().zip(self.cookie_domain.as_ref());
        pair.is_some_and(|(host, domain)| format!(".{host}").ends_with(&format!(".{domain}")))
    }

    pub(in crate::config) fn read(section: &Section) -> Self {
        let domain = |text: &str| {
            let host = crate::model::request::normalize_host(text.trim_start_matches('.'));
            host.map(String::from).ok_or_else(|| "is not a domain such as example.com".into())
        };
        Self {
            idle_seconds: section.number("idle_seconds", 7200, 1..=400 * DAY),
            cookie_domain: section.optional("cookie_domain", domain),
        }
    }
}
