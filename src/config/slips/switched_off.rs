//! Something that seems to be set up, and is off.

use crate::config::reader::section::Section;
use crate::config::reader::warning::Warning;
use crate::config::{Environment, Settings};

/// The endings of the variables for a provider's keys that limit who passes.
const PROVIDER_LIMITS: [&str; 6] =
    ["__CONDITIONS", "__TENANT", "__ALGORITHMS", "__ALLOWED_GROUPS", "__ALLOWED_DOMAINS", "__ALLOWED_EMAILS"];

/// Warns of a secret whose table has no `enabled`. With `enabled = false`, it is off on purpose.
pub fn check_unused_secret(table: &Section, key: &str, switch_variable: &str) {
    if table.is_blank("enabled") {
        let message = format!(
            "is set but not accepted, as {}.enabled ({switch_variable}) is not set; set that to true, or to \
             false if off is meant",
            table.name()
        );
        table.warn_of(key, "switched-off", &message);
    }
}

/// Warns of a blank value where no value turns a protection off. A template or a shell leaves a blank when
/// its own variable is missing.
pub fn check_blank_values(
    root: &Section,
    directory: &Section,
    environment: &Environment,
    settings: &Settings,
) {
    let warn_if_blank = |table: &Section, key: &str, variables: &[&str], effect: &str| {
        let message = format!("is blank, so {effect}; give it a value, or leave it out");
        if table.is_valueless(key) {
            table.warn_of(key, "blank", &message);
        } else if let Some(variable) = variables.iter().find(|variable| environment.is_blank(variable)) {
            let warning = Warning::new(&table.path_of(key), message).of_kind("blank");
            root.reader.diagnostics.add_warning(Warning { location: (*variable).to_owned(), ..warning });
        }
    };
    if root.is_blank("scopes_file") && !settings.registry.reads_database() {
        let variables = ["SCOPES_CONFIG_PATH", "GATEPOST_SCOPES_FILE"];
        warn_if_blank(root, "scopes_file", &variables, "no group has a scope, and no tool rule applies");
    }
    if settings.policy.routes.is_empty() {
        warn_if_blank(root, "routes", &["GATEPOST_ROUTES"], "no route rule applies");
    }
    if directory.is_blank("url") && directory.is_blank("url_file") {
        let effect = "there is no directory, and nobody can be revoked or deactivated";
        warn_if_blank(directory, "url", &["GATEPOST_DIRECTORY__URL"], effect);
        warn_if_blank(directory, "url_file", &["GATEPOST_DIRECTORY__URL_FILE"], effect);
    }
    let is_limit =
        |name: &&str| name.starts_with("GATEPOST_") && PROVIDER_LIMITS.iter().any(|end| name.ends_with(end));
    for variable in environment.names().filter(is_limit).filter(|name| environment.is_blank(name)) {
        root.reader.diagnostics.warn(variable, "is blank, so it sets no limit; give it a value, or unset it");
    }
}

/// Warns of settings that count on the directory, where there is none.
#[cfg(feature = "directory")]
pub fn check_needs_of_store(root: &Section, settings: &Settings) {
    if settings.process.store.is_some() {
        return;
    }
    for provider in settings.identity_providers.iter().filter(|provider| provider.scim) {
        let message = "has no effect without directory.url, so nobody can be deactivated; set that";
        root.reader.diagnostics.warn(&format!("{provider}.scim"), message);
    }
}

/// Warns if no caller could have a credential that counts.
pub fn check_some_credential(root: &Section, settings: &Settings) {
    let diagnostics = root.reader.diagnostics;
    let registry = &settings.registry;
    let auth_server_decides =
        registry.shadow || registry.rules.as_ref().is_some_and(|rules| rules.hand_over_all);
    // A problem may be the very reason why a credential is off.
    if settings.credential_names().is_empty() && !auth_server_decides && diagnostics.problem_count() == 0 {
        let message = "none is switched on, so nobody can authenticate; set up an issuer ([issuers.<name>] or \
            AUTH_PROVIDER), static keys or SECRET_KEY, or try `gatepost serve --dev`";
        diagnostics.warn("credentials", message);
    }
}
