//! Migrations: embedded, forward-only, and all in one transaction under a lock.

use std::time::Duration;

use sqlx::{Any, AnyConnection, ConnectOptions, Connection, Transaction, query, query_scalar, raw_sql};
use uuid::Uuid;

use super::store::{Store, StoreError};
use super::store_id;
use super::tenants::{self, Tenant};
use crate::model::tenant::DEFAULT_TENANT;
use crate::util::clock;

/// The migrations, of which the first is version 1. A released migration never changes: add the next one at the
/// end. If older replicas must stop writing, it also logs an event that they do not know. They then load their
/// view again, and find the newer schema.
pub const MIGRATIONS: [&str; 1] = [include_str!("migrations/1.sql")];
pub const CURRENT_VERSION: i64 = MIGRATIONS.len() as i64;
const MAX_WAL_ATTEMPTS: u32 = 20;
const WAL_RETRY_DELAY: Duration = Duration::from_millis(25);

/// An open transaction in which the schema is current.
pub struct Migration {
    pub transaction: Transaction<'static, Any>,
    /// Whether the database held no directory before, so that its tables are empty.
    pub is_new_store: bool,
}

/// Brings the schema up to date, and gives a new store its first rows. A store that is current needs no right to
/// change the schema.
pub async fn migrate(store: &Store, may_create: bool) -> Result<(), StoreError> {
    let Migration { mut transaction, is_new_store } = begin_migration(store, may_create).await?;
    if is_new_store {
        query("INSERT INTO write_lock (writes) VALUES (0)").execute(&mut *transaction).await?;
        tenants::upsert(&mut transaction, &Tenant::new(DEFAULT_TENANT)).await?;
        start_change_log(&mut transaction).await?;
    }
    store_id::assign(&mut transaction).await?;
    transaction.commit().await?;
    if is_new_store {
        tracing::warn!(
            "directory.url: created a new store, with no users and no revocations; restore a backup if there \
             was one before, and set directory.create = false so that a lost store stops start-up"
        );
    }
    Ok(())
}

/// Applies the migrations that the store lacks, and leaves the commit to the caller.
pub async fn begin_migration(store: &Store, may_create: bool) -> Result<Migration, StoreError> {
    let mut transaction = begin_exclusive(store).await?;
    // `IF NOT EXISTS` would need the right to create tables even where this one exists.
    if !has_version_table(store, &mut transaction).await? {
        if !may_create {
            return Err(StoreError::Missing);
        }
        raw_sql("CREATE TABLE schema_versions (version BIGINT PRIMARY KEY)")
            .execute(&mut *transaction)
            .await?;
    }
    let stored_version = supported_version(&mut transaction).await?;
    for (version, migration) in (1_i64..).zip(MIGRATIONS) {
        if version > stored_version {
            raw_sql(migration).execute(&mut *transaction).await?;
            query("INSERT INTO schema_versions (version) VALUES ($1)")
                .bind(version)
                .execute(&mut *transaction)
                .await?;
        }
    }
    Ok(Migration { transaction, is_new_store: stored_version == 0 })
}

/// Begins a transaction that only one replica can be in. It needs no table, unlike the write lock.
async fn begin_exclusive(store: &Store) -> Result<Transaction<'static, Any>, StoreError> {
    if store.is_postgres() {
        let mut transaction = store.pool.begin().await?;
        // Any number does, as long as every replica takes the same.
        raw_sql("SELECT 1 FROM pg_advisory_xact_lock(7449363237540164468)")
            .execute(&mut *transaction)
            .await?;
        return Ok(transaction);
    }
    enable_write_ahead_log(store).await?;
    Ok(store.pool.begin_with("BEGIN IMMEDIATE").await?)
}

/// Writes the change log's first entry, which is empty. A view always has a position to go on from.
pub async fn start_change_log(connection: &mut AnyConnection) -> Result<(), StoreError> {
    query("INSERT INTO changes (version, stamp, created, events) VALUES (0, $1, $2, '[]')")
        .bind(Uuid::new_v4().to_string())
        .bind(clock::now() as i64)
        .execute(connection)
        .await?;
    Ok(())
}

/// An error unless the schema is this release's. It is for the commands that must not migrate.
pub async fn require_current(store: &Store) -> Result<(), StoreError> {
    let mut connection = store.pool.acquire().await?;
    if supported_version(&mut connection).await? != CURRENT_VERSION {
        return Err(StoreError::Unusable("the store's schema is older; `gatepost serve` migrates it".into()));
    }
    Ok(())
}

/// Whether the database holds a store. The table is made in one transaction with all of a new store.
pub async fn has_version_table(store: &Store, connection: &mut AnyConnection) -> Result<bool, StoreError> {
    let select = if store.is_postgres() {
        // Unlike `to_regclass`, a query of the catalogue is never answered from a cache that is behind.
        "SELECT 1 FROM pg_class JOIN pg_namespace ON pg_namespace.oid = relnamespace \
         WHERE relname = 'schema_versions' AND nspname = ANY (current_schemas(false))"
    } else {
        "SELECT 1 FROM sqlite_schema WHERE name = 'schema_versions'"
    };
    Ok(query(select).fetch_optional(connection).await?.is_some())
}

/// The store's schema version, which is 0 for a new store. An error if it is newer than this release knows.
pub async fn supported_version(connection: &mut AnyConnection) -> Result<i64, StoreError> {
    let version =
        query_scalar("SELECT COALESCE(MAX(version), 0) FROM schema_versions").fetch_one(connection).await?;
    if version > CURRENT_VERSION {
        return Err(StoreError::TooNew(version));
    }
    Ok(version)
}

/// Switches SQLite to WAL mode. The switch does not wait for a lock, so it is tried again while another
/// process makes it.
async fn enable_write_ahead_log(store: &Store) -> Result<(), StoreError> {
    // This connection is not from the pool, which would turn "file is not a database" into a time-out.
    let mut connection = store.pool.connect_options().connect().await?;
    let mut attempts = 1;
    while let Err(error) = raw_sql("PRAGMA journal_mode = WAL").execute(&mut connection).await {
        if attempts == MAX_WAL_ATTEMPTS {
            return Err(error.into());
        }
        attempts += 1;
        tokio::time::sleep(WAL_RETRY_DELAY).await;
    }
    Ok(connection.close().await?)
}
