//! Warns of a scope that has the name of an API key's permission.
//!
//! A key's permissions stand in its scopes, and every user can exchange a key with `read`. So a route rule or an
//! upstream that asks for such a scope admits keys whose users are in none of the scope's groups.

use crate::config::reader::section::Section;
use crate::config::{Route, Settings};
use crate::model::identity::CredentialKind;
use crate::model::permission;

/// Warns of each such scope that a rule asks for, or that any user's key can have.
pub(in crate::config) fn warn_of_shared_names(root: &Section, settings: &Settings) {
    if settings.process.store.is_none() {
        return;
    }
    let users_get_keys = settings.issuers.iter().any(|issuer| issuer.features.exchange);
    for name in permission::ALL {
        let is_scope = settings.scopes.by_group.values().flatten().any(|scope| scope == name);
        if !is_scope {
            continue;
        }
        let rule = settings.policy.routes.iter().position(|route| admits_key_with(route, name));
        let is_exchanged = users_get_keys && [permission::READ, permission::WRITE].contains(&name);
        let effect = match rule {
            Some(index) => format!("passes route {}", index + 1),
            None if is_exchanged => "shows that scope upstream".to_owned(),
            None => continue,
        };
        let message = format!(
            "the scope \"{name}\" has the name of a permission, so an issued key with that permission {effect} \
             whatever its owner's groups; rename the scope"
        );
        root.warn_of("scopes_file", &format!("permission-{name}"), &message);
    }
}

fn admits_key_with(route: &Route, permission: &str) -> bool {
    let admits_keys =
        route.auth_methods.is_empty() || route.auth_methods.contains(&CredentialKind::IssuedKey.name());
    admits_keys && route.scopes.iter().any(|scope| scope == permission)
}
