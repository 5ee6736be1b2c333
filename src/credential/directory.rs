//! All that the core knows of the directory, and the forms in which issued credentials remember their user.

use std::pin::Pin;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::config::Settings;
use crate::model::denial::Denial;
use crate::model::identity::{Identity, IssuerSubject};
use crate::util::clock::Timestamp;
use crate::util::secret::Digest;

pub const KEY_PREFIX: &str = "stgm_";
pub const SCIM_TOKEN_PREFIX: &str = "gatepost-scim-";
/// The member of a cookie that holds the id of a session of ours.
pub const SESSION_MEMBER: &str = "gatepost_session";
/// The claim of a self-signed token that holds a [`Minted`].
pub const MINTED_CLAIM: &str = "gatepost";

/// Only `catch_up` may wait. The rest reads memory.
pub trait DirectoryLookup: Send + Sync {
    fn has_view(&self) -> bool;

    /// Changes whenever anyone's standing may have. An error if the view is too old to go by.
    fn generation(&self, settings: &Settings, now: Timestamp) -> Result<u64, Denial>;

    /// Refuses a caller who is revoked, inactive, not provisioned or of no tenant.
    /// Their groups and scopes play no part.
    fn account_status(
        &self,
        identity: &Identity,
        settings: &Settings,
        now: Timestamp,
    ) -> Result<AccountStatus, Denial>;

    /// The holder of a session or key, even of one that has ended.
    fn owner(&self, secret: &Digest) -> Option<Arc<CredentialOwner>>;

    /// Returns once the view has all that any replica had written before the call.
    fn catch_up(&self) -> Pin<Box<dyn Future<Output = Result<(), Denial>> + Send + '_>>;
}

pub struct AccountStatus {
    /// The directory's groups of the caller.
    pub groups: Vec<Arc<str>>,
    /// When to ask again, even if nothing has changed.
    pub good_until: Timestamp,
}

/// The sign-in that a credential was issued for.
#[derive(Clone, Deserialize, Serialize)]
pub struct SignInOrigin {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub person: Option<IssuerSubject>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub organization: Option<String>,
    /// Revocation goes by this, so that it also reaches what was issued while it was on its way.
    pub authenticated_at: Timestamp,
}

/// Whom a session or key stands for. This is stored.
#[derive(Clone, Deserialize, Serialize)]
pub struct CredentialOwner {
    pub origin: SignInOrigin,
    pub username: String,
    pub email: Option<String>,
    pub groups: Vec<String>,
    /// A key's. A session's follow from its groups.
    pub scopes: Option<Vec<String>>,
    pub ditto_subjects: Vec<String>,
    pub headers: Vec<(String, String)>,
}

#[cfg(feature = "directory")]
impl SignInOrigin {
    pub fn of(identity: &Identity, now: Timestamp) -> Self {
        Self {
            person: identity.issuer_subject.clone(),
            organization: identity.organization.clone(),
            authenticated_at: identity.issued_at.map_or(now, |issued| issued.min(now)),
        }
    }
}

#[cfg(feature = "directory")]
impl CredentialOwner {
    /// One who has nothing but a name.
    pub fn named(origin: SignInOrigin, username: &str) -> Self {
        let (username, groups, ditto_subjects, headers) =
            (username.to_owned(), Vec::new(), Vec::new(), Vec::new());
        Self { origin, username, email: None, groups, scopes: None, ditto_subjects, headers }
    }
}

#[derive(Deserialize, Serialize)]
pub struct MintedClaim {
    #[serde(flatten)]
    pub origin: SignInOrigin,
    pub narrowed: bool,
}

pub fn session_digest(id: &str) -> Digest {
    Digest::of_parts(&[b"session", id.as_bytes()])
}

pub fn token_digest(jti: &str) -> Digest {
    Digest::of_parts(&[b"jti", jti.as_bytes()])
}
