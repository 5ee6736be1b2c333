//! Relaying a check to the registry's auth server.
//!
//! A check is relayed when gatepost cannot answer it. In shadow mode every check is relayed, and gatepost's
//! own answer is only compared with the auth server's.

use http::StatusCode;

use crate::check::Decision;
use crate::config::Settings;
use crate::model::denial::{Denial, Reason};
use crate::model::registry::{Difference, RelayedAnswer};
use crate::model::request::{CheckRequest, Protocol};
use crate::policy::registry::AuthServer;

/// The kind of request under which a check is counted when only shadow mode relays it.
pub const SHADOW: &str = "shadow";

/// Asks the auth server, and stores its answer in `decision`, where it overrides the verdict. If the auth
/// server cannot be asked, the verdict becomes a denial. Returns the differences that shadow mode found.
pub async fn relay(
    auth_server: &dyn AuthServer,
    request: &CheckRequest<'_>,
    decision: &mut Decision,
    settings: &Settings,
) -> Vec<Difference> {
    let answer = match request.protocol {
        Protocol::Validate => {
            let kind = decision.audit.hand_over.unwrap_or(SHADOW);
            auth_server.relay(kind, request.headers, settings).await
        }
        _ => Err(Reason::NeedsAuthServer.because("the auth server answers only what comes to /validate")),
    };
    decision.sign_in = None;
    let answer = match answer {
        Ok(answer) => answer,
        Err(denial) => {
            decision.verdict = Err(denial);
            return Vec::new();
        }
    };
    let mut differences = Vec::new();
    if answer.kind == SHADOW {
        let own_answer =
            decision.verdict.as_ref().map(|allow| allow.headers.clone().into()).map_err(Denial::clone);
        differences = auth_server.compare(request, &own_answer, &answer, settings);
    }
    decision.relayed = Some(answer);
    differences
}

/// The auth server's answer as a denial, for gatepost's audit log and metrics. `None` if it allowed the
/// request.
pub fn as_denial(answer: &RelayedAnswer) -> Option<Denial> {
    let reason = match answer.status {
        status if status.is_success() => return None,
        StatusCode::UNAUTHORIZED => Reason::UnknownToken,
        status if status.is_client_error() => Reason::NotPermitted,
        _ => Reason::AuthServerUnavailable,
    };
    Some(reason.because(format!("the auth server answered {}", answer.status)))
}
