//! Two answers with different statuses.

use http::{HeaderMap, StatusCode};

use super::evidence::Evidence;
use super::unexpected;
use crate::model::denial::Denial;
use crate::model::registry::Difference;

/// `None` if the statuses are the same.
pub fn compare(evidence: &Evidence, ours: &Result<HeaderMap, Denial>) -> Option<Difference> {
    let theirs = evidence.theirs;
    let our_status = ours.as_ref().map_or_else(|denial| denial.code().status, |_| StatusCode::OK);
    if our_status == theirs.status {
        return None;
    }
    let documented = match ours {
        Ok(headers) => evidence.explain_allow(headers),
        Err(denial) => evidence.explain_denial(denial),
    };
    let difference = describe(ours, theirs.status.as_u16());
    Some(match documented {
        Some(documented) => documented.explains(difference),
        None => difference,
    })
}

fn describe(ours: &Result<HeaderMap, Denial>, theirs: u16) -> Difference {
    let Err(denial) = ours else {
        return unexpected(format!("status: gatepost allows, the auth server answers {theirs}"), 200, theirs);
    };
    let status = denial.code().status.as_u16();
    let reason = denial.reason.name();
    let cause = format!("status: gatepost answers {status} ({reason}), the auth server {theirs}");
    unexpected(cause, format!("{status}: {denial}"), theirs)
}
