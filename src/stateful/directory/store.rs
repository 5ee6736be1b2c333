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

const CONNECT_TIME: Duration = Duration::from_secs(3);
const SQLITE_SETUP: &str = "PRAGMA synchronous = FULL";
/// The time-outs keep a frozen replica from holding the write lock for good.
const POSTGRES_SETUP: &str = "SET statement_timeout = '30s'; SET idle_in_transaction_session_timeout = '30s'; \
    SET default_transaction_isolation = 'read committed'; SET client_min_messages = warning; \
    SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'";

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("the store failed: {0}")]
    Failed(sqlx::Error),
    #[error("no connection to the store within {} s", CONNECT_TIME.as_secs())]
    Unreachable,
    #[error("the store has schema version {0}, from a newer gatepost; run that release, or restore a backup")]
    TooNew(i64),
    #[error("{0}")]
    Unusable(String),
}

impl StoreError {
    pub fn into_problem(self) -> Problem {
        self.into_problem_of("directory.url")
    }

    pub fn into_problem_of(self, place: &str) -> Problem {
        let code = if matches!(self, Self::TooNew(_)) {
            problem::DIRECTORY_TOO_NEW
        } else {
            problem::DIRECTORY_UNUSABLE
        };
        Problem::new(code, place, self)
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

/// For reading a value that we stored ourselves.
pub fn stored<T, E>(parsed: Result<T, E>) -> Result<T, StoreError> {
    parsed.map_err(|_| StoreError::Unusable("the store holds a value that is damaged".into()))
}

pub struct Store {
    pub pool: AnyPool,
    pub url: StoreUrl,
}

impl Store {
    /// Connects on first use.
    pub fn open(url: &StoreUrl, may_create: bool) -> Result<Self, StoreError> {
        sqlx::any::install_default_drivers();
        let (text, setup, connections) = match url {
            StoreUrl::Sqlite(path) => (sqlite_url(path, may_create)?, SQLITE_SETUP, 4),
            StoreUrl::Postgres(url) => {
                // The pool would find a bad option only as it connects, and try again for good.
                url.expose().parse::<PgConnectOptions>()?;
                (url.expose().to_owned(), POSTGRES_SETUP, 8)
            }
        };
        let options = text.parse::<AnyConnectOptions>()?.disable_statement_logging();
        let pool = AnyPoolOptions::new()
            .max_connections(connections)
            .acquire_timeout(CONNECT_TIME)
            .test_before_acquire(matches!(url, StoreUrl::Postgres(_)))
            .after_connect(move |connection, _| {
                Box::pin(async move { sqlx::raw_sql(setup).execute(connection).await.map(drop) })
            });
        Ok(Self { pool: pool.connect_lazy_with(options), url: url.clone() })
    }

    pub fn is_postgres(&self) -> bool {
        matches!(self.url, StoreUrl::Postgres(_))
    }

    /// A transaction in which every query sees the same instant.
    pub async fn begin_reading(&self) -> Result<Transaction<'static, Any>, StoreError> {
        let begin =
            if self.is_postgres() { "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY" } else { "BEGIN" };
        Ok(self.pool.begin_with(begin).await?)
    }
}

fn sqlite_url(path: &Path, may_create: bool) -> Result<String, StoreError> {
    const IN_PATH: &AsciiSet = &NON_ALPHANUMERIC.remove(b'/').remove(b'.');
    let failed = |error| StoreError::Unusable(format!("cannot open {}: {error}", path.display()));
    // SQLite would let everyone read the file. Opening one that exists would release its locks in this process.
    if may_create && !path.exists() {
        OpenOptions::new().append(true).create(true).mode(0o600).open(path).map_err(failed)?;
    }
    let path = path.canonicalize().map_err(failed)?;
    Ok(format!("sqlite://{}", percent_encode(path.as_os_str().as_encoded_bytes(), IN_PATH)))
}
