//! Migrations: embedded, forward-only, and all in one transaction under a lock.

use std::time::Duration;

use sqlx::{Any, AnyConnection, ConnectOptions, Connection, Transaction, query, query_scalar, raw_sql};
use uuid::Uuid;

use super::store::{Store, StoreError};
use super::tenants::{self, Tenant};
use crate::util::clock;

/// A released migration never changes. Add the next one at the end. If older replicas must stop
/// writing, it also logs an event that they do not know: they then load afresh, and find the newer schema.
pub const MIGRATIONS: [&str; 1] = [include_str!("migrations/1.sql")];
const CURRENT: i64 = MIGRATIONS.len() as i64;

pub async fn migrate(store: &Store) -> Result<(), StoreError> {
    let (mut transaction, found) = begin_migrated(store).await?;
    if found == 0 {
        query("INSERT INTO write_lock (writes) VALUES (0)").execute(&mut *transaction).await?;
        tenants::insert(&mut transaction, &Tenant::new(crate::model::tenant::DEFAULT_TENANT)).await?;
        begin_history(&mut transaction).await?;
    }
    Ok(transaction.commit().await?)
}

/// A transaction in which the schema is current, and the version that it had.
pub async fn begin_migrated(store: &Store) -> Result<(Transaction<'static, Any>, i64), StoreError> {
    let mut transaction = if store.is_postgres() {
        let mut transaction = store.pool.begin().await?;
        // Any number does, as long as every replica takes the same.
        raw_sql("SELECT 1 FROM pg_advisory_xact_lock(7449363237540164468)")
            .execute(&mut *transaction)
            .await?;
        transaction
    } else {
        use_write_ahead_log(store).await?;
        store.pool.begin_with("BEGIN IMMEDIATE").await?
    };
    raw_sql("CREATE TABLE IF NOT EXISTS schema_versions (version BIGINT PRIMARY KEY)")
        .execute(&mut *transaction)
        .await?;
    let found = version(&mut transaction).await?;
    for (migration, number) in MIGRATIONS.into_iter().zip(1_i64..).filter(|(_, number)| *number > found) {
        raw_sql(migration).execute(&mut *transaction).await?;
        query("INSERT INTO schema_versions (version) VALUES ($1)")
            .bind(number)
            .execute(&mut *transaction)
            .await?;
    }
    Ok((transaction, found))
}

pub async fn begin_history(db: &mut AnyConnection) -> Result<(), StoreError> {
    let first = query("INSERT INTO changes (version, stamp, created, events) VALUES (0, $1, $2, '[]')");
    first.bind(Uuid::new_v4().to_string()).bind(clock::now() as i64).execute(db).await?;
    Ok(())
}

pub async fn require_current(store: &Store) -> Result<(), StoreError> {
    match version(&mut *store.pool.acquire().await?).await? {
        CURRENT => Ok(()),
        _ => Err(StoreError::Unusable("the store's schema is older; `gatepost serve` migrates it".into())),
    }
}

/// An error if it is newer than this release knows.
pub async fn version(db: &mut AnyConnection) -> Result<i64, StoreError> {
    match query_scalar("SELECT COALESCE(MAX(version), 0) FROM schema_versions").fetch_one(db).await? {
        found if found > CURRENT => Err(StoreError::TooNew(found)),
        found => Ok(found),
    }
}

/// The switch does not wait for a lock, so it fails while another process makes it.
async fn use_write_ahead_log(store: &Store) -> Result<(), StoreError> {
    // Not from the pool, which would turn "file is not a database" into a time-out.
    let mut db = store.pool.connect_options().connect().await?;
    let mut tries = 1;
    while let Err(error) = raw_sql("PRAGMA journal_mode = WAL").execute(&mut db).await {
        if tries == 20 {
            return Err(error.into());
        }
        tries += 1;
        tokio::time::sleep(Duration::from_millis(25)).await;
    }
    Ok(db.close().await?)
}
