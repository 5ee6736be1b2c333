//! Remote look-ups of one credential: userinfo, introspection and remote sessions.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use moka::future::Cache;

use crate::config::Limits;
use crate::jose::claims::ProviderAnswer;
use crate::model::denial::{Denial, Limit, Reason};
use crate::util::clock::Timestamp;
use crate::util::json::Object;
use crate::util::rate::RateLimit;
use crate::util::secret::{ByDigest, Digest};

/// How long any result is kept here at most. A success lives on in the token cache.
const MAX_RECENT_SECONDS: u64 = 5;

/// What a successful look-up found out about a credential.
#[derive(Clone)]
pub struct LookupResult {
    /// Private, so that only a look-up can make a result, which counts as verified.
    claims: Arc<Object>,
    /// When the claims must be looked up again.
    pub good_until: Timestamp,
}

impl ProviderAnswer for LookupResult {
    fn claims(&self) -> Arc<Object> {
        self.claims.clone()
    }
}

/// Guards one remote endpoint: simultaneous look-ups of a credential share one request, the result is kept
/// briefly, and the rate of requests is limited, so that a flood of credentials cannot flood the endpoint.
pub struct Lookup {
    cache_seconds: u64,
    rate_limiter: RateLimit,
    max_per_second: Limit,
    /// Recent results, by credential. It is built on first use, as most issuers need no look-up. The rate
    /// limit bounds its size.
    recent: OnceLock<Cache<Digest, Result<LookupResult, Denial>, ByDigest>>,
}

impl Lookup {
    /// Claims that are found stay valid for `cache_seconds`.
    pub fn new(cache_seconds: u64, limits: &Limits) -> Self {
        let max_per_second = limits.lookups_per_second;
        Self {
            cache_seconds,
            rate_limiter: RateLimit::new(max_per_second.max as u64),
            max_per_second,
            recent: OnceLock::new(),
        }
    }

    /// The recent result for `credential`, or else that of `fetch`. Past `limits.lookups_per_second`, `fetch`
    /// is not run, and the denial is not kept.
    pub async fn get_or_fetch(
        &self,
        credential: Digest,
        now: Timestamp,
        fetch: impl Future<Output = Result<Object, Denial>>,
    ) -> Result<LookupResult, Denial> {
        let recent = self.recent.get_or_init(|| {
            let time_to_live = Duration::from_secs(self.cache_seconds.min(MAX_RECENT_SECONDS));
            Cache::builder().time_to_live(time_to_live).build_with_hasher(ByDigest::default())
        });
        let result = recent.optionally_get_with(credential, async {
            if !self.rate_limiter.try_acquire() {
                return None;
            }
            let good_until = now + self.cache_seconds;
            Some(fetch.await.map(|claims| LookupResult { claims: Arc::new(claims), good_until }))
        });
        match result.await {
            Some(result) => result,
            None => Err(Reason::LookupsExhausted.exceeds(self.max_per_second, "the rate of look-ups")),
        }
    }
}
