//! One write. Writes run one at a time across all replicas, so each may check and then act.

use sqlx::{Any, AnyConnection, Transaction, query, query_scalar};
use tokio::sync::MutexGuard;
use uuid::Uuid;

use super::follow::CHANNEL;
use super::load::Position;
use super::store::StoreError;
use super::{Directory, Event};
use crate::util::clock::{self, Timestamp};

/// Dropping it undoes everything. While it lives, the view is exactly the store as it was before it.
pub struct WriteTransaction<'a> {
    pub(super) directory: &'a Directory,
    transaction: Transaction<'static, Any>,
    known: MutexGuard<'a, Option<Position>>,
    events: Vec<Event>,
    /// Greater than that of every earlier write, which gives listings a stable order.
    pub position: i64,
    pub now: Timestamp,
}

impl Directory {
    pub async fn begin_write(&self) -> Result<WriteTransaction<'_>, StoreError> {
        let pool = self.db()?;
        // Writers would otherwise queue up, each to wait out the same outage.
        let mut rounds = self.rounds.subscribe();
        let outage = async { rounds.wait_for(|round| round.error.is_some()).await.ok()?.error.clone() };
        let mut known = tokio::select! {
            biased;
            Some(why) = outage => return Err(StoreError::Unusable(why)),
            known = self.position.lock() => known,
        };
        let mut transaction = pool.begin().await?;
        let lock = query_scalar("UPDATE write_lock SET writes = writes + 1 RETURNING writes");
        let position = lock.fetch_one(&mut *transaction).await?;
        let is_current = match known.as_mut() {
            Some(known) => self.apply_changes(&mut transaction, known).await?,
            None => false,
        };
        if !is_current {
            self.replace_view(&mut transaction, &mut known).await?;
        }
        Ok(WriteTransaction {
            directory: self,
            transaction,
            known,
            events: Vec::new(),
            position,
            now: clock::now(),
        })
    }
}

impl WriteTransaction<'_> {
    pub fn db(&mut self) -> &mut AnyConnection {
        &mut self.transaction
    }

    /// Tells every replica's view of a change to the tables.
    pub fn emit(&mut self, event: Event) {
        self.events.push(event);
    }

    /// When this returns, the write is durable and holds for this replica's checks.
    pub async fn commit(mut self) -> Result<(), StoreError> {
        if self.events.is_empty() {
            return Ok(self.transaction.commit().await?);
        }
        let version = self.known.as_ref().map_or(0, |known| known.version) + 1;
        let (stamp, events) =
            (Uuid::new_v4().to_string(), super::stored(serde_json::to_string(&self.events))?);
        let log = query("INSERT INTO changes (version, stamp, created, events) VALUES ($1, $2, $3, $4)");
        log.bind(version).bind(&stamp).bind(self.now as i64).bind(events).execute(self.db()).await?;
        if self.directory.store()?.is_postgres() {
            query("SELECT 1 FROM pg_notify($1, '')").bind(CHANNEL).execute(self.db()).await?;
        }
        self.transaction.commit().await?;
        self.directory.apply(self.events);
        *self.known = Some(Position { version, stamp });
        Ok(())
    }

    /// Marks something as used up until it `expires`. `false` if it already was.
    pub async fn record_first_use(
        &mut self,
        digest: crate::util::secret::Digest,
        expires: Timestamp,
    ) -> Result<bool, StoreError> {
        let insert = query("INSERT INTO spent (digest, expires) VALUES ($1, $2) ON CONFLICT DO NOTHING");
        let expires = i64::try_from(expires).unwrap_or(i64::MAX);
        Ok(insert.bind(String::from(digest)).bind(expires).execute(self.db()).await?.rows_affected() == 1)
    }
}
