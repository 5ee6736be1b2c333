//! All that checks read of the registry's database, held in memory.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::Notify;

use super::agents::Agent;
use super::connection::Database;
use super::follow::{Mirror, Progress, follow};
use super::groups::{ClientGroups, UserGroups};
use super::limits::{Definition, Membership};
use super::replication::Replication;
use super::scopes::Scope;
use super::servers::Server;
use super::sessions::{Session, Sessions};
use super::table::Table;
use crate::model::denial::Denial;

/// The copy of each collection. It is as old as the oldest of them.
pub struct View {
    pub scopes: Arc<Table<Scope>>,
    pub client_groups: Arc<Table<ClientGroups>>,
    pub user_groups: Arc<Table<UserGroups>>,
    pub servers: Arc<Table<Server>>,
    pub agents: Arc<Table<Agent>>,
    pub limits: Arc<Table<Definition>>,
    pub memberships: Arc<Table<Membership>>,
    pub sessions: Arc<Sessions>,
    table_progress: Vec<Arc<Progress>>,
    session_progress: Arc<Progress>,
    callers_changed: Arc<Notify>,
}

impl View {
    /// Starts to read every collection. The limits are read even while they are off, as a reload can turn them on.
    pub fn follow(database: &Arc<Database>) -> Self {
        let callers_changed = Arc::new(Notify::new());
        let replication = Replication::watch(database);
        let sessions = Sessions::start(database);
        let mut view = Self {
            scopes: Table::new(database),
            client_groups: Table::new(database),
            user_groups: Table::new(database),
            servers: Table::new(database),
            agents: Table::new(database),
            limits: Table::new(database),
            memberships: Table::new(database),
            table_progress: Vec::new(),
            session_progress: follow(database, sessions.clone(), &replication, &callers_changed),
            sessions,
            callers_changed,
        };
        let tables: [Arc<dyn Mirror>; 7] = [
            view.scopes.clone(),
            view.client_groups.clone(),
            view.user_groups.clone(),
            view.servers.clone(),
            view.agents.clone(),
            view.limits.clone(),
            view.memberships.clone(),
        ];
        view.table_progress =
            tables.map(|table| follow(database, table, &replication, &view.callers_changed)).into();
        view
    }

    /// The session with this id. It waits only on first sight.
    pub async fn session(&self, id: &str) -> Result<Session, Denial> {
        self.sessions.get(id, || self.session_progress.fault()).await
    }

    /// Whether each collection has been read once.
    pub fn is_complete(&self) -> bool {
        self.progress().all(Progress::has_copy)
    }

    /// The time since the oldest copy was last known to be current.
    pub fn age(&self) -> Duration {
        let now = Instant::now();
        self.progress().map(|progress| progress.age(now)).max().unwrap_or_default()
    }

    /// Why a collection cannot be read now, if one cannot.
    pub fn fault(&self) -> Option<String> {
        self.progress().find_map(Progress::fault)
    }

    /// Whether any collection lacks a change stream.
    pub fn is_polled(&self) -> bool {
        self.progress().any(Progress::is_polled)
    }

    /// A sentence on each document that could not be read.
    pub fn malformed(&self) -> Vec<String> {
        [
            self.scopes.malformed(),
            self.client_groups.malformed(),
            self.user_groups.malformed(),
            self.servers.malformed(),
            self.agents.malformed(),
            self.limits.malformed(),
            self.memberships.malformed(),
        ]
        .concat()
    }

    /// Returns when the view has become complete, or anyone's groups or scopes may have changed. It is meant for
    /// one waiter, who misses no change.
    pub async fn callers_changed(&self) {
        self.callers_changed.notified().await;
    }

    /// Waits until the view is complete, or gives the first reason why it is not.
    pub async fn first_reading(&self) -> Result<(), String> {
        while !self.is_complete() {
            if let Some(fault) = self.fault() {
                return Err(fault);
            }
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        Ok(())
    }

    fn progress(&self) -> impl Iterator<Item = &Progress> {
        self.table_progress.iter().chain([&self.session_progress]).map(Arc::as_ref)
    }
}
