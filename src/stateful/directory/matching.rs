//! Which user in the directory a caller is.
//!
//! SCIM describes a user by `userName` and `externalId`. A token names an issuer, a subject and a username.
//! Nothing ties the two together, and a username can be changed or given to someone else. So the first caller
//! to match a user is *bound* to that user by issuer and subject, and from then on the binding decides.
//!
//! SCIM describes the users of one issuer in each tenant, the *SCIM issuer*. A caller is compared in this order,
//! and the first column that finds a user ends the search:
//!
//! | Caller | [`MatchRule`] | 1. Binding | 2. `externalId` | 3. `userName` |
//! |---|---|---|---|---|
//! | Of the SCIM issuer | `UnboundByIdOrName` | yes | the subject, if the user is unbound | if the user is unbound |
//! | The same, with `scim_match = "subject"` | `UnboundById` | yes | the subject, if the user is unbound | no |
//! | Of any other issuer | `BindingOnly` | yes | no | no |
//! | Of an SSO proxy, with no issuer | `AnyByIdOrName` | has none | the username | yes |
//! | The registry's cookie or token | `AnyByName` | has none | no | yes |
//!
//! `config/stateful/scim_issuers.rs` chooses the SCIM issuer. In a tenant that has none, every issuer is an "other" one.
//!
//! Only the first two rows make a binding, which is [reported](super::binding_report). A caller who matches
//! nobody can still be refused for resembling a deactivated user: see [`super::account_status`].

use uuid::Uuid;

use super::lookup_key::LookupKeys;
use super::tenants::Tenant;
use super::view::View;
use super::{Directory, Event, UserEntry};
use crate::config::{Provisioning, ScimMatch, Settings};
use crate::model::denial::{Denial, Reason};
use crate::model::identity::{CredentialKind, Identity, IssuerSubject};
use crate::model::tenant::{DEFAULT_TENANT_ID, tenant_named};
use crate::util::quote::Quoted;
use crate::util::secret::Digest;

/// A caller's tenant and user. It does not say whether the caller is admitted.
#[derive(Clone, Copy)]
pub struct DirectoryMatch {
    pub tenant: Uuid,
    /// The tenant's own mode, or else that of the settings.
    pub provisioning: Provisioning,
    /// The matching user, who may be deactivated.
    pub user: Option<UserEntry>,
    /// `None` for a static or registered API key, which belongs to no user.
    pub lookup_keys: Option<LookupKeys>,
}

impl DirectoryMatch {
    /// The match of a caller who is not looked up: there is no directory, or the credential is a static key.
    pub fn without_directory(identity: &Identity, settings: &Settings) -> Self {
        let tenant = organization(identity, settings).map_or(DEFAULT_TENANT_ID, tenant_named);
        Self {
            tenant,
            provisioning: Provisioning::Jit,
            user: None,
            lookup_keys: LookupKeys::of(identity, tenant, settings),
        }
    }
}

/// How a caller to whom no user is bound may find one. The module's table has a row for each.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum MatchRule {
    /// A bound user belongs to another subject, whatever the names say.
    UnboundByIdOrName,
    /// The same, where users may be able to take each other's names.
    UnboundById,
    /// The same name at another issuer is someone else.
    BindingOnly,
    /// An SSO proxy sends one value, which may be a subject or a name.
    AnyByIdOrName,
    /// The registry's credentials hold only a username, which must not pass for someone's `externalId`.
    AnyByName,
}

impl MatchRule {
    /// The rule for any caller.
    pub(super) fn of(identity: &Identity, tenant: Uuid, settings: &Settings) -> Self {
        match &identity.issuer_subject {
            Some(account) => Self::of_account(account, tenant, settings),
            None if identity.credential == CredentialKind::PreAuthenticated => Self::AnyByIdOrName,
            None => Self::AnyByName,
        }
    }

    /// The rule for a caller who has an issuer and a subject.
    pub(super) fn of_account(account: &IssuerSubject, tenant: Uuid, settings: &Settings) -> Self {
        if !settings.stateful.scim_describes(account, tenant) {
            return Self::BindingOnly;
        }
        if matches_by_subject_only(tenant, settings) { Self::UnboundById } else { Self::UnboundByIdOrName }
    }

    /// Whether a match by this rule binds the user, and so takes only an unbound one.
    fn binds(self) -> bool {
        matches!(self, Self::UnboundByIdOrName | Self::UnboundById)
    }
}

/// Whether the tenant's SCIM issuer has `scim_match = "subject"`.
fn matches_by_subject_only(tenant: Uuid, settings: &Settings) -> bool {
    let issuer =
        settings.stateful.scim_issuer(tenant).and_then(|name| settings.identity_providers.named(name));
    issuer.is_some_and(|issuer| issuer.scim_match == ScimMatch::Subject)
}

/// Whether the caller matches by a name alone, where a name proves nothing: among several tenants, or with
/// `scim_match = "subject"`. Such a match is reason enough to refuse the caller, but not to give them the user's
/// groups.
pub(super) fn may_be_namesake(identity: &Identity, tenant: Uuid, settings: &Settings) -> bool {
    MatchRule::of(identity, tenant, settings) == MatchRule::AnyByName
        && (settings.stateful.multi_tenant || matches_by_subject_only(tenant, settings))
}

impl Directory {
    /// Finds the caller's tenant and user, and binds the user on a first match. It fails only for a tenant that
    /// is unknown or deactivated.
    pub fn match_caller(&self, identity: &Identity, settings: &Settings) -> Result<DirectoryMatch, Denial> {
        let view = self.view.read();
        let tenant = view.active_tenant(organization(identity, settings))?;
        let provisioning = tenant.provisioning.unwrap_or(settings.stateful.provisioning);
        let tenant = tenant.id;

        let Some(keys) = LookupKeys::of(identity, tenant, settings) else {
            return Ok(DirectoryMatch { tenant, provisioning, user: None, lookup_keys: None });
        };
        let rule = MatchRule::of(identity, tenant, settings);
        let mut user = view.match_user(keys, rule);
        // Binding takes the write lock.
        drop(view);

        if rule.binds()
            && let Some(found) = user
        {
            self.binding_reporter.observe_match(&found, keys);
            if !found.is_bound() {
                user = self.match_and_bind(identity, keys, rule);
            }
        }
        Ok(DirectoryMatch { tenant, provisioning, user, lookup_keys: Some(keys) })
    }

    /// Matches again under the write lock, because another check may have bound the user meanwhile. The binding
    /// holds on this replica at once, and is stored in the background.
    fn match_and_bind(&self, identity: &Identity, caller: LookupKeys, rule: MatchRule) -> Option<UserEntry> {
        let mut view = self.view.write();
        let user = view.match_user(caller, rule)?;
        if user.is_bound() {
            return Some(user);
        }
        let user = user.bound_to(caller);
        view.apply(Event::UserSaved(user));
        self.pending_writes.lock().bindings.insert(user.id, caller);
        drop(view);
        self.binding_reporter.report(&user, caller, identity);
        Some(user)
    }
}

impl View {
    /// The user who is the caller with these keys, by the module's table.
    pub(super) fn match_user(&self, caller: LookupKeys, rule: MatchRule) -> Option<UserEntry> {
        if let Some(bound) = self.users_with_key(caller.owner).next() {
            return Some(*bound);
        }
        let best_with = |key: Option<Digest>| {
            let candidates = self.users_with_key(key?);
            let eligible = candidates.filter(|user| !rule.binds() || !user.is_bound());
            // Several users may share an `externalId`. Prefer the one whose `userName` also matches, then a
            // deactivated one (fail closed), then the lowest id, so that all replicas choose alike.
            let best = eligible.min_by_key(|user| {
                let has_other_name = Some(user.user_name) != caller.user_name;
                (has_other_name, user.active, user.id)
            });
            best.copied()
        };
        match rule {
            MatchRule::BindingOnly => None,
            MatchRule::UnboundById => best_with(caller.external_id),
            MatchRule::AnyByName => best_with(caller.user_name),
            MatchRule::UnboundByIdOrName | MatchRule::AnyByIdOrName => {
                best_with(caller.external_id).or_else(|| best_with(caller.user_name))
            }
        }
    }

    /// The tenant that `organization` names, or the default tenant for `None`.
    fn active_tenant(&self, organization: Option<&str>) -> Result<&Tenant, Denial> {
        let tenant = match organization {
            Some(id_or_name) => self.tenant(id_or_name),
            None => self.tenants.get(&DEFAULT_TENANT_ID),
        };
        let fault = match tenant {
            Some(tenant) if tenant.active => return Ok(tenant),
            Some(_) => "deactivated",
            None => "no tenant",
        };
        let organization = Quoted(organization.unwrap_or_default());
        Err(Reason::UnknownTenant.because(format!("the organization {organization} is {fault}")))
    }
}

/// The caller's organization, which selects a tenant only with `multi_tenant`.
fn organization<'a>(identity: &'a Identity, settings: &Settings) -> Option<&'a str> {
    if settings.stateful.multi_tenant { identity.organization.as_deref() } else { None }
}
