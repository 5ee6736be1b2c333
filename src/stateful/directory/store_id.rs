//! The random id that tells one store from another. A backup or a copy has the id of its original.
//!
//! It is a row of the table `spent` that never expires. No digest looks like it, so every release can open,
//! sweep and copy a store that has one.

use sqlx::{AnyConnection, query, query_scalar};
use uuid::Uuid;

use super::store::StoreError;

/// `None` if no release that gives ids has served the store.
pub async fn read(connection: &mut AnyConnection) -> Result<Option<String>, StoreError> {
    let select = query_scalar("SELECT digest FROM spent WHERE digest LIKE 'store:%' ORDER BY digest");
    Ok(select.fetch_optional(connection).await?)
}

/// Gives the store an id unless it has one. The caller holds the migrations' lock.
pub async fn assign(connection: &mut AnyConnection) -> Result<(), StoreError> {
    if read(connection).await?.is_none() {
        query("INSERT INTO spent (digest, expires) VALUES ($1, $2)")
            .bind(format!("store:{}", Uuid::new_v4()))
            .bind(i64::MAX)
            .execute(connection)
            .await?;
    }
    Ok(())
}
