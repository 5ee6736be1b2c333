//! A collection's change stream: which documents have changed, and up to when it has reported all changes.

use std::sync::Arc;
use std::time::{Duration, Instant};

use mongodb::Collection;
use mongodb::bson::{RawDocument, RawDocumentBuf, doc};
use mongodb::change_stream::ChangeStream;
use tokio::sync::{mpsc, watch};

use super::connection::{CollectionName, Database, DatabaseError, OPERATION_TIMEOUT};
use super::fields::DocumentId;
use super::replication::{Position, Replication};

/// How many events wait for their follower, at most.
pub const MAX_EVENTS_PER_BATCH: usize = 1024;
/// How long the server holds a request for events when there are none.
const HEARTBEAT: Duration = Duration::from_millis(500);

/// What one answer of a change stream means for the copy.
pub enum Event {
    Progress {
        /// `None` in an empty answer.
        changed: Option<DocumentId>,
        /// With this answer, each change from before that moment has been reported. `None` without such evidence.
        complete_until: Option<Instant>,
    },
    /// The collection was dropped or renamed.
    Ended,
    Failed(DatabaseError),
}

/// Opens the stream of `collection`. It runs until it ends, or the receiver is dropped.
pub async fn open(
    database: &Arc<Database>,
    collection: CollectionName,
    replication: watch::Receiver<Replication>,
    timeout: Duration,
) -> Result<mpsc::Receiver<Event>, DatabaseError> {
    let watch = |collection: Collection<RawDocumentBuf>| async move {
        let only_ids = doc! {"$project": {"documentKey": 1, "clusterTime": 1}};
        Ok(collection.watch().pipeline([only_ids]).max_await_time(HEARTBEAT).await?.with_type())
    };
    let stream = database.run(collection, timeout, watch).await?;
    let (sender, receiver) = mpsc::channel(MAX_EVENTS_PER_BATCH);
    tokio::spawn(forward_events(stream, replication, sender));
    Ok(receiver)
}

async fn forward_events(
    mut stream: ChangeStream<RawDocumentBuf>,
    replication: watch::Receiver<Replication>,
    events: mpsc::Sender<Event>,
) {
    loop {
        // Read before the request: an empty answer speaks only for what was committed by then.
        let committed = replication.borrow().committed;
        let event = match tokio::time::timeout(OPERATION_TIMEOUT, stream.next_if_any()).await {
            Ok(Ok(Some(change))) => read_change(&change, committed),
            Ok(Ok(None)) if stream.is_alive() => {
                Event::Progress { changed: None, complete_until: committed.map(|position| position.asked_at) }
            }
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

/// Changes come in the oplog's order, so one that is past a position shows that all up to it have come.
fn read_change(change: &RawDocument, committed: Option<Position>) -> Event {
    let Ok(key) = change.get_document("documentKey") else { return Event::Ended };
    let is_passed = |position: &Position| {
        change.get_timestamp("clusterTime").is_ok_and(|time| time > position.last_write)
    };
    Event::Progress {
        changed: Some(DocumentId::of(key)),
        complete_until: committed.filter(is_passed).map(|position| position.asked_at),
    }
}
