//! Keeps the copy of one collection current.
//!
//! The registry tells nobody of a change, and not every writer sets a time, so the collection itself is followed.
//! Each round opens a change stream and *then* reads the whole collection, so that no change falls between the
//! two. An event only says which document to read again, which leaves one way for data to get into the copy.
//! Where there is no stream, or while streams [lag behind the primary](super::replication), the whole collection
//! is read again and again. The copy counts as current only up to a read, or as far as a stream has provably come.
//!
//! A round ends at the first error or election, and after a minute in any case. Nothing is resumed: the next round
//! reads everything, which also mends whatever a stream may have missed.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use mongodb::Collection;
use mongodb::bson::{Bson, Document, RawDocumentBuf, doc};
use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc, watch};

use super::change_stream::{self, Event, MAX_EVENTS_PER_BATCH};
use super::connection::{CollectionName, Database, DatabaseError};
use super::fields::DocumentId;
use super::replication::{Position, Replication};

const ROUND: Duration = Duration::from_secs(60);
/// With the time to read, this keeps a change under a second old.
const POLL_EVERY: Duration = Duration::from_millis(400);
/// The least pause between two reads, however long a read takes.
const MIN_POLL_PAUSE: Duration = Duration::from_millis(50);
/// How long a stream may be silent before its server counts as gone.
const MAX_SILENCE: Duration = Duration::from_secs(3);
/// How long a stream may answer with no evidence that it has caught up, before the collection is read instead.
const MAX_UNCONFIRMED: Duration = Duration::from_secs(3);
const READ_TIMEOUT: Duration = Duration::from_secs(10);
const RETRY_AFTER: Duration = Duration::from_millis(250);
/// Other tasks on the database's thread, the rate counters above all, get a turn between batches.
const MAX_DOCUMENTS_PER_BATCH: u32 = 2000;

/// Which documents a query asked for. One of those that is not among the results no longer exists.
#[derive(Clone, Copy)]
pub enum Extent<'a> {
    All,
    Only(&'a [DocumentId]),
}

/// A copy in memory of a collection, or of some of its documents.
pub trait Mirror: Send + Sync + 'static {
    /// What it is a copy of.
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
        timeout: Duration,
    ) -> Result<Vec<RawDocumentBuf>, DatabaseError> {
        let projection: Document =
            self.fields.iter().map(|field| (field.to_string(), Bson::Int32(1))).collect();
        let find = move |collection: Collection<RawDocumentBuf>| async move {
            let query = collection.find(filter).projection(projection).batch_size(MAX_DOCUMENTS_PER_BATCH);
            let mut cursor = if let Some(limit) = limit { query.limit(limit).await? } else { query.await? };
            let mut documents = Vec::new();
            while cursor.advance().await? {
                documents.push(cursor.current().to_owned());
            }
            Ok(documents)
        };
        database.run(self.collection, timeout, find).await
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

    /// Whether the collection has been read once.
    pub fn has_copy(&self) -> bool {
        self.has_copy.load(Ordering::Acquire)
    }

    /// Whether the collection has no change stream.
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
    replication: &watch::Receiver<Replication>,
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
        replication: replication.clone(),
        progress: progress.clone(),
        callers_changed: callers_changed.clone(),
    };
    database.runtime.spawn(follower.run());
    progress
}

/// An open change stream.
struct Stream {
    events: mpsc::Receiver<Event>,
    /// Where the primary stood just before.
    opened_at: Position,
}

struct Follower {
    name: String,
    database: Arc<Database>,
    mirror: Arc<dyn Mirror>,
    replication: watch::Receiver<Replication>,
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
        if self.replication.borrow().is_lagging {
            return self.poll().await;
        }
        let end = Instant::now() + ROUND;
        if let Some(stream) = self.open_stream().await? {
            self.read_all().await?;
            return self.follow_stream(stream, end).await;
        }
        while Instant::now() < end {
            self.poll().await?;
        }
        Ok(())
    }

    async fn follow_stream(&self, mut stream: Stream, end: Instant) -> Result<(), DatabaseError> {
        let mut replication = self.replication.clone();
        while Instant::now() < end {
            let mut batch = Vec::new();
            let receive =
                tokio::time::timeout(MAX_SILENCE, stream.events.recv_many(&mut batch, MAX_EVENTS_PER_BATCH));
            let received = tokio::select! {
                biased;
                _ = replication.wait_for(|state| outdates_stream(state, stream.opened_at)) => return Ok(()),
                received = receive => received.unwrap_or(0),
            };
            if received == 0 {
                return Err(DatabaseError::TimedOut(MAX_SILENCE));
            }
            let mut ids = self.mirror.take_unconfirmed();
            let mut confirmed = None;
            for event in batch {
                match event {
                    Event::Progress { changed, complete_until } => {
                        ids.extend(changed.filter(|id| self.mirror.wants(id)));
                        confirmed = confirmed.max(complete_until);
                    }
                    Event::Ended => return Ok(()),
                    Event::Failed(error) => return Err(error),
                }
            }
            self.read_again(&ids).await?;
            if let Some(time) = confirmed {
                self.confirm(time);
            }
            if self.progress.age(Instant::now()) > MAX_UNCONFIRMED {
                self.read_all().await?;
            }
        }
        Ok(())
    }

    /// Reads the collection, and waits until it is time to do so again.
    async fn poll(&self) -> Result<(), DatabaseError> {
        let started = Instant::now();
        self.read_all().await?;
        tokio::time::sleep(POLL_EVERY.saturating_sub(started.elapsed()).max(MIN_POLL_PAUSE)).await;
        Ok(())
    }

    /// `None` where the collection has to be polled.
    async fn open_stream(&self) -> Result<Option<Stream>, DatabaseError> {
        // DocumentDB has change streams only for the collections that an admin enables them for.
        if self.database.settings.is_documentdb {
            self.note_polling("DocumentDB is not asked for change streams");
            return Ok(None);
        }
        match self.open_stream_on_primary().await {
            Ok(Some(stream)) => {
                self.progress.is_polled.store(false, Ordering::Relaxed);
                return Ok(Some(stream));
            }
            Ok(None) => self.note_polling("the server is no member of a replica set"),
            Err(error) if error.is_refusal() => self.note_polling(&error.to_string()),
            Err(error) => return Err(error),
        }
        Ok(None)
    }

    async fn open_stream_on_primary(&self) -> Result<Option<Stream>, DatabaseError> {
        let Some(opened_at) = Position::ask(&self.database).await? else { return Ok(None) };
        let collection = self.mirror.source().collection;
        let events =
            change_stream::open(&self.database, collection, self.replication.clone(), READ_TIMEOUT).await?;
        Ok(Some(Stream { events, opened_at }))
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
        let documents = self.mirror.source().find(&self.database, doc! {}, limit, READ_TIMEOUT).await?;
        if limit.is_none() {
            self.apply(documents, Extent::All);
        }
        self.confirm(asked_at);
        Ok(())
    }

    async fn read_again(&self, ids: &[DocumentId]) -> Result<(), DatabaseError> {
        for ids in ids.chunks(MAX_DOCUMENTS_PER_BATCH as usize) {
            let filter = doc! {"_id": {"$in": ids.iter().map(DocumentId::value).collect::<Vec<_>>()}};
            let documents = self.mirror.source().find(&self.database, filter, None, READ_TIMEOUT).await?;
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
        progress.confirmed_at.fetch_max(milliseconds, Ordering::Release);
        if progress.fault.lock().take().is_some() {
            tracing::info!("the registry's database: {} can be read again", self.name);
        }
        if !progress.has_copy.swap(true, Ordering::AcqRel) {
            self.callers_changed.notify_one();
        }
    }
}

/// Whether a stream may be missing the primary's writes. After an election it stays on the former primary.
fn outdates_stream(state: &Replication, opened_at: Position) -> bool {
    let is_of_another_primary =
        |position: Position| position.asked_at > opened_at.asked_at && position.term != opened_at.term;
    state.is_lagging || state.committed.is_some_and(is_of_another_primary)
}
