//! Holds what gatepost issued to the limits that its user's provider has in the settings in force.
//!
//! A session, key or token outlives the settings under which it was issued. A reload empties the token cache, so
//! each is verified again, and meets the new `allowed_groups`, `allowed_domains` and `allowed_emails` here.

use super::Chain;
use crate::config::Admission;
use crate::model::denial::{Denial, Reason};
use crate::model::identity::{CredentialKind, Identity};

impl Chain {
    /// The limits of the provider that `identity` stems from, if it stems from one.
    pub(super) fn admission_of(&self, identity: &Identity) -> Option<&Admission> {
        let provider = self.settings.identity_providers.named(&identity.issuer_subject.as_ref()?.issuer)?;
        Some(&provider.admission)
    }

    /// Refuses a user whose address is not listed, and takes away the groups and scopes that are not allowed.
    pub(super) fn readmit(&self, mut identity: Identity) -> Result<Identity, Denial> {
        if let Some(admission) = self.admission_of(&identity) {
            admission
                .check_user(identity.admitted_as.as_ref())
                .map_err(|denial| denial.of_user(&identity))?;
        }
        self.apply_allowed_groups(&mut identity)?;
        Ok(identity)
    }

    /// Takes away the groups that `allowed_groups` leaves out, and the scopes that no allowed group grants.
    pub(super) fn apply_allowed_groups(&self, identity: &mut Identity) -> Result<(), Denial> {
        let Some(admission) = self.admission_of(identity).filter(|admission| admission.limits_groups())
        else {
            return Ok(());
        };
        if identity.hand_over().is_some() {
            let cause =
                "only the registry's auth server can answer for this caller, and it ignores allowed_groups";
            return Err(Reason::NotPermitted.because(cause));
        }
        identity.groups.retain(|group| admission.allows_group(group));
        let scopes = &self.settings.scopes;
        match identity.credential {
            CredentialKind::Cookie => identity.scopes = scopes.of_groups(&identity.groups),
            // A key's scopes are its permissions, which no group gave it.
            CredentialKind::IssuedKey => {}
            _ => identity.scopes.retain(|scope| admission.allows_scope(scope, scopes)),
        }
        Ok(())
    }
}
