//! The view: the part of the directory that checks read, in memory.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use uuid::Uuid;

use super::event::{Event, UserEntry};
use super::key_index::KeyIndex;
use super::tenants::Tenant;
use crate::credential::directory::CredentialOwner;
use crate::model::tenant::tenant_id;
use crate::util::clock::Timestamp;
use crate::util::secret::{ByDigest, Digest, DigestMap};

/// Ids are random or hashed, so like digests they serve as their own hash.
type IdMap<V> = HashMap<Uuid, V, ByDigest>;

/// The result of applying every [`Event`] so far.
#[derive(Default)]
pub struct View {
    pub tenants: IdMap<Tenant>,
    users: IdMap<Box<User>>,
    users_by_key: KeyIndex,
    users_by_alias: KeyIndex,
    group_names: IdMap<Arc<str>>,
    /// For each revoked lookup key, the last second whose credentials are refused.
    pub revoked_through: DigestMap<Timestamp>,
    /// Sessions and API keys, by the digest of their secret. A minted token is here only once it is revoked.
    pub credentials: DigestMap<CredentialState>,
}

struct User {
    entry: UserEntry,
    /// Sorted. Only this side of a membership is kept, so a group's size costs nothing.
    groups: Vec<Uuid>,
}

/// What a check needs of a credential that gatepost issued.
#[derive(Default)]
pub struct CredentialState {
    /// `None` for a minted token, whose claims name its owner.
    pub owner: Option<Arc<CredentialOwner>>,
    pub expires: Timestamp,
    /// A session's last recorded use. Atomic, so that a check can advance it under the read lock.
    pub last_used: AtomicU64,
    pub revoked: bool,
}

impl View {
    /// The tenant with this id, or else with this name.
    pub fn tenant(&self, id_or_name: &str) -> Option<&Tenant> {
        let by_id = id_or_name.parse().ok().and_then(|id| self.tenants.get(&id));
        by_id.or_else(|| self.tenants.get(&tenant_id(id_or_name)))
    }

    /// The user with this SCIM id, in whichever tenant.
    pub fn user(&self, id: Uuid) -> Option<&UserEntry> {
        self.users.get(&id).map(|user| &user.entry)
    }

    /// The users whose `userName`, `externalId` or bound subject has this lookup key.
    pub fn users_with_key(&self, key: Digest) -> impl Iterator<Item = &UserEntry> {
        let candidates = self.users_by_key.candidates(key).filter_map(|id| self.user(id));
        candidates.filter(move |user| user.matching_keys().any(|own| own == key))
    }

    /// The users who were bound under this username, and have another `userName` in the directory.
    pub fn users_with_alias(&self, alias: Digest) -> impl Iterator<Item = &UserEntry> {
        let candidates = self.users_by_alias.candidates(alias).filter_map(|id| self.user(id));
        candidates.filter(move |user| user.alias == Some(alias))
    }

    /// The names of a user's groups. They are sorted, so that every replica sends the same headers.
    pub fn groups_of(&self, user: Uuid) -> Vec<Arc<str>> {
        let Some(user) = self.users.get(&user) else { return Vec::new() };
        let mut names: Vec<_> =
            user.groups.iter().filter_map(|id| self.group_names.get(id)).cloned().collect();
        names.sort_unstable();
        names
    }

    /// The name of the group with this SCIM id, in whichever tenant.
    pub fn group_name(&self, id: Uuid) -> Option<Arc<str>> {
        self.group_names.get(&id).cloned()
    }

    /// Makes the change that `event` describes.
    pub fn apply(&mut self, event: Event) {
        match event {
            Event::TenantSaved(tenant) => {
                self.tenants.insert(tenant.id, tenant);
            }
            Event::UserSaved(entry) => self.save_user(entry),
            Event::UserDeleted(id) => {
                self.remove_user(id);
            }
            Event::GroupSaved { id, name } => {
                self.group_names.insert(id, name.into());
            }
            Event::GroupDeleted(id) => {
                self.group_names.remove(&id);
                for user in self.users.values_mut() {
                    user.groups.retain(|group| *group != id);
                }
            }
            Event::MembersAdded { group, users } => self.add_members(group, &users),
            Event::MembersRemoved { group, users } => self.remove_members(group, &users),
            Event::LookupKeyRevoked { key, through } => {
                let latest = self.revoked_through.entry(key).or_default();
                *latest = through.max(*latest);
            }
            Event::CredentialIssued { digest, owner, expires, last_used } => {
                let state = CredentialState {
                    owner: Some(owner),
                    expires,
                    last_used: last_used.into(),
                    revoked: false,
                };
                self.credentials.insert(digest, state);
            }
            Event::CredentialRevoked { digest, expires } => {
                let minted_token = || CredentialState { expires, ..CredentialState::default() };
                self.credentials.entry(digest).or_insert_with(minted_token).revoked = true;
            }
            Event::SessionUsed { digest, at } => {
                if let Some(session) = self.credentials.get(&digest) {
                    session.last_used.fetch_max(at, Relaxed);
                }
            }
        }
    }

    /// A binding shows in the view before it is stored, so `entry` may disagree with the view. If it has a
    /// binding, that one wins, even over another user's to the same subject. If it has none, the view's stays.
    fn save_user(&mut self, entry: UserEntry) {
        if let Some(subject) = entry.bound_subject {
            let others: Vec<_> =
                self.users_with_key(subject).filter(|user| user.id != entry.id).copied().collect();
            for other in others {
                self.replace_user(UserEntry { bound_subject: None, alias: None, ..other });
            }
        }
        let earlier = self.user(entry.id).copied();
        self.replace_user(entry.inheriting_binding(earlier));
    }

    /// Replaces a user's entry in the map and the indexes. Their groups stay.
    fn replace_user(&mut self, entry: UserEntry) {
        let groups = self.remove_user(entry.id).map(|old| old.groups).unwrap_or_default();
        for key in entry.matching_keys() {
            self.users_by_key.insert(key, entry.id);
        }
        if let Some(alias) = entry.distinct_alias() {
            self.users_by_alias.insert(alias, entry.id);
        }
        self.users.insert(entry.id, Box::new(User { entry, groups }));
    }

    fn remove_user(&mut self, id: Uuid) -> Option<Box<User>> {
        let user = self.users.remove(&id)?;
        for key in user.entry.matching_keys() {
            self.users_by_key.remove(key, id);
        }
        if let Some(alias) = user.entry.distinct_alias() {
            self.users_by_alias.remove(alias, id);
        }
        Some(user)
    }

    fn add_members(&mut self, group: Uuid, users: &[Uuid]) {
        for id in users {
            if let Some(user) = self.users.get_mut(id)
                && let Err(index) = user.groups.binary_search(&group)
            {
                user.groups.insert(index, group);
            }
        }
    }

    fn remove_members(&mut self, group: Uuid, users: &[Uuid]) {
        for id in users {
            if let Some(user) = self.users.get_mut(id)
                && let Ok(index) = user.groups.binary_search(&group)
            {
                user.groups.remove(index);
            }
        }
    }
}
