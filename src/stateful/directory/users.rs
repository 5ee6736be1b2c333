//! Writing users, and the revocations that follow from it.

use serde_json::Value;
use sqlx::query;
use uuid::Uuid;

use super::lookup_key::{self, LookupKeys};
use super::matching::MatchRule;
use super::records::{Record, SaveOutcome};
use super::row::Columns;
use super::store::{OrDamaged, StoreError};
use super::{Event, UserEntry, WriteTransaction};
use crate::config::Settings;
use crate::model::identity::IssuerSubject;
use crate::util::json::{self, Object};

impl WriteTransaction<'_> {
    /// The user with this id as they were before this write, in whichever tenant.
    pub fn user(&self, id: Uuid) -> Option<UserEntry> {
        self.directory.view.read().user(id).copied()
    }

    /// Creates or replaces a user, and revokes what the change calls for. The user's binding stays.
    pub async fn save_user(&mut self, tenant: Uuid, user: &Record) -> Result<SaveOutcome, StoreError> {
        let attribute = |name| json::string(&user.document, name);
        let user_name = lookup_key::user_name(tenant, attribute("userName").unwrap_or_default());
        if self.directory.view.read().users_with_key(user_name).any(|other| other.id != user.id) {
            return Ok(SaveOutcome::NameTaken);
        }
        let external_id = attribute("externalId").map(|id| lookup_key::external_id(tenant, id));
        let display_name = attribute("displayName").map(|name| lookup_key::display_name(tenant, name));
        // Leaving `active` out, or removing it, reactivates nobody. A new user is active by default.
        let was_active = self.user(user.id).is_none_or(|old| old.active);
        let active = user.document.get("active").and_then(Value::as_bool).unwrap_or(was_active);

        let binding = query(
            "INSERT INTO users (id, tenant, position, name_handle, external_handle, display_handle, active, \
             created, modified, document) VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $8, $9) \
             ON CONFLICT (id) DO UPDATE SET name_handle = $4, external_handle = $5, display_handle = $6, \
             active = $7, modified = $8, document = $9 WHERE users.tenant = $2 \
             RETURNING person_handle, alias_handle",
        )
        .bind(user.id.to_string())
        .bind(tenant.to_string())
        .bind(self.sequence_number)
        .bind(String::from(user_name))
        .bind(external_id.map(String::from))
        .bind(display_name.map(String::from))
        .bind(i64::from(active))
        .bind(self.now as i64)
        .bind(serde_json::to_string(&user.document).or_damaged()?)
        .fetch_one(self.connection())
        .await?;
        let entry = UserEntry {
            id: user.id,
            tenant,
            user_name,
            external_id,
            bound_subject: binding.optional_digest("person_handle")?,
            alias: binding.optional_digest("alias_handle")?,
            active,
        };
        self.emit(Event::UserSaved(entry));

        let revoked_keys = self.directory.view.read().keys_revoked_by_saving(entry);
        self.revoke_lookup_keys(revoked_keys).await?;
        Ok(SaveOutcome::Saved)
    }

    /// Deletes a user and revokes all that they hold. `false` if the tenant has no such user.
    pub async fn delete_user(&mut self, tenant: Uuid, id: Uuid) -> Result<bool, StoreError> {
        let Some(user) = self.user(id).filter(|user| user.tenant == tenant) else { return Ok(false) };
        for delete in ["DELETE FROM users WHERE id = $1", "DELETE FROM memberships WHERE user_id = $1"] {
            query(delete).bind(id.to_string()).execute(self.connection()).await?;
        }
        self.emit(Event::UserDeleted(id));
        self.revoke_lookup_keys(user.revocation_keys().collect()).await?;
        Ok(true)
    }

    /// Just-in-time provisioning: matches `account` as a check would or else creates a user, and binds the two.
    /// If `groups` is given, those become the user's only groups.
    ///
    /// A deactivated user is given back unchanged. `None` means that `username` is another user's.
    pub async fn provision_user(
        &mut self,
        tenant: Uuid,
        account: &IssuerSubject,
        username: &str,
        groups: Option<&[String]>,
        settings: &Settings,
    ) -> Result<Option<UserEntry>, StoreError> {
        let keys = LookupKeys::of_account(tenant, account, username);
        let rule = MatchRule::of_account(account, tenant, settings);
        let matched = self.directory.view.read().match_user(keys, rule);
        let user = match matched {
            Some(user) if !user.active => return Ok(Some(user)),
            Some(user) => user,
            None => match self.create_user(tenant, username).await? {
                Some(user) => user,
                None => return Ok(None),
            },
        };
        self.save_binding(user, keys).await?;
        let user = user.bound_to(keys);
        if let Some(groups) = groups {
            self.replace_groups_of(&user, groups, settings).await?;
        }
        Ok(Some(user))
    }

    /// Creates an active user who has only a name. `None` if the name is taken.
    async fn create_user(&mut self, tenant: Uuid, username: &str) -> Result<Option<UserEntry>, StoreError> {
        let mut document = Object::new();
        document.insert("userName".into(), username.into());
        document.insert("active".into(), true.into());
        let record = self.new_record(document);
        if self.save_user(tenant, &record).await? == SaveOutcome::NameTaken {
            return Ok(None);
        }
        Ok(Some(UserEntry {
            id: record.id,
            tenant,
            user_name: lookup_key::user_name(tenant, username),
            external_id: None,
            bound_subject: None,
            alias: None,
            active: true,
        }))
    }

    /// Stores a binding, unless the store has the user or the caller bound already. The first replica wins.
    pub(super) async fn save_binding(
        &mut self,
        user: UserEntry,
        caller: LookupKeys,
    ) -> Result<(), StoreError> {
        let updated = query(
            "UPDATE users SET person_handle = $1, alias_handle = $2 WHERE id = $3 AND person_handle IS NULL \
             AND NOT EXISTS (SELECT 1 FROM users WHERE person_handle = $1)",
        )
        .bind(String::from(caller.owner))
        .bind(caller.user_name.map(String::from))
        .bind(user.id.to_string())
        .execute(self.connection())
        .await?;
        if updated.rows_affected() == 1 {
            self.emit(Event::UserSaved(user.bound_to(caller)));
        }
        Ok(())
    }
}
