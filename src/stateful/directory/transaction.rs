//! One write to the store.
//!
//! Writes run one at a time across all replicas, because each begins by updating the one row of `write_lock`.
//! So a write may read, decide and then act, with no race.

use sqlx::{Any, AnyConnection, Transaction, query, query_scalar};
use tokio::sync::MutexGuard;
use uuid::Uuid;

use super::load::LogPosition;
use super::store::{OrDamaged, StoreError};
use super::sync::NOTIFY_CHANNEL;
use super::{Directory, Event};
use crate::util::clock::{self, Timestamp};

/// An open write. While it lives, the view is the store as it was before this write. Dropping it rolls back.
pub struct WriteTransaction<'a> {
    pub(super) directory: &'a Directory,
    transaction: Transaction<'static, Any>,
    log_position: MutexGuard<'a, Option<LogPosition>>,
    events: Vec<Event>,
    /// Greater than that of every earlier write. As a row's `position`, it gives listings a stable order.
    pub(super) sequence_number: i64,
    /// When the write got its turn.
    pub now: Timestamp,
}

impl Directory {
    /// Waits for the write lock, and brings the view up to date under it.
    pub async fn begin_write(&self) -> Result<WriteTransaction<'_>, StoreError> {
        let pool = self.pool()?;
        // Writers would otherwise queue up, each to wait out the same outage.
        let mut log_position = tokio::select! {
            biased;
            Some(why) = self.wait_for_outage() => return Err(StoreError::Unusable(why)),
            log_position = self.log_position.lock() => log_position,
        };
        let mut transaction = pool.begin().await?;
        let sequence_number = query_scalar("UPDATE write_lock SET writes = writes + 1 RETURNING writes")
            .fetch_one(&mut *transaction)
            .await?;
        let is_current = match log_position.as_mut() {
            Some(position) => self.try_apply_change_log(&mut transaction, position).await?,
            None => false,
        };
        if !is_current {
            self.replace_view(&mut transaction, &mut log_position).await?;
        }
        Ok(WriteTransaction {
            directory: self,
            transaction,
            log_position,
            events: Vec::new(),
            sequence_number,
            now: clock::now(),
        })
    }
}

impl WriteTransaction<'_> {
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
        let version = self.log_position.as_ref().map_or(0, |position| position.version) + 1;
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
        self.directory.apply(self.events);
        *self.log_position = Some(LogPosition { version, stamp });
        Ok(())
    }
}
