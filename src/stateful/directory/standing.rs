//! The directory's effect on a check: tenant, revocation, the matching user and their groups.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use uuid::Uuid;

use super::handle::LookupKeys;
use super::view::{User, View};
use super::{Directory, Event, UserEntry, tenants};
use crate::config::{Provisioning, Settings};
use crate::credential::directory::{AccountStatus, CredentialOwner, DirectoryLookup};
use crate::model::denial::{Denial, Reason};
use crate::model::identity::{CredentialKind, Identity};
use crate::model::tenant::{DEFAULT_TENANT_ID, tenant_id, tenant_named};
use crate::util::clock::{self, Timestamp};
use crate::util::quote::Quoted;
use crate::util::secret::Digest;

/// Where a caller is in the directory.
#[derive(Clone, Copy)]
pub struct DirectoryMatch {
    pub tenant: Uuid,
    pub provisioning: Provisioning,
    pub user: Option<UserEntry>,
    /// `None` for a key that no person stands behind.
    pub lookup_keys: Option<LookupKeys>,
}

/// How a caller who is not bound to a user yet may find one.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Match {
    /// In no way: SCIM describes another issuer.
    Binding,
    /// By subject or name, among those who are not bound.
    IssuerSubject,
    /// By subject or name, as an SSO in front gives them.
    Subject,
    /// The registry's credentials have no subject, and a name is nobody's `externalId`.
    Name,
}

impl Match {
    fn of(identity: &Identity, tenant: Uuid, settings: &Settings) -> Self {
        match &identity.issuer_subject {
            Some(person) if settings.stateful.scim_describes(person, tenant) => Self::IssuerSubject,
            Some(_) => Self::Binding,
            None if identity.credential == CredentialKind::PreAuthenticated => Self::Subject,
            None => Self::Name,
        }
    }
}

impl DirectoryMatch {
    /// For a caller whom no directory is asked about.
    pub fn unlisted(identity: &Identity, settings: &Settings) -> Self {
        let named = identity.organization.as_deref().filter(|_| settings.stateful.multi_tenant);
        let tenant = named.map_or(DEFAULT_TENANT_ID, tenant_named);
        Self {
            tenant,
            provisioning: Provisioning::Jit,
            user: None,
            lookup_keys: LookupKeys::of(identity, tenant, settings),
        }
    }
}

impl DirectoryLookup for Directory {
    fn has_view(&self) -> bool {
        self.current_at.load(SeqCst) != 0
    }

    fn generation(&self, settings: &Settings, now: Timestamp) -> Result<u64, Denial> {
        let limit = settings.limits.stale_directory_seconds;
        if now.saturating_sub(self.current_at.load(SeqCst)) <= limit.max as u64 {
            return Ok(self.generation.load(SeqCst));
        }
        let state = if self.has_view() {
            format!("the view is older than {limit}")
        } else {
            "there is no view yet".into()
        };
        let why = self.rounds.borrow().error.clone().unwrap_or_default();
        Err(Reason::DirectoryUnavailable.because(format!("{state}: {why}")))
    }

    fn account_status(
        &self,
        identity: &Identity,
        settings: &Settings,
        now: Timestamp,
    ) -> Result<AccountStatus, Denial> {
        let located = self.match_caller(identity, settings)?;
        let view = self.view();
        if located.user.is_some_and(|user| !user.active) || view.is_named_as_inactive(&located, settings) {
            return Err(Reason::UserInactive.because("the user is deactivated in the directory"));
        }
        if let Some(handles) = located.lookup_keys {
            view.check_revocations(identity, handles)?;
            if located.user.is_none() && located.provisioning == Provisioning::Scim {
                return Err(Reason::NotProvisioned
                    .because("the tenant provisions by SCIM, which has not sent this user"));
            }
        }
        // The registry's credentials name no tenant, so this user may be a namesake from another.
        let may_be_namesake =
            settings.stateful.multi_tenant && Match::of(identity, located.tenant, settings) == Match::Name;
        let user = located.user.filter(|_| !may_be_namesake).and_then(|user| view.user(user.id));
        Ok(AccountStatus {
            good_until: self.check_grant(&view, identity, settings, now)?,
            groups: user.map(|user| view.group_names(user)).unwrap_or_default(),
        })
    }

    fn owner(&self, secret: &Digest) -> Option<Arc<CredentialOwner>> {
        self.view().grants.get(secret)?.holder.clone()
    }

    fn catch_up(&self) -> Pin<Box<dyn Future<Output = Result<(), Denial>> + Send + '_>> {
        Box::pin(self.wait_for_sync())
    }
}

impl Directory {
    /// Finds the caller's tenant and user, and binds that user to them on a first match.
    pub fn match_caller(&self, identity: &Identity, settings: &Settings) -> Result<DirectoryMatch, Denial> {
        let view = self.view();
        let named = identity.organization.as_deref().filter(|_| settings.stateful.multi_tenant);
        let tenant = named.map_or_else(|| view.tenants.get(&DEFAULT_TENANT_ID), |named| view.tenant(named));
        let Some(tenant) = tenant.filter(|tenant| tenant.active) else {
            let (named, fault) =
                (Quoted(named.unwrap_or_default()), tenant.map_or("no tenant", |_| "deactivated"));
            return Err(Reason::UnknownTenant.because(format!("the organization {named} is {fault}")));
        };
        let (tenant, provisioning) =
            (tenant.id, tenant.provisioning.unwrap_or(settings.stateful.provisioning));
        let handles = LookupKeys::of(identity, tenant, settings);
        let mut user =
            handles.and_then(|handles| view.matching(handles, Match::of(identity, tenant, settings)));
        drop(view);
        if let Some(handles) = handles
            .filter(|_| identity.issuer_subject.is_some() && user.is_some_and(|user| user.person.is_none()))
        {
            user = self.bind(handles);
        }
        Ok(DirectoryMatch { tenant, provisioning, user, lookup_keys: handles })
    }

    /// Holds here at once, and is stored in the background.
    fn bind(&self, handles: LookupKeys) -> Option<UserEntry> {
        let mut view = self.view_mut();
        let mut user = view.matching(handles, Match::IssuerSubject)?;
        if user.person.is_none() {
            user = user.bound_to(handles);
            view.apply(Event::User(user));
            self.notes().bindings.insert(user.id, handles);
        }
        Some(user)
    }

    /// Gives the time until which the answer holds.
    fn check_grant(
        &self,
        view: &View,
        identity: &Identity,
        settings: &Settings,
        now: Timestamp,
    ) -> Result<Timestamp, Denial> {
        let Some(digest) = identity.issued_credential else { return Ok(Timestamp::MAX) };
        let grant = match (view.grants.get(&digest), identity.credential) {
            (None, CredentialKind::SelfSigned) => return Ok(Timestamp::MAX),
            (Some(grant), _) if !grant.ended => grant,
            _ => return Err(Reason::Revoked.because("this very session, key or token has been ended")),
        };
        if identity.credential != CredentialKind::Cookie {
            let expired =
                || Reason::Expired.because(format!("the key expired at {}", clock::rfc3339(grant.expires)));
            return if now < grant.expires { Ok(grant.expires) } else { Err(expired()) };
        }
        let sessions = &settings.credentials.own_sessions;
        let (interval, mut last_used) = (sessions.last_used_interval(), grant.last_used.load(Relaxed));
        if now >= grant.expires || now >= sessions.idle_deadline(last_used) {
            return Err(
                Reason::BadCookie.because("the session is past session.idle_seconds or max_age_seconds")
            );
        }
        if now >= last_used + interval {
            last_used = grant.last_used.fetch_max(now, Relaxed).max(now);
            self.notes().uses.insert(digest, now);
        }
        Ok(grant.expires.min(last_used + interval))
    }
}

impl View {
    /// By id, or else by name.
    pub fn tenant(&self, named: &str) -> Option<&tenants::Tenant> {
        named
            .parse()
            .ok()
            .and_then(|id| self.tenants.get(&id))
            .or_else(|| self.tenants.get(&tenant_id(named)))
    }

    pub(super) fn matching(&self, handles: LookupKeys, how: Match) -> Option<UserEntry> {
        if let Some(bound) = self.users_with(handles.owner).next() {
            return Some(bound.entry);
        }
        let is_free = |user: &&User| {
            how != Match::Binding && (how != Match::IssuerSubject || user.entry.person.is_none())
        };
        // `externalId` need not be unique. In doubt, the user who is refused.
        let rank = |user: &&User| (Some(user.entry.name) != handles.name, user.entry.active, user.entry.id);
        let by = |handle: Option<Digest>| self.users_with(handle?).filter(is_free).min_by_key(rank);
        by(handles.external.filter(|_| how != Match::Name))
            .or_else(|| by(handles.name))
            .map(|user| user.entry)
    }

    /// A stale binding, as after an issuer's rename, must not get anyone past a deactivation.
    fn is_named_as_inactive(&self, located: &DirectoryMatch, settings: &Settings) -> bool {
        fn all_inactive<'a>(users: impl Iterator<Item = &'a User>) -> bool {
            users.map(|user| user.entry.active).max() == Some(false)
        }
        let Some(handles) = located.lookup_keys else { return false };
        // If the caller's own user has the handle, that user decides.
        let is_anothers = |handle: &Digest| {
            located.user.is_none_or(|user| user.name != *handle && user.external != Some(*handle))
        };
        // With no issuer chosen, being bound does not show that the caller is someone else.
        let name_counts = located.user.is_none() || settings.stateful.scim_issuer(located.tenant).is_none();
        handles.external.filter(is_anothers).is_some_and(|id| all_inactive(self.users_with(id)))
            || handles.name.filter(|name| name_counts && is_anothers(name)).is_some_and(|name| {
                all_inactive(self.users_with(name)) || all_inactive(self.users_known_as(name))
            })
    }

    fn check_revocations(&self, identity: &Identity, handles: LookupKeys) -> Result<(), Denial> {
        let Some(&through) = handles.iter().filter_map(|handle| self.revoked_through.get(&handle)).max()
        else {
            return Ok(());
        };
        let revoked =
            || format!("all that was issued to the user through {} is revoked", clock::rfc3339(through));
        match identity.issued_at {
            Some(issued) if issued > through => Ok(()),
            Some(_) => Err(Reason::Revoked.because(revoked())),
            // The SSO vouches anew with each request.
            None if identity.credential == CredentialKind::PreAuthenticated => Ok(()),
            None => Err(Reason::Revoked.because(format!("{}, and the token has no iat", revoked()))),
        }
    }
}
