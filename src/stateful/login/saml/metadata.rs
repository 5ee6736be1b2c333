//! Providers' metadata. That at a URL is fetched when a sign-in finds it old, or finds no key in it that fits.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use tokio::time::Instant;

use crate::config::{IdpMetadata, Limits, MetadataSource, MetadataUrl, SamlSettings};
use crate::net::client::Client;
use crate::util::clock;

/// By the provider's name. It outlives reloads, so that one during an outage loses nothing.
static REMOTES: Mutex<BTreeMap<String, Arc<Remote>>> = Mutex::new(BTreeMap::new());

#[derive(Clone, Copy, PartialEq)]
pub enum Freshness {
    Cached,
    /// As new as `limits.key_refetch_seconds` allows.
    Newest,
}

struct Remote {
    source: MetadataUrl,
    /// Held during a fetch, so that all who need one share it.
    state: tokio::sync::Mutex<State>,
}

#[derive(Default)]
struct State {
    good: Option<(Instant, Arc<IdpMetadata>)>,
    /// The last fetch, if it failed.
    failure: Option<(Instant, String)>,
    last_early_fetch: Option<Instant>,
}

pub async fn of(
    provider: &SamlSettings,
    limits: &Limits,
    want: Freshness,
) -> Result<Arc<IdpMetadata>, String> {
    let name = &provider.name;
    match &provider.metadata {
        MetadataSource::Static(metadata) => metadata.check_valid(clock::now()).map(|()| metadata.clone()),
        MetadataSource::Url(source) => Remote::kept(name, source).get(name, limits, want).await,
    }
}

impl Remote {
    fn kept(name: &str, source: &MetadataUrl) -> Arc<Self> {
        let mut remotes = REMOTES.lock().unwrap_or_else(PoisonError::into_inner);
        let kept = remotes.get(name).filter(|remote| remote.source == *source).cloned();
        kept.unwrap_or_else(|| {
            let remote = Arc::new(Self { source: source.clone(), state: Default::default() });
            remotes.insert(name.to_owned(), remote.clone());
            remote
        })
    }

    async fn get(&self, name: &str, limits: &Limits, want: Freshness) -> Result<Arc<IdpMetadata>, String> {
        let mut state = self.state.lock().await;
        let ttl = Duration::from_secs(self.source.ttl_seconds);
        let is_recent = |time: Instant| time.elapsed() < limits.key_refetch;
        let is_early = want == Freshness::Newest && !state.last_early_fetch.is_some_and(is_recent);
        let is_resting = state.failure.as_ref().is_some_and(|(time, _)| is_recent(*time));
        if (is_early || state.younger_than(ttl).is_none()) && !is_resting {
            if is_early {
                state.last_early_fetch = Some(Instant::now());
            }
            match self.fetch(limits).await {
                Ok(metadata) => {
                    (state.good, state.failure) = (Some((Instant::now(), Arc::new(metadata))), None)
                }
                Err(why) => {
                    tracing::warn!("SAML provider {name}: no metadata fetched: {why}");
                    state.failure = Some((Instant::now(), why));
                }
            }
        }
        let usable = state.younger_than(ttl + Duration::from_secs(limits.stale_keys_seconds));
        usable.ok_or_else(|| {
            state.failure.as_ref().map_or("the metadata has run out", |(_, why)| why).to_owned()
        })
    }

    async fn fetch(&self, limits: &Limits) -> Result<IdpMetadata, String> {
        let reply = Client::new(&self.source.certificates, limits).get(&self.source.url).await?;
        let metadata = IdpMetadata::parse(reply.success()?, &self.source.entity_id, self.source.allow_http)?;
        metadata.check_valid(clock::now()).map(|()| metadata)
    }
}

impl State {
    fn younger_than(&self, age: Duration) -> Option<Arc<IdpMetadata>> {
        let (fetched, metadata) = self.good.as_ref()?;
        (fetched.elapsed() < age && metadata.check_valid(clock::now()).is_ok()).then(|| metadata.clone())
    }
}
