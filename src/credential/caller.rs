//! An identity that a verifier has vouched for.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use crate::answer::{Rendered, Renderer};
use crate::issuer::Key;
use crate::model::identity::Identity;
use crate::util::clock::Timestamp;
use crate::util::secret::Digest;

/// What a verifier found in a credential.
#[derive(Clone)]
pub(super) struct Proof {
    pub identity: Identity,
    /// The first second in which the credential has to be verified again.
    pub good_until: Timestamp,
    pub signed_by: Option<Arc<Key>>,
}

/// The directory's part in a caller. Its groups, and their scopes, follow the credential's own.
pub(super) struct Joined {
    pub groups: Vec<Arc<str>>,
    pub own_groups: usize,
    pub own_scopes: usize,
}

/// The directory had nothing against the caller in this generation, and until this time.
#[derive(Clone, Copy)]
pub(super) struct Vetted {
    pub generation: u64,
    pub good_until: Timestamp,
}

/// Only this module's verifiers can make one, so holding one is proof.
pub struct Caller {
    proof: Proof,
    joined: Option<Joined>,
    rendered: Rendered,
    /// Its key in the token cache.
    pub(super) digest: Option<Digest>,
    vetted: Mutex<Option<Vetted>>,
}

impl Proof {
    pub fn until(good_until: Timestamp, identity: Identity) -> Self {
        Self { identity, good_until, signed_by: None }
    }

    /// For a credential that lasts as long as the settings do.
    pub fn lasting(identity: Identity) -> Self {
        Self::until(Timestamp::MAX, identity)
    }
}

impl Caller {
    pub(super) fn new(proof: Proof, joined: Option<Joined>, renderer: &Renderer) -> Self {
        let rendered = renderer.render(&proof.identity);
        Self { proof, joined, rendered, digest: None, vetted: Mutex::default() }
    }

    pub(super) fn lasting(identity: Identity, renderer: &Renderer) -> Arc<Self> {
        Arc::new(Self::new(Proof::lasting(identity), None, renderer))
    }

    pub fn identity(&self) -> &Identity {
        &self.proof.identity
    }

    pub fn rendered(&self) -> &Rendered {
        &self.rendered
    }

    pub(super) fn is_good(&self, now: Timestamp) -> bool {
        now < self.proof.good_until
            && self.proof.signed_by.as_ref().is_none_or(|key| key.is_trusted(now))
            && !self.identity().registry.as_ref().is_some_and(|facts| facts.is_outdated())
    }

    pub(super) fn directory_groups(&self) -> &[Arc<str>] {
        self.joined.as_ref().map_or(&[], |joined| &joined.groups)
    }

    /// As the verifier found it, with nothing of the directory's.
    pub(super) fn own_proof(&self) -> Proof {
        let mut proof = self.proof.clone();
        if let Some(joined) = &self.joined {
            proof.identity.groups.truncate(joined.own_groups);
            proof.identity.scopes.truncate(joined.own_scopes);
        }
        proof
    }

    pub(super) fn vetted(&self) -> MutexGuard<'_, Option<Vetted>> {
        self.vetted.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn weight(&self) -> usize {
        size_of::<Self>()
            + self.identity().weight()
            + self.rendered.weight()
            + size_of_val(self.directory_groups())
    }
}
