//! Finding a user by any of their names, and revoking all that they hold.

use sqlx::query;
use uuid::Uuid;

use super::store::StoreError;
use super::{Directory, Event, UserEntry, WriteTransaction, handle};
use crate::config::Settings;
use crate::model::identity::IssuerSubject;
use crate::util::secret::Digest;

impl Directory {
    /// The handles that reach the credentials of `named`: a SCIM id, a subject or a username.
    pub fn reach_of(&self, named: &str, tenant: Uuid, settings: &Settings) -> Vec<Digest> {
        let view = self.view();
        let by_id =
            named.parse().ok().and_then(|id| view.user(id)).filter(|user| user.entry.tenant == tenant);
        if let Some(user) = by_id {
            return user.entry.reach().collect();
        }
        let person = |issuer: &str, subject: &str| IssuerSubject {
            issuer: issuer.to_owned(),
            subject: subject.to_owned(),
        };
        let prefixed = named
            .split_once(':')
            .and_then(|(name, subject)| Some((settings.identity_providers.named(name)?, subject)));
        let mut handles = Vec::new();
        if let Some((issuer, subject)) = prefixed {
            let person = person(&issuer.name, subject);
            handles.push(handle::person(tenant, &person));
            if settings.stateful.scim_describes(&person, tenant) {
                handles.push(handle::external(tenant, subject));
            }
        }
        // The primary issuer's subjects need no prefix, so what looks like it may be a part of one.
        if prefixed.is_none_or(|(issuer, _)| issuer.primary) {
            let primary = settings.identity_providers.iter().filter(|issuer| issuer.primary);
            handles.extend(primary.map(|issuer| handle::person(tenant, &person(&issuer.name, named))));
            handles.extend([handle::name(tenant, named), handle::external(tenant, named)]);
        }
        let mut users: Vec<_> = handles.iter().flat_map(|handle| view.users_with(*handle)).collect();
        if users.is_empty() {
            users.extend(handles.iter().flat_map(|handle| view.users_known_as(*handle)));
        }
        handles.extend(users.iter().flat_map(|user| user.entry.reach()));
        handles
    }

    /// The handles of the registry's credentials under each name of `user` that nobody else goes by.
    pub fn undisputed_reach(&self, user: UserEntry) -> Vec<Digest> {
        let view = self.view();
        let is_undisputed = |name: &Digest| {
            view.users_with(*name).chain(view.users_known_as(*name)).all(|each| each.entry.id == user.id)
        };
        user.names().filter(is_undisputed).map(|name| handle::personless(&name)).collect()
    }
}

impl WriteTransaction<'_> {
    /// The user as they were before this write.
    pub fn user(&self, id: Uuid) -> Option<UserEntry> {
        self.directory.view().user(id).map(|user| user.entry)
    }

    /// Refuses all that has been issued under `handles`, through this second.
    pub async fn revoke(&mut self, handles: impl IntoIterator<Item = Digest>) -> Result<(), StoreError> {
        let (through, handles) = (self.now, Vec::from_iter(handles));
        for handle in handles {
            let record = query(
                "INSERT INTO revocations (handle, through) VALUES ($1, $2) \
                 ON CONFLICT (handle) DO UPDATE SET through = $2 WHERE revocations.through < $2",
            );
            record.bind(String::from(handle)).bind(through as i64).execute(self.db()).await?;
            self.emit(Event::Revoked { handle, through });
            self.revoke_credentials(super::credentials::CredentialFilter::WithLookupKey(handle)).await?;
        }
        Ok(())
    }
}
