//! The store, and the view of it that checks read.
//!
//! Every write goes through a [`WriteTransaction`], which also logs its [`Event`]s. Each replica follows that log.

mod copy;
pub mod credentials;
mod event;
mod follow;
mod groups;
pub mod handle;
mod handle_index;
mod load;
pub mod records;
mod revocation;
mod schema;
pub mod scim_tokens;
mod standing;
mod store;
pub mod tenants;
mod upkeep;
mod users;
mod view;
mod write;

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};
use std::time::Duration;

use sqlx::AnyPool;
use tokio::sync::{Notify, watch};

pub use self::copy::copy;
pub use self::event::{Event, UserEntry};
use self::follow::Round;
pub use self::groups::MemberChanges;
use self::load::Position;
pub use self::standing::DirectoryMatch;
use self::store::Store;
pub use self::store::{StoreError, stored};
use self::upkeep::Notes;
pub use self::users::SaveOutcome;
use self::view::View;
pub use self::write::WriteTransaction;
use crate::config::{Problem, StoreUrl};

/// Start-up waits this long for the first view, and then serves what needs none.
const FIRST_VIEW: Duration = Duration::from_secs(10);
const LAST_WRITE: Duration = Duration::from_secs(1);

pub struct Directory {
    /// Why it cannot even be tried, if so.
    store: Result<Store, String>,
    view: RwLock<View>,
    generation: AtomicU64,
    /// When the view was last known to be whole. 0 before the first.
    current_at: AtomicU64,
    /// Held by whoever moves the view on.
    position: tokio::sync::Mutex<Option<Position>>,
    wake: Notify,
    rounds: watch::Sender<Round>,
    notes: Mutex<Notes>,
}

impl Directory {
    fn new(url: &StoreUrl, may_create: bool) -> Arc<Self> {
        Arc::new(Self {
            store: Store::open(url, may_create).map_err(|error| error.to_string()),
            view: RwLock::default(),
            generation: AtomicU64::new(0),
            current_at: AtomicU64::new(0),
            position: tokio::sync::Mutex::default(),
            wake: Notify::new(),
            rounds: watch::Sender::default(),
            notes: Mutex::default(),
        })
    }

    /// A PostgreSQL that fails is tried again in the background. A bad URL, a newer schema or any fault of
    /// SQLite stops start-up.
    pub async fn start(url: StoreUrl) -> Result<Arc<Self>, Problem> {
        let directory = Self::new(&url, true);
        directory.store().map_err(StoreError::into_problem)?;
        let first = tokio::spawn(directory.clone().first_view());
        match tokio::time::timeout(FIRST_VIEW, first).await {
            Ok(Ok(Err(error)))
                if matches!(error, StoreError::TooNew(_)) || matches!(url, StoreUrl::Sqlite(_)) =>
            {
                Err(error.into_problem())
            }
            _ => {
                tokio::spawn(directory.clone().follow());
                tokio::spawn(directory.clone().listen());
                tokio::spawn(directory.clone().keep_up());
                Ok(directory)
            }
        }
    }

    /// One view, which is not kept current.
    pub async fn open_read_only(url: &StoreUrl) -> Arc<Self> {
        let directory = Self::new(url, false);
        let looked = async {
            schema::require_current(directory.store()?).await?;
            directory.load_view(&mut *directory.position.lock().await).await
        };
        let error = looked.await.err().map(|error| error.to_string());
        directory.rounds.send_replace(Round::last(error));
        directory
    }

    pub async fn stop(&self) {
        let _ = tokio::time::timeout(LAST_WRITE, self.write_notes()).await;
        if let Ok(store) = self.store() {
            let _ = tokio::time::timeout(LAST_WRITE, store.pool.close()).await;
        }
    }

    /// For reading. Until the first view, the schema may not be there.
    pub fn db(&self) -> Result<&AnyPool, StoreError> {
        let store = self.store()?;
        if self.current_at.load(SeqCst) == 0 {
            return Err(StoreError::Unusable("the directory has no first view yet".into()));
        }
        Ok(&store.pool)
    }

    fn store(&self) -> Result<&Store, StoreError> {
        self.store.as_ref().map_err(|why| StoreError::Unusable(why.clone()))
    }

    fn view(&self) -> RwLockReadGuard<'_, View> {
        self.view.read().unwrap_or_else(PoisonError::into_inner)
    }

    fn view_mut(&self) -> RwLockWriteGuard<'_, View> {
        self.view.write().unwrap_or_else(PoisonError::into_inner)
    }

    fn notes(&self) -> MutexGuard<'_, Notes> {
        self.notes.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The events of one write show together.
    fn apply(&self, events: Vec<Event>) {
        let mut view = self.view_mut();
        events.into_iter().for_each(|event| view.apply(event));
        self.generation.fetch_add(1, SeqCst);
    }
}
