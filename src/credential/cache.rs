//! The token cache: verified callers, by the digest of their credential.
//!
//! Bad tokens are never kept, so they cannot push good ones out.

use std::sync::Arc;

use hashlink::LruCache;
use parking_lot::Mutex;

use super::{Caller, UncheckedCaller};
use crate::model::explain::Explanation;
use crate::util::clock::Timestamp;
use crate::util::secret::{ByDigest, Digest};

/// What the cache itself spends on an entry.
const ENTRY_OVERHEAD_BYTES: u64 = 128;

/// An LRU cache that is bounded in bytes. One short lock costs a check less than moka's bookkeeping does.
pub struct TokenCache {
    entries: Mutex<Entries>,
    max_bytes: u64,
}

struct Entries {
    by_digest: LruCache<Digest, Entry, ByDigest>,
    /// The sum over all entries.
    bytes: u64,
}

struct Entry {
    caller: Arc<Caller>,
    bytes: u64,
}

impl TokenCache {
    /// An empty cache that will hold `max_bytes` at most.
    pub fn new(max_bytes: u64) -> Self {
        let by_digest = LruCache::with_hasher(usize::MAX, ByDigest::default());
        Self { entries: Mutex::new(Entries { by_digest, bytes: 0 }), max_bytes }
    }

    /// The caller with this credential, unless it has to be verified again.
    pub(super) fn get(
        &self,
        digest: &Digest,
        now: Timestamp,
        explanation: &mut Explanation,
    ) -> Option<UncheckedCaller> {
        let caller = self.entries.lock().by_digest.get(digest).map(|entry| entry.caller.clone());
        let caller = caller.filter(|caller| caller.is_still_valid(now));
        explanation.cache_hit = Some(caller.is_some());
        caller.map(UncheckedCaller::new)
    }

    /// Keeps `caller` under its cache key, and evicts the least recently used callers to make room.
    pub fn insert(&self, caller: Caller) -> Arc<Caller> {
        let bytes = caller.weight() as u64 + ENTRY_OVERHEAD_BYTES;
        let caller = Arc::new(caller);
        if let Some(digest) = caller.cache_key
            && bytes <= self.max_bytes
        {
            let entry = Entry { caller: caller.clone(), bytes };
            let evicted = self.entries.lock().insert(digest, entry, self.max_bytes);
            // Freeing takes a while, so it comes after the lock is released.
            drop(evicted);
        }
        caller
    }

    /// Roughly the memory that the cache holds.
    pub fn bytes(&self) -> u64 {
        self.entries.lock().bytes
    }
}

impl Entries {
    /// Gives the entries that were replaced or evicted.
    fn insert(&mut self, digest: Digest, entry: Entry, max_bytes: u64) -> Vec<Entry> {
        let mut removed = Vec::new();
        self.bytes += entry.bytes;
        if let Some(replaced) = self.by_digest.insert(digest, entry) {
            self.bytes -= replaced.bytes;
            removed.push(replaced);
        }
        while self.bytes > max_bytes
            && let Some((_, oldest)) = self.by_digest.remove_lru()
        {
            self.bytes -= oldest.bytes;
            removed.push(oldest);
        }
        removed
    }
}
