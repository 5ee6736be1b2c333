//! Copies one store into another, of either kind.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use futures_util::TryStreamExt;
use sqlx::any::{AnyRow, AnyTypeInfoKind};
use sqlx::{Any, AnyConnection, AssertSqlSafe, Column, Row, Transaction, ValueRef, query, raw_sql};
use uuid::Uuid;

use super::schema;
use super::store::{Access, Store, StoreError};
use crate::config::{Problem, StoreUrl};

/// Every table but `changes` and `schema_versions`, which the copy starts for itself.
pub const TABLES: [&str; 11] = [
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
const ROWS_PER_INSERT: usize = 200;

/// How many rows of one table were copied.
pub struct CopiedTable {
    pub name: &'static str,
    pub rows: usize,
}

/// Copies the store at `from` into the empty database at `to`: all or nothing, and as of one instant.
pub async fn copy(from: &StoreUrl, to: &StoreUrl) -> Result<Vec<CopiedTable>, Problem> {
    let mut source = begin_source(from).await.map_err(source_problem)?;
    match to {
        StoreUrl::Sqlite(path) if !path.exists() => copy_to_new_file(&mut source, path).await,
        _ => copy_to_database(&mut source, to).await,
    }
}

/// Writes the copy under another name, and renames it once it is whole. A file that a failed copy left at `path`
/// would pass for a backup.
async fn copy_to_new_file(source: &mut AnyConnection, path: &Path) -> Result<Vec<CopiedTable>, Problem> {
    let draft = with_suffix(path, &format!(".partial-{}", Uuid::new_v4().simple()));
    let result = copy_to_database(source, &StoreUrl::Sqlite(draft.clone())).await.and_then(|copied| {
        let cannot_write = |error| StoreError::Unusable(format!("cannot write {}: {error}", path.display()));
        publish(&draft, path).map_err(cannot_write).map_err(target_problem)?;
        Ok(copied)
    });
    for suffix in ["", "-wal", "-shm"] {
        let _ = fs::remove_file(with_suffix(&draft, suffix));
    }
    result
}

/// Gives the file `draft` the name `path`, durably.
fn publish(draft: &Path, path: &Path) -> io::Result<()> {
    if path.symlink_metadata().is_ok() {
        return Err(ErrorKind::AlreadyExists.into());
    }
    // SQLite would apply a log that a deleted file of this name has left.
    for suffix in ["-wal", "-shm"] {
        match fs::remove_file(with_suffix(path, suffix)) {
            Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
            _ => {}
        }
    }
    fs::rename(draft, path)?;
    File::open(std::path::absolute(path)?.with_file_name("."))?.sync_all()
}

fn with_suffix(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

async fn copy_to_database(source: &mut AnyConnection, url: &StoreUrl) -> Result<Vec<CopiedTable>, Problem> {
    let store = Store::open_or_create(url).map_err(target_problem)?;
    let result = copy_tables(source, &store).await;
    store.pool.close().await;
    result
}

async fn copy_tables(source: &mut AnyConnection, store: &Store) -> Result<Vec<CopiedTable>, Problem> {
    let mut target = begin_target(store).await.map_err(target_problem)?;
    let mut copied = Vec::new();
    for name in TABLES {
        let rows = copy_table(source, &mut target, name).await?;
        copied.push(CopiedTable { name, rows });
    }
    schema::start_change_log(&mut target).await.map_err(target_problem)?;
    target.commit().await.map_err(target_problem)?;
    if !store.is_postgres() {
        // Closing moves the write-ahead log into the file too, but would not report a full disk.
        raw_sql("PRAGMA wal_checkpoint(TRUNCATE)").execute(&store.pool).await.map_err(target_problem)?;
    }
    Ok(copied)
}

fn source_problem(error: impl Into<StoreError>) -> Problem {
    error.into().into_problem()
}

fn target_problem(error: impl Into<StoreError>) -> Problem {
    error.into().into_problem_of("--to")
}

async fn begin_source(url: &StoreUrl) -> Result<Transaction<'static, Any>, StoreError> {
    let store = Store::open(url, Access::Read)?;
    schema::require_current(&store).await?;
    let mut transaction = store.begin_read().await?;
    disable_timeouts(&store, &mut transaction).await?;
    Ok(transaction)
}

async fn begin_target(store: &Store) -> Result<Transaction<'static, Any>, StoreError> {
    let mut migration = schema::begin_migration(store, true).await?;
    if !migration.is_new_store {
        return Err(StoreError::Unusable("it already holds a directory; copy into a new database".into()));
    }
    disable_timeouts(store, &mut migration.transaction).await?;
    Ok(migration.transaction)
}

/// A table is read no faster than it is written, and the target may be far away.
async fn disable_timeouts(store: &Store, transaction: &mut AnyConnection) -> Result<(), StoreError> {
    if store.is_postgres() {
        raw_sql("SET LOCAL statement_timeout = 0; SET LOCAL idle_in_transaction_session_timeout = 0")
            .execute(transaction)
            .await?;
    }
    Ok(())
}

/// Gives the number of rows that it copied.
async fn copy_table(
    source: &mut AnyConnection,
    target: &mut AnyConnection,
    table: &str,
) -> Result<usize, Problem> {
    let mut rows = query(AssertSqlSafe(format!("SELECT * FROM {table}"))).fetch(source);
    let mut batch = Vec::new();
    let mut count = 0;
    while let Some(row) = rows.try_next().await.map_err(source_problem)? {
        batch.push(row);
        count += 1;
        if batch.len() == ROWS_PER_INSERT {
            insert_rows(target, table, &batch).await.map_err(target_problem)?;
            batch.clear();
        }
    }
    insert_rows(target, table, &batch).await.map_err(target_problem)?;
    Ok(count)
}

/// Inserts `rows` with one statement. Text is bound, and integers and NULL are written into the SQL: a bound
/// NULL would need its column's type, which SQLite does not tell.
async fn insert_rows(connection: &mut AnyConnection, table: &str, rows: &[AnyRow]) -> Result<(), StoreError> {
    let Some(first) = rows.first() else { return Ok(()) };
    let columns: Vec<_> = first.columns().iter().map(Column::name).collect();
    let mut tuples = Vec::new();
    let mut parameters = Vec::new();
    for row in rows {
        let mut values = Vec::new();
        for index in 0..columns.len() {
            let value = row.try_get_raw(index)?;
            if value.is_null() {
                values.push("NULL".to_owned());
            } else if value.type_info().kind() == AnyTypeInfoKind::Text {
                parameters.push(row.try_get::<String, _>(index)?);
                values.push(format!("${}", parameters.len()));
            } else {
                values.push(row.try_get::<i64, _>(index)?.to_string());
            }
        }
        tuples.push(format!("({})", values.join(", ")));
    }
    let sql = format!("INSERT INTO {table} ({}) VALUES {}", columns.join(", "), tuples.join(", "));
    let mut insert = query(AssertSqlSafe(sql)).persistent(false);
    for parameter in parameters {
        insert = insert.bind(parameter);
    }
    insert.execute(connection).await?;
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
