//! Changes to the view. Replicas pass them on as JSON, and one that meets a kind it does not know loads afresh.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::handle::{self, LookupKeys};
use super::tenants::Tenant;
use crate::credential::directory::CredentialOwner;
use crate::util::clock::Timestamp;
use crate::util::secret::Digest;

#[derive(Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Event {
    Tenant(Tenant),
    User(UserEntry),
    /// Their memberships go with them.
    UserGone(Uuid),
    Group {
        id: Uuid,
        name: String,
    },
    /// Its memberships go with it.
    GroupGone(Uuid),
    Joined {
        group: Uuid,
        users: Vec<Uuid>,
    },
    Left {
        group: Uuid,
        users: Vec<Uuid>,
    },
    Revoked {
        handle: Digest,
        through: Timestamp,
    },
    /// A session or key.
    Granted {
        digest: Digest,
        holder: Arc<CredentialOwner>,
        expires: Timestamp,
        last_used: Timestamp,
    },
    Ended {
        digest: Digest,
        expires: Timestamp,
    },
    Used {
        digest: Digest,
        at: Timestamp,
    },
}

/// What a check needs of a user.
#[derive(Clone, Copy, Deserialize, Serialize)]
pub struct UserEntry {
    pub id: Uuid,
    pub tenant: Uuid,
    pub name: Digest,
    pub external: Option<Digest>,
    pub person: Option<Digest>,
    /// The username that the person had at their first match. The registry knows them by it.
    pub alias: Option<Digest>,
    pub active: bool,
}

impl UserEntry {
    /// The handles under which this user's credentials are found.
    pub fn reach(&self) -> impl Iterator<Item = Digest> + use<> {
        // By name as well, as a binding goes stale when the person's account or issuer is made anew.
        [Some(self.name), self.external, self.person]
            .into_iter()
            .flatten()
            .chain(self.names().map(|name| handle::personless(&name)))
    }

    pub(super) fn names(&self) -> impl Iterator<Item = Digest> + use<> {
        [Some(self.name), self.other_name()].into_iter().flatten()
    }

    pub(super) fn other_name(&self) -> Option<Digest> {
        self.alias.filter(|alias| *alias != self.name)
    }

    pub(super) fn bound_to(self, handles: LookupKeys) -> Self {
        Self { person: Some(handles.owner), alias: handles.name, ..self }
    }

    /// With the binding of `other`, if it has none itself.
    pub(super) fn or_bound_as(self, other: Option<Self>) -> Self {
        match other.filter(|_| self.person.is_none()) {
            Some(Self { person, alias, .. }) => Self { person, alias, ..self },
            None => self,
        }
    }
}
