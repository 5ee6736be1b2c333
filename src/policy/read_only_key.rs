//! Keeping an issued API key that may only read from writing.
//!
//! An upstream may authorize by the user alone and never look at `X-Scopes`, so gatepost enforces the permission.

use super::routes::Rule;
use super::target_missing;
use crate::model::denial::{Denial, Reason};
use crate::model::identity::Identity;
use crate::util::quote::{Quoted, quoted_list};

/// RFC 9110 section 9.2.1. Any other method, or another spelling of these, may write.
const SAFE_METHODS: [&str; 4] = ["GET", "HEAD", "OPTIONS", "TRACE"];

/// Refuses a key without `write` on any method but a safe one. A rule whose `scopes` name one of the key's
/// permissions lifts that, as for a search that is sent by POST.
pub fn check(identity: &Identity, rule: Option<Rule>, method: Option<&str>) -> Result<(), Denial> {
    if !identity.is_key_without_write() {
        return Ok(());
    }
    let holds = |scope| identity.scopes.contains(scope);
    if rule.is_some_and(|rule| rule.route.scopes.iter().any(holds)) {
        return Ok(());
    }
    match method {
        Some(method) if SAFE_METHODS.contains(&method) => Ok(()),
        Some(method) => Err(Reason::ScopeMissing.because(format!(
            "the method {} needs the permission write; the key has {}",
            Quoted(method),
            quoted_list(&identity.scopes)
        ))),
        None => Err(target_missing("method", "a key without the permission write")),
    }
}
