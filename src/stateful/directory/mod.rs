//! The directory: tenants, users, groups, revocations and the credentials that gatepost has issued.
//!
//! It exists twice. The *store* is the SQL database, and all of gatepost's SQL is in this module. The *view* is
//! the part that checks need, kept in memory by each replica. Every write goes through a [`WriteTransaction`],
//! which appends its events to the store's *change log*, and each replica applies that log to its view.
//!
//! | To learn | Read |
//! |---|---|
//! | Whether a caller is refused | `account_status` |
//! | Which user a caller is | `matching`, and `lookup_key` for its terms |
//! | What a logout or a deactivation revokes | `revocation`, `other_tenants` |
//! | What a token or key loses with its user | `lost_entitlements` |
//! | How a write reaches every replica | `transaction`, `event`, `sync`, `change_log` |
//! | What happens when the store is lost or restored | `change_log`, `store_id` |

mod account_status;
mod binding_report;
mod change_log;
mod copy;
pub mod credentials;
mod event;
pub mod gardens;
mod groups;
mod key_index;
pub mod listing;
mod load;
pub mod lookup_key;
mod lost_entitlements;
mod maintenance;
mod matching;
mod other_tenants;
mod postgres;
mod probe;
mod reach;
pub mod records;
mod replay;
mod revocation;
mod row;
mod schema;
pub mod scim_tokens;
mod store;
mod store_id;
mod sync;
pub mod tenants;
#[cfg(test)]
mod tests;
mod transaction;
mod users;
mod view;

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use sqlx::AnyPool;
use tokio::sync::{Notify, Semaphore, watch};
use tokio::time::timeout;

use self::binding_report::BindingReporter;
pub use self::copy::copy;
use self::event::Event;
pub use self::event::UserEntry;
pub use self::groups::MemberChanges;
use self::load::LogPosition;
use self::maintenance::PendingWrites;
pub use self::matching::DirectoryMatch;
pub use self::probe::probe;
pub use self::records::SaveOutcome;
use self::store::{Access, Store};
pub use self::store::{OrDamaged, StoreError};
use self::sync::PollStatus;
pub use self::transaction::WriteTransaction;
use self::view::View;
use crate::config::{Problem, StoreCreation, StoreUrl};
use crate::util::clock::{self, Timestamp};

/// Start-up waits this long for the first view, and then serves the requests that need no directory.
const FIRST_VIEW_TIMEOUT: Duration = Duration::from_secs(10);
/// The time that each step of [`Directory::stop`] may take.
const STOP_TIMEOUT: Duration = Duration::from_secs(1);

/// One replica's connection to the store, and its view of it.
pub struct Directory {
    /// The error says why the store cannot even be tried, such as a bad URL.
    store: Result<Store, String>,
    view: RwLock<View>,
    /// Grows when the view is loaded or a write is applied, so that a cached account status is asked for again.
    generation: AtomicU64,
    /// When the view was last known to hold the whole change log, in Unix seconds. 0 before the first view.
    synced_at: AtomicU64,
    /// When this replica began to look for a view.
    started_at: Timestamp,
    /// The last change that the view holds. It is locked while the view advances, and never across a query.
    log_position: Mutex<Option<LogPosition>>,
    /// The id of the store that the first view came from. No other store is followed.
    store_id: OnceLock<Option<String>>,
    /// Whether the address was last seen to lead to another store, from which nothing may be read.
    is_store_replaced: AtomicBool,
    /// `directory.create`. It matters only until the first view.
    may_create_store: AtomicBool,
    /// Bounds the writes that hold a connection, so that polls always get one.
    write_turns: Semaphore,
    /// Starts the next poll before its time.
    poll_now: Notify,
    poll_status: watch::Sender<PollStatus>,
    pending_writes: Mutex<PendingWrites>,
    pub binding_reporter: BindingReporter,
}

impl Directory {
    fn new(store: Result<Store, StoreError>) -> Arc<Self> {
        // With a second turn, a connection that goes silent holds up only its own write.
        let write_turns = if store.as_ref().is_ok_and(Store::is_postgres) { 2 } else { 1 };
        Arc::new(Self {
            store: store.map_err(|error| error.to_string()),
            view: RwLock::default(),
            generation: AtomicU64::new(0),
            synced_at: AtomicU64::new(0),
            started_at: clock::now(),
            log_position: Mutex::default(),
            store_id: OnceLock::new(),
            is_store_replaced: AtomicBool::new(false),
            may_create_store: AtomicBool::new(false),
            write_turns: Semaphore::new(write_turns),
            poll_now: Notify::new(),
            poll_status: watch::Sender::default(),
            pending_writes: Mutex::default(),
            binding_reporter: BindingReporter::default(),
        })
    }

    /// Migrates the store, loads the view, and starts the tasks that keep the view current.
    ///
    /// A PostgreSQL that fails is tried again in the background. A bad URL, a newer schema, a missing store or
    /// any fault of SQLite stops start-up, because waiting would not mend it.
    pub async fn start(url: StoreUrl, creation: StoreCreation) -> Result<Arc<Self>, Problem> {
        let may_create = creation != StoreCreation::Refused;
        if !may_create && matches!(&url, StoreUrl::Sqlite(path) if !path.exists()) {
            return Err(StoreError::Missing.into_problem());
        }
        let directory = Self::new(Store::open_or_create(&url));
        directory.may_create_store.store(may_create, SeqCst);
        directory.store().map_err(StoreError::into_problem)?;

        // As a task, the first poll goes on after the time-out.
        let first_poll = tokio::spawn({
            let directory = directory.clone();
            async move { directory.poll().await }
        });
        if let Ok(Ok(Err(error))) = timeout(FIRST_VIEW_TIMEOUT, first_poll).await {
            let is_fatal = matches!(error, StoreError::TooNew(_) | StoreError::Missing)
                || matches!(url, StoreUrl::Sqlite(_));
            if is_fatal {
                return Err(error.into_problem());
            }
        }
        tokio::spawn(directory.clone().poll_forever());
        tokio::spawn(directory.clone().listen_for_notifications());
        tokio::spawn(directory.clone().run_maintenance());
        Ok(directory)
    }

    /// Loads the view once, and neither writes nor polls. A failure shows as the denial of each check.
    pub async fn open_read_only(url: &StoreUrl) -> Arc<Self> {
        let directory = Self::new(Store::open(url, Access::Read));
        let load = async {
            schema::require_current(directory.store()?).await?;
            directory.load_view().await
        };
        let error = load.await.err().map(|error| error.to_string());
        directory.poll_status.send_replace(PollStatus::never_polled(error));
        directory
    }

    /// Stores the pending writes if it can, and closes the connections.
    pub async fn stop(&self) {
        let _ = timeout(STOP_TIMEOUT, self.flush_pending_writes()).await;
        if let Ok(store) = self.store() {
            let _ = timeout(STOP_TIMEOUT, store.pool.close()).await;
        }
    }

    /// The store's connections. An error until the first view, because the schema may not be there yet, and while
    /// they lead to another store.
    fn pool(&self) -> Result<&AnyPool, StoreError> {
        let store = self.store()?;
        if self.synced_at.load(SeqCst) == 0 {
            return Err(StoreError::Unusable("the directory has no first view yet".into()));
        }
        store.require_same_file()?;
        if self.is_store_replaced.load(SeqCst) {
            return Err(StoreError::Replaced);
        }
        Ok(&store.pool)
    }

    fn store(&self) -> Result<&Store, StoreError> {
        self.store.as_ref().map_err(|why| StoreError::Unusable(why.clone()))
    }

    /// Applies the events of one write under one lock, so that no check sees half of the write.
    fn apply(&self, events: Vec<Event>) {
        let mut view = self.view.write();
        for event in events {
            view.apply(event);
        }
        self.generation.fetch_add(1, SeqCst);
    }
}
