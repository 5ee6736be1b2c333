//! Verified credentials, by digest. Bad tokens are never kept, so they cannot push good ones out.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use hashlink::LruCache;

use super::Caller;
use crate::model::explain::Explanation;
use crate::util::clock::Timestamp;
use crate::util::secret::{ByDigest, Digest};

/// What the cache itself spends on an entry.
const ENTRY_BYTES: u64 = 128;

/// One short lock costs a check less than a concurrent cache's bookkeeping does.
pub struct TokenCache {
    entries: Mutex<Entries>,
    max_bytes: u64,
}

struct Entries {
    /// Each caller, and their bytes.
    by_digest: LruCache<Digest, (Arc<Caller>, u64), ByDigest>,
    bytes: u64,
}

impl TokenCache {
    pub fn new(max_bytes: u64) -> Self {
        let by_digest = LruCache::with_hasher(usize::MAX, ByDigest::default());
        Self { entries: Mutex::new(Entries { by_digest, bytes: 0 }), max_bytes }
    }

    pub fn get(&self, digest: &Digest, now: Timestamp, explanation: &mut Explanation) -> Option<Arc<Caller>> {
        let caller = self.entries().by_digest.get(digest).map(|(caller, _)| caller.clone());
        let caller = caller.filter(|caller| caller.is_good(now));
        explanation.cache_hit = Some(caller.is_some());
        caller
    }

    /// Keeps `caller` under its digest, in place of those who have gone unused for longest.
    pub fn keep(&self, caller: Caller) -> Arc<Caller> {
        let (bytes, caller) = (caller.weight() as u64 + ENTRY_BYTES, Arc::new(caller));
        let Some(digest) = caller.digest.filter(|_| bytes <= self.max_bytes) else { return caller };
        // Declared before the lock is taken, so that they are freed after it is let go.
        let mut evicted = Vec::new();
        let mut entries = self.entries();
        entries.bytes += bytes;
        let mut replaced = entries.by_digest.insert(digest, (caller.clone(), bytes));
        while let Some((old, old_bytes)) = replaced.take().or_else(|| entries.take_past(self.max_bytes)) {
            entries.bytes -= old_bytes;
            evicted.push(old);
        }
        caller
    }

    pub fn bytes(&self) -> u64 {
        self.entries().bytes
    }

    fn entries(&self) -> MutexGuard<'_, Entries> {
        self.entries.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Entries {
    fn take_past(&mut self, max_bytes: u64) -> Option<(Arc<Caller>, u64)> {
        (self.bytes > max_bytes).then(|| self.by_digest.remove_lru())?.map(|(_, entry)| entry)
    }
}
