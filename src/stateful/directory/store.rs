//! Connections to SQLite or PostgreSQL. All SQL in this crate runs on both.

use std::fs::OpenOptions;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::time::Duration;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode};
use sqlx::any::{AnyConnectOptions, AnyPoolOptions};
use sqlx::{Any, AnyPool, ConnectOptions, Transaction};
use sqlx_core::any::driver::AnyDriver;
use url::Url;

use super::postgres::driver;
use crate::config::problem;
use crate::config::{Problem, StoreUrl};
use crate::model::denial::{Denial, Reason};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const SQLITE_CONNECTIONS: u32 = 4;
const POSTGRES_CONNECTIONS: u32 = 8;
/// Run on each new connection, so that a commit is on disk when it returns.
const SQLITE_SETUP: &str = "PRAGMA synchronous = FULL";
/// A replica that loses its connection within a write keeps all others from writing until the server gives up on
/// it. A write waits for nothing but the store, so that can be soon.
const POSTGRES_BEGIN_WRITE: &str = "BEGIN; SET LOCAL idle_in_transaction_session_timeout = '4s'";

static DRIVERS: [AnyDriver; 2] = [sqlx::sqlite::any::DRIVER, driver::DRIVER];

/// Why the store could not be read or written.
#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("the store failed: {0}")]
    Failed(sqlx::Error),
    #[error("no connection to the store within {} s", CONNECT_TIMEOUT.as_secs())]
    Unreachable,
    #[error("the store has schema version {0}, from a newer gatepost; run that release, or restore a backup")]
    TooNew(i64),
    #[error(
        "the database holds no store, and directory.create or strict forbids a new one; restore a backup, or \
         set directory.create = true for a first start"
    )]
    Missing,
    #[error(
        "the store was deleted or replaced by another, which lacks its revocations; restore it, and then \
         restart gatepost. A restart alone accepts the loss of every revocation"
    )]
    Replaced,
    #[error(
        "connections share their prepared statements, as behind PgBouncer in transaction mode; set its \
         pool_mode = session, or connect to PostgreSQL directly"
    )]
    TransactionPooling,
    #[error("the store failed: {0}; `gatepost check --online` says what to grant")]
    Forbidden(sqlx::Error),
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
        if matches!(error, sqlx::Error::PoolTimedOut) {
            return Self::Unreachable;
        }
        // The codes are from appendix A of PostgreSQL's manual.
        let code = error.as_database_error().and_then(|error| error.code()).map(String::from);
        match code.as_deref() {
            // duplicate_prepared_statement, invalid_sql_statement_name
            Some("42P05" | "26000") => Self::TransactionPooling,
            // insufficient_privilege, invalid_schema_name
            Some("42501" | "3F000") => Self::Forbidden(error),
            _ => Self::Failed(error),
        }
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

/// What a store is opened for.
#[derive(Clone, Copy, PartialEq)]
pub enum Access {
    /// A standby will do.
    Read,
    /// A read-only server is refused, even for reads, because its data may be old.
    Write,
}

/// A pool of connections to the database. It connects on first use.
pub struct Store {
    pub pool: AnyPool,
    url: StoreUrl,
    access: Access,
    /// The device and inode that SQLite's file had when it was opened.
    file_id: Option<(u64, u64)>,
}

impl Store {
    /// Opens the store to write, and creates SQLite's file if it is missing.
    pub fn open_or_create(url: &StoreUrl) -> Result<Self, StoreError> {
        // Opening a file that exists would release this process's locks on it.
        if let StoreUrl::Sqlite(path) = url
            && !path.exists()
        {
            // SQLite itself would let everyone read the file.
            let created = OpenOptions::new().append(true).create(true).mode(0o600).open(path);
            created.map_err(|error| cannot_open(path, &error))?;
        }
        Self::open(url, Access::Write)
    }

    /// Opens the store. An error if SQLite's file is missing.
    pub fn open(url: &StoreUrl, access: Access) -> Result<Self, StoreError> {
        // This fails only if they are installed already.
        let _ = sqlx::any::install_drivers(&DRIVERS);
        let pool_options = match url {
            StoreUrl::Sqlite(_) => sqlite_pool_options(),
            StoreUrl::Postgres(_) => {
                AnyPoolOptions::new().max_connections(POSTGRES_CONNECTIONS).test_before_acquire(true)
            }
        };
        let pool =
            pool_options.acquire_timeout(CONNECT_TIMEOUT).connect_lazy_with(connect_options(url, access)?);
        Ok(Self { pool, url: url.clone(), access, file_id: file_id(url) })
    }

    /// Makes new connections use the password of `url`, unless it differs from this store's URL in more.
    pub fn use_password_of(&self, url: &StoreUrl) -> Result<(), StoreError> {
        if self.is_postgres() && *url == self.url {
            self.pool.set_connect_options(connect_options(url, self.access)?);
        }
        Ok(())
    }

    /// An error if SQLite's path has stopped leading to the file that was opened. Open connections would go on
    /// with that file, and what they wrote would be gone at the next start.
    pub fn require_same_file(&self) -> Result<(), StoreError> {
        if file_id(&self.url) != self.file_id {
            return Err(StoreError::Replaced);
        }
        Ok(())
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

    /// Begins a transaction for a write.
    pub async fn begin_write(&self) -> Result<Transaction<'static, Any>, StoreError> {
        self.require_same_file()?;
        let begin = if self.is_postgres() { POSTGRES_BEGIN_WRITE } else { "BEGIN" };
        Ok(self.pool.begin_with(begin).await?)
    }
}

fn sqlite_pool_options() -> AnyPoolOptions {
    let options = AnyPoolOptions::new().max_connections(SQLITE_CONNECTIONS).test_before_acquire(false);
    options.after_connect(|connection, _| {
        Box::pin(async move {
            sqlx::raw_sql(SQLITE_SETUP).execute(connection).await?;
            Ok(())
        })
    })
}

fn connect_options(url: &StoreUrl, access: Access) -> Result<AnyConnectOptions, StoreError> {
    let options = match url {
        StoreUrl::Sqlite(path) => sqlite_url(path)?.parse()?,
        StoreUrl::Postgres(url) => {
            let mut options: AnyConnectOptions = url.expose().parse()?;
            if access == Access::Write {
                options.database_url.query_pairs_mut().extend_pairs([driver::WRITER_OPTION]);
            }
            // The pool would find a bad option only as it connects, and try again for good.
            driver::Options::try_from(&options)?;
            require_tls_files(&options.database_url)?;
            options
        }
    };
    Ok(options.disable_statement_logging())
}

/// An error if `url` verifies the server and names a file that cannot be read. sqlx's own would not say which.
fn require_tls_files(url: &Url) -> Result<(), StoreError> {
    let verifies = url.query_pairs().any(|(name, mode)| name == "sslmode" && mode.starts_with("verify-"));
    for (name, path) in url.query_pairs() {
        if verifies && ["sslrootcert", "sslcert", "sslkey"].contains(&&*name) {
            let unreadable = |error| StoreError::Unusable(format!("cannot open the file of {name}: {error}"));
            std::fs::File::open(&*path).map_err(unreadable)?;
        }
    }
    Ok(())
}

fn file_id(url: &StoreUrl) -> Option<(u64, u64)> {
    let StoreUrl::Sqlite(path) = url else { return None };
    path.metadata().ok().map(|file| (file.dev(), file.ino()))
}

fn sqlite_url(path: &Path) -> Result<String, StoreError> {
    const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'/').remove(b'.');
    let absolute = path.canonicalize().map_err(|error| cannot_open(path, &error))?;
    Ok(format!("sqlite://{}", percent_encode(absolute.as_os_str().as_encoded_bytes(), ESCAPED)))
}

fn cannot_open(path: &Path, error: &std::io::Error) -> StoreError {
    StoreError::Unusable(format!("cannot open {}: {error}", path.display()))
}
