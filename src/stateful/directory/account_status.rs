//! Whether the directory refuses a verified caller, which groups it adds, and
//! [what it takes away](super::lost_entitlements).
//!
//! The first row that applies refuses the caller:
//!
//! | | The caller is refused if | Reason |
//! |---|---|---|
//! | 1 | the view is older than `limits.stale_directory_seconds` | `DirectoryUnavailable` |
//! | 2 | their tenant is unknown or deactivated | `UnknownTenant` |
//! | 3 | the user whom they [match](super::matching) is deactivated | `UserInactive` |
//! | 4 | they *resemble* a deactivated user, as below | `UserInactive` |
//! | 5 | their credential is no newer than a [revocation](super::revocation) of one of their lookup keys | `Revoked` |
//! | 6 | their account is offboarded in [another tenant](super::other_tenants) | `UserInactive`, `Revoked` |
//! | 7 | they match no user, and the tenant's `provisioning` is `scim` | `NotProvisioned` |
//! | 8 | gatepost issued their credential, and it is revoked, expired or idle | `Revoked`, `Expired`, `BadCookie` |
//!
//! Row 4 exists because a binding goes stale when an account is made anew at its issuer, or the issuer is renamed
//! in the settings. The same human then arrives under a new subject and no longer matches their user, and that
//! must not get them past a deactivation. So a caller is also compared with the users whom they did not match:
//!
//! | The caller's | is the | of users who are all deactivated, unless |
//! |---|---|---|
//! | subject | `externalId` | the caller's own user has that `externalId` too |
//! | username | `userName` | the caller has a user of their own, and the tenant has a SCIM issuer |
//! | username | alias | the same; or it is the `userName` of the caller's own user |
//!
//! A caller of an issuer other than the tenant's SCIM issuer has [no keys](super::lookup_key::LookupKeys) for a
//! subject or a username, and so resembles nobody. In a tenant that has no SCIM issuer, the callers of every issuer
//! have those keys, and so can be refused for resembling a deactivated user.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use super::matching::{DirectoryMatch, may_be_namesake};
use super::view::{CredentialState, View};
use super::{Directory, UserEntry};
use crate::config::{Provisioning, Settings, StoreCreation};
use crate::credential::directory::{AccountStatus, CredentialOwner, DirectoryLookup};
use crate::model::denial::{Denial, Reason};
use crate::model::identity::{CredentialKind, Identity};
use crate::util::clock::{self, Timestamp};
use crate::util::secret::Digest;

impl DirectoryLookup for Directory {
    fn has_view(&self) -> bool {
        self.synced_at.load(SeqCst) != 0
    }

    fn view_age(&self, now: Timestamp) -> u64 {
        now.saturating_sub(if self.has_view() { self.synced_at.load(SeqCst) } else { self.started_at })
    }

    fn apply_settings(&self, settings: &Settings) {
        self.may_create_store.store(settings.stateful.store_creation != StoreCreation::Refused, SeqCst);
        if let (Ok(store), Some(url)) = (self.store(), &settings.process.store)
            && let Err(error) = store.use_password_of(url)
        {
            tracing::error!("the password of directory.url is not applied: {error}");
        }
    }

    /// Row 1 of the module's table. It runs on every check, even one whose account status is cached.
    fn generation(&self, settings: &Settings, now: Timestamp) -> Result<u64, Denial> {
        let limit = settings.limits.stale_directory_seconds;
        let age = now.saturating_sub(self.synced_at.load(SeqCst));
        if age <= limit.max as u64 {
            return Ok(self.generation.load(SeqCst));
        }
        let state = if self.has_view() {
            format!("the view is older than {limit}")
        } else {
            "there is no view yet".into()
        };
        let why = self.poll_status.borrow().error.clone().unwrap_or_default();
        Err(Reason::DirectoryUnavailable.because(format!("{state}: {why}")))
    }

    /// Rows 2 to 8 of the module's table, in that order.
    fn account_status(
        &self,
        identity: &Identity,
        settings: &Settings,
        now: Timestamp,
    ) -> Result<AccountStatus, Denial> {
        let caller = self.match_caller(identity, settings)?;
        let view = self.view.read();
        let is_deactivated = caller.user.is_some_and(|user| !user.active);
        if is_deactivated || view.resembles_deactivated_user(&caller, settings) {
            return Err(Reason::UserInactive.because("the user is deactivated in the directory"));
        }
        if let Some(keys) = caller.lookup_keys {
            view.check_not_revoked(identity, keys.iter())?;
            view.check_other_tenants(identity, &caller, settings)?;
            if caller.user.is_none() && caller.provisioning == Provisioning::Scim {
                return Err(Reason::NotProvisioned
                    .because("the tenant provisions by SCIM, which has not sent this user"));
            }
        }
        let good_until = self.check_issued_credential(&view, identity, settings, now)?;

        let user = caller.user.filter(|_| !may_be_namesake(identity, caller.tenant, settings));
        let groups = user.map(|user| view.groups_of(user.id)).unwrap_or_default();
        let lost = view.lost_entitlements(identity, caller.user, settings);
        Ok(AccountStatus { groups, lost, good_until })
    }

    fn owner(&self, secret: &Digest) -> Option<Arc<CredentialOwner>> {
        self.view.read().credentials.get(secret)?.owner.clone()
    }

    fn catch_up(&self) -> Pin<Box<dyn Future<Output = Result<(), Denial>> + Send + '_>> {
        Box::pin(self.wait_for_sync())
    }
}

impl View {
    /// Row 4 of the module's first table, which its second table spells out.
    fn resembles_deactivated_user(&self, caller: &DirectoryMatch, settings: &Settings) -> bool {
        let Some(keys) = caller.lookup_keys else { return false };

        if let Some(subject) = keys.external_id {
            let is_own_id = caller.user.is_some_and(|user| user.external_id == Some(subject));
            if !is_own_id && are_all_deactivated(self.users_with_key(subject)) {
                return true;
            }
        }

        let Some(username) = keys.user_name else { return false };
        if let Some(own_user) = caller.user {
            // Without a SCIM issuer the caller's user was made at a sign-in. Having one then does not show that
            // the caller is someone other than the user whom SCIM deactivated.
            let has_scim_issuer = settings.stateful.scim_issuer(caller.tenant).is_some();
            if has_scim_issuer || own_user.user_name == username {
                return false;
            }
        }
        are_all_deactivated(self.users_with_key(username))
            || are_all_deactivated(self.users_with_alias(username))
    }
}

/// Whether there is at least one user, and none is active.
pub(super) fn are_all_deactivated<'a>(users: impl Iterator<Item = &'a UserEntry>) -> bool {
    let mut users = users.peekable();
    users.peek().is_some() && users.all(|user| !user.active)
}

impl Directory {
    /// Row 8 of the module's table. Gives the time at which the credential must be checked again.
    fn check_issued_credential(
        &self,
        view: &View,
        identity: &Identity,
        settings: &Settings,
        now: Timestamp,
    ) -> Result<Timestamp, Denial> {
        let Some(digest) = identity.issued_credential else { return Ok(Timestamp::MAX) };
        let state = match view.credentials.get(&digest) {
            Some(state) if !state.revoked => state,
            // A minted token enters the view only when it is revoked. Its own `exp` ends it otherwise.
            None if identity.credential == CredentialKind::SelfSigned => return Ok(Timestamp::MAX),
            _ => return Err(Reason::Revoked.because("this very session, key or token has been ended")),
        };
        if identity.credential == CredentialKind::Cookie {
            return self.check_session(digest, state, settings, now);
        }
        if now >= state.expires {
            return Err(
                Reason::Expired.because(format!("the key expired at {}", clock::rfc3339(state.expires)))
            );
        }
        Ok(state.expires)
    }

    /// Refuses a session that is expired or idle, and records the use of any other. Gives the time at which the
    /// session must be checked again.
    fn check_session(
        &self,
        digest: Digest,
        session: &CredentialState,
        settings: &Settings,
        now: Timestamp,
    ) -> Result<Timestamp, Denial> {
        let timeouts = &settings.credentials.own_sessions;
        let mut last_used = session.last_used.load(Relaxed);
        if now >= session.expires || now >= timeouts.idle_deadline(last_used) {
            return Err(
                Reason::BadCookie.because("the session is past session.idle_seconds or max_age_seconds")
            );
        }
        // A use is recorded once in each interval, so that a busy session causes few writes.
        let interval = timeouts.last_used_interval();
        if now >= last_used + interval {
            last_used = session.last_used.fetch_max(now, Relaxed).max(now);
            self.pending_writes.lock().session_uses.insert(digest, now);
        }
        Ok(session.expires.min(last_used + interval))
    }
}
