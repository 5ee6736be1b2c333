//! Events: the changes that a write makes to the view.
//!
//! They are stored as JSON in the change log, which replicas of different releases share, so **no serialized
//! name changes**. A replica that meets an event that it does not know loads its whole view again.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::lookup_key::LookupKeys;
use super::tenants::Tenant;
use crate::credential::directory::CredentialOwner;
use crate::util::clock::Timestamp;
use crate::util::secret::Digest;

/// One change to the view.
#[derive(Deserialize, Serialize)]
pub enum Event {
    #[serde(rename = "tenant")]
    TenantSaved(Tenant),
    #[serde(rename = "user")]
    UserSaved(UserEntry),
    /// The user's memberships are deleted too.
    #[serde(rename = "user_gone")]
    UserDeleted(Uuid),
    #[serde(rename = "group")]
    GroupSaved { id: Uuid, name: String },
    /// The group's memberships are deleted too.
    #[serde(rename = "group_gone")]
    GroupDeleted(Uuid),
    #[serde(rename = "joined")]
    MembersAdded { group: Uuid, users: Vec<Uuid> },
    #[serde(rename = "left")]
    MembersRemoved { group: Uuid, users: Vec<Uuid> },
    /// Every credential that has the lookup key, and was issued up to and including that second, is revoked.
    #[serde(rename = "revoked")]
    LookupKeyRevoked {
        #[serde(rename = "handle")]
        key: Digest,
        through: Timestamp,
    },
    /// A session or an API key was issued, or a key lost a permission. A minted token carries its own claims,
    /// and needs no event.
    #[serde(rename = "granted")]
    CredentialIssued {
        digest: Digest,
        #[serde(rename = "holder")]
        owner: Arc<CredentialOwner>,
        expires: Timestamp,
        last_used: Timestamp,
    },
    /// One session, API key or minted token was revoked. The view remembers that until it `expires`.
    #[serde(rename = "ended")]
    CredentialRevoked { digest: Digest, expires: Timestamp },
    #[serde(rename = "used")]
    SessionUsed { digest: Digest, at: Timestamp },
}

/// What a check needs of a user. Each digest is a [lookup key](super::lookup_key).
#[derive(Clone, Copy, Deserialize, Serialize)]
pub struct UserEntry {
    /// The SCIM `id`.
    pub id: Uuid,
    pub tenant: Uuid,
    /// Unique in the tenant.
    #[serde(rename = "name")]
    pub user_name: Digest,
    /// Several users may share one.
    #[serde(rename = "external")]
    pub external_id: Option<Digest>,
    /// The issuer and subject of the first caller who matched this user. `None` while the user is unbound.
    #[serde(rename = "person")]
    pub bound_subject: Option<Digest>,
    /// The username that this caller had then. The registry knows the user by it, whatever their `userName`.
    pub alias: Option<Digest>,
    pub active: bool,
}

impl UserEntry {
    /// The keys by which a caller can match this user.
    pub(super) fn matching_keys(&self) -> impl Iterator<Item = Digest> + use<> {
        [Some(self.user_name), self.external_id, self.bound_subject].into_iter().flatten()
    }

    /// The `userName`, and the alias if it differs.
    pub(super) fn names(&self) -> impl Iterator<Item = Digest> + use<> {
        [Some(self.user_name), self.distinct_alias()].into_iter().flatten()
    }

    /// The alias, unless it is the `userName`.
    pub(super) fn distinct_alias(&self) -> Option<Digest> {
        self.alias.filter(|alias| *alias != self.user_name)
    }

    /// Whether a caller of an issuer has matched this user.
    pub fn is_bound(&self) -> bool {
        self.bound_subject.is_some()
    }

    /// This user, bound to the caller who has these keys.
    pub(super) fn bound_to(self, caller: LookupKeys) -> Self {
        Self { bound_subject: Some(caller.owner), alias: caller.user_name, ..self }
    }

    /// This user, with the binding of their `earlier` entry if this entry has none.
    pub(super) fn inheriting_binding(self, earlier: Option<Self>) -> Self {
        match earlier {
            Some(earlier) if !self.is_bound() => {
                Self { bound_subject: earlier.bound_subject, alias: earlier.alias, ..self }
            }
            _ => self,
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::credential::directory::SignInOrigin;

    #[test]
    fn events_keep_their_stored_names() {
        let id = Uuid::from_u128(1);
        let key = Digest::of(b"key");
        let origin: SignInOrigin = serde_json::from_value(json!({"authenticated_at": 1})).unwrap();
        let owner = CredentialOwner::named(origin, "ada");
        let stored = json!([
            {"tenant": Tenant::new("acme")},
            {"user": {
                "id": id, "tenant": id, "name": key, "external": key, "person": key, "alias": key, "active": true,
            }},
            {"user_gone": id},
            {"group": {"id": id, "name": "ops"}},
            {"group_gone": id},
            {"joined": {"group": id, "users": [id]}},
            {"left": {"group": id, "users": [id]}},
            {"revoked": {"handle": key, "through": 2}},
            {"granted": {"digest": key, "holder": owner, "expires": 3, "last_used": 2}},
            {"ended": {"digest": key, "expires": 3}},
            {"used": {"digest": key, "at": 2}},
        ]);
        let events: Vec<Event> = serde_json::from_value(stored.clone()).unwrap();
        assert_eq!(json!(events), stored);
    }
}
