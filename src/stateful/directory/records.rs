//! Reading the SCIM documents of users and groups from the store. Each is found only within its tenant.

use std::collections::HashMap;

use futures_util::TryStreamExt;
use sqlx::any::AnyRow;
use sqlx::{Any, AssertSqlSafe, Executor, query, query_scalar};
use uuid::Uuid;

use super::row::{Columns, parse_id_list};
use super::store::StoreError;
use super::{Directory, WriteTransaction, lookup_key};
use crate::util::clock::Timestamp;
use crate::util::json::{self, Object};

const RECORD_COLUMNS: &str = "id, created, modified, document";
const RECORDS_PER_BATCH: usize = 200;

/// The two tables that hold a [`Record`].
#[derive(Clone, Copy, PartialEq)]
pub enum Table {
    Users,
    Groups,
}

/// A user or a group, without memberships.
pub struct Record {
    pub id: Uuid,
    pub created: Timestamp,
    pub modified: Timestamp,
    /// The SCIM attributes, with their names spelled as in the schema.
    pub document: Object,
}

impl Record {
    /// A user's email addresses, with the primary one first.
    pub fn emails(&self) -> Vec<&str> {
        let mut items: Vec<_> = self.document.get("emails").into_iter().flat_map(json::items).collect();
        items.sort_by_key(|item| item.get("primary").is_none_or(|primary| primary != true));
        items.into_iter().filter_map(|item| item.get("value")?.as_str()).collect()
    }

    pub(super) fn from_row(row: &AnyRow) -> Result<Self, StoreError> {
        Ok(Self {
            id: row.uuid("id")?,
            created: row.time("created")?,
            modified: row.time("modified")?,
            document: row.json("document")?,
        })
    }
}

/// The result of saving a user or a group.
#[derive(PartialEq)]
#[must_use]
pub enum SaveOutcome {
    Saved,
    /// Another user or group of the tenant has the name, and nothing was written.
    NameTaken,
}

/// A value that an index can find. The variants are ordered from the most selective to the least.
#[derive(Clone, Copy, Eq, Ord, PartialEq, PartialOrd)]
pub enum IndexKey<'a> {
    Id(Uuid),
    UserName(&'a str),
    ExternalId(&'a str),
    DisplayName(&'a str),
    /// Finds the members of this group, or the groups of this user.
    MembershipWith(Uuid),
}

/// The other end of a membership: a user's group, or a group's member.
pub struct Membership {
    pub id: Uuid,
    /// A group's `displayName`. `None` for a member.
    pub name: Option<String>,
}

/// An SQL condition on `$2`, and the value of that parameter.
struct Condition {
    sql: &'static str,
    parameter: String,
}

/// The ids as the inside of `IN (…)`. A UUID needs no escaping.
pub(super) fn sql_id_list(ids: &[Uuid]) -> String {
    let quoted: Vec<_> = ids.iter().map(|id| format!("'{id}'")).collect();
    quoted.join(", ")
}

impl Table {
    fn name(self) -> &'static str {
        match self {
            Self::Users => "users",
            Self::Groups => "user_groups",
        }
    }

    fn condition(self, tenant: Uuid, key: IndexKey) -> Condition {
        let on_key = |sql, key| Condition { sql, parameter: String::from(key) };
        let on_id = |sql, id: Uuid| Condition { sql, parameter: id.to_string() };
        match key {
            IndexKey::Id(id) => on_id("id = $2", id),
            IndexKey::UserName(name) => on_key("name_handle = $2", lookup_key::user_name(tenant, name)),
            IndexKey::ExternalId(id) => on_key("external_handle = $2", lookup_key::external_id(tenant, id)),
            IndexKey::DisplayName(name) => match self {
                Self::Users => on_key("display_handle = $2", lookup_key::display_name(tenant, name)),
                Self::Groups => on_key("name_handle = $2", lookup_key::group_name(tenant, name)),
            },
            IndexKey::MembershipWith(id) => match self {
                Self::Users => on_id("id IN (SELECT user_id FROM memberships WHERE group_id = $2)", id),
                Self::Groups => on_id("id IN (SELECT group_id FROM memberships WHERE user_id = $2)", id),
            },
        }
    }

    async fn find(
        self,
        executor: impl Executor<'_, Database = Any>,
        tenant: Uuid,
        id: Uuid,
    ) -> Result<Option<Record>, StoreError> {
        let sql = format!("SELECT {RECORD_COLUMNS} FROM {} WHERE id = $1 AND tenant = $2", self.name());
        let select = query(AssertSqlSafe(sql)).bind(id.to_string()).bind(tenant.to_string());
        let row = select.fetch_optional(executor).await?;
        row.as_ref().map(Record::from_row).transpose()
    }

    /// Selects one page. The subquery skips the earlier rows in the index alone, without reading them.
    fn page_sql(self) -> String {
        let table = self.name();
        format!(
            "SELECT {RECORD_COLUMNS} FROM {table} WHERE id IN \
             (SELECT id FROM {table} WHERE tenant = $1 ORDER BY position, id LIMIT $2 OFFSET $3) \
             ORDER BY position, id"
        )
    }

    /// Selects the memberships of these records, as `own_id`, `other_id` and the other end's `name`.
    fn memberships_sql(self, record_ids: &[Uuid], among: Option<&[Uuid]>) -> String {
        let both_ends = match self {
            Table::Users => {
                "SELECT user_id AS own_id, group_id AS other_id, name \
                 FROM memberships JOIN user_groups ON id = group_id"
            }
            Table::Groups => "SELECT group_id AS own_id, user_id AS other_id, '' AS name FROM memberships",
        };
        let mut filter = format!("own_id IN ({})", sql_id_list(record_ids));
        if let Some(ids) = among {
            filter += &format!(" AND other_id IN ({})", sql_id_list(ids));
        }
        format!("SELECT * FROM ({both_ends}) AS ends WHERE {filter} ORDER BY own_id, other_id")
    }

    /// Selects the ids of a scan, joined by commas.
    fn scan_sql(self, condition: Option<&Condition>) -> String {
        let filter = match condition {
            // `|| ''` keeps the planner off the tenant's index, which has the order but spans the whole tenant.
            Some(condition) => format!("{} AND tenant || '' = $1", condition.sql),
            None => "tenant = $1".into(),
        };
        format!("SELECT string_agg(id, ',' ORDER BY position, id) FROM {} WHERE {filter}", self.name())
    }
}

impl Directory {
    /// The tenant's user or group with this id.
    pub async fn record(&self, table: Table, tenant: Uuid, id: Uuid) -> Result<Option<Record>, StoreError> {
        table.find(self.pool()?, tenant, id).await
    }

    /// How many records the tenant has, and up to `count` of them after the first `skip`, oldest first.
    pub async fn page(
        &self,
        table: Table,
        tenant: Uuid,
        skip: usize,
        count: usize,
    ) -> Result<(usize, Vec<Record>), StoreError> {
        let count_all = AssertSqlSafe(format!("SELECT COUNT(*) FROM {} WHERE tenant = $1", table.name()));
        let total: i64 = query_scalar(count_all).bind(tenant.to_string()).fetch_one(self.pool()?).await?;
        let total = total as usize;
        let rows = query(AssertSqlSafe(table.page_sql()))
            .bind(tenant.to_string())
            .bind(count as i64)
            .bind(skip.min(total) as i64)
            .fetch_all(self.pool()?)
            .await?;
        let records = rows.iter().map(Record::from_row).collect::<Result<_, _>>()?;
        Ok((total, records))
    }

    /// Starts to read a tenant's records in the order of [`Self::page`]: all of them, or those that `key` finds.
    pub async fn scan(
        &self,
        table: Table,
        tenant: Uuid,
        key: Option<IndexKey<'_>>,
    ) -> Result<Scan<'_>, StoreError> {
        let condition = key.map(|key| table.condition(tenant, key));
        let mut select =
            query_scalar(AssertSqlSafe(table.scan_sql(condition.as_ref()))).bind(tenant.to_string());
        if let Some(condition) = condition {
            select = select.bind(condition.parameter);
        }
        let joined_ids: Option<String> = select.fetch_one(self.pool()?).await?;
        let ids = match joined_ids {
            Some(joined_ids) => parse_id_list(&joined_ids)?,
            None => Vec::new(),
        };
        Ok(Scan { directory: self, table, remaining_ids: ids.into_iter() })
    }

    /// The memberships of `records`, by record id. With `among`, only those whose other end is one of these ids.
    pub async fn memberships(
        &self,
        table: Table,
        records: &[Record],
        among: Option<&[Uuid]>,
    ) -> Result<HashMap<Uuid, Vec<Membership>>, StoreError> {
        let mut memberships: HashMap<_, Vec<_>> = HashMap::new();
        if records.is_empty() || among.is_some_and(|ids| ids.is_empty()) {
            return Ok(memberships);
        }
        let record_ids: Vec<_> = records.iter().map(|record| record.id).collect();
        let sql = table.memberships_sql(&record_ids, among);
        let mut rows = query(AssertSqlSafe(sql)).persistent(false).fetch(self.pool()?);
        while let Some(row) = rows.try_next().await? {
            let name = Some(row.text("name")?).filter(|name| !name.is_empty());
            let membership = Membership { id: row.uuid("other_id")?, name };
            memberships.entry(row.uuid("own_id")?).or_default().push(membership);
        }
        Ok(memberships)
    }
}

/// A cursor over records. It reads in batches, so that a long search holds neither much memory nor the thread.
pub struct Scan<'a> {
    directory: &'a Directory,
    table: Table,
    remaining_ids: std::vec::IntoIter<Uuid>,
}

impl Scan<'_> {
    /// The next records, or `None` at the end. A record that was deleted since the scan began is left out.
    pub async fn next_batch(&mut self) -> Result<Option<Vec<Record>>, StoreError> {
        let ids: Vec<_> = self.remaining_ids.by_ref().take(RECORDS_PER_BATCH).collect();
        if ids.is_empty() {
            return Ok(None);
        }
        let sql = format!(
            "SELECT {RECORD_COLUMNS} FROM {} WHERE id IN ({}) ORDER BY position, id",
            self.table.name(),
            sql_id_list(&ids)
        );
        let rows = query(AssertSqlSafe(sql)).persistent(false).fetch_all(self.directory.pool()?).await?;
        let records = rows.iter().map(Record::from_row).collect::<Result<_, _>>()?;
        Ok(Some(records))
    }
}

impl WriteTransaction<'_> {
    /// The tenant's user or group with this id, with the changes of this write.
    pub async fn record(
        &mut self,
        table: Table,
        tenant: Uuid,
        id: Uuid,
    ) -> Result<Option<Record>, StoreError> {
        table.find(self.connection(), tenant, id).await
    }

    /// A record with a random id. It is not stored until it is saved.
    pub fn new_record(&self, document: Object) -> Record {
        Record { id: Uuid::new_v4(), created: self.now, modified: self.now, document }
    }
}

#[cfg(test)]
mod tests {
    use sqlx::{AnyConnection, Connection};

    use super::*;

    /// SQLite's query plan for `sql`, one step on each line.
    async fn query_plan(sql: String) -> String {
        sqlx::any::install_default_drivers();
        let mut connection = AnyConnection::connect("sqlite::memory:").await.unwrap();
        let schema = AssertSqlSafe(crate::stateful::directory::schema::MIGRATIONS.concat());
        sqlx::raw_sql(schema).execute(&mut connection).await.unwrap();
        let explain = query(AssertSqlSafe(format!("EXPLAIN QUERY PLAN {sql}")));
        let steps = explain.bind("").bind("").bind("").fetch_all(&mut connection).await.unwrap();
        steps.iter().map(|step| step.text("detail").unwrap() + "\n").collect()
    }

    #[tokio::test]
    async fn every_key_is_found_by_an_index_of_its_own() {
        let id = Uuid::nil();
        let keys = [
            IndexKey::Id(id),
            IndexKey::UserName(""),
            IndexKey::ExternalId(""),
            IndexKey::DisplayName(""),
            IndexKey::MembershipWith(id),
        ];
        for table in [Table::Users, Table::Groups] {
            for key in keys {
                let condition = table.condition(id, key);
                let plan = query_plan(table.scan_sql(Some(&condition))).await;
                let column = condition.sql.split(' ').next().unwrap();
                assert!(plan.contains(&format!("({column}=?)")) && !plan.contains("SCAN"), "{plan}");
            }
        }
    }

    #[tokio::test]
    async fn paging_skips_rows_without_reading_them() {
        for table in [Table::Users, Table::Groups] {
            let plan = query_plan(table.page_sql()).await;
            assert!(plan.contains("COVERING INDEX") && !plan.contains("SCAN"), "{plan}");
        }
    }

    #[tokio::test]
    async fn memberships_are_found_by_an_index() {
        let ids = [Uuid::nil(), Uuid::max()];
        for table in [Table::Users, Table::Groups] {
            for among in [None, Some(ids.as_slice())] {
                let plan = query_plan(table.memberships_sql(&ids, among)).await;
                assert!(plan.contains("SEARCH memberships") && !plan.contains("SCAN"), "{plan}");
            }
        }
    }
}
