//! Keeps the copy of one collection current.
//!
//! The registry tells nobody of a change, and not every writer sets a time, so the collection itself is followed.
//! Each round opens a change stream and *then* reads the whole collection, so that no change falls between the
//! two. An event only says which document to read again, which leaves one way for data to get into the copy.
//! Where there is no stream, the whole collection is read again and again.
//!
//! A round ends at the first error, and after a minute in any case. Nothing is resumed: the next round reads
//! everything, which also mends whatever a stream may have missed.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use mongodb::Collection;
use mongodb::bson::{Bson, Document, RawDocumentBuf, doc};
use mongodb::change_stream::ChangeStream;
use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc};

use super::connection::{ABANDON, CollectionName, Database, DatabaseError};
use super::fields::DocumentId;

const ROUND: Duration = Duration::from_secs(60);
/// With the time to read, this keeps a change under a second old.
const POLL_EVERY: Duration = Duration::from_millis(400);
/// The least pause between two reads, however long a read takes.
const MIN_POLL_PAUSE: Duration = Duration::from_millis(50);
/// How long the server holds a request for events when there are none.
const HEARTBEAT: Duration = Duration::from_millis(500);
/// How long a stream may be silent before its server counts as gone.
const MAX_SILENCE: Duration = Duration::from_secs(3);
const READ_PATIENCE: Duration = Duration::from_secs(10);
const RETRY_AFTER: Duration = Duration::from_millis(250);
const EVENTS_AT_ONCE: usize = 1024;
/// Other tasks on the database's thread, the rate counters above all, get a turn between batches.
const DOCUMENTS_AT_ONCE: u32 = 2000;

/// Which documents a query asked for. One of those that is not among the results no longer exists.
#[derive(Clone, Copy)]
pub enum Extent<'a> {
    All,
    Only(&'a [DocumentId]),
}

/// A copy in memory of a collection, or of some of its documents.
pub trait Mirror: Send + Sync + 'static {
    fn source(&self) -> Source;

    /// Takes in the results of a query. `true` if a caller's groups or scopes may have changed.
    fn apply(&self, documents: Vec<RawDocumentBuf>, extent: Extent) -> bool;

    /// Whether a change to this document matters to the copy.
    fn wants(&self, _id: &DocumentId) -> bool {
        true
    }

    /// Whether any document does.
    fn wants_any(&self) -> bool {
        true
    }

    /// The documents that got into the copy by another way since the last call, and so must be read again.
    fn take_unconfirmed(&self) -> Vec<DocumentId> {
        Vec::new()
    }
}

/// A collection, and the fields of it that gatepost reads.
#[derive(Clone, Copy)]
pub struct Source {
    pub collection: CollectionName,
    pub fields: &'static [&'static str],
}

impl Source {
    /// The documents that match `filter`, up to `limit` of them.
    pub async fn find(
        self,
        database: &Arc<Database>,
        filter: Document,
        limit: Option<i64>,
        patience: Duration,
    ) -> Result<Vec<RawDocumentBuf>, DatabaseError> {
        let projection: Document =
            self.fields.iter().map(|field| (field.to_string(), Bson::Int32(1))).collect();
        let find = move |collection: Collection<RawDocumentBuf>| async move {
            let query = collection.find(filter).projection(projection).batch_size(DOCUMENTS_AT_ONCE);
            let mut cursor = if let Some(limit) = limit { query.limit(limit).await? } else { query.await? };
            let mut documents = Vec::new();
            while cursor.advance().await? {
                documents.push(cursor.current().to_owned());
            }
            Ok(documents)
        };
        database.run(self.collection, patience, find).await
    }
}

/// How well one collection is being followed.
pub struct Progress {
    started: Instant,
    /// When the copy was last known to be current, in milliseconds after `started`.
    confirmed_at: AtomicU64,
    has_copy: AtomicBool,
    is_polled: AtomicBool,
    fault: Mutex<Option<String>>,
}

impl Progress {
    /// The time since the copy was last known to be current, or since the start if there is none yet.
    pub fn age(&self, now: Instant) -> Duration {
        let confirmed_at = Duration::from_millis(self.confirmed_at.load(Ordering::Acquire));
        now.saturating_duration_since(self.started + confirmed_at)
    }

    pub fn has_copy(&self) -> bool {
        self.has_copy.load(Ordering::Acquire)
    }

    pub fn is_polled(&self) -> bool {
        self.is_polled.load(Ordering::Relaxed)
    }

    /// Why the last round failed, until another succeeds.
    pub fn fault(&self) -> Option<String> {
        self.fault.lock().clone()
    }
}

/// Starts to follow the collection of `mirror`. `callers_changed` is told of the first copy, and of each change
/// that affects callers.
pub fn follow(
    database: &Arc<Database>,
    mirror: Arc<dyn Mirror>,
    callers_changed: &Arc<Notify>,
) -> Arc<Progress> {
    let progress = Arc::new(Progress {
        started: Instant::now(),
        confirmed_at: AtomicU64::new(0),
        has_copy: AtomicBool::new(false),
        is_polled: AtomicBool::new(false),
        fault: Mutex::new(None),
    });
    let follower = Follower {
        name: database.name_of(mirror.source().collection),
        database: database.clone(),
        mirror,
        progress: progress.clone(),
        callers_changed: callers_changed.clone(),
    };
    database.runtime.spawn(follower.run());
    progress
}

/// What one answer of a change stream means for the copy.
enum Event {
    /// The server is there, and nothing has changed.
    Heartbeat,
    Changed(DocumentId),
    /// The collection was dropped or renamed.
    Ended,
    Failed(DatabaseError),
}

struct Follower {
    name: String,
    database: Arc<Database>,
    mirror: Arc<dyn Mirror>,
    progress: Arc<Progress>,
    callers_changed: Arc<Notify>,
}

impl Follower {
    async fn run(self) {
        loop {
            let Err(error) = self.round().await else { continue };
            let fault = format!("cannot read {}: {error}", self.name);
            if self.progress.fault.lock().replace(fault.clone()).is_none() {
                tracing::error!("the registry's database: {fault}");
            }
            tokio::time::sleep(RETRY_AFTER).await;
        }
    }

    async fn round(&self) -> Result<(), DatabaseError> {
        let end = Instant::now() + ROUND;
        let Some(mut events) = self.open_stream().await? else { return self.poll_until(end).await };
        self.read_all().await?;
        while Instant::now() < end {
            let mut batch = Vec::new();
            let received =
                tokio::time::timeout(MAX_SILENCE, events.recv_many(&mut batch, EVENTS_AT_ONCE)).await;
            if received.unwrap_or(0) == 0 {
                return Err(DatabaseError::TimedOut(MAX_SILENCE));
            }
            let heard_at = Instant::now();
            let mut ids = self.mirror.take_unconfirmed();
            for event in batch {
                match event {
                    Event::Changed(id) if self.mirror.wants(&id) => ids.push(id),
                    Event::Changed(_) | Event::Heartbeat => {}
                    Event::Ended => return Ok(()),
                    Event::Failed(error) => return Err(error),
                }
            }
            self.read_again(&ids).await?;
            self.confirm(heard_at);
        }
        Ok(())
    }

    async fn poll_until(&self, end: Instant) -> Result<(), DatabaseError> {
        while Instant::now() < end {
            let started = Instant::now();
            self.read_all().await?;
            tokio::time::sleep(POLL_EVERY.saturating_sub(started.elapsed()).max(MIN_POLL_PAUSE)).await;
        }
        Ok(())
    }

    /// `None` where the collection has to be polled.
    async fn open_stream(&self) -> Result<Option<mpsc::Receiver<Event>>, DatabaseError> {
        // DocumentDB has change streams only for the collections that an admin enables them for.
        if self.database.settings.is_documentdb {
            self.note_polling("DocumentDB is not asked for change streams");
            return Ok(None);
        }
        let watch = |collection: Collection<RawDocumentBuf>| async move {
            let only_ids = doc! {"$project": {"documentKey": 1}};
            Ok(collection.watch().pipeline([only_ids]).max_await_time(HEARTBEAT).await?.with_type())
        };
        match self.database.run(self.mirror.source().collection, READ_PATIENCE, watch).await {
            Ok(stream) => {
                self.progress.is_polled.store(false, Ordering::Relaxed);
                let (sender, receiver) = mpsc::channel(EVENTS_AT_ONCE);
                tokio::spawn(forward_events(stream, sender));
                Ok(Some(receiver))
            }
            Err(error) if error.is_refusal() => {
                self.note_polling(&error.to_string());
                Ok(None)
            }
            Err(error) => Err(error),
        }
    }

    fn note_polling(&self, why: &str) {
        if !self.progress.is_polled.swap(true, Ordering::Relaxed) {
            tracing::info!(
                "the registry's database: {} is polled, as it has no change stream: {why}",
                self.name
            );
        }
    }

    async fn read_all(&self) -> Result<(), DatabaseError> {
        let asked_at = Instant::now();
        self.mirror.take_unconfirmed();
        // A copy that wants nothing still has to know that the collection can be read.
        let limit = if self.mirror.wants_any() { None } else { Some(1) };
        let documents = self.mirror.source().find(&self.database, doc! {}, limit, READ_PATIENCE).await?;
        if limit.is_none() {
            self.apply(documents, Extent::All);
        }
        self.confirm(asked_at);
        Ok(())
    }

    async fn read_again(&self, ids: &[DocumentId]) -> Result<(), DatabaseError> {
        for ids in ids.chunks(DOCUMENTS_AT_ONCE as usize) {
            let filter = doc! {"_id": {"$in": ids.iter().map(DocumentId::value).collect::<Vec<_>>()}};
            let documents = self.mirror.source().find(&self.database, filter, None, READ_PATIENCE).await?;
            self.apply(documents, Extent::Only(ids));
        }
        Ok(())
    }

    fn apply(&self, documents: Vec<RawDocumentBuf>, extent: Extent) {
        if self.mirror.apply(documents, extent) {
            self.callers_changed.notify_one();
        }
    }

    /// Notes that the copy has every change that was made before `time`.
    fn confirm(&self, time: Instant) {
        let progress = &self.progress;
        let milliseconds = time.saturating_duration_since(progress.started).as_millis() as u64;
        progress.confirmed_at.store(milliseconds, Ordering::Release);
        if progress.fault.lock().take().is_some() {
            tracing::info!("the registry's database: {} can be read again", self.name);
        }
        if !progress.has_copy.swap(true, Ordering::AcqRel) {
            self.callers_changed.notify_one();
        }
    }
}

/// Runs until the stream ends, or its round does.
async fn forward_events(mut stream: ChangeStream<RawDocumentBuf>, events: mpsc::Sender<Event>) {
    loop {
        let event = match tokio::time::timeout(ABANDON, stream.next_if_any()).await {
            Ok(Ok(Some(event))) => match event.get_document("documentKey") {
                Ok(key) => Event::Changed(DocumentId::of(key)),
                Err(_) => Event::Ended,
            },
            Ok(Ok(None)) if stream.is_alive() => Event::Heartbeat,
            Ok(Ok(None)) => Event::Ended,
            Ok(Err(error)) => Event::Failed(error.into()),
            Err(_) => return,
        };
        let is_last = matches!(event, Event::Ended | Event::Failed(_));
        if events.send(event).await.is_err() || is_last {
            return;
        }
    }
}
