//! Paging through a tenant's users and credentials, for an admin who asks who has access.
//!
//! A page continues after the last key of the one before, so a write in between neither repeats nor skips the rest.
//! Each order is that of an index.

use std::collections::HashMap;
use std::sync::Arc;

use sqlx::{AssertSqlSafe, query};
use uuid::Uuid;

use super::credentials::{IssuedCredential, IssuedKind};
use super::records::Record;
use super::row::Columns;
use super::store::StoreError;
use super::view::View;
use super::{Directory, UserEntry, lookup_key};
use crate::util::clock;
use crate::util::secret::Digest;

/// The SQL condition for the credentials of the tenant `$1` that are neither revoked nor expired at the time `$2`.
/// `|| ''` and `+ 0` keep the planner on the index that has the page's order.
const LIVE_IN_TENANT: &str = "tenant || '' = $1 AND ended = 0 AND expires + 0 > $2";

/// Some items, and the key after which more may follow.
pub struct Page<T, Key> {
    pub items: Vec<T>,
    pub next: Option<Key>,
}

/// A user's place in the order in which the tenant's users were created.
#[derive(Clone, Copy, Default)]
pub struct UserPosition {
    pub position: i64,
    pub id: Uuid,
}

/// A user whom SCIM or a sign-in has provisioned.
pub struct ProvisionedUser {
    pub record: Record,
    pub entry: UserEntry,
    pub groups: Vec<Arc<str>>,
    /// Those that are neither revoked nor expired, newest first.
    pub credentials: Vec<IssuedCredential>,
}

impl UserEntry {
    /// The `owner` keys of the credentials that are listed as this user's: that of the bound account, and that of the
    /// registry's credentials under the `userName`.
    fn owner_keys(&self) -> impl Iterator<Item = Digest> + use<> {
        [self.bound_subject, Some(lookup_key::name_only(&self.user_name))].into_iter().flatten()
    }
}

impl View {
    /// The user under whom a credential is listed, if there is one.
    pub(super) fn user_owning(&self, credential: &IssuedCredential) -> Option<&UserEntry> {
        let keys = credential.lookup_keys;
        let mut candidates = keys.iter().flat_map(|key| self.users_with_key(key));
        candidates.find(|user| user.owner_keys().any(|key| key == keys.owner))
    }
}

impl Directory {
    /// Up to `limit` of the tenant's provisioned users, oldest first.
    pub async fn provisioned_users(
        &self,
        tenant: Uuid,
        after: UserPosition,
        limit: usize,
    ) -> Result<Page<ProvisionedUser, UserPosition>, StoreError> {
        let rows = query(
            "SELECT id, position, created, modified, document FROM users \
             WHERE tenant = $1 AND (position, id) > ($2, $3) ORDER BY position, id LIMIT $4",
        )
        .bind(tenant.to_string())
        .bind(after.position)
        .bind(after.id.to_string())
        .bind(limit as i64)
        .fetch_all(self.pool()?)
        .await?;

        let mut users = Vec::new();
        let mut last = after;
        for row in &rows {
            let record = Record::from_row(row)?;
            last = UserPosition { position: row.integer("position")?, id: record.id };
            let view = self.view.read();
            // The view lacks only a user who was created while this page was being read.
            if let Some(&entry) = view.user(record.id) {
                users.push(ProvisionedUser {
                    record,
                    entry,
                    groups: view.groups_of(entry.id),
                    credentials: Vec::new(),
                });
            }
        }

        let owners: Vec<_> = users.iter().flat_map(|user| user.entry.owner_keys()).collect();
        let mut by_owner = self.credentials_by_owner(tenant, &owners).await?;
        for user in &mut users {
            user.credentials =
                user.entry.owner_keys().filter_map(|key| by_owner.remove(&key)).flatten().collect();
        }
        Ok(Page { items: users, next: (rows.len() == limit).then_some(last) })
    }

    /// The credentials of up to `limit` owners who are no provisioned user. Each item has one owner's, newest first.
    pub async fn unprovisioned_owners(
        &self,
        tenant: Uuid,
        after: Option<Digest>,
        limit: usize,
    ) -> Result<Page<Vec<IssuedCredential>, Digest>, StoreError> {
        let sql = format!(
            "SELECT DISTINCT owner_handle FROM grants WHERE {LIVE_IN_TENANT} AND owner_handle > $3 \
             AND NOT EXISTS (SELECT 1 FROM users WHERE person_handle = owner_handle) ORDER BY owner_handle LIMIT $4"
        );
        let rows = query(AssertSqlSafe(sql))
            .bind(tenant.to_string())
            .bind(clock::now() as i64)
            .bind(after.map(String::from).unwrap_or_default())
            .bind(limit as i64)
            .fetch_all(self.pool()?)
            .await?;
        let owners: Vec<_> = rows.iter().map(|row| row.digest("owner_handle")).collect::<Result<_, _>>()?;

        let mut by_owner = self.credentials_by_owner(tenant, &owners).await?;
        let mut items: Vec<_> = owners.iter().filter_map(|owner| by_owner.remove(owner)).collect();
        // The query knows neither the registry's credentials of a user, nor a binding that is not stored yet.
        let view = self.view.read();
        items.retain(|credentials| {
            credentials.first().is_some_and(|newest| view.user_owning(newest).is_none())
        });
        Ok(Page { items, next: owners.last().copied().filter(|_| owners.len() == limit) })
    }

    /// Up to `limit` of the tenant's credentials of these `kinds` that are neither revoked nor expired, by id.
    pub async fn tenant_credentials(
        &self,
        tenant: Uuid,
        kinds: &[IssuedKind],
        after: Uuid,
        limit: usize,
    ) -> Result<Page<IssuedCredential, Uuid>, StoreError> {
        let kinds = sql_list(kinds.iter().map(|kind| kind.name().to_owned()));
        let sql = format!(
            "SELECT * FROM grants WHERE {LIVE_IN_TENANT} AND kind IN ({kinds}) AND id > $3 ORDER BY id LIMIT $4"
        );
        let rows = query(AssertSqlSafe(sql))
            .bind(tenant.to_string())
            .bind(clock::now() as i64)
            .bind(after.to_string())
            .bind(limit as i64)
            .fetch_all(self.pool()?)
            .await?;
        let items: Vec<_> = rows.iter().map(IssuedCredential::from_row).collect::<Result<_, _>>()?;
        let next = items.last().map(|last| last.id).filter(|_| items.len() == limit);
        Ok(Page { items, next })
    }

    /// The live credentials of each of these `owner` keys, newest first.
    async fn credentials_by_owner(
        &self,
        tenant: Uuid,
        owners: &[Digest],
    ) -> Result<HashMap<Digest, Vec<IssuedCredential>>, StoreError> {
        let mut by_owner: HashMap<_, Vec<_>> = HashMap::new();
        if owners.is_empty() {
            return Ok(by_owner);
        }
        let owners = sql_list(owners.iter().copied().map(String::from));
        let sql = format!(
            "SELECT * FROM grants WHERE {LIVE_IN_TENANT} AND owner_handle IN ({owners}) ORDER BY position DESC"
        );
        let select =
            query(AssertSqlSafe(sql)).persistent(false).bind(tenant.to_string()).bind(clock::now() as i64);
        for row in select.fetch_all(self.pool()?).await? {
            let credential = IssuedCredential::from_row(&row)?;
            by_owner.entry(credential.lookup_keys.owner).or_default().push(credential);
        }
        Ok(by_owner)
    }
}

/// The inside of `IN (…)`. It is for digests and for names from the code, which need no escaping.
fn sql_list(values: impl Iterator<Item = String>) -> String {
    let quoted: Vec<_> = values.map(|value| format!("'{value}'")).collect();
    quoted.join(", ")
}
