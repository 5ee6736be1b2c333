//! Step 2 of the chain: the token that peer registries share.

use super::{Bearer, Chain, Outcome, PathKind, skip};
use crate::config::{Release, Settings};
use crate::model::denial::Reason;
use crate::model::explain::{Explanation, StepOutcome};
use crate::model::identity::{CredentialKind, Identity};
use crate::model::subject_prefix;

const STEP: &str = "federation token";

/// The one identity that all peers have.
pub(super) fn peer_identity(settings: &Settings) -> Identity {
    let mut scopes = vec!["federation/read".into()];
    if !settings.registry.has(Release::READ_ONLY_FEDERATION) {
        scopes.push("federation/peers".into());
    }
    // No key's name has a dot, so no key can have this subject.
    let subject = format!("{}:federation.peer", subject_prefix::KEY);
    Identity {
        username: "federation-peer".into(),
        client_id: "federation-static".into(),
        scopes,
        ditto_subjects: vec![subject.clone()],
        subject,
        ..Identity::new(CredentialKind::FederationToken)
    }
}

impl Chain {
    /// The step itself. The token counts only on `paths.federation`.
    pub(super) fn try_federation_token(
        &self,
        bearer: &Bearer,
        path: PathKind,
        explanation: &mut Explanation,
    ) -> Outcome {
        match self.settings.credentials.federation_token {
            None => explanation.record(STEP, StepOutcome::NotApplicable, || "it is off"),
            Some(digest) if digest != bearer.digest => {
                explanation.record(STEP, StepOutcome::NotApplicable, || "the bearer is not it")
            }
            Some(_) if path.federation => {
                explanation.record(STEP, StepOutcome::Ok, || "the bearer is the federation token");
                return Outcome::Verified(self.federation_peer.clone());
            }
            Some(_) => {
                let cause = "the bearer is the federation token, which counts only on paths.federation";
                return skip(STEP, Reason::UnknownToken.because(cause), explanation);
            }
        }
        Outcome::NotApplicable(None)
    }
}
