//! Sessions and keys that gatepost issued, and that the directory holds.

use std::sync::Arc;

use super::directory::{CredentialOwner, DirectoryLookup, KEY_PREFIX, session_digest};
use super::{Bearer, Chain, Outcome, PathKind, Proof, skip};
use crate::model::denial::{Denial, Reason};
use crate::model::explain::{Explanation, StepOutcome};
use crate::model::identity::{CredentialKind, Identity, IssuerSubject, Privilege};
use crate::model::subject::prefix;
use crate::model::tenant::tenant_named;
use crate::util::clock::Timestamp;
use crate::util::quote::Quoted;
use crate::util::secret::Digest;

const STEP: &str = "exchanged key";

pub(super) fn where_it_counts(outcome: Outcome, path: PathKind, explanation: &mut Explanation) -> Outcome {
    match outcome {
        Outcome::Verified(caller)
            if path.mcp && caller.identity().credential == CredentialKind::ExchangedKey =>
        {
            skip(
                STEP,
                Reason::UnknownToken.because("an exchanged key does not count on an MCP path"),
                explanation,
            )
        }
        outcome => outcome,
    }
}

/// Another replica may have issued it a moment ago.
async fn freshest(
    directory: &dyn DirectoryLookup,
    secret: &Digest,
) -> Result<Option<Arc<CredentialOwner>>, Denial> {
    if let Some(owner) = directory.owner(secret) {
        return Ok(Some(owner));
    }
    directory.catch_up().await?;
    Ok(directory.owner(secret))
}

impl Chain {
    /// `None` if the bearer is no key of ours, and does not look like one.
    pub(super) async fn issued_key(
        &self,
        bearer: &Bearer<'_>,
        now: Timestamp,
        explanation: &mut Explanation,
    ) -> Option<Outcome> {
        let directory = self.directory.as_deref()?;
        let owner = match bearer.token.starts_with(KEY_PREFIX.as_bytes()) {
            true => freshest(directory, &bearer.digest).await,
            false => Ok(Some(directory.owner(&bearer.digest)?)),
        };
        let identity = owner.and_then(|owner| {
            let owner = owner.ok_or_else(|| Reason::UnknownToken.because("the directory has no such key"))?;
            self.held_by(&owner, CredentialKind::ExchangedKey, bearer.digest)
        });
        Some(explanation.record_err(STEP, identity).map_or_else(Outcome::Rejected, |identity| {
            explanation
                .record(STEP, StepOutcome::Ok, || format!("it was issued to {}", Quoted(&identity.username)));
            self.keep(bearer.digest, Proof::lasting(identity), now, explanation)
        }))
    }

    pub(super) async fn own_session(&self, id: &str) -> Result<Identity, Denial> {
        let (directory, digest) = (self.directory.as_deref(), session_digest(id));
        let directory =
            directory.ok_or_else(|| Reason::BadCookie.because("the cookie's session needs the directory"))?;
        let owner = freshest(directory, &digest)
            .await?
            .ok_or_else(|| Reason::BadCookie.because("the session is over"))?;
        self.held_by(&owner, CredentialKind::Cookie, digest)
            .map_err(|denial| Reason::BadCookie.because(denial.cause))
    }

    /// The subject as today's settings have it. What was issued for an issuer's user ends with that issuer.
    pub fn subject_of(&self, person: &IssuerSubject, organization: Option<&str>) -> Result<String, Denial> {
        let Some(authority) = self.settings.identity_providers.named(&person.issuer) else {
            return Err(
                Reason::UnknownIssuer.because(format!("the issuer {} is gone", Quoted(&person.issuer)))
            );
        };
        match authority.tenant {
            Some(pinned) if organization.map(tenant_named) != Some(pinned) => Err(Reason::WrongTenant
                .because(format!("the issuer {} is now pinned to another tenant", authority.name))),
            _ => self.subjects.of(person, authority.primary),
        }
    }

    #[cfg(feature = "directory")]
    pub fn bare_subject(&self, username: &str) -> Result<String, Denial> {
        self.subjects.bare(username)
    }

    fn held_by(
        &self,
        owner: &CredentialOwner,
        kind: CredentialKind,
        digest: Digest,
    ) -> Result<Identity, Denial> {
        let origin = &owner.origin;
        let subject = match &origin.person {
            Some(person) => self.subject_of(person, origin.organization.as_deref())?,
            // An admin chose its name, so only its digest tells it from every other caller.
            None => format!("{}:issued.{:016x}", prefix::KEY, digest.derive("subject").first_word()),
        };
        let headers =
            owner.headers.iter().filter_map(|(name, value)| Some((name.parse().ok()?, value.clone())));
        Ok(Identity {
            username: owner.username.clone(),
            ditto_subjects: match kind {
                CredentialKind::Cookie => owner.ditto_subjects.clone(),
                _ => vec![format!("{}:exchanged.{subject}", prefix::KEY)],
            },
            subject,
            issuer_subject: origin.person.clone(),
            email: owner.email.clone(),
            organization: origin.organization.clone(),
            groups: owner.groups.clone(),
            scopes: owner.scopes.clone().unwrap_or_else(|| self.settings.scopes.of_groups(&owner.groups)),
            privilege: if owner.scopes.is_some() { Privilege::Downscoped } else { Privilege::Full },
            headers: headers.collect(),
            issued_at: Some(origin.authenticated_at),
            issued_credential: Some(digest),
            egress_user: origin.person.as_ref().map(|person| person.subject.clone()),
            ..Identity::new(kind)
        })
    }
}
