//! sqlx's driver for PostgreSQL, with gatepost's own way to open and to test a connection.
//!
//! The directory runs on sqlx's `Any`, which passes a driver nothing but a URL. Three things need more:
//!
//! - sqlx sends the start-up parameter `extra_float_digits`, and PgBouncer refuses it by default. No option of a
//!   URL turns it off.
//! - During a failover the writer's address can lead to a standby, whose data may be old. Such a connection must
//!   be refused with its cause, and a pool's `after_connect` would turn that into a time-out.
//! - A pool waits for its test of a returned connection without a limit, so each that went silent would cost it a
//!   slot.
//!
//! All else is passed on to sqlx's connection.

use std::io::{self, ErrorKind};
use std::str::FromStr;
use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::stream::BoxStream;
use log::LevelFilter;
use sqlx::any::{AnyArguments, AnyConnectOptions, AnyQueryResult, AnyRow, AnyStatement, AnyTypeInfo};
use sqlx::postgres::PgConnectOptions;
use sqlx::{ConnectOptions, Either, Error, Executor, PgConnection, Result, Row, SqlStr, Transaction};
use sqlx_core::any::AnyConnectionBackend;
use sqlx_core::any::driver::AnyDriver;
use url::Url;

use super::driver_types::Postgres;

/// What `Any` connects with, for a PostgreSQL URL.
pub const DRIVER: AnyDriver = AnyDriver::without_migrate::<Postgres>();

/// The option of a URL that refuses a read-only server. It is libpq's.
pub const WRITER_OPTION: (&str, &str) = ("target_session_attrs", "read-write");

/// Run on each new connection, so that a commit is on disk when it returns. The time-outs keep a frozen replica
/// from holding a lock for good.
const SETUP: &str = "SET statement_timeout = '30s'; SET idle_in_transaction_session_timeout = '30s'; \
    SET default_transaction_isolation = 'read committed'; SET client_min_messages = warning; \
    SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'";

/// A connection that takes longer over its test is replaced. That leaves a poll the time to use another.
const PING_TIMEOUT: Duration = Duration::from_secs(1);

/// How to connect.
#[derive(Clone)]
pub struct Options {
    pub postgres: PgConnectOptions,
    needs_writer: bool,
}

/// Prints nothing, because sqlx's options print their password.
impl std::fmt::Debug for Options {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_struct("Options").finish_non_exhaustive()
    }
}

impl ConnectOptions for Options {
    type Connection = Connection;

    fn from_url(url: &Url) -> Result<Self> {
        Ok(Self {
            postgres: PgConnectOptions::from_url(url)?.extra_float_digits(None).disable_statement_logging(),
            needs_writer: url.query_pairs().any(|(name, value)| (&*name, &*value) == WRITER_OPTION),
        })
    }

    async fn connect(&self) -> Result<Connection> {
        let mut connection =
            Connection { postgres: self.postgres.connect().await?, needs_writer: self.needs_writer };
        connection.postgres.execute(SETUP).await?;
        connection.refuse_read_only().await?;
        Ok(connection)
    }

    fn log_statements(self, level: LevelFilter) -> Self {
        Self { postgres: self.postgres.log_statements(level), ..self }
    }

    fn log_slow_statements(self, level: LevelFilter, duration: Duration) -> Self {
        Self { postgres: self.postgres.log_slow_statements(level, duration), ..self }
    }
}

impl FromStr for Options {
    type Err = Error;

    fn from_str(url: &str) -> Result<Self> {
        Self::from_url(&url.parse().map_err(Error::config)?)
    }
}

impl TryFrom<&AnyConnectOptions> for Options {
    type Error = Error;

    fn try_from(options: &AnyConnectOptions) -> Result<Self> {
        Self::from_url(&options.database_url)
    }
}

/// One connection to the server.
#[derive(Debug)]
pub struct Connection {
    postgres: PgConnection,
    needs_writer: bool,
}

impl Connection {
    /// Makes one round trip. An error if the connection is read-only and must not be.
    async fn refuse_read_only(&mut self) -> Result<()> {
        let row = self.postgres.fetch_one("SHOW transaction_read_only").await?;
        if self.needs_writer && row.try_get::<&str, _>(0)? != "off" {
            let why = "the server is read-only, as a standby is; directory.url must lead to the primary";
            return Err(io::Error::other(why).into());
        }
        Ok(())
    }
}

impl AnyConnectionBackend for Connection {
    /// The pool calls this as it lends a connection and as it takes one back, and drops one that fails. A pooler
    /// can change the server behind a connection, so the test at its start is not enough.
    fn ping(&mut self) -> BoxFuture<'_, Result<()>> {
        Box::pin(async {
            let test = tokio::time::timeout(PING_TIMEOUT, self.refuse_read_only());
            test.await.map_err(|_| io::Error::from(ErrorKind::TimedOut))?
        })
    }

    fn name(&self) -> &str {
        self.postgres.name()
    }

    fn close(self: Box<Self>) -> BoxFuture<'static, Result<()>> {
        Box::new(self.postgres).close()
    }

    fn close_hard(self: Box<Self>) -> BoxFuture<'static, Result<()>> {
        Box::new(self.postgres).close_hard()
    }

    fn begin(&mut self, statement: Option<SqlStr>) -> BoxFuture<'_, Result<()>> {
        self.postgres.begin(statement)
    }

    fn commit(&mut self) -> BoxFuture<'_, Result<()>> {
        self.postgres.commit()
    }

    fn rollback(&mut self) -> BoxFuture<'_, Result<()>> {
        self.postgres.rollback()
    }

    fn start_rollback(&mut self) {
        self.postgres.start_rollback();
    }

    fn get_transaction_depth(&self) -> usize {
        self.postgres.get_transaction_depth()
    }

    fn shrink_buffers(&mut self) {
        self.postgres.shrink_buffers();
    }

    fn flush(&mut self) -> BoxFuture<'_, Result<()>> {
        self.postgres.flush()
    }

    fn should_flush(&self) -> bool {
        self.postgres.should_flush()
    }

    fn fetch_many(
        &mut self,
        query: SqlStr,
        persistent: bool,
        arguments: Option<AnyArguments>,
    ) -> BoxStream<'_, Result<Either<AnyQueryResult, AnyRow>>> {
        AnyConnectionBackend::fetch_many(&mut self.postgres, query, persistent, arguments)
    }

    fn fetch_optional(
        &mut self,
        query: SqlStr,
        persistent: bool,
        arguments: Option<AnyArguments>,
    ) -> BoxFuture<'_, Result<Option<AnyRow>>> {
        AnyConnectionBackend::fetch_optional(&mut self.postgres, query, persistent, arguments)
    }

    fn prepare_with<'c, 'q: 'c>(
        &'c mut self,
        sql: SqlStr,
        parameters: &[AnyTypeInfo],
    ) -> BoxFuture<'c, Result<AnyStatement>> {
        AnyConnectionBackend::prepare_with(&mut self.postgres, sql, parameters)
    }
}

impl sqlx::Connection for Connection {
    type Database = Postgres;
    type Options = Options;

    fn close(self) -> impl Future<Output = Result<()>> + Send + 'static {
        sqlx::Connection::close(self.postgres)
    }

    fn close_hard(self) -> impl Future<Output = Result<()>> + Send + 'static {
        sqlx::Connection::close_hard(self.postgres)
    }

    fn ping(&mut self) -> impl Future<Output = Result<()>> + Send + '_ {
        AnyConnectionBackend::ping(self)
    }

    fn begin(&mut self) -> impl Future<Output = Result<Transaction<'_, Postgres>>> + Send + '_ {
        Transaction::begin(self, None)
    }

    fn shrink_buffers(&mut self) {
        sqlx::Connection::shrink_buffers(&mut self.postgres);
    }

    fn flush(&mut self) -> impl Future<Output = Result<()>> + Send + '_ {
        sqlx::Connection::flush(&mut self.postgres)
    }

    fn should_flush(&self) -> bool {
        sqlx::Connection::should_flush(&self.postgres)
    }
}
