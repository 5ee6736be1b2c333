//! Connections to SQLite or PostgreSQL. All SQL in this crate runs on both.

use std::fs::OpenOptions;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::Duration;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode};
use sqlx::any::{AnyConnectOptions, AnyPoolOptions};
use sqlx::postgres::PgConnectOptions;
use sqlx::{Any, AnyPool, ConnectOptions, Transaction};

use crate::config::problem;
use crate::config::{Problem, StoreUrl};
use crate::model::denial::{Denial, Reason};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const SQLITE_CONNECTIONS: u32 = 4;
const POSTGRES_CONNECTIONS: u32 = 8;
/// Run on each new connection, so that a commit is on disk when it returns.
const SQLITE_SETUP: &str = "PRAGMA synchronous = FULL";
/// Likewise. The time-outs keep a frozen replica from holding the write lock for good.
const POSTGRES_SETUP: &str = "SET statement_timeout = '30s'; SET idle_in_transaction_session_timeout = '30s'; \
    SET default_transaction_isolation = 'read committed'; SET client_min_messages = warning; \
    SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'";

/// Why the store could not be read or written.
#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("the store failed: {0}")]
    Failed(sqlx::Error),
    #[error("no connection to the store within {} s", CONNECT_TIMEOUT.as_secs())]
    Unreachable,
    #[error("the store has schema version {0}, from a newer gatepost; run that release, or restore a backup")]
    TooNew(i64),
    #[error("{0}")]
    Unusable(String),
}

impl StoreError {
    /// The error as a problem with the setting `directory.url`.
    pub fn into_problem(self) -> Problem {
        self.into_problem_of("directory.url")
    }

    /// The error as a problem with the setting or flag that names the store.
    pub fn into_problem_of(self, setting: &str) -> Problem {
        let code = if matches!(self, Self::TooNew(_)) {
            problem::DIRECTORY_TOO_NEW
        } else {
            problem::DIRECTORY_UNUSABLE
        };
        Problem::new(code, setting, self)
    }
}

impl From<sqlx::Error> for StoreError {
    fn from(error: sqlx::Error) -> Self {
        if matches!(error, sqlx::Error::PoolTimedOut) { Self::Unreachable } else { Self::Failed(error) }
    }
}

impl From<StoreError> for Denial {
    fn from(error: StoreError) -> Self {
        Reason::DirectoryUnavailable.because(error.to_string())
    }
}

/// Turns the failure to decode a value that gatepost stored itself into an error that quotes nothing of it.
pub trait OrDamaged<T> {
    fn or_damaged(self) -> Result<T, StoreError>;
}

impl<T> OrDamaged<T> for Option<T> {
    fn or_damaged(self) -> Result<T, StoreError> {
        self.ok_or_else(|| StoreError::Unusable("the store holds a value that is damaged".into()))
    }
}

impl<T, E> OrDamaged<T> for Result<T, E> {
    fn or_damaged(self) -> Result<T, StoreError> {
        self.ok().or_damaged()
    }
}

/// A pool of connections to the database. It connects on first use.
pub struct Store {
    pub pool: AnyPool,
    pub url: StoreUrl,
}

impl Store {
    /// Opens the store, and creates SQLite's file if it is missing.
    pub fn open_or_create(url: &StoreUrl) -> Result<Self, StoreError> {
        // Opening a file that exists would release this process's locks on it.
        if let StoreUrl::Sqlite(path) = url
            && !path.exists()
        {
            // SQLite itself would let everyone read the file.
            let created = OpenOptions::new().append(true).create(true).mode(0o600).open(path);
            created.map_err(|error| cannot_open(path, &error))?;
        }
        Self::open_existing(url)
    }

    /// Opens the store. An error if SQLite's file is missing.
    pub fn open_existing(url: &StoreUrl) -> Result<Self, StoreError> {
        sqlx::any::install_default_drivers();
        let pool = match url {
            StoreUrl::Sqlite(path) => {
                let options = pool_options(SQLITE_SETUP).max_connections(SQLITE_CONNECTIONS);
                options.test_before_acquire(false).connect_lazy_with(connect_options(&sqlite_url(path)?)?)
            }
            StoreUrl::Postgres(url) => {
                // The pool would find a bad option only as it connects, and try again for good.
                url.expose().parse::<PgConnectOptions>()?;
                let options = pool_options(POSTGRES_SETUP).max_connections(POSTGRES_CONNECTIONS);
                options.test_before_acquire(true).connect_lazy_with(connect_options(url.expose())?)
            }
        };
        Ok(Self { pool, url: url.clone() })
    }

    pub fn is_postgres(&self) -> bool {
        matches!(self.url, StoreUrl::Postgres(_))
    }

    /// Begins a transaction in which every query sees the same instant.
    pub async fn begin_read(&self) -> Result<Transaction<'static, Any>, StoreError> {
        let begin =
            if self.is_postgres() { "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY" } else { "BEGIN" };
        Ok(self.pool.begin_with(begin).await?)
    }
}

/// Options for a pool that runs the statements of `setup` on each new connection.
fn pool_options(setup: &'static str) -> AnyPoolOptions {
    AnyPoolOptions::new().acquire_timeout(CONNECT_TIMEOUT).after_connect(move |connection, _| {
        Box::pin(async move {
            sqlx::raw_sql(setup).execute(connection).await?;
            Ok(())
        })
    })
}

fn connect_options(url: &str) -> Result<AnyConnectOptions, StoreError> {
    Ok(url.parse::<AnyConnectOptions>()?.disable_statement_logging())
}

fn sqlite_url(path: &Path) -> Result<String, StoreError> {
    const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'/').remove(b'.');
    let absolute = path.canonicalize().map_err(|error| cannot_open(path, &error))?;
    Ok(format!("sqlite://{}", percent_encode(absolute.as_os_str().as_encoded_bytes(), ESCAPED)))
}

fn cannot_open(path: &Path, error: &std::io::Error) -> StoreError {
    StoreError::Unusable(format!("cannot open {}: {error}", path.display()))
}
