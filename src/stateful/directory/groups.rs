//! Writing groups and their memberships.

use std::collections::{BTreeSet, HashSet};

use sqlx::{AssertSqlSafe, Row, query, query_scalar};
use uuid::Uuid;

use super::lost_entitlements::Leavers;
use super::records::{Record, SaveOutcome, sql_id_list};
use super::row::Columns;
use super::store::{OrDamaged, StoreError};
use super::{Event, UserEntry, WriteTransaction, lookup_key};
use crate::config::Settings;
use crate::util::json::{self, Object};
use crate::util::quote::Quoted;

const MEMBERS_PER_STATEMENT: usize = 500;

/// The net effect of any number of changes to one group's members.
#[derive(Default)]
pub struct MemberChanges {
    /// Whether every member who is not in `added` is removed.
    cleared: bool,
    added: BTreeSet<Uuid>,
    removed: BTreeSet<Uuid>,
}

impl MemberChanges {
    /// Removes every member, including those added so far.
    pub fn clear(&mut self) {
        *self = Self { cleared: true, ..Self::default() };
    }

    /// Adds a member, which undoes an earlier removal.
    pub fn add(&mut self, user: Uuid) {
        self.removed.remove(&user);
        self.added.insert(user);
    }

    /// Removes a member, which undoes an earlier addition.
    pub fn remove(&mut self, user: Uuid) {
        self.added.remove(&user);
        self.removed.insert(user);
    }
}

impl WriteTransaction<'_> {
    /// Creates or replaces a group. Its members stay.
    pub async fn save_group(&mut self, tenant: Uuid, group: &Record) -> Result<SaveOutcome, StoreError> {
        let name = json::string(&group.document, "displayName").unwrap_or_default();
        if self.find_group(tenant, name).await?.is_some_and(|(other, _)| other != group.id) {
            return Ok(SaveOutcome::NameTaken);
        }
        let external_id =
            json::string(&group.document, "externalId").map(|id| lookup_key::external_id(tenant, id));
        // With the id of another tenant's group, no row comes back and the write fails.
        let name: String = query_scalar(
            "INSERT INTO user_groups (id, tenant, position, name, name_handle, external_handle, created, \
             modified, document) VALUES ($1, $2, $3, $4, $5, $6, $7, $7, $8) \
             ON CONFLICT (id) DO UPDATE SET name = $4, name_handle = $5, external_handle = $6, modified = $7, \
             document = $8 WHERE user_groups.tenant = $2 RETURNING name",
        )
        .bind(group.id.to_string())
        .bind(tenant.to_string())
        .bind(self.sequence_number)
        .bind(name)
        .bind(String::from(lookup_key::group_name(tenant, name)))
        .bind(external_id.map(String::from))
        .bind(self.now as i64)
        .bind(serde_json::to_string(&group.document).or_damaged()?)
        .fetch_one(self.connection())
        .await?;
        let is_renamed = self.directory.view.read().group_name(group.id).is_some_and(|old| *old != name);
        if is_renamed {
            self.note_departure(tenant, group.id, Leavers::All).await?;
        }
        self.emit(Event::GroupSaved { id: group.id, name });
        Ok(SaveOutcome::Saved)
    }

    /// Deletes a group and its memberships. `false` if the tenant has no such group.
    pub async fn delete_group(&mut self, tenant: Uuid, id: Uuid) -> Result<bool, StoreError> {
        let deleted = query("DELETE FROM user_groups WHERE id = $1 AND tenant = $2")
            .bind(id.to_string())
            .bind(tenant.to_string())
            .execute(self.connection())
            .await?;
        if deleted.rows_affected() == 0 {
            return Ok(false);
        }
        query("DELETE FROM memberships WHERE group_id = $1")
            .bind(id.to_string())
            .execute(self.connection())
            .await?;
        self.note_departure(tenant, id, Leavers::All).await?;
        self.emit(Event::GroupDeleted(id));
        Ok(true)
    }

    /// Applies `changes` to `group`, which must be the tenant's. The present members are read only if `changes`
    /// replaces them all, so a change to a large group is cheap.
    ///
    /// The inner error is an id to be added that is no user of the tenant. Nothing has changed then.
    pub async fn change_members(
        &mut self,
        tenant: Uuid,
        group: Uuid,
        changes: MemberChanges,
    ) -> Result<Result<(), Uuid>, StoreError> {
        let MemberChanges { cleared, mut added, mut removed } = changes;
        for &id in &added {
            if self.user(id).is_none_or(|user| user.tenant != tenant) {
                return Ok(Err(id));
            }
        }
        if cleared {
            let members =
                self.select_ids("SELECT user_id FROM memberships WHERE group_id = $1", group).await?;
            removed = &members - &added;
            added = &added - &members;
        }
        self.remove_members(tenant, group, Vec::from_iter(removed)).await?;
        self.add_members(group, Vec::from_iter(added)).await?;
        Ok(Ok(()))
    }

    /// Makes the groups with these `names` the user's only groups, and creates those that are missing.
    ///
    /// The directory ignores case in names, but the settings do not. So a group that the settings give rights to is
    /// joined only under its exact name, and no other spelling may take that name first.
    pub(super) async fn replace_groups_of(
        &mut self,
        user: &UserEntry,
        names: &[String],
        settings: &Settings,
    ) -> Result<(), StoreError> {
        let with_rights: HashSet<&str> = settings.groups_with_rights().collect();
        let reserved: HashSet<_> = with_rights.iter().map(|name| lookup_key::lower_case(name)).collect();
        let mut wanted = BTreeSet::new();
        for name in names.iter().filter(|name| !name.trim().is_empty()) {
            let existing = self.find_group(user.tenant, name).await?;
            let is_reserved = reserved.contains(&lookup_key::lower_case(name));
            let is_exact = match &existing {
                Some((_, stored_name)) => stored_name == name,
                None => with_rights.contains(name.as_str()),
            };
            if is_reserved && !is_exact {
                tracing::warn!(
                    "the asserted group {} is left out: only its case differs from another",
                    Quoted(name)
                );
                continue;
            }
            if let Some((group, _)) = existing {
                wanted.insert(group);
                continue;
            }
            let group = self.new_record(Object::from_iter([("displayName".into(), name.as_str().into())]));
            if self.save_group(user.tenant, &group).await? == SaveOutcome::Saved {
                wanted.insert(group.id);
            }
        }
        let current = self.select_ids("SELECT group_id FROM memberships WHERE user_id = $1", user.id).await?;
        for group in current.difference(&wanted) {
            self.remove_members(user.tenant, *group, vec![user.id]).await?;
        }
        for group in wanted.difference(&current) {
            self.add_members(*group, vec![user.id]).await?;
        }
        Ok(())
    }

    /// The id and the stored name of the group that has `name`, in any letter case.
    async fn find_group(&mut self, tenant: Uuid, name: &str) -> Result<Option<(Uuid, String)>, StoreError> {
        let row = query("SELECT id, name FROM user_groups WHERE name_handle = $1")
            .bind(String::from(lookup_key::group_name(tenant, name)))
            .fetch_optional(self.connection())
            .await?;
        row.map(|row| Ok((row.uuid("id")?, row.try_get("name")?))).transpose()
    }

    /// Runs a query for one column of ids, with `parameter` as `$1`.
    async fn select_ids(&mut self, sql: &'static str, parameter: Uuid) -> Result<BTreeSet<Uuid>, StoreError> {
        let ids: Vec<String> =
            query_scalar(sql).bind(parameter.to_string()).fetch_all(self.connection()).await?;
        ids.iter().map(|id| id.parse().or_damaged()).collect()
    }

    async fn add_members(&mut self, group: Uuid, users: Vec<Uuid>) -> Result<(), StoreError> {
        for chunk in users.chunks(MEMBERS_PER_STATEMENT) {
            // A UUID needs no escaping.
            let rows: Vec<_> = chunk.iter().map(|user| format!("('{group}', '{user}')")).collect();
            let rows = rows.join(", ");
            let sql =
                format!("INSERT INTO memberships (group_id, user_id) VALUES {rows} ON CONFLICT DO NOTHING");
            query(AssertSqlSafe(sql)).persistent(false).execute(self.connection()).await?;
        }
        if !users.is_empty() {
            self.emit(Event::MembersAdded { group, users });
        }
        Ok(())
    }

    async fn remove_members(
        &mut self,
        tenant: Uuid,
        group: Uuid,
        users: Vec<Uuid>,
    ) -> Result<(), StoreError> {
        for chunk in users.chunks(MEMBERS_PER_STATEMENT) {
            let ids = sql_id_list(chunk);
            let sql = format!("DELETE FROM memberships WHERE group_id = '{group}' AND user_id IN ({ids})");
            query(AssertSqlSafe(sql)).persistent(false).execute(self.connection()).await?;
        }
        if !users.is_empty() {
            self.note_departure(tenant, group, Leavers::Members(&users)).await?;
            self.emit(Event::MembersRemoved { group, users });
        }
        Ok(())
    }
}
