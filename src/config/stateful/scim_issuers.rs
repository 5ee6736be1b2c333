//! Which issuer's users SCIM describes, in each tenant.

use std::collections::HashMap;

use uuid::Uuid;

use crate::config::identity_providers::{IdentityProvider, IdentityProviders};
use crate::config::reader::problem::CONFLICT;
use crate::config::reader::section::Section;
use crate::model::tenant::DEFAULT_TENANT_ID;

pub(in crate::config) fn choose(
    root: &Section,
    identity_providers: &IdentityProviders,
    multi_tenant: bool,
    has_store: bool,
) -> HashMap<Option<Uuid>, Option<String>> {
    let mut by_tenant: HashMap<Option<Uuid>, Vec<&IdentityProvider>> = HashMap::new();
    let mut in_default = Vec::new();
    for authority in identity_providers.iter() {
        match authority.tenant.filter(|_| multi_tenant) {
            // Its users name no organization, so it speaks for no other tenant.
            None if multi_tenant && authority.table == "saml" => in_default.push(authority),
            tenant => by_tenant.entry(tenant).or_default().push(authority),
        }
    }
    if !in_default.is_empty() {
        let unpinned = by_tenant.get(&None).cloned().unwrap_or_default();
        by_tenant.entry(Some(DEFAULT_TENANT_ID)).or_insert(unpinned).extend(in_default);
    }
    let marked_everywhere =
        by_tenant.get(&None).and_then(|unpinned| unpinned.iter().copied().find(|one| one.scim));
    let choose_among = |candidates: &[&IdentityProvider]| {
        let mut marked = candidates.iter().copied().filter(|one| one.scim);
        let chosen = marked.next();
        if let Some((one, other)) = chosen.zip(marked.next()) {
            root.report(
                "issuers",
                CONFLICT,
                format!("{} and {} both have scim = true; keep one", one.name, other.name),
            );
        }
        let obvious = || candidates.iter().copied().find(|one| one.primary || candidates.len() == 1);
        let chosen = chosen.or(marked_everywhere).or_else(obvious);
        if chosen.is_none() && has_store {
            root.warn(
                "issuers",
                "SCIM users will match nobody until one of these has scim = true, or is primary",
            );
        }
        chosen.map(|one| one.name.clone())
    };
    by_tenant.iter().map(|(tenant, candidates)| (*tenant, choose_among(candidates))).collect()
}
