//! What a session, token or key was issued with, and its user holds no longer.
//!
//! A minted token and an exchanged key copy their user's groups. Each records which of those the user had in the
//! directory, and keeps them only while the user does. Of the groups that only a provider's token asserted,
//! gatepost learns nothing more.
//!
//! The registry's own tokens have no such record, and neither has what an earlier release issued. For their sake
//! the directory notes when each group last lost a member.
//!
//! | The credential | What depends on the directory |
//! |---|---|
//! | has the record | what it says |
//! | has none, and its user signed in by SAML | all of it, as SAML's groups are kept in the directory |
//! | has none, and its user is in the directory | each group that anyone has left since the sign-in (fail closed) |
//! | has none, and its user is not | nothing |
//!
//! A provider's token, and a session that began with one, can name a group that the user has left in the directory
//! since. So the directory also notes when each user left each group. A session loses such a group, and nothing
//! that is [issued](Directory::entitlements_to_pass_on) gets it.
//!
//! A key's scopes are permissions, which follow from garden roles and not from groups. A write that lowers a role
//! [takes the permission](WriteTransaction::withdraw_permission) out of the key's record.

use std::borrow::Cow;
use std::sync::Arc;

use sqlx::query;
use uuid::Uuid;

use super::row::Columns;
use super::store::{OrDamaged, StoreError};
use super::view::View;
use super::{Directory, Event, UserEntry, WriteTransaction, lookup_key};
use crate::config::Settings;
use crate::credential::directory::CredentialOwner;
use crate::model::entitlements::{Entitlements, Inherited};
use crate::model::identity::{CredentialKind, Identity};
use crate::util::clock::Timestamp;
use crate::util::names::unique;
use crate::util::secret::Digest;

/// The most members of one change whose departures are noted one by one. Each costs a row that is kept for good.
const MAX_NOTED_LEAVERS: usize = 20;

/// Who leaves a group.
pub(super) enum Leavers<'a> {
    Members(&'a [Uuid]),
    /// The group is deleted or renamed.
    All,
}

impl Directory {
    /// The caller's groups and scopes, less those that their `user` has left since the credential was issued.
    pub fn entitlements_to_pass_on(
        &self,
        identity: &Identity,
        user: Option<UserEntry>,
        settings: &Settings,
    ) -> Entitlements {
        let all = identity.entitlements();
        let Some(user) = user else { return all };
        let view = self.view.read();
        let left = view.left_by_user(identity, user, &all, settings);
        all.without(&left.without(&view.held_by(Some(user), settings)))
    }
}

impl View {
    /// What the credential of a caller who matches `user` must do without.
    pub(super) fn lost_entitlements(
        &self,
        identity: &Identity,
        user: Option<UserEntry>,
        settings: &Settings,
    ) -> Entitlements {
        let Some(inherited) = &identity.inherited else { return Entitlements::default() };
        let from_directory = match (&inherited.from_directory, user) {
            (Some(recorded), _) => Cow::Borrowed(recorded),
            (None, user) if identity.credential == CredentialKind::Cookie => {
                let left = user.map(|user| self.left_by_user(identity, user, &inherited.all, settings));
                Cow::Owned(left.unwrap_or_default())
            }
            (None, _) if signed_in_by_saml(identity, settings) => Cow::Borrowed(&inherited.all),
            (None, Some(user)) => {
                let groups =
                    self.groups_left_since(identity.issued_at, user.tenant, &inherited.all, settings);
                Cow::Owned(inherited.all.depending_on(&groups, &settings.scopes))
            }
            (None, None) => Cow::Owned(Entitlements::default()),
        };
        let mut lost = from_directory.without(&self.held_by(user, settings));

        if identity.credential == CredentialKind::IssuedKey {
            let withdrawn = self.withdrawn_from_key(identity, inherited);
            lost.groups.extend(withdrawn.groups);
            lost.scopes = withdrawn.scopes;
        }
        lost
    }

    /// The user's groups in the directory, and their scopes.
    fn held_by(&self, user: Option<UserEntry>, settings: &Settings) -> Entitlements {
        let names = user.map(|user| self.groups_of(user.id)).unwrap_or_default();
        let groups = unique(names.iter().map(|name| &**name));
        Entitlements { scopes: settings.scopes.of_groups(&groups), groups }
    }

    /// The part of `carried` that depends on groups which `user` left in or after the second of the sign-in. After a
    /// mass departure, anyone may have been among the leavers (fail closed).
    fn left_by_user(
        &self,
        identity: &Identity,
        user: UserEntry,
        carried: &Entitlements,
        settings: &Settings,
    ) -> Entitlements {
        // An SSO proxy vouches anew with each request.
        if identity.credential == CredentialKind::PreAuthenticated {
            return Entitlements::default();
        }
        let signed_in_at = identity.issued_at.unwrap_or_default();
        let was_left = |group: &&String| {
            let keys = [
                lookup_key::member_departure(user.tenant, group, user.id),
                lookup_key::mass_departure(user.tenant, group),
            ];
            keys.iter()
                .filter_map(|key| self.revoked_through.get(key))
                .any(|left_at| *left_at >= signed_in_at)
        };
        let left: Vec<_> = carried.groups.iter().filter(was_left).cloned().collect();
        carried.depending_on(&left, &settings.scopes)
    }

    /// The groups that have lost a member in or after the second `issued_at`, of those that a credential carries
    /// or may have a scope from. A narrowed token can hold a scope without its group.
    fn groups_left_since(
        &self,
        issued_at: Option<Timestamp>,
        tenant: Uuid,
        credential: &Entitlements,
        settings: &Settings,
    ) -> Vec<String> {
        let granting = settings.scopes.by_group.iter().filter_map(|(group, scopes)| {
            scopes.iter().any(|scope| credential.scopes.contains(scope)).then_some(group)
        });
        let was_left = |group: &&String| {
            let departure = self.revoked_through.get(&lookup_key::group_departure(tenant, group));
            departure.is_some_and(|left_at| *left_at >= issued_at.unwrap_or_default())
        };
        credential.groups.iter().chain(granting).filter(was_left).cloned().collect()
    }

    /// What has left a key's record since its caller was cached.
    fn withdrawn_from_key(&self, key: &Identity, inherited: &Inherited) -> Entitlements {
        let state = key.issued_credential.and_then(|digest| self.credentials.get(&digest));
        let owner = state.and_then(|state| state.owner.as_ref());
        inherited.all.without(&owner.map(|owner| owner.entitlements()).unwrap_or_default())
    }
}

fn signed_in_by_saml(identity: &Identity, settings: &Settings) -> bool {
    let Some(account) = &identity.issuer_subject else { return false };
    settings.identity_providers.named(&account.issuer).is_some_and(|provider| provider.table == "saml")
}

impl WriteTransaction<'_> {
    /// Notes that `group`, under the name that it had before this write, loses members now.
    pub(super) async fn note_departure(
        &mut self,
        tenant: Uuid,
        group: Uuid,
        leavers: Leavers<'_>,
    ) -> Result<(), StoreError> {
        let Some(name) = self.directory.view.read().group_name(group) else { return Ok(()) };
        let mut keys = vec![lookup_key::group_departure(tenant, &name)];
        match leavers {
            Leavers::Members(users) if users.len() <= MAX_NOTED_LEAVERS => {
                keys.extend(users.iter().map(|user| lookup_key::member_departure(tenant, &name, *user)));
            }
            Leavers::Members(_) | Leavers::All => keys.push(lookup_key::mass_departure(tenant, &name)),
        }
        self.revoke_lookup_keys(keys).await
    }

    /// Takes `permission` from the API keys that have this `owner` lookup key, with the groups that rested on it.
    pub async fn withdraw_permission(
        &mut self,
        owner: Digest,
        permission: &str,
        settings: &Settings,
    ) -> Result<(), StoreError> {
        let select = query(
            "SELECT digest, holder, expires, last_used FROM grants \
             WHERE owner_handle = $1 AND kind = 'key' AND ended = 0",
        );
        for row in select.bind(String::from(owner)).fetch_all(self.connection()).await? {
            let mut holder: CredentialOwner = row.json("holder")?;
            let Some(permissions) = &mut holder.scopes else { continue };
            let Some(index) = permissions.iter().position(|held| held == permission) else { continue };
            permissions.remove(index);
            holder.groups.retain(|group| settings.may_carry_group(group, permissions));

            let digest = row.digest("digest")?;
            query("UPDATE grants SET holder = $1 WHERE digest = $2")
                .bind(serde_json::to_string(&holder).or_damaged()?)
                .bind(String::from(digest))
                .execute(self.connection())
                .await?;
            self.emit(Event::CredentialIssued {
                digest,
                owner: Arc::new(holder),
                expires: row.time("expires")?,
                last_used: row.time("last_used")?,
            });
        }
        Ok(())
    }
}
