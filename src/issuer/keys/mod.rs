//! One issuer's signing keys, and how they are kept fresh.
//!
//! A check verifies against the JWKS in memory. It must not wait for the provider while a key that fits is there,
//! and forged tokens must not be able to flood the provider. So the JWKS is fetched in two ways:
//!
//! - **In the background**, at start-up and then each time that its TTL has passed. After a failure the next attempt
//!   comes in 1 s, and the pause doubles up to 15 s.
//! - **On demand**, when a token might be signed with a key that was published since. Such a fetch starts at most
//!   once in `limits.key_refetch_seconds`.
//!
//! Only one fetch runs at a time, and the checks that need it wait for it together. [`refresh`] decides when to
//! fetch and who waits, and [`set`] decides which key verifies a token. Both take the time as a parameter. This file
//! does the waiting and the downloading.
//!
//! | The last fetch | The keys |
//! |---|---|
//! | Succeeded | Are those that it listed. A key that it left out stops counting at once, for cached tokens too |
//! | Failed | Stay, until `limits.stale_keys_seconds` after their TTL. A token that they do not know gets a 503 and not a 401, since it may be good |

mod refresh;
mod set;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::Instant;

pub use self::refresh::FetchCounts;
use self::refresh::{Backoff, FetchHandle, OnMiss, RefreshState};
pub use self::set::{Key, VerifiedToken};
use self::set::{KeySet, Miss};
use super::discovery::Provider;
use crate::config::{IssuerSettings, KeySource, Limits, ProviderSettings};
use crate::jose::jwk::{self, PublicKey};
use crate::jose::jwt::Jwt;
use crate::model::denial::{Denial, Reason};
use crate::util::clock;

/// The keys of one issuer. It outlives a reload that leaves the issuer's provider as it was.
pub struct KeyStore {
    issuer_name: String,
    /// Where the keys come from. The provider's other endpoints are found through it too.
    pub provider: Provider,
    limits: Limits,
    set: ArcSwap<KeySet>,
    refresh: Mutex<RefreshState>,
    has_background_task: AtomicBool,
}

impl KeyStore {
    /// A store that has fetched nothing yet.
    pub fn new(issuer: &IssuerSettings, limits: Limits) -> Arc<Self> {
        let set = match &issuer.provider.keys {
            KeySource::Document(jwks) => KeySet::fixed(jwk::parse_set(jwks.as_bytes()).unwrap_or_default()),
            _ => KeySet::not_fetched(),
        };
        Arc::new(Self {
            issuer_name: issuer.name.clone(),
            provider: Provider::new(&issuer.provider, &limits),
            limits,
            set: ArcSwap::from_pointee(set),
            refresh: Mutex::default(),
            has_background_task: AtomicBool::new(false),
        })
    }

    /// Whether a store made for these settings would behave as this one does, so that a reload can keep it.
    pub fn can_serve(&self, settings: &ProviderSettings, limits: &Limits) -> bool {
        self.provider.settings == *settings
            && self.limits.stale_keys_seconds == limits.stale_keys_seconds
            && self.limits.key_refetch == limits.key_refetch
            && self.limits.provider_seconds == limits.provider_seconds
            && self.limits.provider_reply_bytes == limits.provider_reply_bytes
    }

    /// How the fetches have gone, for the metrics.
    pub fn fetch_counts(&self) -> FetchCounts {
        self.refresh.lock().counts
    }

    /// Starts the task that fetches now and after each TTL. The task ends when the store is dropped.
    pub fn refresh_in_background(self: &Arc<Self>) {
        if !self.has_remote_keys() || self.has_background_task.swap(true, Relaxed) {
            return;
        }
        let store = Arc::downgrade(self);
        let mut backoff = Backoff::new(Duration::from_secs(self.provider.settings.ttl_seconds));
        // Started outside the task, so that the very first check has a fetch to wait for.
        let mut fetch = self.join_or_start_fetch(&mut self.refresh.lock());
        tokio::spawn(async move {
            loop {
                wait_for(fetch).await;
                let has_failed = store.upgrade().is_some_and(|store| store.last_error().is_some());
                let pause = if has_failed { backoff.after_failure() } else { backoff.after_success() };
                tokio::time::sleep(pause).await;
                let Some(store) = store.upgrade() else { return };
                fetch = store.join_or_start_fetch(&mut store.refresh.lock());
            }
        });
    }

    /// Fetches once, and gives the number of usable keys.
    pub async fn probe(self: &Arc<Self>) -> Result<usize, String> {
        if self.has_remote_keys() {
            let fetch = self.join_or_start_fetch(&mut self.refresh.lock());
            wait_for(fetch).await;
        }
        match self.last_error() {
            Some(error) => Err(error),
            None => Ok(self.set.load().key_count()),
        }
    }

    /// Verifies the token's signature. It waits for a fetch only if newer keys might change a refusal.
    pub async fn verify(self: &Arc<Self>, token: &Jwt<'_>) -> Result<VerifiedToken, Denial> {
        let mut fetches_awaited = 0;
        loop {
            let set = self.set.load_full();
            let denial = match set.verify(token, Instant::now()) {
                Ok(verified) => return Ok(verified),
                Err(Miss::Final(denial)) => return Err(denial),
                Err(Miss::NewerKeysMayFit(denial)) => denial,
                Err(Miss::NoUsableKeys) => Reason::KeysUnavailable
                    .because(format!("the keys of issuer {} are too old", self.issuer_name)),
            };
            if let Some(fetch) = self.fetch_to_wait_for(fetches_awaited) {
                wait_for(fetch).await;
            } else if Arc::ptr_eq(&set, &self.set.load()) {
                // No fetch has ended since `set` was read either, so the refusal stands.
                return Err(self.outage().unwrap_or(denial));
            }
            fetches_awaited += 1;
        }
    }

    fn fetch_to_wait_for(self: &Arc<Self>, fetches_awaited: u8) -> Option<FetchHandle> {
        if !self.has_remote_keys() {
            return None;
        }
        let mut refresh = self.refresh.lock();
        match refresh.on_miss(fetches_awaited, self.limits.key_refetch, Instant::now()) {
            OnMiss::WaitForFetch => Some(self.join_or_start_fetch(&mut refresh)),
            OnMiss::Refuse => None,
        }
    }

    /// The refusal to give while the provider is failing.
    fn outage(&self) -> Option<Denial> {
        let error = self.last_error()?;
        let cause = format!("the keys of issuer {} cannot be fetched: {error}", self.issuer_name);
        Some(Reason::KeysUnavailable.because(cause))
    }

    fn last_error(&self) -> Option<String> {
        self.refresh.lock().last_error.clone()
    }

    /// The fetch in flight, or a new one. A fetch is a task of its own, so that no caller can cut it short.
    fn join_or_start_fetch(self: &Arc<Self>, refresh: &mut RefreshState) -> FetchHandle {
        if let Some(fetch) = &refresh.in_flight {
            return fetch.clone();
        }
        let (sender, fetch) = watch::channel(());
        let store = self.clone();
        tokio::spawn(async move {
            let downloaded = store.download().await;
            store.finish_fetch(downloaded);
            // This wakes the checks that wait.
            drop(sender);
        });
        refresh.in_flight = Some(fetch.clone());
        fetch
    }

    async fn download(&self) -> Result<Vec<PublicKey>, String> {
        let configured = match &self.provider.settings.keys {
            KeySource::Url(url) => Some(url),
            _ => None,
        };
        let url = self.provider.endpoint(configured, "jwks_uri").await?;
        let keys = self.provider.client.get(&url).await.and_then(|reply| jwk::parse_set(reply.ok_body()?));
        if keys.is_err() {
            self.provider.forget_discovery().await;
        }
        keys
    }

    /// Puts the outcome of a fetch in force. An outage is logged when it begins, changes or ends.
    fn finish_fetch(&self, downloaded: Result<Vec<PublicKey>, String>) {
        let name = &self.issuer_name;
        match downloaded {
            Ok(keys) => {
                if keys.is_empty() {
                    tracing::warn!("issuer {name}: its key set has no usable signing key");
                }
                self.replace_keys(keys);
                if self.last_error().is_some() {
                    tracing::info!("issuer {name}: keys fetched again");
                }
                self.refresh.lock().record_success(Instant::now());
            }
            Err(error) => {
                if self.last_error().as_ref() != Some(&error) {
                    tracing::warn!("issuer {name}: no keys fetched: {error}");
                }
                self.refresh.lock().record_failure(error);
            }
        }
    }

    fn replace_keys(&self, keys: Vec<PublicKey>) {
        let life_seconds = self.provider.settings.ttl_seconds + self.limits.stale_keys_seconds;
        let old = self.set.load_full();
        let new = Arc::new(old.successor(keys, life_seconds, Instant::now(), clock::now()));
        self.set.store(new.clone());
        old.withdraw_keys_not_in(&new);
    }

    fn has_remote_keys(&self) -> bool {
        !matches!(self.provider.settings.keys, KeySource::Document(_))
    }
}

async fn wait_for(mut fetch: FetchHandle) {
    while fetch.changed().await.is_ok() {}
}
