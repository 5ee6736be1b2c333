//! Choosing, for each tenant, the identity provider whose users SCIM describes.
//!
//! A SCIM user does not say at which provider its names hold, and two providers can each have an
//! `alice`. So a tenant's SCIM users are matched with the users of one provider. It is the first of:
//!
//! 1. the tenant's provider that has `scim = true`;
//! 2. the provider that has `scim = true` and is pinned to no tenant;
//! 3. the tenant's only provider, or its primary one.

use std::collections::HashMap;

use uuid::Uuid;

use crate::config::identity_providers::{IdentityProvider, IdentityProviders};
use crate::config::reader::problem::CONFLICT;
use crate::config::reader::section::Section;
use crate::model::tenant::DEFAULT_TENANT_ID;

/// The name of the provider that SCIM describes in each tenant, where there is one.
#[derive(Clone)]
pub(super) struct ScimIssuers {
    /// For the tenants that have providers of their own.
    by_tenant: HashMap<Uuid, Option<String>>,
    for_other_tenants: Option<String>,
}

impl ScimIssuers {
    /// Chooses by the rules above, and reports the settings that leave the choice open.
    pub fn choose(
        root: &Section,
        providers: &IdentityProviders,
        multi_tenant: bool,
        has_store: bool,
    ) -> Self {
        let mut pinned: HashMap<Uuid, Vec<&IdentityProvider>> = HashMap::new();
        let mut unpinned = Vec::new();
        let mut default_tenant_only = Vec::new();
        for provider in providers.iter() {
            match provider.tenant {
                Some(tenant) if multi_tenant => pinned.entry(tenant).or_default().push(provider),
                // A SAML assertion names no organization, so all its users are in the default tenant.
                None if multi_tenant && provider.table == "saml" => default_tenant_only.push(provider),
                _ => unpinned.push(provider),
            }
        }
        if !default_tenant_only.is_empty() {
            let candidates = pinned.entry(DEFAULT_TENANT_ID).or_insert_with(|| unpinned.clone());
            candidates.extend(default_tenant_only);
        }

        let marked_unpinned = unpinned.iter().copied().find(|provider| provider.scim);
        let choose_among = |candidates: &[&IdentityProvider]| {
            let marked = marked_provider(root, candidates);
            let chosen = marked.or(marked_unpinned).or_else(|| only_or_primary(candidates));
            if chosen.is_none() && has_store && !candidates.is_empty() {
                let message =
                    "SCIM users will match nobody until one of these has scim = true, or is primary";
                root.warn("issuers", message);
            }
            chosen.map(|provider| provider.name.clone())
        };
        Self {
            by_tenant: pinned
                .iter()
                .map(|(tenant, candidates)| (*tenant, choose_among(candidates)))
                .collect(),
            for_other_tenants: choose_among(&unpinned),
        }
    }

    /// The provider that was chosen for `tenant`.
    pub fn for_tenant(&self, tenant: Uuid) -> Option<&str> {
        self.by_tenant.get(&tenant).unwrap_or(&self.for_other_tenants).as_deref()
    }
}

/// The candidate that has `scim = true`. A second one is reported as a conflict.
fn marked_provider<'a>(root: &Section, candidates: &[&'a IdentityProvider]) -> Option<&'a IdentityProvider> {
    let mut marked = candidates.iter().copied().filter(|provider| provider.scim);
    let first = marked.next()?;
    if let Some(second) = marked.next() {
        let message = format!("{} and {} both have scim = true; keep one", first.name, second.name);
        root.report("issuers", CONFLICT, message);
    }
    Some(first)
}

fn only_or_primary<'a>(candidates: &[&'a IdentityProvider]) -> Option<&'a IdentityProvider> {
    match candidates {
        [only] => Some(only),
        _ => candidates.iter().copied().find(|provider| provider.primary),
    }
}
