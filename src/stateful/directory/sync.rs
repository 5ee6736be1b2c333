//! Keeps the view current by polling the change log. PostgreSQL's notifications only start a poll early.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use sqlx::postgres::PgListener;
use sqlx::{AnyConnection, query};
use tokio::sync::MutexGuard;
use tokio::time::{sleep, timeout};

use super::load::LogPosition;
use super::row::Columns;
use super::store::StoreError;
use super::{Directory, load, schema};
use crate::config::StoreUrl;
use crate::model::denial::{Denial, Reason};
use crate::util::clock;

/// The PostgreSQL channel on which a write announces that the change log has grown.
pub const NOTIFY_CHANNEL: &str = "gatepost_changes";
const POLL_INTERVAL: Duration = Duration::from_millis(250);
/// Bounds the queries that a flood of unknown API keys can cause.
const MIN_POLL_GAP: Duration = Duration::from_millis(10);
const POLL_TIMEOUT: Duration = Duration::from_secs(3);
const LOAD_TIMEOUT: Duration = Duration::from_secs(120);
const LISTEN_RETRY_DELAY: Duration = Duration::from_secs(1);
const CHANGES_PER_QUERY: usize = 1000;

/// How many polls have started and finished, and how the last one ended.
#[derive(Default)]
pub struct PollStatus {
    started: u64,
    finished: u64,
    /// Why the last poll failed, if it did.
    pub error: Option<String>,
}

impl PollStatus {
    /// The status of a view that was loaded once. Nobody waits for a poll of it.
    pub fn never_polled(error: Option<String>) -> Self {
        Self { started: 0, finished: u64::MAX, error }
    }
}

impl Directory {
    /// Polls until the pool is closed, and logs the start and the end of each outage.
    pub(super) async fn poll_forever(self: Arc<Self>) {
        loop {
            self.poll_status.send_modify(|status| status.started += 1);
            let error = self.poll().await.err().map(|error| error.to_string());
            if self.store().is_ok_and(|store| store.pool.is_closed()) {
                return;
            }
            let was_failing = self.poll_status.borrow().error.is_some();
            match &error {
                Some(why) if !was_failing => tracing::error!("the directory is unavailable: {why}"),
                None if was_failing => tracing::info!("the directory is available again"),
                _ => {}
            }
            self.poll_status.send_modify(|status| {
                status.finished = status.started;
                status.error = error;
            });
            sleep(MIN_POLL_GAP).await;
            let _ = timeout(POLL_INTERVAL, self.poll_now.notified()).await;
        }
    }

    /// Starts a poll at each of PostgreSQL's notifications. For SQLite it returns at once.
    pub(super) async fn listen_for_notifications(self: Arc<Self>) {
        let Ok(StoreUrl::Postgres(url)) = self.store().map(|store| &store.url) else { return };
        loop {
            if let Err(error) = self.listen_until_disconnected(url.expose()).await {
                tracing::debug!("no notices from the store, so polling alone: {error}");
            }
            sleep(LISTEN_RETRY_DELAY).await;
        }
    }

    async fn listen_until_disconnected(&self, url: &str) -> Result<(), sqlx::Error> {
        let mut listener = PgListener::connect(url).await?;
        listener.listen(NOTIFY_CHANNEL).await?;
        while listener.try_recv().await?.is_some() {
            self.poll_now.notify_one();
        }
        Ok(())
    }

    /// Waits for a poll that starts after this call, so that the view holds every earlier write of any replica.
    /// All who wait together share that poll.
    pub async fn wait_for_sync(&self) -> Result<(), Denial> {
        let mut statuses = self.poll_status.subscribe();
        let already_started = statuses.borrow().started;
        self.poll_now.notify_one();
        let next_poll =
            statuses.wait_for(|status| status.finished > already_started || status.error.is_some());
        let error = match timeout(POLL_TIMEOUT, next_poll).await {
            Ok(Ok(status)) => status.error.clone(),
            _ => Some("the store is slow to answer".into()),
        };
        match error {
            Some(why) => Err(Reason::DirectoryUnavailable.because(why)),
            None => Ok(()),
        }
    }

    /// Gives the poll's error as soon as the latest poll is a failed one.
    pub(super) async fn wait_for_outage(&self) -> Option<String> {
        let mut statuses = self.poll_status.subscribe();
        let failed = statuses.wait_for(|status| status.error.is_some()).await.ok()?;
        failed.error.clone()
    }

    /// Brings the view up to date. Until there is a view, it also migrates the schema.
    pub(super) async fn poll(&self) -> Result<(), StoreError> {
        let store = self.store()?;
        let mut log_position = self.lock_log_position().await?;
        let Some(position) = log_position.as_mut() else {
            with_timeout(LOAD_TIMEOUT, schema::migrate(store)).await?;
            return self.load_view(&mut log_position).await;
        };
        let apply_log = async {
            let mut connection = store.pool.acquire().await?;
            self.try_apply_change_log(&mut connection, position).await
        };
        let is_current = with_timeout(POLL_TIMEOUT, apply_log).await?;
        if !is_current {
            self.load_view(&mut log_position).await?;
        }
        Ok(())
    }

    /// Waits for the writes that hold the lock. A write may only be slow, or be waiting for a store that hangs,
    /// so the store is probed meanwhile to tell the two apart.
    async fn lock_log_position(&self) -> Result<MutexGuard<'_, Option<LogPosition>>, StoreError> {
        let pool = &self.store()?.pool;
        let mut lock = pin!(self.log_position.lock());
        loop {
            if let Ok(log_position) = timeout(POLL_TIMEOUT, &mut lock).await {
                return Ok(log_position);
            }
            let probe = async { Ok(query("SELECT 1").execute(pool).await?) };
            with_timeout(POLL_TIMEOUT, probe).await?;
        }
    }

    /// Loads the whole view in a read transaction of its own.
    pub(super) async fn load_view(&self, log_position: &mut Option<LogPosition>) -> Result<(), StoreError> {
        let load = async {
            let mut transaction = self.store()?.begin_read().await?;
            self.replace_view(&mut transaction, log_position).await
        };
        with_timeout(LOAD_TIMEOUT, load).await
    }

    /// Loads the whole view through `connection`, which must show one instant throughout.
    pub(super) async fn replace_view(
        &self,
        connection: &mut AnyConnection,
        log_position: &mut Option<LogPosition>,
    ) -> Result<(), StoreError> {
        let position = load::log_position(connection).await?;
        let view = load::view(connection).await?;
        // The old view is freed last and outside the lock, because freeing a large one takes time.
        let _old_view = std::mem::replace(&mut *self.view.write(), view);
        self.generation.fetch_add(1, SeqCst);
        self.synced_at.store(clock::now(), SeqCst);
        *log_position = Some(position);
        Ok(())
    }

    /// Applies the changes after `position`, and advances it. `false` if the view must be loaded again instead:
    /// the log was pruned or restored from a backup, or holds an event of a newer release.
    pub(super) async fn try_apply_change_log(
        &self,
        connection: &mut AnyConnection,
        position: &mut LogPosition,
    ) -> Result<bool, StoreError> {
        loop {
            // The first row is the change at `position` itself, which is read only for its stamp.
            let rows = query(
                "SELECT version, stamp, CASE WHEN version > $1 THEN events ELSE '' END AS events FROM changes \
                 WHERE version >= $1 ORDER BY version LIMIT $2",
            )
            .bind(position.version)
            .bind(CHANGES_PER_QUERY as i64)
            .fetch_all(&mut *connection)
            .await?;
            let Some((last_applied, changes)) = rows.split_first() else { return Ok(false) };
            if last_applied.text("stamp")? != position.stamp {
                return Ok(false);
            }
            for change in changes {
                let next_position = LogPosition::from_row(change)?;
                let Ok(events) = serde_json::from_str(&change.text("events")?) else { return Ok(false) };
                self.apply(events);
                *position = next_position;
            }
            if rows.len() < CHANGES_PER_QUERY {
                self.synced_at.store(clock::now(), SeqCst);
                return Ok(true);
            }
        }
    }
}

async fn with_timeout<T>(
    limit: Duration,
    work: impl Future<Output = Result<T, StoreError>>,
) -> Result<T, StoreError> {
    match timeout(limit, work).await {
        Ok(result) => result,
        Err(_) => Err(StoreError::Unusable(format!("the store did not answer within {} s", limit.as_secs()))),
    }
}
