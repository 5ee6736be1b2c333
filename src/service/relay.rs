//! Passing a check on to the registry's auth server: one that gatepost cannot answer, or any in shadow mode.

use http::StatusCode;

use crate::check::Decision;
use crate::config::Settings;
use crate::model::denial::{Denial, Reason};
use crate::model::registry::{Difference, RelayedAnswer};
use crate::model::request::{CheckRequest, Protocol};
use crate::policy::registry::AuthServer;

/// The kind under which shadow mode's requests are counted.
pub const SHADOW: &str = "shadow";

/// Puts the auth server's answer in place of `decision`, and gives the differences that shadow mode found.
pub async fn relay(
    auth_server: &dyn AuthServer,
    request: &CheckRequest<'_>,
    decision: &mut Decision,
    settings: &Settings,
) -> Vec<Difference> {
    let answer = match request.protocol {
        Protocol::Validate => {
            auth_server.relay(decision.audit.hand_over.unwrap_or(SHADOW), request.headers, settings).await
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
        let ours = decision.verdict.as_ref().map(|allow| allow.headers.clone().into()).map_err(Denial::clone);
        differences = auth_server.compare(request, &ours, &answer, settings);
    }
    decision.relayed = Some(answer);
    differences
}

/// The auth server's refusal, as gatepost's audit log and metrics name it.
pub fn as_denial(answer: &RelayedAnswer) -> Option<Denial> {
    let reason = match answer.status {
        status if status.is_success() => return None,
        StatusCode::UNAUTHORIZED => Reason::UnknownToken,
        status if status.is_client_error() => Reason::NotPermitted,
        _ => Reason::AuthServerUnavailable,
    };
    Some(reason.because(format!("the auth server answered {}", answer.status)))
}
