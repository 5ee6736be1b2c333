//! `gatepost check --online`: can the database be read and written, and does the auth server answer?

use http::{HeaderMap, StatusCode};

use super::auth_server::AuthServerClient;
use super::database::{AUDIT_ROWS, COUNTERS};
use super::live::LiveRegistry;
use crate::config::problem;
use crate::config::{Problem, Settings, Warning};
use crate::policy::registry::{AuthServer, Probe};

/// Tries each part of the registry that the settings name.
pub async fn probe(settings: &Settings) -> Probe {
    let mut probe = Probe::default();
    match LiveRegistry::open_read_only(settings).await {
        Ok(Some(registry)) => {
            describe_view(&registry, &mut probe);
            check_write_rights(&registry, settings, &mut probe).await;
        }
        Ok(None) => {}
        Err(problem) => probe.problems.push(problem),
    }
    if settings.registry.validate_url.is_some() {
        reach_auth_server(settings, &mut probe).await;
    }
    probe
}

fn database_warning(kind: &str, message: impl ToString) -> Warning {
    Warning::new("registry.mongodb", message).of_kind(kind)
}

fn describe_view(registry: &LiveRegistry, probe: &mut Probe) {
    let view = &registry.view;
    let scopes = view.scopes.index().count();
    let method = if view.is_polled() { "polling" } else { "change stream" };
    probe.remarks.push(format!("registry.mongodb: scopes: {scopes}; followed by {method}"));
    if scopes == 0 {
        let collection = view.scopes.name();
        let message =
            format!("{collection} has no scope; check DOCUMENTDB_DATABASE and DOCUMENTDB_NAMESPACE");
        probe.warnings.push(database_warning("no-scopes", message));
    }
    probe.warnings.extend(view.malformed().into_iter().map(|fault| database_warning("malformed", fault)));
}

async fn check_write_rights(registry: &LiveRegistry, settings: &Settings, probe: &mut Probe) {
    let Some(rules) = &settings.registry.rules else { return };
    let mut needed = Vec::new();
    if rules.audit.is_some() {
        needed.push((AUDIT_ROWS, "insert"));
    }
    if rules.rate_limits.is_some() {
        needed.extend([(COUNTERS, "find"), (COUNTERS, "insert"), (COUNTERS, "update")]);
    }
    let rights = match registry.database.rights().await {
        Ok(rights) => rights,
        Err(why) => {
            return probe
                .warnings
                .push(database_warning("unknown-rights", format!("the user's rights are unknown: {why}")));
        }
    };
    for (collection, action) in needed {
        let collection = registry.database.name_of(collection);
        if rights.allow(&collection, action) {
            continue;
        }
        let message = format!("its user may not {action} in {collection}; grant that");
        if settings.registry.shadow {
            probe
                .warnings
                .push(database_warning("missing-right", format!("{message} before shadow mode ends")));
        } else {
            probe.problems.push(Problem::new(problem::REGISTRY_UNREACHABLE, "registry.mongodb", message));
        }
    }
}

/// Most set-ups hand nothing over, so a silent auth server is a problem only where it answers everything.
async fn reach_auth_server(settings: &Settings, probe: &mut Probe) {
    const PLACE: &str = "registry.auth_server_url";
    let why = match AuthServerClient::new(None).relay("probe", &HeaderMap::new(), settings).await {
        Ok(answer) if answer.status == StatusCode::UNAUTHORIZED => {
            return probe.remarks.push(format!("{PLACE}: the auth server answers"));
        }
        Ok(answer) => {
            format!("its /validate answered {} to a request with no credential, not 401", answer.status)
        }
        Err(denial) => denial.to_string(),
    };
    let registry = &settings.registry;
    if registry.shadow || registry.rules.as_ref().is_some_and(|rules| rules.hand_over_all) {
        probe.problems.push(Problem::new(problem::REGISTRY_UNREACHABLE, PLACE, why));
    } else {
        let message = format!("{why}; a request that is handed over to it gets 503");
        probe.warnings.push(Warning::new(PLACE, message).of_kind("unreachable"));
    }
}
