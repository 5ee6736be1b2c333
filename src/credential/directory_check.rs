//! Asking the directory about a verified caller: whether they are revoked, which groups they have there, and
//! what their session, token or key has lost since it was issued.
//!
//! A caller keeps an approval until anything in the directory changes. A refusal is never kept.

use std::sync::Arc;

use super::caller::{DirectoryApproval, DirectoryGroups};
use super::directory::{AccountStatus, DirectoryLookup};
use super::{Caller, Chain, Outcome, VerifiedIdentity};
use crate::model::denial::Denial;
use crate::model::entitlements::Entitlements;
use crate::model::explain::{Explanation, StepOutcome};
use crate::model::identity::{Identity, Privilege};
use crate::util::clock::Timestamp;
use crate::util::names::missing_from;
use crate::util::quote::{Quoted, quoted_list};
use crate::util::secret::Digest;

const STEP: &str = "directory";

/// What the directory said of a caller whom it does not refuse.
struct DirectoryAnswer {
    status: AccountStatus,
    approval: DirectoryApproval,
}

/// A caller whose credential is valid, and whom the directory may yet refuse.
pub(super) struct UncheckedCaller(Arc<Caller>);

impl UncheckedCaller {
    /// Holds `caller` back until the directory has been asked.
    pub fn new(caller: Arc<Caller>) -> Self {
        Self(caller)
    }

    /// Who the caller is.
    pub fn identity(&self) -> &Identity {
        self.0.identity()
    }
}

impl Chain {
    /// Caches the caller of a credential that was just verified.
    ///
    /// The directory is asked first only so that the headers are rendered once, with its groups. A caller whom it
    /// refuses is cached without an approval.
    pub(super) fn cache_new_caller(
        &self,
        cache_key: Digest,
        verified: VerifiedIdentity,
        now: Timestamp,
        explanation: &mut Explanation,
    ) -> UncheckedCaller {
        let answer = match &self.directory {
            Some(directory) => {
                self.query_account_status(directory.as_ref(), &verified.identity, now, explanation).ok()
            }
            None => None,
        };
        UncheckedCaller(self.cache_caller(Some(cache_key), verified, answer))
    }

    /// Turns a step's acceptance into a rejection if the directory refuses the caller. It runs on each cache hit too.
    pub(super) fn apply_directory(
        &self,
        outcome: Outcome<UncheckedCaller>,
        now: Timestamp,
        explanation: &mut Explanation,
    ) -> Outcome {
        let caller = match outcome {
            Outcome::Verified(UncheckedCaller(caller)) => caller,
            Outcome::NotApplicable(fault) => return Outcome::NotApplicable(fault),
            Outcome::Rejected(denial) => return Outcome::Rejected(denial),
        };
        let Some(directory) = &self.directory else { return Outcome::Verified(caller) };
        let approved = self.approve(directory.as_ref(), caller, now, explanation);
        match explanation.record_err(STEP, approved) {
            Ok(caller) => Outcome::Verified(caller),
            Err(denial) => Outcome::Rejected(denial),
        }
    }

    /// Makes the caller that a session or token is issued to, unless the directory refuses them. It first waits for
    /// what other replicas have written, since the new credential outlives this request.
    #[cfg(feature = "directory")]
    pub async fn caller_for_issuing(
        &self,
        mut verified: VerifiedIdentity,
        now: Timestamp,
    ) -> Result<Caller, Denial> {
        let mut directory_groups = None;
        if let Some(directory) = &self.directory {
            directory.catch_up().await?;
            let status = directory
                .account_status(&verified.identity, &self.settings, now)
                .map_err(|denial| denial.of_user(&verified.identity))?;
            directory_groups = Some(self.add_directory_groups(&mut verified.identity, status));
        }
        Ok(Caller::new(verified, directory_groups, &self.renderer))
    }

    /// Gives `caller` back, or a new one if their groups in the directory have changed.
    fn approve(
        &self,
        directory: &dyn DirectoryLookup,
        caller: Arc<Caller>,
        now: Timestamp,
        explanation: &mut Explanation,
    ) -> Result<Arc<Caller>, Denial> {
        let generation = directory.generation(&self.settings, now)?;
        let approval = *caller.approval.lock();
        if approval.is_some_and(|approval| approval.generation == generation && now < approval.good_until) {
            return Ok(caller);
        }
        let identity = caller.identity();
        let answer = self
            .query_account_status(directory, identity, now, explanation)
            .map_err(|denial| name_the_caller(denial, identity))?;
        if answer.status.groups != caller.directory_group_names() || !caller.has_lost(&answer.status.lost) {
            return Ok(self.cache_caller(caller.cache_key, caller.without_directory_groups(), Some(answer)));
        }
        *caller.approval.lock() = Some(answer.approval);
        Ok(caller)
    }

    fn query_account_status(
        &self,
        directory: &dyn DirectoryLookup,
        identity: &Identity,
        now: Timestamp,
        explanation: &mut Explanation,
    ) -> Result<DirectoryAnswer, Denial> {
        // The generation is read first, so that a change during the look-up shows as a newer one.
        let generation = directory.generation(&self.settings, now)?;
        let status = directory.account_status(identity, &self.settings, now)?;
        explanation.record(STEP, StepOutcome::Ok, || {
            format!("nothing is revoked; groups there: {}", quoted_list(&status.groups))
        });
        if !status.lost.is_empty() {
            explanation.record(STEP, StepOutcome::Ok, || {
                format!(
                    "since the credential was issued, its user has lost {}",
                    quoted_list(status.lost.names())
                )
            });
        }
        let approval = DirectoryApproval { generation, good_until: status.good_until };
        Ok(DirectoryAnswer { status, approval })
    }

    fn cache_caller(
        &self,
        cache_key: Option<Digest>,
        mut verified: VerifiedIdentity,
        answer: Option<DirectoryAnswer>,
    ) -> Arc<Caller> {
        let approval = answer.as_ref().map(|answer| answer.approval);
        let groups = answer.map(|answer| self.add_directory_groups(&mut verified.identity, answer.status));
        let mut caller = Caller::new(verified, groups, &self.renderer);
        caller.cache_key = cache_key;
        *caller.approval.get_mut() = approval;
        self.cache.insert(caller)
    }

    /// Takes away what the credential has lost. Then adds the groups, and the scopes that they grant. A credential with
    /// its own list of scopes gets only the groups that grant nothing beyond that list.
    fn add_directory_groups(&self, identity: &mut Identity, status: AccountStatus) -> DirectoryGroups {
        let AccountStatus { groups: names, lost, .. } = status;
        let before_loss = (!lost.is_empty()).then(|| take_away(identity, &lost));
        let own_group_count = identity.groups.len();
        let own_scope_count = identity.scopes.len();
        let has_own_scopes = matches!(identity.privilege, Privilege::ExplicitScopes | Privilege::Downscoped);
        let may_carry =
            |group: &&str| !has_own_scopes || self.settings.may_carry_group(group, &identity.scopes);
        let admission = self.admission_of(identity);
        let is_allowed = |group: &&str| admission.is_none_or(|admission| admission.allows_group(group));
        let carried = names.iter().map(|group| &**group).filter(is_allowed).filter(may_carry);
        let more_scopes = missing_from(&identity.scopes, self.settings.scopes.granted_to(carried.clone()));
        let more_groups = missing_from(&identity.groups, carried);
        identity.scopes.extend(more_scopes);
        identity.groups.extend(more_groups);
        DirectoryGroups { names, own_group_count, own_scope_count, lost, before_loss }
    }
}

/// Removes `lost` from the identity, and gives what it had before.
fn take_away(identity: &mut Identity, lost: &Entitlements) -> Entitlements {
    let before = identity.entitlements();
    let kept = before.without(lost);
    identity.groups = kept.groups;
    identity.scopes = kept.scopes;
    before
}

fn name_the_caller(denial: Denial, identity: &Identity) -> Denial {
    let cause = format!(
        "{denial}; the caller is {}, with the subject {}",
        Quoted(&identity.username),
        Quoted(&identity.subject)
    );
    Denial { cause: cause.into(), ..denial }.of_user(identity)
}
