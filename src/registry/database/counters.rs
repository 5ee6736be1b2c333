//! `rate_limit_counters`: one document for each limit and window, shared by all replicas and the auth server.

use std::sync::{Arc, Once};
use std::time::Duration;

use moka::sync::Cache;
use mongodb::bson::{DateTime, Document, RawDocumentBuf, doc};
use mongodb::error::{Error, ErrorKind, WriteFailure};
use mongodb::options::IndexOptions;
use mongodb::{Collection, IndexModel};
use tokio::sync::Semaphore;

use super::Writes;
use super::audit_writer::DUPLICATE_KEY;
use super::connection::{ABANDON, CollectionName, Database, DatabaseError};
use crate::registry::metrics::{LabelledCounters, labelled_counters};
use crate::util::clock::Timestamp;
use crate::util::rate;

pub const COUNTERS: CollectionName = CollectionName::Namespaced("rate_limit_counters");
/// Leaves connections for the view, however many calls are being counted.
const MAX_UPDATES_AT_ONCE: usize = 16;
const MAX_FULL_COUNTERS: u64 = 100_000;
const FORGET_FULL_COUNTER: Duration = Duration::from_secs(60);

/// One limit that applies to a call.
#[derive(Debug, PartialEq)]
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
}

/// Counts calls in the database.
pub struct Counters {
    database: Arc<Database>,
    updates: Arc<Semaphore>,
    /// The counters that were found full, by id and limit. Each is asked about only once a second, in case an
    /// admin has reset it. Otherwise a throttled caller could flood the database until it fails open.
    full: Cache<(String, u64), Arc<rate::RateLimit>>,
    index_requested: Once,
    pub failures: LabelledCounters,
    /// Bounds the log lines about failures.
    pub warnings: rate::RateLimit,
}

impl Counters {
    pub fn new(database: &Arc<Database>) -> Self {
        Self {
            database: database.clone(),
            updates: Arc::new(Semaphore::new(MAX_UPDATES_AT_ONCE)),
            full: Cache::builder().max_capacity(MAX_FULL_COUNTERS).time_to_idle(FORGET_FULL_COUNTER).build(),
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
        patience: Duration,
    ) -> Result<bool, DatabaseError> {
        let key = (limit.counter_id(now), limit.max_requests);
        let was_full = self.full.get(&key);
        if was_full.as_ref().is_some_and(|next_query| !next_query.try_acquire()) {
            return Ok(false);
        }
        let asked = tokio::time::timeout(patience, self.ask(limit, now, writes, patience)).await;
        match (asked.unwrap_or(Err(DatabaseError::TimedOut(patience))), was_full) {
            (Ok(true), Some(_)) => {
                self.full.invalidate(&key);
                Ok(true)
            }
            (Ok(false), None) => {
                self.full.insert(key, Arc::new(rate::RateLimit::new(1)));
                Ok(false)
            }
            (Err(_), Some(_)) => Ok(false),
            (answer, _) => answer,
        }
    }

    async fn ask(
        &self,
        limit: &RateLimit,
        now: Timestamp,
        writes: Writes,
        patience: Duration,
    ) -> Result<bool, DatabaseError> {
        let permit = self.updates.clone().acquire_owned().await;
        let id = limit.counter_id(now);
        let max = i64::try_from(limit.max_requests).unwrap_or(i64::MAX);
        let start = limit.reset_at(now) - limit.window_seconds;
        let times = doc! {"window_start": date(start), "expire_at": date(start + 2 * limit.window_seconds)};
        if writes == Writes::Allowed {
            self.index_requested.call_once(|| self.request_expiry_index());
        }
        let operation = move |counters: Collection<RawDocumentBuf>| async move {
            let _permit = permit;
            match writes {
                Writes::Allowed => increment(&counters, &id, max, times).await,
                Writes::Forbidden => {
                    Ok(counters.find_one(doc! {"_id": id, "count": {"$gte": max}}).await?.is_none())
                }
            }
        };
        self.database.run(COUNTERS, patience, operation).await
    }

    /// The auth server makes this index when it first counts a call, which it may now never do.
    fn request_expiry_index(&self) {
        let options = IndexOptions::builder().name("ttl_expire_at".to_owned()).expire_after(Duration::ZERO);
        let index = IndexModel::builder().keys(doc! {"expire_at": 1}).options(options.build()).build();
        let database = self.database.clone();
        self.database.runtime.spawn(async move {
            let create =
                |counters: Collection<RawDocumentBuf>| async move { counters.create_index(index).await };
            if let Err(error) = database.run(COUNTERS, ABANDON, create).await {
                tracing::warn!(
                    "old rate counters may pile up, as their TTL index could not be made: {error}"
                );
            }
        });
    }
}

/// Adds one to the counter unless it has reached `max`, in one atomic step.
async fn increment(
    counters: &Collection<RawDocumentBuf>,
    id: &str,
    max: i64,
    times: Document,
) -> Result<bool, Error> {
    let has_room = doc! {"_id": id, "count": {"$lt": max}};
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
