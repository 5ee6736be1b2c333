//! `audit_events`: rows wait in a bounded queue, and are inserted in batches. No check waits for one.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use mongodb::Collection;
use mongodb::bson::RawDocumentBuf;
use mongodb::error::ErrorKind;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::connection::{CollectionName, Database, DatabaseError};
use crate::registry::metrics::{LabelledCounters, labelled_counters};
use crate::util::rate::RateLimit;

/// The collection that the registry's audit pages read.
pub const AUDIT_ROWS: CollectionName = CollectionName::Namespaced("audit_events");
/// MongoDB's error code for a document whose unique key is taken.
pub const DUPLICATE_KEY: i32 = 11000;
/// About 15,000 ordinary rows.
const MAX_QUEUE_BYTES: usize = 16 << 20;
const MAX_ROWS_PER_BATCH: usize = 1000;
/// Rows gather for this long, so that a busy service makes one insert for many.
const BATCH_DELAY: Duration = Duration::from_millis(100);
const INSERT_TIMEOUT: Duration = Duration::from_secs(10);
const RETRY_AFTER: Duration = Duration::from_millis(500);
/// How long the last rows may hold up the exit.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(3);

/// Writes the rows that the registry's audit pages read.
pub struct AuditWriter {
    queue: Mutex<Queue>,
    has_rows: Notify,
    /// Bounds the log lines about dropped rows.
    warnings: RateLimit,
    /// The rows that were written, and those that were dropped.
    pub rows: LabelledCounters,
}

/// A row stays here until it is written, so that an outage loses only what does not fit.
#[derive(Default)]
struct Queue {
    rows: VecDeque<RawDocumentBuf>,
    bytes: usize,
}

impl AuditWriter {
    /// Starts the task that empties the queue.
    pub fn start(database: &Arc<Database>) -> Arc<Self> {
        let writer = Arc::new(Self {
            queue: Mutex::default(),
            has_rows: Notify::new(),
            warnings: RateLimit::new(1),
            rows: labelled_counters("result", &["written", "dropped"]),
        });
        database.runtime.spawn(writer.clone().write_queued(database.clone()));
        writer
    }

    /// Adds `row` to the queue, or drops and counts it if the queue is full.
    pub fn queue(&self, row: RawDocumentBuf) {
        let mut queue = self.queue.lock();
        if queue.bytes + row.as_bytes().len() > MAX_QUEUE_BYTES {
            drop(queue);
            return self.count_dropped(1, "the database does not take them as fast as they come");
        }
        if queue.rows.is_empty() {
            self.has_rows.notify_one();
        }
        queue.bytes += row.as_bytes().len();
        queue.rows.push_back(row);
    }

    /// Waits a short while for the queue to empty, and logs what is left.
    pub async fn flush(&self) {
        let emptied = async {
            while self.waiting() > 0 {
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
        };
        if tokio::time::timeout(FLUSH_TIMEOUT, emptied).await.is_err() {
            tracing::error!(
                "{} audit rows were dropped, as they could not be written before the exit",
                self.waiting()
            );
        }
    }

    fn waiting(&self) -> usize {
        self.queue.lock().rows.len()
    }

    fn count_dropped(&self, count: usize, why: &str) {
        let total = self.rows.get_or_create(&[("result", "dropped")]).inc_by(count as u64) + count as u64;
        if self.warnings.try_acquire() {
            tracing::error!("audit rows are being dropped, {total} so far: {why}");
        }
    }

    async fn write_queued(self: Arc<Self>, database: Arc<Database>) {
        let mut is_failing = false;
        loop {
            while self.waiting() == 0 {
                self.has_rows.notified().await;
            }
            if self.waiting() < MAX_ROWS_PER_BATCH {
                tokio::time::sleep(BATCH_DELAY).await;
            }
            let batch: Vec<_> = self.queue.lock().rows.iter().take(MAX_ROWS_PER_BATCH).cloned().collect();
            let count = batch.len();
            match insert(&database, batch).await {
                Ok(refusals) => {
                    is_failing = false;
                    self.remove_first(count);
                    self.rows
                        .get_or_create(&[("result", "written")])
                        .inc_by(count.saturating_sub(refusals.len()) as u64);
                    if let Some(code) = refusals.first() {
                        self.count_dropped(
                            refusals.len(),
                            &format!("the database refuses them with error {code}"),
                        );
                    }
                }
                Err(error) => {
                    if !std::mem::replace(&mut is_failing, true) {
                        tracing::error!("audit rows cannot be written, and wait in memory: {error}");
                    }
                    tokio::time::sleep(RETRY_AFTER).await;
                }
            }
        }
    }

    fn remove_first(&self, count: usize) {
        let mut queue = self.queue.lock();
        let bytes: usize = queue.rows.drain(..count).map(|row| row.as_bytes().len()).sum();
        queue.bytes -= bytes;
    }
}

/// Gives the error code of each row that the database refused. A duplicate was written by an earlier attempt.
async fn insert(database: &Arc<Database>, batch: Vec<RawDocumentBuf>) -> Result<Vec<i32>, DatabaseError> {
    let operation = |rows: Collection<RawDocumentBuf>| async move {
        let Err(error) = rows.insert_many(batch).ordered(false).await else { return Ok(Vec::new()) };
        match &*error.kind {
            ErrorKind::InsertMany(failure) if failure.write_concern_error.is_none() => {
                let codes = failure.write_errors.iter().flatten().map(|error| error.code);
                Ok(codes.filter(|code| *code != DUPLICATE_KEY).collect())
            }
            _ => Err(error),
        }
    };
    database.run(AUDIT_ROWS, INSERT_TIMEOUT, operation).await
}
