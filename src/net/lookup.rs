//! Questions to another server about one credential: shared between callers, limited in rate, briefly kept.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use moka::future::Cache;

use crate::config::Limits;
use crate::model::denial::{Denial, Limit, Reason};
use crate::util::clock::Timestamp;
use crate::util::json::Object;
use crate::util::rate::RateLimit;
use crate::util::secret::{ByDigest, Digest};

/// How long a refusal or failure is kept at most. A success lives on in the token cache.
const BRIEFLY: u64 = 5;

#[derive(Clone)]
pub struct Answered {
    pub claims: Arc<Object>,
    /// When to ask again.
    pub good_until: Timestamp,
}

pub struct Lookup {
    keep_seconds: u64,
    rate: RateLimit,
    rate_limit: Limit,
    /// Most issuers are never asked anything. The rate bounds the size.
    recent: OnceLock<Cache<Digest, Result<Answered, Denial>, ByDigest>>,
}

impl Lookup {
    pub fn new(keep_seconds: u64, limits: &Limits) -> Self {
        let rate_limit = limits.lookups_per_second;
        Self {
            keep_seconds,
            rate: RateLimit::new(rate_limit.max as u64),
            rate_limit,
            recent: OnceLock::new(),
        }
    }

    pub async fn ask(
        &self,
        credential: Digest,
        now: Timestamp,
        question: impl Future<Output = Result<Object, Denial>>,
    ) -> Result<Answered, Denial> {
        let recent = self.recent.get_or_init(|| {
            let life = Duration::from_secs(self.keep_seconds.min(BRIEFLY));
            Cache::builder().time_to_live(life).build_with_hasher(ByDigest::default())
        });
        let asked = recent.optionally_get_with(credential, async {
            if !self.rate.try_acquire() {
                return None;
            }
            let good_until = now + self.keep_seconds;
            Some(question.await.map(|claims| Answered { claims: Arc::new(claims), good_until }))
        });
        asked
            .await
            .unwrap_or_else(|| Err(Reason::LookupsExhausted.exceeds(self.rate_limit, "the rate of look-ups")))
    }
}
