//! All that the core knows of the directory, and the forms in which issued credentials remember their user.

use std::pin::Pin;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::config::Settings;
use crate::model::denial::Denial;
use crate::model::entitlements::Entitlements;
use crate::model::identity::{AdmittedAs, Identity, IssuerSubject};
use crate::model::scopes::Scopes;
use crate::util::clock::Timestamp;
use crate::util::names::missing_from;
use crate::util::secret::Digest;

/// How the keys that gatepost generates begin.
pub const KEY_PREFIX: &str = "stgm_";
/// How SCIM tokens begin.
pub const SCIM_TOKEN_PREFIX: &str = "gatepost-scim-";
/// The member of a cookie that holds the id of a session of ours.
pub const SESSION_MEMBER: &str = "gatepost_session";
/// The claim of a self-signed token that holds a [`MintedClaim`].
pub const MINTED_CLAIM: &str = "gatepost";
/// The claim that marks a self-signed token as made by `gatepost token`.
pub const COMMAND_CLAIM: &str = "gatepost_command";

/// The directory, as a check sees it. Only `catch_up` may wait; the rest reads the view in memory.
pub trait DirectoryLookup: Send + Sync {
    /// Whether the view has been loaded once.
    fn has_view(&self) -> bool;

    /// The seconds since the view was last known to be current, or since the start if there is none yet.
    fn view_age(&self, now: Timestamp) -> u64;

    /// Takes from reloaded settings what a running directory can change, such as its store's password.
    fn apply_settings(&self, settings: &Settings);

    /// A number that changes whenever any account's status may have. It fails if the view is too old to go by.
    fn generation(&self, settings: &Settings, now: Timestamp) -> Result<u64, Denial>;

    /// Refuses a caller who is revoked, deactivated, not provisioned or of no tenant. The `groups` and
    /// `scopes` of `identity` play no part.
    fn account_status(
        &self,
        identity: &Identity,
        settings: &Settings,
        now: Timestamp,
    ) -> Result<AccountStatus, Denial>;

    /// The owner of a session or key, even of one that has ended.
    fn owner(&self, secret: &Digest) -> Option<Arc<CredentialOwner>>;

    /// Returns once the view has all that any replica had written before the call.
    fn catch_up(&self) -> Pin<Box<dyn Future<Output = Result<(), Denial>> + Send + '_>>;
}

/// What the directory knows of a caller whom it does not refuse.
pub struct AccountStatus {
    /// The directory's groups of the caller.
    pub groups: Vec<Arc<str>>,
    /// What the caller's session, token or key was issued with, and its user has lost since.
    pub lost: Entitlements,
    /// When to ask again, even if nothing has changed.
    pub good_until: Timestamp,
}

/// The sign-in that a credential was issued for.
#[derive(Clone, Deserialize, Serialize)]
pub struct SignInOrigin {
    /// The user's account at a provider. The registry's own credentials and an admin's keys have none.
    #[serde(rename = "person", default, skip_serializing_if = "Option::is_none")]
    pub issuer_subject: Option<IssuerSubject>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub organization: Option<String>,
    /// Kept so that the credential ends when its user's address is taken off the provider's lists.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub admitted_as: Option<AdmittedAs>,
    /// When the user signed in. Revocation goes by this time and not by that of issue, so that it also reaches a
    /// credential that was issued while the revocation was on its way.
    pub authenticated_at: Timestamp,
}

/// Whom a session or key stands for. This is stored.
#[derive(Clone, Deserialize, Serialize)]
pub struct CredentialOwner {
    pub origin: SignInOrigin,
    pub username: String,
    pub email: Option<String>,
    pub groups: Vec<String>,
    /// Those of a key's groups that its user had in the directory. `None` if that was not recorded.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub directory_groups: Option<Vec<String>>,
    /// A key's scopes. `None` for a session, whose scopes follow from its groups.
    pub scopes: Option<Vec<String>>,
    pub ditto_subjects: Vec<String>,
    /// The names and values that the issuer's header templates gave at sign-in.
    pub headers: Vec<(String, String)>,
}

#[cfg(feature = "directory")]
impl SignInOrigin {
    /// The sign-in behind `identity`.
    pub fn of(identity: &Identity, now: Timestamp) -> Self {
        Self {
            issuer_subject: identity.issuer_subject.clone(),
            organization: identity.organization.clone(),
            admitted_as: identity.admitted_as.clone(),
            authenticated_at: identity.issued_at.map_or(now, |issued| issued.min(now)),
        }
    }
}

impl CredentialOwner {
    /// A key's groups and permissions.
    pub fn entitlements(&self) -> Entitlements {
        Entitlements { groups: self.groups.clone(), scopes: self.scopes.clone().unwrap_or_default() }
    }

    /// An owner who has nothing but a name.
    #[cfg(feature = "directory")]
    pub fn named(origin: SignInOrigin, username: &str) -> Self {
        Self {
            origin,
            username: username.to_owned(),
            email: None,
            groups: Vec::new(),
            directory_groups: None,
            scopes: None,
            ditto_subjects: Vec::new(),
            headers: Vec::new(),
        }
    }
}

/// What a token that gatepost minted says of its own making.
#[derive(Deserialize, Serialize)]
pub struct MintedClaim {
    #[serde(flatten)]
    pub origin: SignInOrigin,
    /// Whether the token has less than its user had.
    pub narrowed: bool,
    /// Those of the token's groups and scopes that its user had through the directory. `None` if that was not
    /// recorded.
    #[serde(default)]
    pub from_directory: Option<Positions>,
    /// Empty if that was not recorded.
    #[serde(default)]
    pub from_groups: GroupScopes,
}

/// Those of a token's scopes that its user had through a provider's groups. The settings may stop granting them.
#[derive(Default, Deserialize, Serialize)]
pub struct GroupScopes {
    /// Positions in the token's scopes.
    scopes: Vec<usize>,
    /// Groups that granted them, and that a narrowed token does not carry.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    dropped_groups: Vec<String>,
}

impl GroupScopes {
    /// The record for `token`, whose user has `provider_groups`.
    #[cfg(feature = "directory")]
    pub fn of(provider_groups: &[String], token: &Entitlements, settings: &Scopes) -> Self {
        /// A narrowed token stays small, however many groups grant a scope.
        const MAX_GROUPS_PER_SCOPE: usize = 3;

        let mut record = Self::default();
        for (position, scope) in token.scopes.iter().enumerate() {
            let grants =
                |group: &&String| settings.by_group.get(*group).is_some_and(|scopes| scopes.contains(scope));
            let granting: Vec<_> = provider_groups.iter().filter(grants).take(MAX_GROUPS_PER_SCOPE).collect();
            if !granting.is_empty() {
                record.scopes.push(position);
            }
            for group in granting {
                if !token.groups.contains(group) && !record.dropped_groups.contains(group) {
                    record.dropped_groups.push(group.clone());
                }
            }
        }
        record
    }

    /// Those of the scopes that none of the provider's groups grants under these `settings`.
    pub fn withdrawn(
        &self,
        token: &Entitlements,
        directory_groups: &[String],
        settings: &Scopes,
    ) -> Vec<String> {
        let groups = token.groups.iter().chain(&self.dropped_groups).map(String::as_str);
        let granted = settings.of_groups(&missing_from(directory_groups, groups));
        let recorded = self.scopes.iter().filter_map(|position| token.scopes.get(*position));
        missing_from(&granted, recorded.map(String::as_str))
    }
}

/// Some of a token's groups and scopes, by their positions in its claims. Their names would double its size.
#[derive(Deserialize, Serialize)]
pub struct Positions {
    groups: Vec<usize>,
    scopes: Vec<usize>,
}

impl Positions {
    /// The positions in `token` of those names that `part` has too.
    #[cfg(feature = "directory")]
    pub fn of(part: &Entitlements, token: &Entitlements) -> Self {
        let positions = |part: &[String], all: &[String]| {
            let is_in_part = |(position, name)| part.contains(name).then_some(position);
            all.iter().enumerate().filter_map(is_in_part).collect()
        };
        Self {
            groups: positions(&part.groups, &token.groups),
            scopes: positions(&part.scopes, &token.scopes),
        }
    }

    /// The names at these positions in `token`.
    pub fn select(&self, token: &Entitlements) -> Entitlements {
        let names = |positions: &[usize], all: &[String]| {
            positions.iter().filter_map(|position| all.get(*position).cloned()).collect()
        };
        Entitlements {
            groups: names(&self.groups, &token.groups),
            scopes: names(&self.scopes, &token.scopes),
        }
    }
}

/// The digest that the directory stores a session under. Its inputs must never change.
pub fn session_digest(id: &str) -> Digest {
    Digest::of_parts(&[b"session", id.as_bytes()])
}

/// The digest that the directory stores a minted token under. Its inputs must never change.
pub fn token_digest(jti: &str) -> Digest {
    Digest::of_parts(&[b"jti", jti.as_bytes()])
}
