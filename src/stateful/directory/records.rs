//! Reading users and groups. Each is found only within its tenant.

use std::collections::HashMap;

use futures_util::TryStreamExt;
use sqlx::{AssertSqlSafe, query_as, query_scalar};
use uuid::Uuid;

use super::store::{StoreError, stored};
use super::{Directory, WriteTransaction, handle};
use crate::util::clock::Timestamp;
use crate::util::json::Object;

const COLUMNS: &str = "id, created, modified, document";
const SCANNED_AT_ONCE: usize = 200;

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
    /// SCIM attributes, under their proper names.
    pub document: Object,
}

/// What an index finds. The earlier ones find fewer.
#[derive(Clone, Copy, Eq, Ord, PartialEq, PartialOrd)]
pub enum IndexKey<'a> {
    Id(Uuid),
    UserName(&'a str),
    ExternalId(&'a str),
    DisplayName(&'a str),
    /// The members of this group, or the groups of this user.
    MembershipWith(Uuid),
}

/// The other end of a membership. Only a group has a name here.
pub struct Membership {
    pub id: Uuid,
    pub name: Option<String>,
}

type Row = (String, i64, i64, String);

fn record((id, created, modified, document): Row) -> Result<Record, StoreError> {
    let (id, document) = (stored(id.parse())?, stored(serde_json::from_str(&document))?);
    Ok(Record { id, created: created as u64, modified: modified as u64, document })
}

/// For `IN (…)`. A UUID needs no escaping.
pub(super) fn sql_list(ids: &[Uuid]) -> String {
    ids.iter().map(|id| format!("'{id}'")).collect::<Vec<_>>().join(", ")
}

impl Table {
    fn name(self) -> &'static str {
        match self {
            Self::Users => "users",
            Self::Groups => "user_groups",
        }
    }

    /// A condition on `$2`, and its value.
    fn condition(self, tenant: Uuid, key: IndexKey) -> (&'static str, String) {
        match (key, self) {
            (IndexKey::Id(id), _) => ("id = $2", id.to_string()),
            (IndexKey::UserName(name), _) => ("name_handle = $2", handle::name(tenant, name).into()),
            (IndexKey::ExternalId(id), _) => ("external_handle = $2", handle::external(tenant, id).into()),
            (IndexKey::DisplayName(name), Self::Users) => {
                ("display_handle = $2", handle::display(tenant, name).into())
            }
            (IndexKey::DisplayName(name), Self::Groups) => {
                ("name_handle = $2", handle::group(tenant, name).into())
            }
            (IndexKey::MembershipWith(group), Self::Users) => {
                ("id IN (SELECT user_id FROM memberships WHERE group_id = $2)", group.to_string())
            }
            (IndexKey::MembershipWith(user), Self::Groups) => {
                ("id IN (SELECT group_id FROM memberships WHERE user_id = $2)", user.to_string())
            }
        }
    }

    fn one_sql(self) -> AssertSqlSafe<String> {
        AssertSqlSafe(format!("SELECT {COLUMNS} FROM {} WHERE id = $1 AND tenant = $2", self.name()))
    }

    /// The rows before the page are skipped in the index alone.
    fn page_sql(self) -> String {
        let table = self.name();
        format!(
            "SELECT {COLUMNS} FROM {table} WHERE id IN \
             (SELECT id FROM {table} WHERE tenant = $1 ORDER BY position, id LIMIT $2 OFFSET $3) \
             ORDER BY position, id"
        )
    }

    fn scan_sql(self, condition: Option<&str>) -> String {
        // `|| ''` keeps the planner off the tenant's index, which has the order but spans the whole tenant.
        let rows = condition.map_or("tenant = $1".into(), |keyed| format!("{keyed} AND tenant || '' = $1"));
        format!("SELECT string_agg(id, ',' ORDER BY position, id) FROM {} WHERE {rows}", self.name())
    }
}

impl Directory {
    pub async fn record(&self, table: Table, tenant: Uuid, id: Uuid) -> Result<Option<Record>, StoreError> {
        let one = query_as(table.one_sql()).bind(id.to_string()).bind(tenant.to_string());
        one.fetch_optional(self.db()?).await?.map(record).transpose()
    }

    /// How many records the tenant has, and some of them, oldest first.
    pub async fn page(
        &self,
        table: Table,
        tenant: Uuid,
        skip: usize,
        count: usize,
    ) -> Result<(usize, Vec<Record>), StoreError> {
        let all = AssertSqlSafe(format!("SELECT COUNT(*) FROM {} WHERE tenant = $1", table.name()));
        let total: i64 = query_scalar(all).bind(tenant.to_string()).fetch_one(self.db()?).await?;
        let page = query_as(AssertSqlSafe(table.page_sql())).bind(tenant.to_string()).bind(count as i64);
        let rows = page.bind(skip.min(total as usize) as i64).fetch_all(self.db()?).await?;
        Ok((total as usize, rows.into_iter().map(record).collect::<Result<_, _>>()?))
    }

    /// A tenant's records in the order of [`Self::page`]: all, or those under `key`.
    pub async fn scan(
        &self,
        table: Table,
        tenant: Uuid,
        key: Option<IndexKey<'_>>,
    ) -> Result<Scan<'_>, StoreError> {
        let (condition, value) = key.map(|key| table.condition(tenant, key)).unzip();
        let mut find = query_scalar(AssertSqlSafe(table.scan_sql(condition))).bind(tenant.to_string());
        if let Some(value) = value {
            find = find.bind(value);
        }
        let ids: Option<String> = find.fetch_one(self.db()?).await?;
        let ids: Vec<_> = stored(ids.iter().flat_map(|ids| ids.split(',')).map(str::parse).collect())?;
        Ok(Scan { directory: self, table, ids: ids.into_iter() })
    }

    /// The memberships of each of `records`: all, or those whose other end is `among` some.
    pub async fn memberships(
        &self,
        table: Table,
        records: &[Record],
        among: Option<&[Uuid]>,
    ) -> Result<HashMap<Uuid, Vec<Membership>>, StoreError> {
        let mut links: HashMap<_, Vec<_>> = HashMap::new();
        if records.is_empty() || among.is_some_and(<[_]>::is_empty) {
            return Ok(links);
        }
        let (own, other, rest) = match table {
            Table::Users => {
                ("user_id", "group_id", "name FROM memberships JOIN user_groups ON id = group_id")
            }
            Table::Groups => ("group_id", "user_id", "'' FROM memberships"),
        };
        let ids = sql_list(&records.iter().map(|record| record.id).collect::<Vec<_>>());
        let among = among.map(|ids| format!("AND {other} IN ({})", sql_list(ids))).unwrap_or_default();
        let sql = format!("SELECT {own}, {other}, {rest} WHERE {own} IN ({ids}) {among} ORDER BY 1, 2");
        let mut rows =
            query_as::<_, (String, String, String)>(AssertSqlSafe(sql)).persistent(false).fetch(self.db()?);
        while let Some((own, other, name)) = rows.try_next().await? {
            let link =
                Membership { id: stored(other.parse())?, name: Some(name).filter(|name| !name.is_empty()) };
            links.entry(stored(own.parse())?).or_default().push(link);
        }
        Ok(links)
    }
}

/// Reads in batches, so that a long search holds neither much memory nor the thread.
pub struct Scan<'a> {
    directory: &'a Directory,
    table: Table,
    ids: std::vec::IntoIter<Uuid>,
}

impl Scan<'_> {
    pub async fn next_batch(&mut self) -> Result<Option<Vec<Record>>, StoreError> {
        let (table, ids) = (self.table.name(), Vec::from_iter(self.ids.by_ref().take(SCANNED_AT_ONCE)));
        if ids.is_empty() {
            return Ok(None);
        }
        let sql =
            format!("SELECT {COLUMNS} FROM {table} WHERE id IN ({}) ORDER BY position, id", sql_list(&ids));
        let rows = query_as(AssertSqlSafe(sql)).persistent(false).fetch_all(self.directory.db()?).await?;
        rows.into_iter().map(record).collect::<Result<_, _>>().map(Some)
    }
}

impl WriteTransaction<'_> {
    pub async fn record(
        &mut self,
        table: Table,
        tenant: Uuid,
        id: Uuid,
    ) -> Result<Option<Record>, StoreError> {
        let one = query_as(table.one_sql()).bind(id.to_string()).bind(tenant.to_string());
        one.fetch_optional(self.db()).await?.map(record).transpose()
    }

    /// Not stored until it is saved.
    pub fn new_record(&self, document: Object) -> Record {
        Record { id: Uuid::new_v4(), created: self.now, modified: self.now, document }
    }
}

#[cfg(test)]
mod tests {
    use sqlx::{AnyConnection, Connection, Row};

    use super::*;

    async fn plan(sql: String) -> String {
        sqlx::any::install_default_drivers();
        let mut db = AnyConnection::connect("sqlite::memory:").await.unwrap();
        let schema = AssertSqlSafe(crate::stateful::directory::schema::MIGRATIONS.concat());
        sqlx::raw_sql(schema).execute(&mut db).await.unwrap();
        let explain = sqlx::query(AssertSqlSafe(format!("EXPLAIN QUERY PLAN {sql}")));
        let steps = explain.bind("").bind("").bind("").fetch_all(&mut db).await.unwrap();
        steps.iter().map(|step| step.get::<String, _>(3) + "\n").collect()
    }

    #[tokio::test]
    async fn every_key_is_found_by_an_index_of_its_own() {
        let id = Uuid::nil();
        for table in [Table::Users, Table::Groups] {
            for key in [
                IndexKey::Id(id),
                IndexKey::UserName(""),
                IndexKey::ExternalId(""),
                IndexKey::DisplayName(""),
                IndexKey::MembershipWith(id),
            ] {
                let (condition, _) = table.condition(id, key);
                let plan = plan(table.scan_sql(Some(condition))).await;
                let column = condition.split(' ').next().unwrap();
                assert!(plan.contains(&format!("({column}=?)")) && !plan.contains("SCAN"), "{plan}");
            }
        }
    }

    #[tokio::test]
    async fn paging_skips_rows_without_reading_them() {
        for table in [Table::Users, Table::Groups] {
            let plan = plan(table.page_sql()).await;
            assert!(plan.contains("COVERING INDEX") && !plan.contains("SCAN"), "{plan}");
        }
    }
}
