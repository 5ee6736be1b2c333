//! `rate_limit_counters`: one document for each limit and window, shared by all replicas and the auth server.
//!
//! A burst of calls can make a counter slow, and by default a call passes when its counter does not answer. So that
//! no caller can lift a limit in that way, each replica also remembers what it has seen of each counter: whether it
//! was full, and how many calls the replica itself has let through.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Once};
use std::time::{Duration, Instant};

use moka::Expiry;
use moka::sync::Cache;
use mongodb::bson::{DateTime, RawDocumentBuf, doc};
use mongodb::error::{Error, ErrorKind, WriteFailure};
use mongodb::options::IndexOptions;
use mongodb::{Collection, IndexModel};
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::Writes;
use super::audit_writer::DUPLICATE_KEY;
use super::connection::{CollectionName, Database, DatabaseError, OPERATION_TIMEOUT};
use crate::registry::metrics::{LabelledCounters, labelled_counters};
use crate::util::clock::Timestamp;
use crate::util::rate;
use crate::util::secret::{ByDigest, Digest};

/// The collection of the counters.
pub const COUNTERS: CollectionName = CollectionName::Namespaced("rate_limit_counters");
/// Leaves connections for the view, however many calls are being counted.
const MAX_CONCURRENT_UPDATES: usize = 16;
const MAX_LOCAL_COUNTERS: u64 = 100_000;
/// How often a full counter is asked about, in case an admin has reset it.
const RECHECK_FULL_COUNTER: Duration = Duration::from_secs(1);

/// One limit that applies to a call.
#[derive(Clone, Debug, PartialEq)]
pub struct RateLimit {
    /// What is counted, as the registry writes it: `tgt:mcp_server:clock`.
    pub key: String,
    pub window_seconds: u64,
    pub max_requests: u64,
    pub fail_closed: bool,
}

impl RateLimit {
    /// When the window that holds `now` ends.
    pub fn reset_at(&self, now: Timestamp) -> Timestamp {
        (now / self.window_seconds + 1) * self.window_seconds
    }

    fn counter_id(&self, now: Timestamp) -> String {
        format!("{}:{}:{}", self.key, self.window_seconds, now / self.window_seconds)
    }

    fn max_count(&self) -> i64 {
        i64::try_from(self.max_requests).unwrap_or(i64::MAX)
    }
}

/// What this replica knows of one counter.
struct LocalCounter {
    /// The rest of its window.
    lifetime: Duration,
    /// The calls that this replica has let through, whether or not the database counted them.
    admitted: AtomicU64,
    /// When a query last found it full, or began to check that it still is.
    full_at: Mutex<Option<Instant>>,
}

impl LocalCounter {
    fn is_full(&self) -> bool {
        self.full_at.lock().is_some()
    }

    fn mark_full(&self) {
        *self.full_at.lock() = Some(Instant::now());
    }

    /// Counts a call, and tells whether it is within `limit` as far as this replica's own calls go.
    fn admit(&self, limit: &RateLimit) -> bool {
        self.admitted.fetch_add(1, Ordering::Relaxed) < limit.max_requests
    }

    /// Whether it is full, and this call is the one to ask the database if it still is.
    fn claim_recheck(&self) -> bool {
        let mut full_at = self.full_at.lock();
        let is_due = full_at.is_some_and(|time| time.elapsed() >= RECHECK_FULL_COUNTER);
        if is_due {
            *full_at = Some(Instant::now());
        }
        is_due
    }

    /// Takes in the answer of a query. Only a recheck can show that a full counter was reset.
    fn record(&self, has_room: bool, is_recheck: bool) {
        if !has_room {
            self.mark_full();
        } else if is_recheck {
            self.admitted.store(0, Ordering::Relaxed);
            *self.full_at.lock() = None;
        }
    }
}

/// Forgets a [`LocalCounter`] when its window ends.
struct AtEndOfWindow;

impl Expiry<Digest, Arc<LocalCounter>> for AtEndOfWindow {
    fn expire_after_create(&self, _: &Digest, counter: &Arc<LocalCounter>, _: Instant) -> Option<Duration> {
        Some(counter.lifetime)
    }
}

/// Counts calls in the database.
pub struct Counters {
    database: Arc<Database>,
    updates: Arc<Semaphore>,
    /// By the digest of the counter's id and its limit.
    local: Cache<Digest, Arc<LocalCounter>, ByDigest>,
    index_requested: Once,
    /// The calls whose counter did not answer, by outcome.
    pub failures: LabelledCounters,
    /// Bounds the log lines about failures.
    pub warnings: rate::RateLimit,
}

impl Counters {
    /// Makes no query yet.
    pub fn new(database: &Arc<Database>) -> Self {
        let local = Cache::builder().max_capacity(MAX_LOCAL_COUNTERS).expire_after(AtEndOfWindow);
        Self {
            database: database.clone(),
            updates: Arc::new(Semaphore::new(MAX_CONCURRENT_UPDATES)),
            local: local.build_with_hasher(ByDigest::default()),
            index_requested: Once::new(),
            failures: labelled_counters("outcome", &["allowed", "refused"]),
            warnings: rate::RateLimit::new(1),
        }
    }

    /// Whether `limit` has room for one more call, which is counted if `writes` are allowed.
    pub async fn admit(
        &self,
        limit: &RateLimit,
        now: Timestamp,
        writes: Writes,
        timeout: Duration,
    ) -> Result<bool, DatabaseError> {
        let local = self.local_counter(limit, now);
        let is_recheck = local.claim_recheck();
        if local.is_full() && !is_recheck {
            return Ok(false);
        }
        let ask = async {
            let permit = self.updates.clone().acquire_owned().await;
            // The calls ahead in the queue may have filled it.
            if local.is_full() && !is_recheck {
                return Ok(false);
            }
            if writes == Writes::Allowed {
                self.index_requested.call_once(|| self.request_expiry_index());
            }
            let limit = limit.clone();
            let local = local.clone();
            let operation = move |counters: Collection<RawDocumentBuf>| async move {
                let _permit = permit;
                let has_room = match writes {
                    Writes::Allowed => increment(&counters, &limit, now).await?,
                    Writes::Forbidden => has_room(&counters, &limit, now).await?,
                };
                local.record(has_room, is_recheck);
                Ok(has_room)
            };
            self.database.run(COUNTERS, timeout, operation).await
        };
        match tokio::time::timeout(timeout, ask).await.unwrap_or(Err(DatabaseError::TimedOut(timeout))) {
            Ok(true) if writes == Writes::Forbidden || local.admit(limit) => Ok(true),
            // Calls that passed uncounted have taken the room, unless a recheck finds the counter reset.
            Ok(true) => {
                local.mark_full();
                Ok(false)
            }
            Err(error) if !local.is_full() => Err(error),
            Ok(false) | Err(_) => Ok(false),
        }
    }

    /// Whether a call may pass that [`Self::admit`] failed to count. It may not once this replica alone has let
    /// the whole limit through.
    pub fn admit_uncounted(&self, limit: &RateLimit, now: Timestamp) -> bool {
        self.local_counter(limit, now).admit(limit)
    }

    fn local_counter(&self, limit: &RateLimit, now: Timestamp) -> Arc<LocalCounter> {
        let key = Digest::of(format!("{}:{}", limit.counter_id(now), limit.max_requests).as_bytes());
        self.local.get_with(key, || {
            Arc::new(LocalCounter {
                lifetime: Duration::from_secs(limit.reset_at(now) - now),
                admitted: AtomicU64::new(0),
                full_at: Mutex::new(None),
            })
        })
    }

    /// The auth server makes this index when it first counts a call, and behind gatepost it may count none.
    fn request_expiry_index(&self) {
        let options = IndexOptions::builder().name("ttl_expire_at".to_owned()).expire_after(Duration::ZERO);
        let index = IndexModel::builder().keys(doc! {"expire_at": 1}).options(options.build()).build();
        let database = self.database.clone();
        self.database.runtime.spawn(async move {
            let create =
                |counters: Collection<RawDocumentBuf>| async move { counters.create_index(index).await };
            if let Err(error) = database.run(COUNTERS, OPERATION_TIMEOUT, create).await {
                tracing::warn!(
                    "old rate counters may pile up, as their TTL index could not be made: {error}"
                );
            }
        });
    }
}

/// Reads the counter, and leaves it as it is.
async fn has_room(
    counters: &Collection<RawDocumentBuf>,
    limit: &RateLimit,
    now: Timestamp,
) -> Result<bool, Error> {
    let is_full = doc! {"_id": limit.counter_id(now), "count": {"$gte": limit.max_count()}};
    Ok(counters.find_one(is_full).await?.is_none())
}

/// Adds one to the counter unless it has reached the limit, in one atomic step.
async fn increment(
    counters: &Collection<RawDocumentBuf>,
    limit: &RateLimit,
    now: Timestamp,
) -> Result<bool, Error> {
    let start = limit.reset_at(now) - limit.window_seconds;
    let times = doc! {"window_start": date(start), "expire_at": date(start + 2 * limit.window_seconds)};
    let has_room = doc! {"_id": limit.counter_id(now), "count": {"$lt": limit.max_count()}};
    let update = doc! {"$inc": {"count": 1}, "$setOnInsert": times};
    match counters.update_one(has_room.clone(), update.clone()).upsert(true).await {
        Ok(_) => Ok(true),
        // The counter exists and did not match. Either it is full, or another call has only just created it.
        Err(error) if is_duplicate_key(&error) => {
            Ok(counters.update_one(has_room, update).await?.matched_count > 0)
        }
        Err(error) => Err(error),
    }
}

fn is_duplicate_key(error: &Error) -> bool {
    matches!(&*error.kind, ErrorKind::Write(WriteFailure::WriteError(error)) if error.code == DUPLICATE_KEY)
}

fn date(time: Timestamp) -> DateTime {
    DateTime::from_millis(i64::try_from(time.saturating_mul(1000)).unwrap_or(i64::MAX))
}
