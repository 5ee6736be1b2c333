//! Sessions and keys that gatepost issued, and that the directory holds.

use std::sync::Arc;

use super::directory::{Holder, KEY_PREFIX, Roster, session_digest};
use super::{Bearer, Chain, Outcome, PathKind, Proof, passed};
use crate::model::denial::{Denial, Reason};
use crate::model::explain::{Mark, Trail};
use crate::model::identity::{Credential, Identity, Mandate, Person};
use crate::model::subject::prefix;
use crate::model::tenant::tenant_named;
use crate::util::clock::Timestamp;
use crate::util::quote::Quoted;
use crate::util::secret::Digest;

const STEP: &str = "exchanged key";

pub(super) fn where_it_counts(outcome: Outcome, path: PathKind, trail: &mut Trail) -> Outcome {
    match outcome {
        Outcome::Verified(caller) if path.mcp && caller.identity().credential == Credential::ExchangedKey => {
            passed(
                STEP,
                Reason::UnknownToken.because("an exchanged key does not count on an MCP path"),
                trail,
            )
        }
        outcome => outcome,
    }
}

/// Another replica may have issued it a moment ago.
async fn freshest(roster: &dyn Roster, secret: &Digest) -> Result<Option<Arc<Holder>>, Denial> {
    if let Some(holder) = roster.holder(secret) {
        return Ok(Some(holder));
    }
    roster.catch_up().await?;
    Ok(roster.holder(secret))
}

impl Chain {
    /// `None` if the bearer is no key of ours, and does not look like one.
    pub(super) async fn issued_key(
        &self,
        bearer: &Bearer<'_>,
        now: Timestamp,
        trail: &mut Trail,
    ) -> Option<Outcome> {
        let roster = self.roster.as_deref()?;
        let holder = match bearer.token.starts_with(KEY_PREFIX.as_bytes()) {
            true => freshest(roster, &bearer.digest).await,
            false => Ok(Some(roster.holder(&bearer.digest)?)),
        };
        let identity = holder.and_then(|holder| {
            let holder =
                holder.ok_or_else(|| Reason::UnknownToken.because("the directory has no such key"))?;
            self.held_by(&holder, Credential::ExchangedKey, bearer.digest)
        });
        Some(trail.watch(STEP, identity).map_or_else(Outcome::Rejected, |identity| {
            trail.note(STEP, Mark::Ok, || format!("it was issued to {}", Quoted(&identity.username)));
            self.keep(bearer.digest, Proof::lasting(identity), now, trail)
        }))
    }

    pub(super) async fn own_session(&self, id: &str) -> Result<Identity, Denial> {
        let (roster, digest) = (self.roster.as_deref(), session_digest(id));
        let roster =
            roster.ok_or_else(|| Reason::BadCookie.because("the cookie's session needs the directory"))?;
        let holder = freshest(roster, &digest)
            .await?
            .ok_or_else(|| Reason::BadCookie.because("the session is over"))?;
        self.held_by(&holder, Credential::Cookie, digest)
            .map_err(|denial| Reason::BadCookie.because(denial.cause))
    }

    /// The subject as today's settings have it. What was issued for an issuer's user ends with that issuer.
    pub fn subject_of(&self, person: &Person, organization: Option<&str>) -> Result<String, Denial> {
        let Some(authority) = self.settings.authorities.named(&person.issuer) else {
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

    fn held_by(&self, holder: &Holder, kind: Credential, digest: Digest) -> Result<Identity, Denial> {
        let origin = &holder.origin;
        let subject = match &origin.person {
            Some(person) => self.subject_of(person, origin.organization.as_deref())?,
            // An admin chose its name, so only its digest tells it from every other caller.
            None => format!("{}:issued.{:016x}", prefix::KEY, digest.derive("subject").first_word()),
        };
        let headers =
            holder.headers.iter().filter_map(|(name, value)| Some((name.parse().ok()?, value.clone())));
        Ok(Identity {
            username: holder.username.clone(),
            ditto_subjects: match kind {
                Credential::Cookie => holder.ditto_subjects.clone(),
                _ => vec![format!("{}:exchanged.{subject}", prefix::KEY)],
            },
            subject,
            person: origin.person.clone(),
            email: holder.email.clone(),
            organization: origin.organization.clone(),
            groups: holder.groups.clone(),
            scopes: holder.scopes.clone().unwrap_or_else(|| self.settings.scopes.of_groups(&holder.groups)),
            mandate: if holder.scopes.is_some() { Mandate::Narrowed } else { Mandate::Whole },
            headers: headers.collect(),
            issued_at: Some(origin.authenticated_at),
            grant: Some(digest),
            egress_user: origin.person.as_ref().map(|person| person.subject.clone()),
            ..Identity::new(kind)
        })
    }
}
