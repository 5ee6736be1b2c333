//! Keeps the view current by polling the change log. PostgreSQL's notifications only start a poll early.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use sqlx::postgres::{PgListener, PgPoolOptions};
use tokio::time::{sleep, timeout};

use super::postgres::{self, driver};
use super::store::{Store, StoreError};
use super::{Directory, schema};
use crate::model::denial::{Denial, Reason};

/// The PostgreSQL channel on which a write announces that the change log has grown.
pub const NOTIFY_CHANNEL: &str = "gatepost_changes";
const POLL_INTERVAL: Duration = Duration::from_millis(250);
/// Bounds the queries that a flood of unknown API keys can cause.
const MIN_POLL_GAP: Duration = Duration::from_millis(10);
const POLL_TIMEOUT: Duration = Duration::from_secs(3);
const FIRST_CONTACT_TIMEOUT: Duration = Duration::from_secs(10);
const LOAD_TIMEOUT: Duration = Duration::from_secs(120);
const LISTEN_RETRY_DELAY: Duration = Duration::from_secs(1);
/// The most causes that are logged for one outage.
const MAX_LOGGED_CAUSES: usize = 8;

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
    /// Polls until the pool is closed, and logs each cause of an outage once, and its end.
    pub(super) async fn poll_forever(self: Arc<Self>) {
        let mut logged_causes = Vec::new();
        loop {
            self.poll_status.send_modify(|status| status.started += 1);
            let error = self.poll().await.err().map(|error| error.to_string());
            if self.store().is_ok_and(|store| store.pool.is_closed()) {
                return;
            }
            match &error {
                Some(why) if !logged_causes.contains(why) && logged_causes.len() < MAX_LOGGED_CAUSES => {
                    tracing::error!("the directory is unavailable: {why}");
                    logged_causes.push(why.clone());
                }
                None if !logged_causes.is_empty() => {
                    tracing::info!("the directory is available again");
                    logged_causes.clear();
                }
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
        let Some(store) = self.store().ok().filter(|store| store.is_postgres()) else { return };
        loop {
            if let Err(error) = self.listen_until_disconnected(store).await {
                tracing::debug!("no notices from the store, so polling alone: {error}");
            }
            sleep(LISTEN_RETRY_DELAY).await;
        }
    }

    async fn listen_until_disconnected(&self, store: &Store) -> Result<(), sqlx::Error> {
        // Taken anew each time, because the password can change.
        let options = driver::Options::try_from(&*store.pool.connect_options())?;
        let pool = PgPoolOptions::new().max_connections(1).connect_lazy_with(options.postgres);
        let mut listener = PgListener::connect_with(&pool).await?;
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
        store.require_same_file()?;
        if self.log_position().is_none() {
            if store.is_postgres() {
                with_timeout(FIRST_CONTACT_TIMEOUT, postgres::require_own_statements(&store.pool)).await?;
            }
            with_timeout(LOAD_TIMEOUT, schema::migrate(store, self.may_create_store.load(SeqCst))).await?;
            return self.load_view().await;
        }
        loop {
            let apply_log = async { self.try_apply_change_log(&mut *store.pool.acquire().await?).await };
            if with_timeout(POLL_TIMEOUT, apply_log).await?.is_some() {
                return Ok(());
            }
            self.load_view().await?;
        }
    }

    /// Loads the whole view in a read transaction of its own.
    pub(super) async fn load_view(&self) -> Result<(), StoreError> {
        let load = async {
            let mut transaction = self.store()?.begin_read().await?;
            self.replace_view(&mut transaction).await
        };
        with_timeout(LOAD_TIMEOUT, load).await
    }
}

/// Runs `work`, and takes it for failed once `limit` has passed.
pub(super) async fn with_timeout<T>(
    limit: Duration,
    work: impl Future<Output = Result<T, StoreError>>,
) -> Result<T, StoreError> {
    match timeout(limit, work).await {
        Ok(result) => result,
        Err(_) => Err(StoreError::Unusable(format!("the store did not answer within {} s", limit.as_secs()))),
    }
}
