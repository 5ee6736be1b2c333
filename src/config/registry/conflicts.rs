//! Where standing in for the auth server conflicts with the rest of the settings.

use crate::config::reader::problem::{CONFLICT, Diagnostics};
use crate::config::{Access, Route, Settings};
use crate::util::quote::Quoted;

/// Reports what cannot work together, and warns of what gatepost would miss.
pub fn check(settings: &Settings, diagnostics: &Diagnostics) {
    let Some(rules) = &settings.registry.rules else { return };
    if rules.hand_over_all {
        refuse_rules_about_callers(settings, diagnostics);
    }
    if settings.credentials.federation_token.is_some() && settings.registry.validate_url.is_none() {
        diagnostics.warn(
            "registry.auth_server_url",
            "is not set (AUTH_SERVER_URL), so the federation token stays valid when the auth server's \
             /admin/federation-token replaces or revokes it",
        );
    }
}

/// When the auth server answers everything, gatepost does not learn who the caller is.
fn refuse_rules_about_callers(settings: &Settings, diagnostics: &Diagnostics) {
    let refuse = |what: &str| {
        let message = format!(
            "is on, as INTERNAL_SIGNING_KEY_PATH and REJECT_HS256_TOKENS require. That leaves every caller to the \
             auth server, which knows nothing of {what}; remove one of the two"
        );
        diagnostics.report(CONFLICT, "registry.hand_over_all", message);
    };
    #[cfg(feature = "directory")]
    if settings.process.store.is_some() {
        refuse("the directory (directory.url)");
    }
    for provider in settings.identity_providers.iter() {
        if provider.admission.limits_groups() || provider.admission.limits_addresses() {
            refuse(&format!("the allowed groups and addresses of {provider}"));
        }
    }
    for route in settings.policy.routes.iter().filter(|route| depends_on_caller(route)) {
        refuse(&format!("the route rule for {}", Quoted(&route.path)));
    }
}

fn depends_on_caller(route: &Route) -> bool {
    route.access == Access::Optional
        || !route.scopes.is_empty()
        || !route.groups.is_empty()
        || !route.auth_methods.is_empty()
}
