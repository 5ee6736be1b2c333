//! What the directory says of a verified caller. Its answer is kept until anything in it changes.

use std::sync::Arc;

use super::caller::{Joined, Proof, Vetted};
use super::directory::DirectoryLookup;
use super::{Caller, Chain, Outcome};
use crate::model::denial::Denial;
use crate::model::explain::{Explanation, StepOutcome};
use crate::model::identity::{Identity, Privilege};
use crate::util::clock::Timestamp;
use crate::util::names::missing_from;
use crate::util::quote::{Quoted, quoted_list};
use crate::util::secret::Digest;

const STEP: &str = "directory";

/// A caller's groups in the directory, and for how long that holds.
type Listing = (Vec<Arc<str>>, Vetted);

impl Chain {
    /// Caches what a verifier found. The directory is asked first, so that the headers are rendered once.
    /// One whom it refuses is cached too, and [`Self::in_good_standing`] gives the refusal.
    pub(super) fn keep(
        &self,
        digest: Digest,
        proof: Proof,
        now: Timestamp,
        explanation: &mut Explanation,
    ) -> Outcome {
        let directory = self.directory.as_deref();
        let listing =
            directory.and_then(|directory| self.look_up(&proof.identity, directory, now, explanation).ok());
        Outcome::Verified(self.cached_caller(Some(digest), proof, listing))
    }

    pub(super) fn in_good_standing(
        &self,
        outcome: Outcome,
        now: Timestamp,
        explanation: &mut Explanation,
    ) -> Outcome {
        match (outcome, &self.directory) {
            (Outcome::Verified(caller), Some(directory)) => {
                let vetted = self.vet(caller, directory.as_ref(), now, explanation);
                explanation.record_err(STEP, vetted).map_or_else(Outcome::Rejected, Outcome::Verified)
            }
            (outcome, _) => outcome,
        }
    }

    /// `identity` with the directory's groups, if the directory has nothing against it.
    #[cfg(feature = "directory")]
    pub async fn check_directory(&self, mut identity: Identity, now: Timestamp) -> Result<Identity, Denial> {
        let Some(directory) = &self.directory else { return Ok(identity) };
        directory.catch_up().await?;
        let account_status = directory.account_status(&identity, &self.settings, now)?;
        self.join(&mut identity, account_status.groups);
        Ok(identity)
    }

    fn vet(
        &self,
        caller: Arc<Caller>,
        directory: &dyn DirectoryLookup,
        now: Timestamp,
        explanation: &mut Explanation,
    ) -> Result<Arc<Caller>, Denial> {
        let generation = directory.generation(&self.settings, now)?;
        if caller.vetted().is_some_and(|then| then.generation == generation && now < then.good_until) {
            return Ok(caller);
        }
        let identity = caller.identity();
        let (groups, vetted) = self.look_up(identity, directory, now, explanation).map_err(|denial| {
            let (user, subject) = (Quoted(&identity.username), Quoted(&identity.subject));
            Denial {
                cause: format!("{denial}; the caller is {user}, with the subject {subject}").into(),
                ..denial
            }
        })?;
        if groups != caller.directory_groups() {
            return Ok(self.cached_caller(caller.digest, caller.own_proof(), Some((groups, vetted))));
        }
        *caller.vetted() = Some(vetted);
        Ok(caller)
    }

    fn look_up(
        &self,
        identity: &Identity,
        directory: &dyn DirectoryLookup,
        now: Timestamp,
        explanation: &mut Explanation,
    ) -> Result<Listing, Denial> {
        // Read first: a change during the look-up then shows as a newer generation.
        let generation = directory.generation(&self.settings, now)?;
        let account_status = directory.account_status(identity, &self.settings, now)?;
        explanation.record(STEP, StepOutcome::Ok, || {
            format!("nothing is revoked; groups there: {}", quoted_list(&account_status.groups))
        });
        Ok((account_status.groups, Vetted { generation, good_until: account_status.good_until }))
    }

    fn cached_caller(
        &self,
        digest: Option<Digest>,
        mut proof: Proof,
        listing: Option<Listing>,
    ) -> Arc<Caller> {
        let (groups, vetted) = listing.unzip();
        let joined = groups.map(|groups| self.join(&mut proof.identity, groups));
        let mut caller = Caller::new(proof, joined, &self.renderer);
        caller.digest = digest;
        *caller.vetted() = vetted;
        self.cache.keep(caller)
    }

    /// Adds the directory's `groups`, as far as the credential may carry them.
    fn join(&self, identity: &mut Identity, groups: Vec<Arc<str>>) -> Joined {
        let (own_groups, own_scopes) = (identity.groups.len(), identity.scopes.len());
        let has_own_scopes = matches!(identity.privilege, Privilege::ExplicitScopes | Privilege::Downscoped);
        let may_join =
            |group: &&str| !has_own_scopes || self.settings.may_carry_group(group, &identity.scopes);
        let joining = groups.iter().map(|group| &**group).filter(may_join);
        let more_scopes = missing_from(&identity.scopes, self.settings.scopes.granted_to(joining.clone()));
        let more_groups = missing_from(&identity.groups, joining);
        identity.scopes.extend(more_scopes);
        identity.groups.extend(more_groups);
        Joined { groups, own_groups, own_scopes }
    }
}
