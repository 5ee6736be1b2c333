//! What `gatepost check --online` finds at the store. It writes nothing.

use std::time::Duration;

use sqlx::AnyConnection;

use super::postgres::{self, rights};
use super::schema;
use super::store::{Access, Store, StoreError};
use super::sync::with_timeout;
use crate::config::{Report, StoreCreation, StoreUrl, Warning};

const PROBE_TIMEOUT: Duration = Duration::from_secs(10);

/// Adds to `report` what would keep `gatepost serve` from using the store, or would make it start a new one.
pub async fn probe(url: &StoreUrl, creation: StoreCreation, report: &mut Report) {
    match with_timeout(PROBE_TIMEOUT, find_store(url, creation)).await {
        Ok(false) if creation == StoreCreation::Refused => {
            report.problems.push(StoreError::Missing.into_problem());
        }
        Ok(false) if creation == StoreCreation::Tolerated => report.add_warnings([Warning::new(
            "directory.create",
            "the database holds no store, so `gatepost serve` will create one with no revocations; restore a \
             backup if there was one, or else set this to true for the first start",
        )]),
        Ok(_) => {}
        Err(error) => report.problems.push(error.into_problem()),
    }
}

/// Whether the database holds a store. An error if gatepost could not use that store, or create one.
async fn find_store(url: &StoreUrl, creation: StoreCreation) -> Result<bool, StoreError> {
    if matches!(url, StoreUrl::Sqlite(path) if !path.exists()) {
        return Ok(false);
    }
    let store = Store::open(url, Access::Write)?;
    if store.is_postgres() {
        postgres::require_own_statements(&store.pool).await?;
    }
    let mut connection = store.pool.acquire().await?;
    let has_store = schema::has_version_table(&store, &mut connection).await?;
    if store.is_postgres() {
        require_rights(&mut connection, has_store, creation).await?;
    }
    if has_store
        && schema::supported_version(&mut connection).await? < schema::CURRENT_VERSION
        && store.is_postgres()
        && !rights::may_migrate(&mut connection).await?
    {
        let why = "the store's schema is older, and this role may not migrate it; run `gatepost serve` once as \
            the owner of the tables";
        return Err(StoreError::Unusable(why.into()));
    }
    drop(connection);
    store.pool.close().await;
    Ok(has_store)
}

async fn require_rights(
    connection: &mut AnyConnection,
    has_store: bool,
    creation: StoreCreation,
) -> Result<(), StoreError> {
    let grants = if has_store {
        rights::to_use_tables(connection).await?
    } else {
        match rights::to_see_store(connection).await? {
            None if creation != StoreCreation::Refused => rights::to_create_tables(connection).await?,
            grants => grants,
        }
    };
    match grants {
        Some(grants) => {
            Err(StoreError::Unusable(format!("the role lacks rights; have an owner run: {grants}")))
        }
        None => Ok(()),
    }
}
