//! Cookies that hold only a session id, which is looked up in the registry's database.

use super::Chain;
use crate::model::denial::{Denial, Reason};
use crate::model::identity::Identity;
use crate::model::registry::{Registry, SessionUser};
use crate::model::subject::prefix;
use crate::util::clock::Timestamp;

impl Chain {
    /// The session's user, and the session's end.
    pub(super) async fn registry_session(
        &self,
        registry: &dyn Registry,
        session_id: &str,
        now: Timestamp,
    ) -> Result<(Identity, Timestamp), Denial> {
        let SessionUser { mut identity, expires_at } =
            registry.session(session_id, &self.settings, now).await?;
        identity.subject = self
            .subjects
            .bare(&identity.username)
            .map_err(|denial| Reason::BadCookie.because(denial.cause))?;
        identity.ditto_subjects = vec![format!("{}:{}", prefix::SESSION, identity.username)];
        Ok((identity, expires_at))
    }
}
