//! What only a store on PostgreSQL needs.

pub mod driver;
mod driver_types;
pub mod rights;

use sqlx::{AnyPool, Connection, query};

use super::store::StoreError;

/// An error if connections share their prepared statements, as they do behind a pooler in transaction mode that
/// does not track them. sqlx numbers each connection's statements from 1, so one could then run another's.
///
/// It must come before any other query, while the pool's connections have prepared nothing.
pub async fn require_own_statements(pool: &AnyPool) -> Result<(), StoreError> {
    let mut connections = [pool.acquire().await?.detach(), pool.acquire().await?.detach()];
    // The first round prepares the statement on each, and the second uses it again.
    for _ in 0..2 {
        for connection in &mut connections {
            query("SELECT 1").execute(connection).await?;
        }
    }
    for connection in connections {
        connection.close().await?;
    }
    Ok(())
}
