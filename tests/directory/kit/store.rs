//! A store of a test's own.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use sqlx::{AnyConnection, AssertSqlSafe, Connection, Row, raw_sql};
use tempfile::TempDir;

/// A PostgreSQL server's URL, with no database. `scripts/interop` sets it.
pub const POSTGRES: &str = "GATEPOST_TEST_POSTGRES";

/// Empty at first. A file goes with its last clone; a database goes with its server.
#[derive(Clone)]
pub struct Store {
    pub url: String,
    _dir: Option<Arc<TempDir>>,
}

impl Store {
    /// On the server that [`POSTGRES`] names, or else SQLite.
    pub fn fresh() -> Self {
        std::env::var(POSTGRES).map_or_else(|_| Self::sqlite(), |server| Self::postgres(&server))
    }

    pub fn sqlite() -> Self {
        let dir = TempDir::new().expect("a temporary directory");
        Self { url: format!("sqlite://{}/gatepost.db", dir.path().display()), _dir: Some(Arc::new(dir)) }
    }

    pub fn postgres(server: &str) -> Self {
        static NEXT: AtomicUsize = AtomicUsize::new(0);
        let name = format!("test_{}_{}", std::process::id(), NEXT.fetch_add(1, Ordering::Relaxed));
        let database = |name: &str| Self { url: format!("{server}/{name}"), _dir: None };
        database("postgres").sql(&format!("CREATE DATABASE {name}"));
        database(&name)
    }

    /// Runs statements behind gatepost's back. Gives the first column of each row, which must be text.
    #[track_caller]
    pub fn sql(&self, statements: &str) -> Vec<String> {
        sqlx::any::install_default_drivers();
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().expect("a runtime");
        let run = async {
            let create = if self.url.starts_with("sqlite:") { "?mode=rwc" } else { "" };
            let mut connection = AnyConnection::connect(&format!("{}{create}", self.url)).await?;
            let rows = raw_sql(AssertSqlSafe(statements)).fetch_all(&mut connection).await?;
            connection.close().await?;
            rows.iter().map(|row| row.try_get(0)).collect::<Result<_, _>>()
        };
        runtime.block_on(run).unwrap_or_else(|error| panic!("{statements:.200}: {error}"))
    }
}
