//! The tables of `matching`, `account_status` and `revocation` as tests, on a view with no store and no clock.

mod account_status;
mod matching;
mod revocation;

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use uuid::Uuid;

use super::tenants::Tenant;
use super::{Directory, Event, StoreError, UserEntry, lookup_key};
use crate::config::{Settings, Sources};
use crate::credential::directory::DirectoryLookup;
use crate::model::denial::Reason;
use crate::model::identity::{CredentialKind, Identity, IssuerSubject};
use crate::model::tenant::{DEFAULT_TENANT, DEFAULT_TENANT_ID};
use crate::util::clock::Timestamp;
use crate::util::secret::Digest;

const NOW: Timestamp = 1_800_000_000;
const ADMITTED: Result<(), Reason> = Ok(());

/// A directory with the default tenant, and settings with the issuers `corp` and `partner`.
struct Fixture {
    directory: Arc<Directory>,
    settings: Settings,
}

impl Fixture {
    /// `corp` is the primary issuer, and so the SCIM issuer.
    fn new(users: &[UserEntry]) -> Self {
        Self::with_settings("issuers.corp.primary = true", users)
    }

    /// `more_settings` is TOML with dotted keys.
    fn with_settings(more_settings: &str, users: &[UserEntry]) -> Self {
        let text = format!(
            "directory.url = 'sqlite://never-opened.db'
             issuers.corp.issuer = 'https://corp.test'
             issuers.corp.audience = 'api'
             issuers.partner.issuer = 'https://partner.test'
             issuers.partner.audience = 'api'
             {more_settings}"
        );
        let sources = Sources { file: Some("gatepost.toml".into()), ..Sources::default() };
        sources.overlay.put("gatepost.toml", text);
        let (settings, report) = sources.load().into_settings(None);
        assert!(report.problems.is_empty(), "{:?}", report.problems);

        let directory = Directory::new(Err(StoreError::Unusable("this test has no store".into())));
        directory.synced_at.store(NOW, SeqCst);
        directory.apply(vec![Event::TenantSaved(Tenant::new(DEFAULT_TENANT))]);
        directory.apply(users.iter().copied().map(Event::UserSaved).collect());
        Self { directory, settings: settings.unwrap() }
    }

    fn apply(&self, event: Event) {
        self.directory.apply(vec![event]);
    }

    fn revoke(&self, keys: impl IntoIterator<Item = Digest>, through: Timestamp) {
        for key in keys {
            self.apply(Event::LookupKeyRevoked { key, through });
        }
    }

    /// The number of the user whom `caller` matches.
    fn matched(&self, caller: &Identity) -> Option<u128> {
        let found = self.directory.match_caller(caller, &self.settings).unwrap();
        found.user.map(|user| user.id.as_u128())
    }

    fn verdict(&self, caller: &Identity) -> Result<(), Reason> {
        self.good_until(caller, NOW)?;
        ADMITTED
    }

    /// Until when `caller` is admitted by a check at `now`.
    fn good_until(&self, caller: &Identity, now: Timestamp) -> Result<Timestamp, Reason> {
        let status = self.directory.account_status(caller, &self.settings, now);
        status.map(|status| status.good_until).map_err(|denial| denial.reason)
    }
}

/// An active, unbound user of the default tenant, whose id is `number`.
fn user(number: u128, user_name: &str) -> UserEntry {
    UserEntry {
        id: Uuid::from_u128(number),
        tenant: DEFAULT_TENANT_ID,
        user_name: lookup_key::user_name(DEFAULT_TENANT_ID, user_name),
        external_id: None,
        bound_subject: None,
        alias: None,
        active: true,
    }
}

impl UserEntry {
    fn with_external_id(self, id: &str) -> Self {
        Self { external_id: Some(lookup_key::external_id(self.tenant, id)), ..self }
    }

    /// Bound to a caller who had this subject and username at `corp`.
    fn bound(self, subject: &str, username: &str) -> Self {
        self.bound_to(lookup_key::LookupKeys::of_account(self.tenant, &account("corp", subject), username))
    }

    fn deactivated(self) -> Self {
        Self { active: false, ..self }
    }
}

fn account(issuer: &str, subject: &str) -> IssuerSubject {
    IssuerSubject { issuer: issuer.into(), subject: subject.into() }
}

/// A caller with no issuer, whose credential was issued at [`NOW`].
fn named(credential: CredentialKind, username: &str) -> Identity {
    Identity { username: username.into(), issued_at: Some(NOW), ..Identity::new(credential) }
}

fn corp(subject: &str, username: &str) -> Identity {
    Identity { issuer_subject: Some(account("corp", subject)), ..named(CredentialKind::IdpJwt, username) }
}

fn partner(subject: &str, username: &str) -> Identity {
    Identity { issuer_subject: Some(account("partner", subject)), ..named(CredentialKind::IdpJwt, username) }
}

fn registry(username: &str) -> Identity {
    named(CredentialKind::SelfSigned, username)
}

fn sso_proxy(username: &str) -> Identity {
    Identity { issued_at: None, ..named(CredentialKind::PreAuthenticated, username) }
}
