//! Revoking everything that a user holds, including the tokens that gatepost has never seen.
//!
//! A revocation is a [lookup key](super::lookup_key) and a second. It refuses each credential that has the key
//! and was issued in or before that second. It is kept for good, so reactivating a user revives no credential.
//!
//! | The credential was issued | Result |
//! |---|---|
//! | after the revocation's second | admitted |
//! | in that second, or before | refused: `iat` has whole seconds, so the order within one is unknown |
//! | at an unknown time | refused |
//! | by an SSO proxy, at no time | admitted: the proxy vouches anew with each request |
//!
//! The hard part is to choose the keys. Too few leave a credential alive, and too many log out a stranger.
//!
//! | Cause | Revoked keys |
//! |---|---|
//! | A user is deleted | [all of theirs](UserEntry::revocation_keys) |
//! | A user is deactivated, or gets a new `userName` or `externalId` while deactivated | all of theirs, old and new |
//! | An active user gets a new `userName` or `externalId` | [those that they give up](View::keys_given_up) |
//! | An admin logs a user out | [all that the given name may refer to](Directory::keys_of_named_user) |
//! | A caller logs themselves out | [those that are theirs beyond doubt](Directory::keys_of_caller) |
//!
//! Some of these reach the same account in [other tenants](super::other_tenants).

use sqlx::query;
use uuid::Uuid;

use super::credentials::CredentialFilter;
use super::lookup_key::{self, LookupKeys};
use super::store::StoreError;
use super::view::View;
use super::{Directory, Event, UserEntry, WriteTransaction};
use crate::config::Settings;
use crate::model::denial::{Denial, Reason};
use crate::model::identity::{CredentialKind, Identity, IssuerSubject};
use crate::util::clock;
use crate::util::secret::Digest;

impl UserEntry {
    /// Every key that a credential of this user may have. The bound subject alone would not do, because a
    /// binding goes stale when the account or its issuer is made anew.
    pub(super) fn revocation_keys(&self) -> impl Iterator<Item = Digest> + use<> {
        let name_only = self.names().map(|name| lookup_key::name_only(&name));
        let in_other_tenants = self.bound_subject.as_ref().map(lookup_key::in_every_tenant);
        self.matching_keys().chain(name_only).chain(in_other_tenants)
    }
}

impl View {
    /// Applies the module's first table, with the latest revocation of any of the caller's keys.
    pub(super) fn check_not_revoked(
        &self,
        identity: &Identity,
        keys: impl IntoIterator<Item = Digest>,
    ) -> Result<(), Denial> {
        let latest = keys.into_iter().filter_map(|key| self.revoked_through.get(&key)).max();
        let Some(&through) = latest else { return Ok(()) };
        let cause =
            || format!("all that was issued to the user through {} is revoked", clock::rfc3339(through));
        match identity.issued_at {
            Some(issued_at) if issued_at > through => Ok(()),
            Some(_) => Err(Reason::Revoked.because(cause())),
            None if identity.credential == CredentialKind::PreAuthenticated => Ok(()),
            None => Err(Reason::Revoked.because(format!("{}, and the token has no iat", cause()))),
        }
    }

    /// The keys to revoke when a user is saved as `new`. The view must still hold the user as they were.
    pub(super) fn keys_revoked_by_saving(&self, new: UserEntry) -> Vec<Digest> {
        let Some(&old) = self.user(new.id) else {
            return if new.active { Vec::new() } else { new.revocation_keys().collect() };
        };
        if new.active {
            return self.keys_given_up(old, new);
        }
        let has_new_keys = old.user_name != new.user_name || old.external_id != new.external_id;
        if !old.active && !has_new_keys {
            return Vec::new();
        }
        let mut keys: Vec<_> = old.revocation_keys().collect();
        // The view may know of a binding that is not stored yet.
        for key in new.inheriting_binding(Some(old)).revocation_keys() {
            if !keys.contains(&key) {
                keys.push(key);
            }
        }
        keys
    }

    /// The keys of the credentials that a new `userName` or `externalId` cuts off from the user. Those would
    /// outlive the user's deactivation, and pass for the next owner of the name or id.
    fn keys_given_up(&self, old: UserEntry, new: UserEntry) -> Vec<Digest> {
        let mut keys = Vec::new();
        let is_renamed = old.user_name != new.user_name;
        // A binding keeps an issuer's credentials tied to the user, whatever the names.
        if !old.is_bound() {
            if is_renamed {
                keys.push(old.user_name);
            }
            if let Some(old_id) = old.external_id
                && new.external_id != Some(old_id)
                && self.users_with_key(old_id).all(|user| user.id == old.id)
            {
                keys.push(old_id);
            }
        }
        if is_renamed {
            keys.push(lookup_key::name_only(&old.user_name));
        }
        keys
    }
}

impl Directory {
    /// The keys of the credentials of the user whom an admin has `named`: by SCIM id, `issuer:subject`, subject
    /// or username. The directory need not know the user.
    pub fn keys_of_named_user(&self, named: &str, tenant: Uuid, settings: &Settings) -> Vec<Digest> {
        let view = self.view.read();
        if let Ok(id) = named.parse()
            && let Some(user) = view.user(id)
            && user.tenant == tenant
        {
            return user.revocation_keys().collect();
        }
        let mut keys = keys_spelled_by(named, tenant, settings);
        let mut users: Vec<_> = keys.iter().flat_map(|key| view.users_with_key(*key)).collect();
        // An alias counts only if the name is nobody's own.
        if users.is_empty() {
            users = keys.iter().flat_map(|key| view.users_with_alias(*key)).collect();
        }
        keys.extend(users.into_iter().flat_map(UserEntry::revocation_keys));
        keys
    }

    /// The keys of the credentials that a caller may list and revoke as their own. The plain `user_name` key is
    /// not among them, because a caller may be able to choose a username that is someone else's.
    pub fn keys_of_caller(
        &self,
        identity: &Identity,
        caller: LookupKeys,
        user: Option<UserEntry>,
    ) -> Vec<Digest> {
        let mut keys = vec![caller.owner];
        keys.extend(caller.user_name.as_ref().map(lookup_key::name_only));
        if identity.issuer_subject.is_none() {
            return keys;
        }
        keys.push(lookup_key::in_every_tenant(&caller.owner));
        // Unlike the owner's key, the subject's key outlasts a rename of the issuer.
        keys.extend(caller.external_id);

        // The registry's credentials, under each name of the caller's user that no other user goes by.
        let Some(user) = user else { return keys };
        let view = self.view.read();
        for name in user.names() {
            let mut users_with_name = view.users_with_key(name).chain(view.users_with_alias(name));
            if users_with_name.all(|bearer| bearer.id == user.id) {
                keys.push(lookup_key::name_only(&name));
            }
        }
        keys
    }
}

/// The keys that `named` stands for by itself, when read as `issuer:subject`, as a subject and as a username.
fn keys_spelled_by(named: &str, tenant: Uuid, settings: &Settings) -> Vec<Digest> {
    let providers = &settings.identity_providers;
    let mut keys = Vec::new();
    if let Some((issuer, subject)) = named.split_once(':')
        && let Some(provider) = providers.named(issuer)
    {
        let account = IssuerSubject { issuer: provider.name.clone(), subject: subject.to_owned() };
        keys.push(lookup_key::issuer_subject(tenant, &account));
        if settings.stateful.scim_describes(&account, tenant) {
            keys.push(lookup_key::external_id(tenant, subject));
        }
        // The primary issuer's subjects need no prefix, so its name may also be the start of a bare subject.
        if !provider.primary {
            return keys;
        }
    }
    if let Some(primary) = providers.iter().find(|provider| provider.primary) {
        let account = IssuerSubject { issuer: primary.name.clone(), subject: named.to_owned() };
        keys.push(lookup_key::issuer_subject(tenant, &account));
    }
    keys.push(lookup_key::user_name(tenant, named));
    keys.push(lookup_key::external_id(tenant, named));
    keys
}

impl WriteTransaction<'_> {
    /// Revokes every credential that has one of the `keys`, and was issued up to and including this second.
    pub async fn revoke_lookup_keys(&mut self, keys: Vec<Digest>) -> Result<(), StoreError> {
        let through = self.now;
        for key in keys {
            query(
                "INSERT INTO revocations (handle, through) VALUES ($1, $2) \
                 ON CONFLICT (handle) DO UPDATE SET through = $2 WHERE revocations.through < $2",
            )
            .bind(String::from(key))
            .bind(through as i64)
            .execute(self.connection())
            .await?;
            self.emit(Event::LookupKeyRevoked { key, through });
            // The recorded credentials are marked too, so that they leave the listings.
            self.revoke_credentials(CredentialFilter::WithLookupKey(key)).await?;
        }
        Ok(())
    }
}
