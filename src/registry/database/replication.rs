//! How far a replica set has committed its primary's writes.
//!
//! The registry reads the primary, so a write counts there at once. A change stream reports a write only when a
//! majority of the set has it, which with a dead secondary and an arbiter is never. Such a stream looks just like
//! that of a quiet collection. So the primary is asked, four times a second, where its last write and the
//! majority stand (`lastWrite` in the reply to `hello`).

use std::sync::Arc;
use std::time::{Duration, Instant};

use mongodb::bson::{Document, Timestamp, doc};
use tokio::sync::watch;

use super::connection::{Database, DatabaseError};

/// A write that is not committed is noticed within two of these, which leaves time to poll within a second.
const ASK_EVERY: Duration = Duration::from_millis(250);
/// The pause for a server that is no member of a replica set.
const ASK_OTHERS_EVERY: Duration = Duration::from_secs(5);
const TIMEOUT: Duration = Duration::from_secs(3);

/// Where the primary stood at one moment.
#[derive(Clone, Copy)]
pub struct Position {
    /// Each write from before this moment is at or before `last_write`.
    pub asked_at: Instant,
    /// The number of the election that made this primary.
    pub term: i64,
    /// A place in the oplog.
    pub last_write: Timestamp,
    last_committed: Timestamp,
}

/// What is known of the replica set.
#[derive(Clone, Copy, Default)]
pub struct Replication {
    /// The newest position up to which each write is committed.
    pub committed: Option<Position>,
    /// The primary has writes that change streams do not report yet.
    pub is_lagging: bool,
}

impl Position {
    /// `None` from a server that does not tell: a standalone one, or a sharded cluster's router.
    pub async fn ask(database: &Arc<Database>) -> Result<Option<Self>, DatabaseError> {
        let asked_at = Instant::now();
        let hello = database.run_admin_command(doc! {"hello": 1}, TIMEOUT).await?;
        Ok(Self::read(&hello, asked_at))
    }

    fn read(hello: &Document, asked_at: Instant) -> Option<Self> {
        let times = hello.get_document("lastWrite").ok()?;
        let written = times.get_document("opTime").ok()?;
        let committed = times.get_document("majorityOpTime").and_then(|time| time.get_timestamp("ts"));
        Some(Self {
            asked_at,
            term: written.get_i64("t").ok()?,
            last_write: written.get_timestamp("ts").ok()?,
            last_committed: committed.unwrap_or(Timestamp { time: 0, increment: 0 }),
        })
    }
}

impl Replication {
    /// Starts to ask the primary. The receiver holds the latest that is known.
    pub fn watch(database: &Arc<Database>) -> watch::Receiver<Self> {
        let (sender, receiver) = watch::channel(Self::default());
        if !database.settings.is_documentdb {
            database.runtime.spawn(keep_asking(database.clone(), sender));
        }
        receiver
    }

    /// The state after the primary was seen at `previous` and then at `current`.
    fn after(self, previous: Option<Position>, current: Position) -> Self {
        let is_committed = |position: &Position| position.last_write <= current.last_committed;
        let committed = Some(current).filter(is_committed).or(previous.filter(is_committed));
        Self {
            committed: committed.or(self.committed),
            is_lagging: committed.is_none() && previous.is_some(),
        }
    }
}

async fn keep_asking(database: Arc<Database>, state: watch::Sender<Replication>) {
    let mut previous = None;
    loop {
        match Position::ask(&database).await {
            Ok(Some(current)) => {
                let before = *state.borrow();
                let after = before.after(previous.replace(current), current);
                state.send_replace(after);
                log_change(before, after);
            }
            Ok(None) => {
                state.send_replace(Replication::default());
                tokio::time::sleep(ASK_OTHERS_EVERY).await;
            }
            // The collections' followers report an outage.
            Err(_) => {}
        }
        tokio::time::sleep(ASK_EVERY).await;
    }
}

fn log_change(before: Replication, after: Replication) {
    if after.is_lagging && !before.is_lagging {
        tracing::warn!(
            "the registry's database: a majority of the replica set lags behind its primary, so it is polled"
        );
    } else if before.is_lagging && !after.is_lagging {
        tracing::info!("the registry's database: the replica set has caught up with its primary");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn position(last_write: u32, last_committed: u32) -> Position {
        let time = |time| Timestamp { time, increment: 1 };
        Position {
            asked_at: Instant::now(),
            term: 1,
            last_write: time(last_write),
            last_committed: time(last_committed),
        }
    }

    #[test]
    fn busy_set_lags_only_when_a_write_stays_uncommitted() {
        let positions = [position(5, 5), position(7, 6), position(9, 8), position(11, 8), position(11, 11)];
        let mut state = Replication::default();
        let mut previous = None;
        let states = positions.map(|current| {
            state = state.after(previous.replace(current), current);
            (state.committed.unwrap().last_write.time, state.is_lagging)
        });
        assert_eq!(states, [(5, false), (5, false), (7, false), (7, true), (11, false)]);
    }
}
