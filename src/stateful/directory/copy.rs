//! Copies one store into another, of either kind.

use futures_util::TryStreamExt;
use sqlx::any::{AnyRow, AnyTypeInfoKind};
use sqlx::{Any, AnyConnection, AssertSqlSafe, Column, Row, Transaction, ValueRef, query, raw_sql};

use super::schema;
use super::store::{Store, StoreError};
use crate::config::{Problem, StoreUrl};

/// All but `changes` and `schema_versions`, which the copy starts for itself.
const TABLES: [&str; 11] = [
    "write_lock",
    "tenants",
    "users",
    "user_groups",
    "memberships",
    "revocations",
    "scim_tokens",
    "grants",
    "spent",
    "gardens",
    "garden_members",
];
const ROWS_AT_ONCE: usize = 200;
/// A table is read no faster than it is written, and the target may be far away.
const NO_TIME_OUTS: &str =
    "SET LOCAL statement_timeout = 0; SET LOCAL idle_in_transaction_session_timeout = 0";

/// All or nothing, and as of one instant. Gives the number of rows in each table.
pub async fn copy(from: &StoreUrl, to: &StoreUrl) -> Result<Vec<(&'static str, usize)>, Problem> {
    let (at_source, at_target) =
        (StoreError::into_problem, |error: StoreError| error.into_problem_of("--to"));
    let mut reading = begin_reading(from).await.map_err(at_source)?;
    let target = Store::open(to, true).map_err(at_target)?;
    let (mut writing, mut counts) = (begin_writing(&target).await.map_err(at_target)?, Vec::new());
    for table in TABLES {
        let (mut rows, mut batch, mut count) =
            (query(AssertSqlSafe(format!("SELECT * FROM {table}"))).fetch(&mut *reading), Vec::new(), 0);
        while let Some(row) = rows.try_next().await.map_err(|error| at_source(error.into()))? {
            batch.push(row);
            count += 1;
            if batch.len() == ROWS_AT_ONCE {
                insert(&mut writing, table, std::mem::take(&mut batch)).await.map_err(at_target)?;
            }
        }
        insert(&mut writing, table, batch).await.map_err(at_target)?;
        counts.push((table, count));
    }
    schema::begin_history(&mut writing).await.map_err(at_target)?;
    writing.commit().await.map_err(|error| at_target(error.into()))?;
    target.pool.close().await;
    Ok(counts)
}

async fn begin_reading(from: &StoreUrl) -> Result<Transaction<'static, Any>, StoreError> {
    let source = Store::open(from, false)?;
    schema::require_current(&source).await?;
    unhurried(&source, source.begin_reading().await?).await
}

async fn begin_writing(target: &Store) -> Result<Transaction<'static, Any>, StoreError> {
    match schema::begin_migrated(target).await? {
        (writing, 0) => unhurried(target, writing).await,
        _ => Err(StoreError::Unusable("it already holds a directory; copy into a new database".into())),
    }
}

async fn unhurried(
    store: &Store,
    mut transaction: Transaction<'static, Any>,
) -> Result<Transaction<'static, Any>, StoreError> {
    if store.is_postgres() {
        raw_sql(NO_TIME_OUTS).execute(&mut *transaction).await?;
    }
    Ok(transaction)
}

async fn insert(db: &mut AnyConnection, table: &str, rows: Vec<AnyRow>) -> Result<(), StoreError> {
    let Some(first) = rows.first() else { return Ok(()) };
    let columns: Vec<_> = first.columns().iter().map(Column::name).collect();
    let (mut tuples, mut texts) = (Vec::new(), Vec::new());
    for row in &rows {
        let mut values = Vec::new();
        for index in 0..columns.len() {
            // A bound NULL would need its column's type, which SQLite does not tell.
            let value = row.try_get_raw(index)?;
            values.push(match value.type_info().kind() {
                _ if value.is_null() => "NULL".to_owned(),
                AnyTypeInfoKind::Text => {
                    texts.push(row.try_get::<String, _>(index)?);
                    format!("${}", texts.len())
                }
                _ => row.try_get::<i64, _>(index)?.to_string(),
            });
        }
        tuples.push(format!("({})", values.join(", ")));
    }
    let sql = format!("INSERT INTO {table} ({}) VALUES {}", columns.join(", "), tuples.join(", "));
    texts
        .into_iter()
        .fold(query(AssertSqlSafe(sql)).persistent(false), |insert, text| insert.bind(text))
        .execute(db)
        .await?;
    Ok(())
}

#[cfg(test)]
mod tests {
    #[test]
    fn every_table_is_copied() {
        let schema = super::schema::MIGRATIONS.concat();
        let tables = schema.split("CREATE TABLE ").skip(1).filter_map(|rest| rest.split(' ').next());
        assert_eq!(tables.filter(|table| *table != "changes").collect::<Vec<_>>(), super::TABLES);
    }
}
