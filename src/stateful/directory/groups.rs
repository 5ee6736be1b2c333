//! Writing groups and their memberships.

use std::collections::BTreeSet;

use sqlx::{AssertSqlSafe, query, query_scalar};
use uuid::Uuid;

use super::records::{Record, sql_list};
use super::store::{StoreError, stored};
use super::users::SaveOutcome;
use super::{Event, UserEntry, WriteTransaction, handle};
use crate::util::json::{self, Object};

const MEMBERS_AT_ONCE: usize = 500;

/// The net effect of any number of changes to one group's members.
#[derive(Default)]
pub struct MemberChanges {
    /// Whether all who are not `added` leave.
    cleared: bool,
    added: BTreeSet<Uuid>,
    removed: BTreeSet<Uuid>,
}

impl MemberChanges {
    pub fn clear(&mut self) {
        *self = Self { cleared: true, ..Self::default() };
    }

    pub fn add(&mut self, user: Uuid) {
        self.removed.remove(&user);
        self.added.insert(user);
    }

    pub fn remove(&mut self, user: Uuid) {
        self.added.remove(&user);
        self.removed.insert(user);
    }
}

impl WriteTransaction<'_> {
    /// Creates or replaces a group. Its members stay.
    pub async fn save_group(&mut self, tenant: Uuid, group: &Record) -> Result<SaveOutcome, StoreError> {
        let name = json::string(&group.document, "displayName").unwrap_or_default();
        if self.group_named(tenant, name).await?.is_some_and(|other| other != group.id) {
            return Ok(SaveOutcome::NameTaken);
        }
        let external = json::string(&group.document, "externalId").map(|id| handle::external(tenant, id));
        let save = query_scalar::<_, String>(
            "INSERT INTO user_groups (id, tenant, position, name, name_handle, external_handle, created, \
             modified, document) VALUES ($1, $2, $3, $4, $5, $6, $7, $7, $8) \
             ON CONFLICT (id) DO UPDATE SET name = $4, name_handle = $5, external_handle = $6, modified = $7, \
             document = $8 WHERE user_groups.tenant = $2 RETURNING name",
        )
        .bind(group.id.to_string())
        .bind(tenant.to_string())
        .bind(self.position)
        .bind(name)
        .bind(String::from(handle::group(tenant, name)))
        .bind(external.map(String::from))
        .bind(self.now as i64)
        .bind(stored(serde_json::to_string(&group.document))?);
        let name = save.fetch_one(self.db()).await?;
        self.emit(Event::Group { id: group.id, name });
        Ok(SaveOutcome::Saved)
    }

    /// `false` if the tenant has no such group.
    pub async fn delete_group(&mut self, tenant: Uuid, id: Uuid) -> Result<bool, StoreError> {
        let delete = query("DELETE FROM user_groups WHERE id = $1 AND tenant = $2").bind(id.to_string());
        if delete.bind(tenant.to_string()).execute(self.db()).await?.rows_affected() == 0 {
            return Ok(false);
        }
        query("DELETE FROM memberships WHERE group_id = $1").bind(id.to_string()).execute(self.db()).await?;
        self.emit(Event::GroupGone(id));
        Ok(true)
    }

    /// `group` is one of the tenant's. Its members are read only if `changes` replaces them all.
    /// The inner error is someone to be added who is no user of the tenant.
    pub async fn change_members(
        &mut self,
        tenant: Uuid,
        group: Uuid,
        changes: MemberChanges,
    ) -> Result<Result<(), Uuid>, StoreError> {
        let MemberChanges { cleared, mut added, mut removed } = changes;
        let is_stranger = |id: &&Uuid| self.user(**id).is_none_or(|user| user.tenant != tenant);
        if let Some(stranger) = added.iter().find(is_stranger) {
            return Ok(Err(*stranger));
        }
        if cleared {
            removed = self.ids("SELECT user_id FROM memberships WHERE group_id = $1", group).await?;
            removed.retain(|member| !added.remove(member));
        }
        self.leave(group, Vec::from_iter(removed)).await?;
        self.join(group, Vec::from_iter(added)).await.map(Ok)
    }

    /// Groups that are missing are created.
    pub(super) async fn set_groups_of(
        &mut self,
        user: &UserEntry,
        names: &[String],
    ) -> Result<(), StoreError> {
        let mut wanted = BTreeSet::new();
        for name in names.iter().filter(|name| !name.trim().is_empty()) {
            if let Some(group) = self.group_named(user.tenant, name).await? {
                wanted.insert(group);
                continue;
            }
            let group = self.new_record(Object::from_iter([("displayName".into(), name.as_str().into())]));
            if self.save_group(user.tenant, &group).await? == SaveOutcome::Saved {
                wanted.insert(group.id);
            }
        }
        let held = self.ids("SELECT group_id FROM memberships WHERE user_id = $1", user.id).await?;
        for group in held.difference(&wanted) {
            self.leave(*group, vec![user.id]).await?;
        }
        for group in wanted.difference(&held) {
            self.join(*group, vec![user.id]).await?;
        }
        Ok(())
    }

    async fn group_named(&mut self, tenant: Uuid, name: &str) -> Result<Option<Uuid>, StoreError> {
        let find = query_scalar::<_, String>("SELECT id FROM user_groups WHERE name_handle = $1");
        let found = find.bind(String::from(handle::group(tenant, name))).fetch_optional(self.db()).await?;
        stored(found.map(|id| id.parse()).transpose())
    }

    async fn ids(&mut self, sql: &'static str, of: Uuid) -> Result<BTreeSet<Uuid>, StoreError> {
        let ids = query_scalar::<_, String>(sql).bind(of.to_string()).fetch_all(self.db()).await?;
        stored(ids.iter().map(|id| id.parse()).collect())
    }

    async fn join(&mut self, group: Uuid, users: Vec<Uuid>) -> Result<(), StoreError> {
        for some in users.chunks(MEMBERS_AT_ONCE) {
            let rows =
                some.iter().map(|user| format!("('{group}', '{user}')")).collect::<Vec<_>>().join(", ");
            let sql =
                format!("INSERT INTO memberships (group_id, user_id) VALUES {rows} ON CONFLICT DO NOTHING");
            query(AssertSqlSafe(sql)).persistent(false).execute(self.db()).await?;
        }
        if !users.is_empty() {
            self.emit(Event::Joined { group, users });
        }
        Ok(())
    }

    async fn leave(&mut self, group: Uuid, users: Vec<Uuid>) -> Result<(), StoreError> {
        for some in users.chunks(MEMBERS_AT_ONCE).map(sql_list) {
            let sql = format!("DELETE FROM memberships WHERE group_id = '{group}' AND user_id IN ({some})");
            query(AssertSqlSafe(sql)).persistent(false).execute(self.db()).await?;
        }
        if !users.is_empty() {
            self.emit(Event::Left { group, users });
        }
        Ok(())
    }
}
