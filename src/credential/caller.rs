//! The proof types of the chain. Holding one shows that a verifier has accepted a credential.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::issuer::Key;
use crate::model::entitlements::Entitlements;
use crate::model::identity::Identity;
use crate::render::{RenderedHeaders, Renderer};
use crate::util::clock::Timestamp;
use crate::util::secret::Digest;

/// The identity in a credential that has been verified. The directory has not been asked about it.
#[derive(Clone)]
pub struct VerifiedIdentity {
    pub(super) identity: Identity,
    /// The first second in which the credential has to be verified again.
    good_until: Timestamp,
    /// The issuer's key that signed the credential, if one did.
    signed_by: Option<Arc<Key>>,
}

/// A signed statement in which a trusted party names a user, such as a SAML assertion.
///
/// Implement it only for a type that cannot be made without checking that signature.
#[cfg(feature = "directory")]
pub trait Attestation {}

impl VerifiedIdentity {
    /// For a credential that has to be verified again at `good_until`.
    pub(super) fn until(good_until: Timestamp, identity: Identity) -> Self {
        Self { identity, good_until, signed_by: None }
    }

    /// For a credential that only the settings or the directory can end.
    pub(super) fn without_expiry(identity: Identity) -> Self {
        Self::until(Timestamp::MAX, identity)
    }

    /// Makes the credential end when the issuer withdraws `key`.
    pub(super) fn signed_by(self, key: Arc<Key>) -> Self {
        Self { signed_by: Some(key), ..self }
    }
}

#[cfg(feature = "directory")]
impl VerifiedIdentity {
    /// The user whom an attestation names. This is how a verifier outside the chain gives its result.
    pub fn attested_by(_attestation: &impl Attestation, identity: Identity) -> Self {
        Self::without_expiry(identity)
    }

    /// Who the credential says that the user is.
    pub fn identity(&self) -> &Identity {
        &self.identity
    }
}

/// The groups that the directory gave a caller. They and their scopes follow the credential's own in the identity.
pub(super) struct DirectoryGroups {
    pub names: Vec<Arc<str>>,
    pub own_group_count: usize,
    pub own_scope_count: usize,
    /// What the directory took from the credential, because its user has lost it.
    pub lost: Entitlements,
    /// The credential's own groups and scopes, if any were taken. The user may get them back.
    pub before_loss: Option<Entitlements>,
}

/// A cached answer of the directory: it had nothing against the caller.
#[derive(Clone, Copy)]
pub(super) struct DirectoryApproval {
    /// The generation of the view that answered. Any other has to be asked again.
    pub generation: u64,
    pub good_until: Timestamp,
}

/// Who sent a request: a verified identity, with the directory's groups and its rendered headers.
///
/// Only the chain makes one, and whatever allows a request or mints a credential takes one.
pub struct Caller {
    verified: VerifiedIdentity,
    directory_groups: Option<DirectoryGroups>,
    rendered: RenderedHeaders,
    /// The digest of its credential, if it belongs in the token cache.
    pub(super) cache_key: Option<Digest>,
    pub(super) approval: Mutex<Option<DirectoryApproval>>,
}

impl Caller {
    /// Renders the caller's headers. The identity in `verified` already has the directory's groups.
    pub(super) fn new(
        verified: VerifiedIdentity,
        directory_groups: Option<DirectoryGroups>,
        renderer: &Renderer,
    ) -> Self {
        let rendered = renderer.render(&verified.identity);
        Self { verified, directory_groups, rendered, cache_key: None, approval: Mutex::default() }
    }

    /// A caller whom the settings alone define, such as a static key's.
    pub(super) fn from_settings(identity: Identity, renderer: &Renderer) -> Arc<Self> {
        Arc::new(Self::new(VerifiedIdentity::without_expiry(identity), None, renderer))
    }

    /// Who the caller is, and what groups and scopes they have.
    pub fn identity(&self) -> &Identity {
        &self.verified.identity
    }

    /// The identity headers that are the same for each of the caller's requests.
    pub fn rendered(&self) -> &RenderedHeaders {
        &self.rendered
    }

    /// Whether the credential still holds: it has not expired, its key is trusted, and its session is unchanged.
    pub(super) fn is_still_valid(&self, now: Timestamp) -> bool {
        now < self.verified.good_until
            && self.verified.signed_by.as_ref().is_none_or(|key| key.is_trusted(now))
            && !self.identity().registry.as_ref().is_some_and(|facts| facts.is_outdated())
    }

    /// All of their groups in the directory, including those that the credential may not carry.
    pub fn directory_group_names(&self) -> &[Arc<str>] {
        self.directory_groups.as_ref().map_or(&[], |groups| &groups.names)
    }

    /// Whether the directory has taken just this from the credential.
    pub(super) fn has_lost(&self, lost: &Entitlements) -> bool {
        self.directory_groups.as_ref().map_or(lost.is_empty(), |groups| groups.lost == *lost)
    }

    /// The identity as the verifier found it.
    pub(super) fn without_directory_groups(&self) -> VerifiedIdentity {
        let mut verified = self.verified.clone();
        if let Some(groups) = &self.directory_groups {
            verified.identity.groups.truncate(groups.own_group_count);
            verified.identity.scopes.truncate(groups.own_scope_count);
            if let Some(own) = groups.before_loss.clone() {
                verified.identity.groups = own.groups;
                verified.identity.scopes = own.scopes;
            }
        }
        verified
    }

    /// Roughly the memory that this holds, in bytes.
    pub(super) fn weight(&self) -> usize {
        size_of::<Self>()
            + self.identity().weight()
            + self.rendered.weight()
            + size_of_val(self.directory_group_names())
    }
}
