//! The `registry` wing: gatepost in the place of MCP Gateway Registry's auth server.
//!
//! | Part | Job |
//! |---|---|
//! | `database` | The connection, the view in memory, sessions, rate counters and the audit writer |
//! | `rules` | What the registry's `/validate` decides, release by release |
//! | `internal_tokens`, `audit_row` | What an allow gives the registry |
//! | `live` | Joins those behind the core's `Registry` trait |
//! | `auth_server`, `shadow` | Asking the old server, and comparing its answers with ours |
//!
//! The database's work runs on a thread of its own, so that reading a large collection holds up no check.

mod audit_row;
mod auth_server;
mod database;
mod internal_tokens;
mod live;
mod metrics;
mod nginx;
mod probe;
mod rules;
pub mod shadow;

use std::sync::Arc;

use self::auth_server::AuthServerClient;
use self::database::Writes;
use self::live::LiveRegistry;
use crate::config::{Problem, Settings};
use crate::policy::registry::{Probe, Registry, RegistryParts};

/// The wing of a running service.
pub struct RegistryWing {
    database: Option<Arc<LiveRegistry>>,
}

impl RegistryWing {
    /// Starts to follow the database, if the settings name one. It need not be up yet.
    pub fn start(settings: &Settings) -> Result<Self, Problem> {
        let database = LiveRegistry::start(settings, Writes::Allowed)?;
        if let Some(rules) = &settings.registry.rules {
            tracing::info!("reading the registry's database, by the rules of release {}", rules.release);
        }
        Ok(Self { database })
    }

    /// The auth server's client is always there, as a reload can turn shadow mode on.
    pub fn parts(&self) -> RegistryParts {
        RegistryParts {
            database: self.database.clone().map(|database| database as Arc<dyn Registry>),
            auth_server: Some(Arc::new(AuthServerClient::new(self.database.clone()))),
        }
    }

    /// Writes the audit rows that are still waiting.
    pub async fn stop(self) {
        if let Some(database) = self.database {
            database.flush().await;
        }
    }

    /// The database as it is now, for one command. Nothing is written, and no call is counted.
    pub async fn open_read_only(settings: &Settings) -> Result<Option<Arc<dyn Registry>>, Problem> {
        Ok(LiveRegistry::open_read_only(settings).await?.map(|database| database as Arc<dyn Registry>))
    }

    /// Tries the database and the auth server, for `gatepost check --online`.
    pub async fn probe(settings: &Settings) -> Probe {
        probe::probe(settings).await
    }
}
