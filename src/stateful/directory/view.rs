//! The directory in memory.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use uuid::Uuid;

use super::event::{Event, UserEntry};
use super::handle_index::HandleIndex;
use super::tenants::Tenant;
use crate::credential::directory::CredentialOwner;
use crate::util::clock::Timestamp;
use crate::util::secret::{ByDigest, Digest, DigestMap};

/// Ids are random or hashed, as digests are.
type ById<V> = HashMap<Uuid, V, ByDigest>;

#[derive(Default)]
pub struct View {
    pub tenants: ById<Tenant>,
    users: ById<Box<User>>,
    by_handle: HandleIndex,
    by_alias: HandleIndex,
    groups: ById<Arc<str>>,
    pub revoked_through: DigestMap<Timestamp>,
    /// Sessions and keys. A minted token is here only once it has ended.
    pub grants: DigestMap<CredentialState>,
}

pub struct User {
    pub entry: UserEntry,
    /// Sorted. Only this side of a membership is kept, so a group's size costs nothing.
    groups: Vec<Uuid>,
}

#[derive(Default)]
pub struct CredentialState {
    pub holder: Option<Arc<CredentialOwner>>,
    pub expires: Timestamp,
    pub last_used: AtomicU64,
    pub ended: bool,
}

fn handles(entry: &UserEntry) -> impl Iterator<Item = Digest> + use<> {
    [Some(entry.name), entry.external, entry.person].into_iter().flatten()
}

impl View {
    pub fn user(&self, id: Uuid) -> Option<&User> {
        self.users.get(&id).map(Box::as_ref)
    }

    pub fn users_with(&self, handle: Digest) -> impl Iterator<Item = &User> {
        (self.by_handle.candidates(handle).filter_map(|id| self.user(id)))
            .filter(move |user| handles(&user.entry).any(|own| own == handle))
    }

    /// Those who had this username at their first match, and have another in the directory.
    pub fn users_known_as(&self, alias: Digest) -> impl Iterator<Item = &User> {
        (self.by_alias.candidates(alias).filter_map(|id| self.user(id)))
            .filter(move |user| user.entry.alias == Some(alias))
    }

    /// Sorted, so that every replica sends the same headers.
    pub fn group_names(&self, user: &User) -> Vec<Arc<str>> {
        let mut names: Vec<_> = user.groups.iter().filter_map(|id| self.groups.get(id)).cloned().collect();
        names.sort_unstable();
        names
    }

    pub fn apply(&mut self, event: Event) {
        match event {
            Event::Tenant(tenant) => drop(self.tenants.insert(tenant.id, tenant)),
            Event::User(entry) => self.put_user(entry),
            Event::UserGone(id) => drop(self.take_user(id)),
            Event::Group { id, name } => drop(self.groups.insert(id, name.into())),
            Event::GroupGone(id) => {
                self.groups.remove(&id);
                self.users.values_mut().for_each(|user| user.groups.retain(|group| *group != id));
            }
            Event::Joined { group, users } => self.set_membership(group, &users, true),
            Event::Left { group, users } => self.set_membership(group, &users, false),
            Event::Revoked { handle, through } => {
                let known = self.revoked_through.entry(handle).or_default();
                *known = through.max(*known);
            }
            Event::Granted { digest, holder, expires, last_used } => {
                let grant = CredentialState {
                    holder: Some(holder),
                    expires,
                    last_used: last_used.into(),
                    ended: false,
                };
                self.grants.insert(digest, grant);
            }
            Event::Ended { digest, expires } => {
                self.grants
                    .entry(digest)
                    .or_insert_with(|| CredentialState { expires, ..CredentialState::default() })
                    .ended = true;
            }
            Event::Used { digest, at } => {
                if let Some(grant) = self.grants.get(&digest) {
                    grant.last_used.fetch_max(at, Relaxed);
                }
            }
        }
    }

    fn put_user(&mut self, entry: UserEntry) {
        // A binding shows here before it is stored. The store's wins over it, and its absence does not.
        let outbid: Vec<_> =
            entry.person.iter().flat_map(|person| self.users_with(*person)).map(|user| user.entry).collect();
        for other in outbid.into_iter().filter(|other| other.id != entry.id) {
            self.replace_user(UserEntry { person: None, alias: None, ..other });
        }
        self.replace_user(entry.or_bound_as(self.user(entry.id).map(|known| known.entry)));
    }

    fn replace_user(&mut self, entry: UserEntry) {
        let groups = self.take_user(entry.id).map(|old| old.groups).unwrap_or_default();
        handles(&entry).for_each(|handle| self.by_handle.insert(handle, entry.id));
        if let Some(alias) = entry.other_name() {
            self.by_alias.insert(alias, entry.id);
        }
        self.users.insert(entry.id, Box::new(User { entry, groups }));
    }

    fn take_user(&mut self, id: Uuid) -> Option<Box<User>> {
        let user = self.users.remove(&id)?;
        handles(&user.entry).for_each(|handle| self.by_handle.remove(handle, id));
        if let Some(alias) = user.entry.other_name() {
            self.by_alias.remove(alias, id);
        }
        Some(user)
    }

    fn set_membership(&mut self, group: Uuid, users: &[Uuid], is_member: bool) {
        for id in users {
            let Some(User { groups, .. }) = self.users.get_mut(id).map(Box::as_mut) else { continue };
            match (groups.binary_search(&group), is_member) {
                (Err(place), true) => groups.insert(place, group),
                (Ok(place), false) => drop(groups.remove(place)),
                _ => {}
            }
        }
    }
}
