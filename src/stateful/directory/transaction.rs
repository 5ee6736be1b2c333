//! One write to the store.
//!
//! Writes run one at a time across all replicas, because each begins by updating the one row of `write_lock`.
//! So a write may read, decide and then act, with no race.

use std::time::Duration;

use sqlx::{Any, AnyConnection, Transaction, query, query_scalar};
use tokio::sync::SemaphorePermit;
use tokio::task::JoinHandle;
use uuid::Uuid;

use super::load::LogPosition;
use super::store::{OrDamaged, Store, StoreError};
use super::sync::{NOTIFY_CHANNEL, with_timeout};
use super::{Directory, Event};
use crate::util::clock::{self, Timestamp};

/// A write that takes longer is logged.
const SLOW_WRITE: Duration = Duration::from_secs(5);
/// How long a write waits for PostgreSQL's write lock. It is longer than the server lets a silent replica hold it.
/// Only one write is ever past the lock, so a failover that silences every connection leaves the other turn free.
const LOCK_TIMEOUT: Duration = Duration::from_secs(6);

/// An open write. While it lives, the view is the store as it was before this write. Dropping it rolls back.
pub struct WriteTransaction<'a> {
    pub(super) directory: &'a Directory,
    transaction: Transaction<'static, Any>,
    _turn: WriteTurn<'a>,
    /// The end of the change log before this write.
    log_position: LogPosition,
    events: Vec<Event>,
    /// Greater than that of every earlier write. As a row's `position`, it gives listings a stable order.
    pub(super) sequence_number: i64,
    /// When the write got its turn.
    pub now: Timestamp,
}

/// One of this replica's turns to write. It logs a write that is slow, as one on a silent connection is.
struct WriteTurn<'a> {
    _permit: SemaphorePermit<'a>,
    slow_warning: JoinHandle<()>,
}

impl<'a> WriteTurn<'a> {
    fn begin(permit: SemaphorePermit<'a>) -> Self {
        let slow_warning = tokio::spawn(async {
            tokio::time::sleep(SLOW_WRITE).await;
            tracing::warn!("a write to the store has not ended within {} s", SLOW_WRITE.as_secs());
        });
        Self { _permit: permit, slow_warning }
    }
}

impl Drop for WriteTurn<'_> {
    fn drop(&mut self) {
        self.slow_warning.abort();
    }
}

impl Directory {
    /// Waits for the write lock, and brings the view up to date under it.
    pub async fn begin_write(&self) -> Result<WriteTransaction<'_>, StoreError> {
        self.pool()?;
        // Writers would otherwise queue up, each to wait out the same outage.
        let permit = tokio::select! {
            biased;
            Some(why) = self.wait_for_outage() => return Err(StoreError::Unusable(why)),
            permit = self.write_turns.acquire() => permit.map_err(|_| sqlx::Error::PoolClosed)?,
        };
        let turn = WriteTurn::begin(permit);
        let store = self.store()?;
        let lock = take_write_lock(store);
        let (mut transaction, sequence_number) =
            if store.is_postgres() { with_timeout(LOCK_TIMEOUT, lock).await? } else { lock.await? };
        let log_position = loop {
            match self.try_apply_change_log(&mut transaction).await? {
                Some(end_of_log) => break end_of_log,
                None => self.replace_view(&mut transaction).await?,
            }
        };
        Ok(WriteTransaction {
            directory: self,
            transaction,
            _turn: turn,
            log_position,
            events: Vec::new(),
            sequence_number,
            now: clock::now(),
        })
    }
}

/// Begins a transaction that holds the write lock. Gives it with the write's sequence number.
async fn take_write_lock(store: &Store) -> Result<(Transaction<'static, Any>, i64), StoreError> {
    let mut transaction = store.begin_write().await?;
    let sequence_number = query_scalar("UPDATE write_lock SET writes = writes + 1 RETURNING writes")
        .fetch_one(&mut *transaction)
        .await?;
    Ok((transaction, sequence_number))
}

impl WriteTransaction<'_> {
    /// The connection for this transaction's queries.
    pub(super) fn connection(&mut self) -> &mut AnyConnection {
        &mut self.transaction
    }

    /// Queues an event for every replica's view. Each change to a table that the view mirrors needs one.
    pub(super) fn emit(&mut self, event: Event) {
        self.events.push(event);
    }

    /// When this returns, the write is durable and holds for this replica's checks.
    pub async fn commit(mut self) -> Result<(), StoreError> {
        if self.events.is_empty() {
            return Ok(self.transaction.commit().await?);
        }
        let version = self.log_position.version + 1;
        let stamp = Uuid::new_v4().to_string();
        query("INSERT INTO changes (version, stamp, created, events) VALUES ($1, $2, $3, $4)")
            .bind(version)
            .bind(&stamp)
            .bind(self.now as i64)
            .bind(serde_json::to_string(&self.events).or_damaged()?)
            .execute(self.connection())
            .await?;
        if self.directory.store()?.is_postgres() {
            query("SELECT 1 FROM pg_notify($1, '')").bind(NOTIFY_CHANNEL).execute(self.connection()).await?;
        }
        self.transaction.commit().await?;
        // If the view has moved on, a poll has read this write from the log already.
        self.directory.advance(&self.log_position, LogPosition { version, stamp }, self.events);
        Ok(())
    }
}
