//! Shadow mode: how gatepost's answer differs from the auth server's, and the report on a log of that.

mod documented;
mod evidence;
mod headers;
mod report;
mod status;
mod tokens;

use http::HeaderMap;

use self::evidence::Evidence;
pub use self::report::Report;
use crate::config::Settings;
use crate::model::denial::Denial;
use crate::model::registry::{Difference, RelayedAnswer};
use crate::model::request::CheckRequest;

/// Each way in which the two answers to `request` differ. `ours` has the headers of an allow.
pub fn compare(
    request: &CheckRequest,
    ours: &Result<HeaderMap, Denial>,
    theirs: &RelayedAnswer,
    is_quarantine_recent: bool,
    settings: &Settings,
) -> Vec<Difference> {
    let evidence = Evidence { request, theirs, is_quarantine_recent, settings };
    if let Some(difference) = status::compare(&evidence, ours) {
        return vec![difference];
    }
    match ours {
        Ok(ours) => {
            let mut differences = headers::compare_allows(request, ours, &theirs.headers, settings);
            differences.extend(tokens::compare(request, ours, &theirs.headers, settings));
            differences
        }
        Err(denial) => headers::compare_denials(denial, &theirs.headers),
    }
}

/// A difference that the manual does not list.
fn unexpected(cause: impl Into<String>, gatepost: impl ToString, auth_server: impl ToString) -> Difference {
    Difference {
        cause: cause.into(),
        is_documented: false,
        gatepost: gatepost.to_string(),
        auth_server: auth_server.to_string(),
    }
}

/// What the log says of a header or claim whose value may be a secret.
fn presence<T>(value: Option<T>) -> &'static str {
    if value.is_some() { "(a value that is not logged)" } else { "(absent)" }
}
