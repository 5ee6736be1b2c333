//! Subjects as they are sent upstream, where no two callers may share one.

use std::collections::HashSet;

use super::denial::{Denial, Reason};
use super::identity::IssuerSubject;
use crate::util::quote::Quoted;

/// Prefixes of the subjects that no issuer stands behind. No issuer may take one as its name.
pub mod prefix {
    pub const KEY: &str = "key";
    pub const SESSION: &str = "session";
    pub const SELF_SIGNED: &str = "self-signed";
    pub const SSO: &str = "sso";
    pub const ALL: [&str; 4] = [KEY, SESSION, SELF_SIGNED, SSO];
}

/// Keeps subjects that are sent bare apart from those that are sent with a prefix.
pub struct Subjects {
    pub prefixes: HashSet<String>,
    /// An SSO in front picks prefixes of its own, so any might be in use.
    pub any_prefix: bool,
}

impl Subjects {
    pub fn of(&self, person: &IssuerSubject, is_of_primary: bool) -> Result<String, Denial> {
        if is_of_primary {
            self.bare(&person.subject)
        } else {
            Ok(format!("{}:{}", person.issuer, person.subject))
        }
    }

    pub fn bare(&self, subject: &str) -> Result<String, Denial> {
        match subject.split_once(':') {
            Some((prefix, _)) if self.any_prefix || self.prefixes.contains(prefix) => {
                Err(Reason::ReservedSubject.because(format!(
                    "the subject {} could be taken for another caller's, as the prefix {} is reserved",
                    Quoted(subject),
                    Quoted(prefix)
                )))
            }
            _ => Ok(subject.to_owned()),
        }
    }
}
