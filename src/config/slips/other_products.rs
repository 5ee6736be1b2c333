//! Other products' settings that look as if gatepost reads them, and that it does not read.

use crate::config::reader::problem::UNKNOWN_KEY;
use crate::config::reader::section::Section;
use crate::config::{Environment, Settings};

/// Explains the key by which Podium's `registry.yaml` shows, in a `table` of the settings file.
pub fn refuse_podium_file(table: &Section) {
    let message = "belongs to Podium's registry.yaml, which gatepost does not read. In a file of gatepost's \
        own, put its issuer and audience under [issuers.<name>]; for trusted-headers, set \
        pre_authenticated.headers = \"podium\"";
    refuse_key(table, "identity_provider", message);
}

/// Explains the key by which the registry's `scopes.yml` shows.
pub fn refuse_scopes_file(root: &Section) {
    let message = "belongs in the scopes file, which scopes_file (--scopes-file) names; to rename a \
        provider's groups, write `group_mapping`";
    refuse_key(root, "group_mappings", message);
}

fn refuse_key(table: &Section, key: &str, message: &str) {
    if table.is_from_file(key) {
        table.ignore(&[key]);
        table.report(key, UNKNOWN_KEY, message);
    }
}

/// Warns of a variable that turns authentication on in its own product, and not in gatepost.
pub fn check_variables(root: &Section, environment: &Environment, settings: &Settings) {
    let diagnostics = root.reader.diagnostics;
    let warn_if_set = |variable, remedy: &str| {
        if environment.is_set(variable) {
            diagnostics.warn(variable, &format!("sets up nothing in gatepost; {remedy}"));
        }
    };
    // An env file is often shared with the product, so its variables are sound beside gatepost's own.
    if root.table_len("issuers") + root.table_len("saml") > 0 || diagnostics.problem_count() > 0 {
        return;
    }
    warn_if_set(
        "STIGMEM_OIDC_ISSUER_URL",
        "put it under [issuers.<name>] as `issuer`, with `audience` and exchange = true, and set directory.url",
    );
    if settings.credentials.pre_authenticated.is_none() {
        warn_if_set(
            "PODIUM_IDENTITY_PROVIDER",
            "to verify tokens set PODIUM_OAUTH_ISSUER and PODIUM_OAUTH_AUDIENCE, or to believe an SSO proxy set \
             pre_authenticated.headers = \"podium\"",
        );
        warn_if_set("PODIUM_OAUTH_AUDIENCE", "set PODIUM_OAUTH_ISSUER too");
    }
    for vendor in ["KEYCLOAK", "COGNITO", "ENTRA", "OKTA", "AUTH0", "PINGFEDERATE"] {
        let variable = format!("{vendor}_CLIENT_ID");
        if environment.is_set(&variable) {
            let message =
                format!("is not read without AUTH_PROVIDER; set AUTH_PROVIDER={}", vendor.to_lowercase());
            diagnostics.warn(&variable, &message);
        }
    }
}
