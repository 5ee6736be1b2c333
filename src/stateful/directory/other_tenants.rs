//! How one tenant's offboarding reaches the same account in the others.
//!
//! An issuer that is pinned to no tenant can give one account tokens for several organizations, or for none. So
//! a caller could leave a deactivation behind by asking for another. But a tenant's admin can also write any
//! subject into a SCIM user or a logout, and must not thereby lock out the users of other tenants. A
//! [binding](super::matching) tells the two apart: it shows that the issuer itself put the account in the tenant.
//!
//! | In another tenant | The caller is refused |
//! |---|---|
//! | the user who is bound to their account is deactivated | altogether |
//! | that user was deactivated, deleted or logged out | with what was issued until then |
//! | they logged themselves out | with what was issued until then |
//! | their subject is the `externalId` only of deactivated users | while that tenant is active, if they match no user |
//! | an admin logged out their subject, to which no user is bound | no |
//!
//! None of this applies to an operator, who must be able to deactivate a tenant whose admin misuses it.
//!
//! A username says nothing across tenants, so a caller without an issuer is not looked for.

use super::account_status::are_all_deactivated;
use super::view::View;
use super::{DirectoryMatch, lookup_key};
use crate::config::Settings;
use crate::model::denial::{Denial, Reason};
use crate::model::identity::Identity;

impl View {
    /// Applies the module's table. Lookup keys differ by tenant, so its cost grows with the number of tenants.
    pub(super) fn check_other_tenants(
        &self,
        identity: &Identity,
        caller: &DirectoryMatch,
        settings: &Settings,
    ) -> Result<(), Denial> {
        let Some(account) = &identity.issuer_subject else { return Ok(()) };
        let provider = settings.identity_providers.named(&account.issuer);
        let is_pinned = provider.is_some_and(|provider| provider.tenant.is_some());
        let is_operator = settings.stateful.operators.contains(&identity.subject);
        if !settings.stateful.multi_tenant || is_pinned || is_operator {
            return Ok(());
        }
        let mut revocation_keys = Vec::new();
        for other in self.tenants.values().filter(|other| other.id != caller.tenant) {
            let tenant = other.id;
            let owner = lookup_key::issuer_subject(tenant, account);
            let mut is_deactivated = are_all_deactivated(self.users_with_key(owner));
            if other.active && caller.user.is_none() && settings.stateful.scim_describes(account, tenant) {
                let external_id = lookup_key::external_id(tenant, &account.subject);
                is_deactivated |= are_all_deactivated(self.users_with_key(external_id));
            }
            if is_deactivated {
                let cause = format!("the user is deactivated in the tenant {tenant}");
                return Err(Reason::UserInactive.because(cause));
            }
            revocation_keys.push(lookup_key::in_every_tenant(&owner));
        }
        self.check_not_revoked(identity, revocation_keys)
    }
}
