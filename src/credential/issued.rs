//! Sessions and keys that gatepost issued, and that the directory holds.
//!
//! This file only finds their owner. Whether one has expired or ended is the directory's to say, on each check.

use std::sync::Arc;

use super::directory::{CredentialOwner, DirectoryLookup, KEY_PREFIX, session_digest};
use super::{Bearer, Chain, Outcome, PathKind, UncheckedCaller, VerifiedIdentity, skip};
use crate::model::denial::{Denial, Reason};
use crate::model::entitlements::{Entitlements, Inherited};
use crate::model::explain::{Explanation, StepOutcome};
use crate::model::identity::{CredentialKind, Identity, Privilege};
use crate::model::subject_prefix;
use crate::util::clock::Timestamp;
use crate::util::quote::Quoted;
use crate::util::secret::Digest;

const STEP: &str = "exchanged key";

/// Takes back the acceptance of an issued key on an MCP path, where its permissions could pass for scopes.
pub(super) fn skip_key_on_mcp_path(
    outcome: Outcome<UncheckedCaller>,
    path: PathKind,
    explanation: &mut Explanation,
) -> Outcome<UncheckedCaller> {
    match outcome {
        Outcome::Verified(caller)
            if path.mcp && caller.identity().credential == CredentialKind::IssuedKey =>
        {
            let denial = Reason::UnknownToken.because("an exchanged key does not count on an MCP path");
            skip(STEP, denial.of_user(caller.identity()), explanation)
        }
        outcome => outcome,
    }
}

/// The owner of a session or key. On a miss it waits for the view to catch up, since another replica may have issued
/// the credential a moment ago.
async fn find_owner(
    directory: &dyn DirectoryLookup,
    secret: &Digest,
) -> Result<Option<Arc<CredentialOwner>>, Denial> {
    if let Some(owner) = directory.owner(secret) {
        return Ok(Some(owner));
    }
    directory.catch_up().await?;
    Ok(directory.owner(secret))
}

fn inherited_by_key(owner: &CredentialOwner) -> Inherited {
    // Permissions come from no group.
    let from_directory =
        owner.directory_groups.clone().map(|groups| Entitlements { groups, scopes: Vec::new() });
    Inherited { all: owner.entitlements(), from_directory }
}

impl Chain {
    /// `None` if the bearer is no key of ours, and does not look like one.
    pub(super) async fn try_issued_key(
        &self,
        bearer: &Bearer<'_>,
        now: Timestamp,
        explanation: &mut Explanation,
    ) -> Option<Outcome<UncheckedCaller>> {
        let directory = self.directory.as_deref()?;
        let owner = if bearer.token.starts_with(KEY_PREFIX.as_bytes()) {
            find_owner(directory, &bearer.digest).await
        } else {
            // An admin may register a key of any form, but no check waits for a bearer that could be anything.
            Ok(Some(directory.owner(&bearer.digest)?))
        };
        let identity = match owner {
            Ok(Some(owner)) => self.owner_identity(&owner, CredentialKind::IssuedKey, bearer.digest),
            Ok(None) => Err(Reason::UnknownToken.because("the directory has no such key")),
            Err(denial) => Err(denial),
        };
        let identity = match explanation.record_err(STEP, identity) {
            Ok(identity) => identity,
            Err(denial) => return Some(Outcome::Rejected(denial)),
        };
        explanation
            .record(STEP, StepOutcome::Ok, || format!("it was issued to {}", Quoted(&identity.username)));
        let verified = VerifiedIdentity::without_expiry(identity);
        Some(Outcome::Verified(self.cache_new_caller(bearer.digest, verified, now, explanation)))
    }

    /// The user of a session that gatepost's own sign-in started.
    pub(super) async fn own_session_identity(&self, session_id: &str) -> Result<Identity, Denial> {
        let Some(directory) = self.directory.as_deref() else {
            return Err(Reason::BadCookie.because("the cookie's session needs the directory"));
        };
        let digest = session_digest(session_id);
        let Some(owner) = find_owner(directory, &digest).await? else {
            return Err(Reason::BadCookie.because("the session is over"));
        };
        let mut identity = self
            .owner_identity(&owner, CredentialKind::Cookie, digest)
            .map_err(|denial| Denial { user: denial.user, ..Reason::BadCookie.because(denial.cause) })?;
        identity.inherited = Some(Arc::new(Inherited { all: identity.entitlements(), from_directory: None }));
        Ok(identity)
    }

    fn owner_identity(
        &self,
        owner: &CredentialOwner,
        kind: CredentialKind,
        digest: Digest,
    ) -> Result<Identity, Denial> {
        let origin = &owner.origin;
        let subject = match &origin.issuer_subject {
            Some(user) => self.subjects.of_user(user, origin.organization.as_deref())?,
            // An admin chose this key's name, so only its digest tells it from every other caller.
            None => format!("{}:issued.{:016x}", subject_prefix::KEY, digest.derive("subject").first_word()),
        };
        let headers =
            owner.headers.iter().filter_map(|(name, value)| Some((name.parse().ok()?, value.clone())));
        self.readmit(Identity {
            username: owner.username.clone(),
            ditto_subjects: match kind {
                CredentialKind::Cookie => owner.ditto_subjects.clone(),
                _ => vec![format!("{}:exchanged.{subject}", subject_prefix::KEY)],
            },
            subject,
            issuer_subject: origin.issuer_subject.clone(),
            email: owner.email.clone(),
            admitted_as: origin.admitted_as.clone(),
            organization: origin.organization.clone(),
            groups: owner.groups.clone(),
            scopes: owner.scopes.clone().unwrap_or_else(|| self.settings.scopes.of_groups(&owner.groups)),
            privilege: if owner.scopes.is_some() { Privilege::Downscoped } else { Privilege::Full },
            inherited: (kind == CredentialKind::IssuedKey).then(|| Arc::new(inherited_by_key(owner))),
            headers: headers.collect(),
            issued_at: Some(origin.authenticated_at),
            issued_credential: Some(digest),
            egress_user: origin.issuer_subject.as_ref().map(|user| user.subject.clone()),
            ..Identity::new(kind)
        })
    }
}
