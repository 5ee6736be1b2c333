//! What the chain asks of MCP Gateway Registry's database: sessions, and the groups and scopes of a token's user.

use super::Chain;
use crate::config::Settings;
use crate::jose::claims::VerifiedClaims;
use crate::model::denial::{Denial, Reason};
use crate::model::explain::Explanation;
use crate::model::identity::{Identity, SessionUser};
use crate::model::registry::BoxFuture;
use crate::model::subject_prefix;
use crate::util::clock::Timestamp;

/// The part of the `registry` wing that identifies callers. `policy::registry::Registry` adds its rules.
pub trait RegistryLookup: Send + Sync {
    /// Refuses while there is no view of the database, or only one that is too old to go by.
    fn require_fresh_view(&self, settings: &Settings) -> Result<(), Denial>;

    /// The user of the session that a correctly signed cookie names. It waits only on first sight.
    fn session<'a>(
        &'a self,
        id: &'a str,
        settings: &'a Settings,
        now: Timestamp,
    ) -> BoxFuture<'a, Result<SessionUser, Denial>>;

    /// Gives a verified token's user the groups and scopes that the registry would.
    fn add_groups_and_scopes(
        &self,
        identity: &mut Identity,
        token: &str,
        claims: &VerifiedClaims,
        settings: &Settings,
    ) -> Result<(), Denial>;
}

impl Chain {
    /// Refuses every caller while the view of the registry's database is missing or too old.
    pub(super) fn require_fresh_registry(&self) -> Result<(), Denial> {
        match &self.registry {
            Some(registry) => registry.require_fresh_view(&self.settings),
            None => Ok(()),
        }
    }

    /// Has the registry's rules, where they apply, give a verified token's user their groups and scopes.
    pub(super) fn complete_from_registry(
        &self,
        identity: &mut Identity,
        token: &str,
        claims: &VerifiedClaims,
        explanation: &mut Explanation,
    ) -> Result<(), Denial> {
        let Some(registry) = &self.registry else { return Ok(()) };
        explanation.record_err(
            "registry",
            registry.add_groups_and_scopes(identity, token, claims, &self.settings),
        )?;
        explanation.record_err("registry", self.apply_allowed_groups(identity))
    }

    /// Looks up the session of a cookie that holds only an id.
    pub(super) async fn registry_session(
        &self,
        registry: &dyn RegistryLookup,
        session_id: &str,
        now: Timestamp,
    ) -> Result<SessionUser, Denial> {
        let mut session = registry.session(session_id, &self.settings, now).await?;
        let identity = &mut session.identity;
        identity.subject = self
            .subjects
            .unprefixed(&identity.username)
            .map_err(|denial| Reason::BadCookie.because(denial.cause))?;
        identity.ditto_subjects = vec![format!("{}:{}", subject_prefix::SESSION, identity.username)];
        Ok(session)
    }
}
