//! Writing users, and the revocations that follow.

use serde_json::Value;
use sqlx::{query, query_as};
use uuid::Uuid;

use super::handle::LookupKeys;
use super::records::Record;
use super::standing::Match;
use super::store::{StoreError, stored};
use super::{Event, UserEntry, WriteTransaction, handle};
use crate::config::Settings;
use crate::model::identity::IssuerSubject;
use crate::util::json::{self, Object};
use crate::util::secret::Digest;

/// Nothing is written if another user or group of the tenant has the name.
#[derive(PartialEq)]
#[must_use]
pub enum SaveOutcome {
    Saved,
    NameTaken,
}

impl WriteTransaction<'_> {
    /// Creates or replaces a user. Whom they are bound to stays.
    pub async fn save_user(&mut self, tenant: Uuid, user: &Record) -> Result<SaveOutcome, StoreError> {
        let text = |name| json::string(&user.document, name);
        let name = handle::name(tenant, text("userName").unwrap_or_default());
        if self.directory.view().users_with(name).any(|other| other.entry.id != user.id) {
            return Ok(SaveOutcome::NameTaken);
        }
        let external = text("externalId").map(|id| handle::external(tenant, id));
        let before = self.user(user.id);
        // Leaving `active` out, or removing it, reactivates nobody.
        let active = user
            .document
            .get("active")
            .and_then(Value::as_bool)
            .unwrap_or(before.is_none_or(|old| old.active));
        let save = query_as::<_, (Option<String>, Option<String>)>(
            "INSERT INTO users (id, tenant, position, name_handle, external_handle, display_handle, active, \
             created, modified, document) VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $8, $9) \
             ON CONFLICT (id) DO UPDATE SET name_handle = $4, external_handle = $5, display_handle = $6, \
             active = $7, modified = $8, document = $9 WHERE users.tenant = $2 \
             RETURNING person_handle, alias_handle",
        )
        .bind(user.id.to_string())
        .bind(tenant.to_string())
        .bind(self.position)
        .bind(String::from(name))
        .bind(external.map(String::from))
        .bind(text("displayName").map(|name| String::from(handle::display(tenant, name))))
        .bind(i64::from(active))
        .bind(self.now as i64)
        .bind(stored(serde_json::to_string(&user.document))?);
        let (person, alias) = save.fetch_one(self.db()).await?;
        let digest = |text: Option<String>| stored(text.map(Digest::try_from).transpose());
        let entry = UserEntry {
            id: user.id,
            tenant,
            name,
            external,
            person: digest(person)?,
            alias: digest(alias)?,
            active,
        };
        self.emit(Event::User(entry));

        let is_news = before.is_none_or(|old| old.active || (old.name, old.external) != (name, external));
        if !active && is_news {
            // The view may know of a binding that is not stored yet.
            let after = entry.or_bound_as(before);
            let mut handles: Vec<_> = before.iter().flat_map(UserEntry::reach).collect();
            handles.extend(after.reach().filter(|handle| !handles.contains(handle)).collect::<Vec<_>>());
            self.revoke(handles).await?;
        } else if let Some(old) = before {
            self.revoke(self.left_behind(old, entry)).await?;
        }
        Ok(SaveOutcome::Saved)
    }

    /// The handles of credentials that a change cuts off from the user. They would outlive the user, and pass
    /// for the next owner of the name or id.
    fn left_behind(&self, old: UserEntry, new: UserEntry) -> Vec<Digest> {
        let view = self.directory.view();
        let name = Some(old.name).filter(|name| *name != new.name);
        let is_given_up = |id: &Digest| {
            Some(*id) != new.external && view.users_with(*id).all(|user| user.entry.id == old.id)
        };
        let unbound =
            name.into_iter().chain(old.external.filter(is_given_up)).filter(|_| old.person.is_none());
        unbound.chain(name.map(|name| handle::personless(&name))).collect()
    }

    /// `false` if the tenant has no such user.
    pub async fn delete_user(&mut self, tenant: Uuid, id: Uuid) -> Result<bool, StoreError> {
        let Some(user) = self.user(id).filter(|user| user.tenant == tenant) else { return Ok(false) };
        for delete in ["DELETE FROM users WHERE id = $1", "DELETE FROM memberships WHERE user_id = $1"] {
            query(delete).bind(id.to_string()).execute(self.db()).await?;
        }
        self.emit(Event::UserGone(id));
        self.revoke(user.reach()).await?;
        Ok(true)
    }

    /// Just-in-time provisioning: finds, binds or creates the user for `person`, and makes any `groups` their only
    /// groups. An inactive user is given back unchanged. `None` if `username` is another user's.
    pub async fn provision_user(
        &mut self,
        tenant: Uuid,
        person: &IssuerSubject,
        username: &str,
        groups: Option<&[String]>,
        settings: &Settings,
    ) -> Result<Option<UserEntry>, StoreError> {
        let (owner, name) = (handle::person(tenant, person), handle::name(tenant, username));
        let handles =
            LookupKeys { owner, name: Some(name), external: Some(handle::external(tenant, &person.subject)) };
        // As in a check: a name at any other issuer is someone else's.
        let may_match = settings.stateful.scim_describes(person, tenant);
        let found = self
            .directory
            .view()
            .matching(handles, if may_match { Match::IssuerSubject } else { Match::Binding });
        let user = match found {
            Some(user) if !user.active => return Ok(found),
            Some(user) => user,
            None => {
                let attributes = [("userName".into(), username.into()), ("active".into(), true.into())];
                let user = self.new_record(Object::from_iter(attributes));
                if self.save_user(tenant, &user).await? == SaveOutcome::NameTaken {
                    return Ok(None);
                }
                UserEntry {
                    id: user.id,
                    tenant,
                    name,
                    external: None,
                    person: None,
                    alias: None,
                    active: true,
                }
            }
        };
        self.bind(user, handles).await?;
        let user = user.bound_to(handles);
        if let Some(groups) = groups {
            self.set_groups_of(&user, groups).await?;
        }
        Ok(Some(user))
    }

    /// Nothing changes if the store has either of them bound already.
    pub(super) async fn bind(&mut self, user: UserEntry, person: LookupKeys) -> Result<(), StoreError> {
        let bind = query(
            "UPDATE users SET person_handle = $1, alias_handle = $2 WHERE id = $3 AND person_handle IS NULL \
             AND NOT EXISTS (SELECT 1 FROM users WHERE person_handle = $1)",
        );
        let bind = bind
            .bind(String::from(person.owner))
            .bind(person.name.map(String::from))
            .bind(user.id.to_string());
        if bind.execute(self.db()).await?.rows_affected() == 1 {
            self.emit(Event::User(user.bound_to(person)));
        }
        Ok(())
    }
}
