//! One issuer's signing keys: cached, refreshed in the background, and fetched early for an unknown `kid`.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use moka::sync::Cache;
use tokio::sync::watch;
use tokio::time::Instant;

use super::discovery::Provider;
use crate::config::{IssuerSettings, KeySource, Limits, ProviderSettings};
use crate::jose::jwk::{self, PublicKey};
use crate::jose::jwt::Jwt;
use crate::model::denial::{Denial, Reason};
use crate::util::clock::{self, Timestamp};
use crate::util::quote::{Quoted, quoted_list};

const FIRST_RETRY: Duration = Duration::from_secs(1);
const SLOWEST_RETRY: Duration = Duration::from_secs(15);

/// Cached tokens hold their key, and so end when it does.
pub struct Key {
    public: PublicKey,
    trusted_through: AtomicU64,
}

impl Key {
    pub fn is_trusted(&self, now: Timestamp) -> bool {
        now <= self.trusted_through.load(Relaxed)
    }
}

pub struct KeyStore {
    name: String,
    pub provider: Provider,
    limits: Limits,
    set: Cache<(), Arc<[Arc<Key>]>>,
    fetches: Mutex<Fetches>,
    is_kept_fresh: AtomicBool,
}

/// Closes when its fetch has ended.
type Fetch = watch::Receiver<()>;

#[derive(Default)]
struct Fetches {
    in_flight: Option<Fetch>,
    last_on_demand: Option<Instant>,
    last_error: Option<String>,
    counts: FetchCounts,
}

#[derive(Clone, Copy, Default)]
pub struct FetchCounts {
    pub ok: u64,
    pub failed: u64,
    pub last_ok: Option<Instant>,
}

enum Miss {
    /// Newer keys might verify the token.
    ForNow(Denial),
    ForGood(Denial),
}

impl KeyStore {
    pub fn new(issuer: &IssuerSettings, limits: Limits) -> Arc<Self> {
        let life = Duration::from_secs(issuer.provider.ttl_seconds + limits.stale_keys_seconds);
        let set = match &issuer.provider.keys {
            KeySource::Document(document) => {
                let keys = jwk::parse_set(document.as_bytes()).unwrap_or_default().into_iter();
                let set = Cache::builder().build();
                set.insert(
                    (),
                    keys.map(|public| Arc::new(Key { public, trusted_through: u64::MAX.into() })).collect(),
                );
                set
            }
            _ => Cache::builder().time_to_live(life).build(),
        };
        Arc::new(Self {
            name: issuer.name.clone(),
            provider: Provider::new(&issuer.provider, &limits),
            limits,
            set,
            fetches: Mutex::default(),
            is_kept_fresh: AtomicBool::new(false),
        })
    }

    pub fn is_for(&self, settings: &ProviderSettings, limits: &Limits) -> bool {
        let relevant = |limits: &Limits| {
            (
                limits.stale_keys_seconds,
                limits.key_refetch,
                limits.provider_seconds,
                limits.provider_reply_bytes,
            )
        };
        self.provider.settings == *settings && relevant(&self.limits) == relevant(limits)
    }

    pub fn counts(&self) -> FetchCounts {
        self.fetches().counts
    }

    /// Fetches now and after each TTL, for as long as the store is in use.
    pub fn keep_fresh(self: &Arc<Self>) {
        if !self.is_fetched() || self.is_kept_fresh.swap(true, Relaxed) {
            return;
        }
        let (store, ttl) = (Arc::downgrade(self), Duration::from_secs(self.provider.settings.ttl_seconds));
        // Begun here, so that the very first check has a fetch to wait for.
        let mut fetch = self.begin(&mut self.fetches());
        tokio::spawn(async move {
            let mut retry = FIRST_RETRY;
            loop {
                ended(fetch).await;
                let failed = store.upgrade().is_some_and(|store| store.fetches().last_error.is_some());
                tokio::time::sleep(if failed { retry.min(ttl) } else { ttl }).await;
                retry = if failed { (retry * 2).min(SLOWEST_RETRY) } else { FIRST_RETRY };
                let Some(store) = store.upgrade() else { return };
                fetch = store.begin(&mut store.fetches());
            }
        });
    }

    /// Fetches once, and gives the number of usable keys.
    pub async fn probe(self: &Arc<Self>) -> Result<usize, String> {
        if self.is_fetched() {
            let fetch = self.begin(&mut self.fetches());
            ended(fetch).await;
        }
        self.fetches()
            .last_error
            .clone()
            .map_or_else(|| Ok(self.set.get(&()).map_or(0, |set| set.len())), Err)
    }

    pub async fn signer_of(self: &Arc<Self>, token: &Jwt<'_>) -> Result<Arc<Key>, Denial> {
        // A fetch that was already under way may predate the key, so one more may follow it.
        let mut waits = 0;
        loop {
            let set = self.set.get(&());
            let denial = match self.find_signer(set.as_deref(), token) {
                Ok(key) => return Ok(key),
                Err(Miss::ForGood(denial)) => return Err(denial),
                Err(Miss::ForNow(denial)) => denial,
            };
            match self.fetch_to_wait_for(waits) {
                Some(fetch) => ended(fetch).await,
                // A fetch has ended since the look above.
                None if self
                    .set
                    .get(&())
                    .is_some_and(|now| !set.as_ref().is_some_and(|then| Arc::ptr_eq(then, &now))) => {}
                None => return Err(self.unavailable().unwrap_or(denial)),
            }
            waits += 1;
        }
    }

    fn find_signer(&self, set: Option<&[Arc<Key>]>, token: &Jwt) -> Result<Arc<Key>, Miss> {
        let no_keys =
            || Reason::KeysUnavailable.because(format!("the keys of issuer {} are too old", self.name));
        let set = set.ok_or_else(|| Miss::ForNow(no_keys()))?;
        let (id, algorithm) = (token.key_id(), token.algorithm());
        let named = set.iter().filter(|key| id.is_none() || key.public.id.as_deref() == id);
        let mut fitting = named.clone().filter(|key| key.public.fits(algorithm));
        let bad_signature = || Reason::BadSignature.because("the signature is not that of the issuer's key");
        match (id, named.count(), fitting.clone().count()) {
            (Some(id), 0, _) => {
                let known = quoted_list(set.iter().filter_map(|key| key.public.id.as_ref()));
                let cause = format!("the token's kid is {}, the issuer's keys are {known}", Quoted(id));
                Err(Miss::ForNow(Reason::UnknownKey.because(cause)))
            }
            (Some(id), _, 0) => {
                let cause = format!("the key {} is not one for {algorithm}", Quoted(id));
                Err(Miss::ForGood(Reason::WrongAlgorithm.because(cause)))
            }
            (None, _, count) if count != 1 => {
                let cause = format!("the token has no kid, and {count} of the issuer's keys fit {algorithm}");
                Err(Miss::ForNow(Reason::UnknownKey.because(cause)))
            }
            _ => fitting.find(|key| key.public.has_signed(token)).cloned().ok_or_else(|| match id {
                Some(_) => Miss::ForGood(bad_signature()),
                None => Miss::ForNow(bad_signature()),
            }),
        }
    }

    fn fetch_to_wait_for(self: &Arc<Self>, waits: u8) -> Option<Fetch> {
        let mut fetches = self.fetches();
        // While the provider is failing, one caller in each interval waits for it; the rest are told at once.
        let is_failing = fetches.last_error.is_some();
        if !self.is_fetched() || waits >= 2 || (is_failing && (waits > 0 || fetches.in_flight.is_some())) {
            return None;
        }
        if fetches.in_flight.is_none() {
            if fetches.last_on_demand.is_some_and(|last| last.elapsed() < self.limits.key_refetch) {
                return None;
            }
            fetches.last_on_demand = Some(Instant::now());
        }
        Some(self.begin(&mut fetches))
    }

    fn unavailable(&self) -> Option<Denial> {
        let cause = format!(
            "the keys of issuer {} cannot be fetched: {}",
            self.name,
            self.fetches().last_error.as_ref()?
        );
        Some(Reason::KeysUnavailable.because(cause))
    }

    /// The fetch in flight, or a new one. It is a task of its own, so that no caller can cut it short.
    fn begin(self: &Arc<Self>, fetches: &mut Fetches) -> Fetch {
        let fetch = fetches.in_flight.get_or_insert_with(|| {
            let ((end, fetch), store) = (watch::channel(()), self.clone());
            tokio::spawn(async move {
                let result = store.download().await;
                store.finish(result);
                drop(end);
            });
            fetch
        });
        fetch.clone()
    }

    async fn download(&self) -> Result<Vec<PublicKey>, String> {
        let configured =
            if let KeySource::Url(url) = &self.provider.settings.keys { Some(url) } else { None };
        let url = self.provider.endpoint(configured, "jwks_uri").await?;
        let keys = self.provider.client.get(&url).await.and_then(|reply| jwk::parse_set(reply.success()?));
        if keys.is_err() {
            self.provider.forget().await;
        }
        keys
    }

    fn finish(&self, result: Result<Vec<PublicKey>, String>) {
        let error = result.map(|keys| self.replace(keys)).err();
        let mut fetches = self.fetches();
        match &error {
            Some(why) if fetches.last_error != error => {
                tracing::warn!("issuer {}: no keys fetched: {why}", self.name)
            }
            None if fetches.last_error.is_some() => {
                tracing::info!("issuer {}: keys fetched again", self.name)
            }
            _ => {}
        }
        match error {
            Some(_) => fetches.counts.failed += 1,
            None => {
                fetches.counts =
                    FetchCounts { ok: fetches.counts.ok + 1, last_ok: Some(Instant::now()), ..fetches.counts }
            }
        }
        (fetches.in_flight, fetches.last_error) = (None, error);
    }

    fn replace(&self, keys: Vec<PublicKey>) {
        if keys.is_empty() {
            tracing::warn!("issuer {}: its key set has no usable signing key", self.name);
        }
        let old = self.set.get(&()).unwrap_or_default();
        let through = clock::now() + self.provider.settings.ttl_seconds + self.limits.stale_keys_seconds;
        let keep_or_add = |public: PublicKey| {
            let kept = old.iter().find(|key| key.public.fingerprint == public.fingerprint).cloned();
            let key = kept.unwrap_or_else(|| Arc::new(Key { public, trusted_through: AtomicU64::default() }));
            key.trusted_through.store(through, Relaxed);
            key
        };
        let new: Arc<[_]> = keys.into_iter().map(keep_or_add).collect();
        self.set.insert((), new.clone());
        for removed in old.iter().filter(|key| !new.iter().any(|kept| Arc::ptr_eq(key, kept))) {
            removed.trusted_through.store(0, Relaxed);
        }
    }

    fn is_fetched(&self) -> bool {
        !matches!(self.provider.settings.keys, KeySource::Document(_))
    }

    fn fetches(&self) -> MutexGuard<'_, Fetches> {
        self.fetches.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

async fn ended(mut fetch: Fetch) {
    while fetch.changed().await.is_ok() {}
}
