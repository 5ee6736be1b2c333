//! Keeps the view current: by polling the log of changes, at once when PostgreSQL says that it has grown.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use sqlx::postgres::PgListener;
use sqlx::{AnyConnection, query, query_as};
use tokio::sync::MutexGuard;

use super::load::Position;
use super::store::StoreError;
use super::{Directory, load, schema};
use crate::config::StoreUrl;
use crate::model::denial::{Denial, Reason};
use crate::util::clock;

pub const CHANNEL: &str = "gatepost_changes";
const POLL_EVERY: Duration = Duration::from_millis(250);
/// Bounds the queries that a flood of unknown keys can cause.
const MIN_GAP: Duration = Duration::from_millis(10);
const POLL_TIME: Duration = Duration::from_secs(3);
const LOAD_TIME: Duration = Duration::from_secs(120);
const CHANGES_AT_ONCE: usize = 1000;

/// How polling is going.
#[derive(Default)]
pub struct Round {
    begun: u64,
    ended: u64,
    pub error: Option<String>,
}

impl Round {
    /// For a view that will never be polled.
    pub fn last(error: Option<String>) -> Self {
        Self { begun: 0, ended: u64::MAX, error }
    }
}

async fn within<T>(
    time: Duration,
    work: impl Future<Output = Result<T, StoreError>>,
) -> Result<T, StoreError> {
    let silent =
        |_| Err(StoreError::Unusable(format!("the store did not answer within {} s", time.as_secs())));
    tokio::time::timeout(time, work).await.unwrap_or_else(silent)
}

impl Directory {
    pub(super) async fn first_view(self: Arc<Self>) -> Result<(), StoreError> {
        self.poll().await
    }

    pub(super) async fn follow(self: Arc<Self>) {
        loop {
            self.rounds.send_modify(|round| round.begun += 1);
            let error = self.poll().await.err().map(|error| error.to_string());
            if self.store().is_ok_and(|store| store.pool.is_closed()) {
                return;
            }
            match (self.rounds.borrow().error.is_some(), &error) {
                (false, Some(why)) => tracing::error!("the directory is unavailable: {why}"),
                (true, None) => tracing::info!("the directory is available again"),
                _ => {}
            }
            self.rounds.send_modify(|round| (round.ended, round.error) = (round.begun, error));
            tokio::time::sleep(MIN_GAP).await;
            let _ = tokio::time::timeout(POLL_EVERY, self.wake.notified()).await;
        }
    }

    pub(super) async fn listen(self: Arc<Self>) {
        let Ok(StoreUrl::Postgres(url)) = self.store().map(|store| &store.url) else { return };
        let listen = async || {
            let mut listener = PgListener::connect(url.expose()).await?;
            listener.listen(CHANNEL).await?;
            while listener.try_recv().await?.is_some() {
                self.wake.notify_one();
            }
            Ok::<_, sqlx::Error>(())
        };
        loop {
            if let Err(error) = listen().await {
                tracing::debug!("no notices from the store, so polling alone: {error}");
            }
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
    }

    /// Waits for a poll that begins after this call. All who wait together share it.
    pub async fn wait_for_sync(&self) -> Result<(), Denial> {
        let mut rounds = self.rounds.subscribe();
        let begun = rounds.borrow().begun;
        self.wake.notify_one();
        let polled = tokio::time::timeout(
            POLL_TIME,
            rounds.wait_for(|round| round.ended > begun || round.error.is_some()),
        );
        let error = match polled.await {
            Ok(Ok(round)) => round.error.clone(),
            _ => Some("the store is slow to answer".into()),
        };
        error.map_or(Ok(()), |why| Err(Reason::DirectoryUnavailable.because(why)))
    }

    async fn poll(&self) -> Result<(), StoreError> {
        let (store, mut position) = (self.store()?, self.turn_after_writes().await?);
        let Some(known) = position.as_mut() else {
            within(LOAD_TIME, schema::migrate(store)).await?;
            return self.load_view(&mut position).await;
        };
        let followed =
            within(POLL_TIME, async { self.apply_changes(&mut *store.pool.acquire().await?, known).await });
        if followed.await? { Ok(()) } else { self.load_view(&mut position).await }
    }

    /// A write that holds the position may only be slow, or be waiting for a store that hangs.
    async fn turn_after_writes(&self) -> Result<MutexGuard<'_, Option<Position>>, StoreError> {
        let (pool, mut turn) = (&self.store()?.pool, pin!(self.position.lock()));
        loop {
            if let Ok(position) = tokio::time::timeout(POLL_TIME, &mut turn).await {
                return Ok(position);
            }
            within(POLL_TIME, async { Ok(query("SELECT 1").execute(pool).await?) }).await?;
        }
    }

    pub(super) async fn load_view(&self, position: &mut Option<Position>) -> Result<(), StoreError> {
        within(LOAD_TIME, async {
            self.replace_view(&mut *self.store()?.begin_reading().await?, position).await
        })
        .await
    }

    pub(super) async fn replace_view(
        &self,
        db: &mut AnyConnection,
        position: &mut Option<Position>,
    ) -> Result<(), StoreError> {
        let (view, loaded) = load::view(db).await?;
        let old = std::mem::replace(&mut *self.view_mut(), view);
        self.generation.fetch_add(1, SeqCst);
        self.current_at.store(clock::now(), SeqCst);
        *position = Some(loaded);
        drop(old);
        Ok(())
    }

    /// `false` if the log does not go on from `position`: it was pruned or restored, or is in a newer form.
    pub(super) async fn apply_changes(
        &self,
        db: &mut AnyConnection,
        position: &mut Position,
    ) -> Result<bool, StoreError> {
        loop {
            let changes = query_as::<_, (i64, String, String)>(
                "SELECT version, stamp, CASE WHEN version > $1 THEN events ELSE '' END FROM changes \
                 WHERE version >= $1 ORDER BY version LIMIT $2",
            );
            let changes =
                changes.bind(position.version).bind(CHANGES_AT_ONCE as i64).fetch_all(&mut *db).await?;
            let (is_all, mut changes) = (changes.len() < CHANGES_AT_ONCE, changes.into_iter());
            if changes.next().is_none_or(|(_, stamp, _)| stamp != position.stamp) {
                return Ok(false);
            }
            for (version, stamp, events) in changes {
                let Ok(events) = serde_json::from_str(&events) else { return Ok(false) };
                self.apply(events);
                *position = Position { version, stamp };
            }
            if is_all {
                self.current_at.store(clock::now(), SeqCst);
                return Ok(true);
            }
        }
    }
}
