//! The cache of providers' metadata.
//!
//! Metadata at a URL is fetched on demand: when it is older than its TTL, or early, when none of its
//! keys verifies a message. Anyone can post such a message, so there is at most one early fetch in
//! `limits.key_refetch_seconds`. After a failed fetch there is none for that long, and the old
//! metadata is used for up to `limits.stale_keys_seconds` past its TTL.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::config::{IdpMetadata, Limits, MetadataSource, MetadataUrl, SamlSettings};
use crate::net::client::Client;
use crate::util::clock;

/// The caches, by the provider's name. They outlive reloads, so that a reload during a provider's
/// outage loses nothing.
static CACHES: Mutex<BTreeMap<String, Arc<MetadataCache>>> = Mutex::new(BTreeMap::new());

/// How new the metadata has to be.
#[derive(Clone, Copy, PartialEq)]
pub enum Freshness {
    /// Within its TTL.
    Cached,
    /// Fetched for this call, if `limits.key_refetch_seconds` allows an early fetch.
    Newest,
}

struct MetadataCache {
    source: MetadataUrl,
    /// Locked during a fetch, so that all the requests that need one share it.
    state: tokio::sync::Mutex<CacheState>,
}

#[derive(Default)]
struct CacheState {
    last_success: Option<Fetched>,
    /// Set only while the latest fetch is one that failed.
    last_failure: Option<FailedFetch>,
    last_early_fetch: Option<Instant>,
}

struct Fetched {
    at: Instant,
    metadata: Arc<IdpMetadata>,
}

struct FailedFetch {
    at: Instant,
    cause: String,
}

/// The provider's metadata, which is within its `validUntil`. The error says why there is none.
pub async fn get(
    provider: &SamlSettings,
    limits: &Limits,
    freshness: Freshness,
) -> Result<Arc<IdpMetadata>, String> {
    match &provider.metadata {
        MetadataSource::Static(metadata) => {
            metadata.check_valid(clock::now())?;
            Ok(metadata.clone())
        }
        MetadataSource::Url(source) => {
            let cache = MetadataCache::for_provider(&provider.name, source);
            cache.get(&provider.name, limits, freshness).await
        }
        MetadataSource::Withdrawn => Err("the provider's metadata file is empty, missing or unusable".into()),
    }
}

impl MetadataCache {
    /// The provider's cache, or an empty one if its `source` has changed.
    fn for_provider(name: &str, source: &MetadataUrl) -> Arc<Self> {
        let mut caches = CACHES.lock();
        if let Some(cache) = caches.get(name)
            && cache.source == *source
        {
            return cache.clone();
        }
        let cache = Arc::new(Self { source: source.clone(), state: Default::default() });
        caches.insert(name.to_owned(), cache.clone());
        cache
    }

    async fn get(
        &self,
        name: &str,
        limits: &Limits,
        freshness: Freshness,
    ) -> Result<Arc<IdpMetadata>, String> {
        let mut state = self.state.lock().await;
        let ttl = Duration::from_secs(self.source.ttl_seconds);
        let is_recent = |time: Instant| time.elapsed() < limits.key_refetch;
        let is_backing_off = state.last_failure.as_ref().is_some_and(|failure| is_recent(failure.at));
        let is_early_fetch = freshness == Freshness::Newest && !state.last_early_fetch.is_some_and(is_recent);
        let is_expired = state.metadata_younger_than(ttl).is_none();

        if (is_early_fetch || is_expired) && !is_backing_off {
            if is_early_fetch {
                state.last_early_fetch = Some(Instant::now());
            }
            match self.fetch(limits).await {
                Ok(metadata) => {
                    state.last_success = Some(Fetched { at: Instant::now(), metadata: Arc::new(metadata) });
                    state.last_failure = None;
                }
                Err(cause) => {
                    tracing::warn!("SAML provider {name}: no metadata fetched: {cause}");
                    state.last_failure = Some(FailedFetch { at: Instant::now(), cause });
                }
            }
        }

        let max_age = ttl + Duration::from_secs(limits.stale_keys_seconds);
        state.metadata_younger_than(max_age).ok_or_else(|| match &state.last_failure {
            Some(failure) => failure.cause.clone(),
            None => "the metadata has run out".to_owned(),
        })
    }

    async fn fetch(&self, limits: &Limits) -> Result<IdpMetadata, String> {
        let reply = Client::new(&self.source.certificates, limits).get(&self.source.url).await?;
        let metadata = IdpMetadata::parse(reply.ok_body()?, &self.source.entity_id, self.source.allow_http)?;
        metadata.check_valid(clock::now())?;
        Ok(metadata)
    }
}

impl CacheState {
    /// The cached metadata, if it is younger than `max_age` and within its `validUntil`.
    fn metadata_younger_than(&self, max_age: Duration) -> Option<Arc<IdpMetadata>> {
        let Fetched { at, metadata } = self.last_success.as_ref()?;
        let is_usable = at.elapsed() < max_age && metadata.check_valid(clock::now()).is_ok();
        is_usable.then(|| metadata.clone())
    }
}
