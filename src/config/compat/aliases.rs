//! The variables of other products that each stand for one setting, or for Podium's one issuer.

use figment::value::{Dict, Tag, Value};

use super::mapper::VariableMapper;
use crate::config::reader::problem::{INVALID_ISSUER_SCHEME, INVALID_VALUE};
use crate::util::quote::Quoted;

/// Each variable, with the key that it sets. Of two variables for one key, the later wins.
const ALIASES: [(&str, &str); 12] = [
    ("SCOPES_CONFIG_PATH", "scopes_file"),
    ("ROOT_PATH", "root_path"),
    ("REGISTRY_ROOT_PATH", "root_path"),
    ("PODIUM_MULTI_TENANT", "multi_tenant"),
    ("PODIUM_OAUTH_TOKEN_HEADER", "token_header"),
    ("SESSION_COOKIE_NAME", "session.cookie_name"),
    ("SESSION_MAX_AGE_SECONDS", "session.max_age_seconds"),
    ("REGISTRY_STATIC_TOKEN_AUTH_ENABLED", "static_keys.enabled"),
    ("FEDERATION_STATIC_TOKEN_AUTH_ENABLED", "federation.enabled"),
    ("JWT_ISSUER", "self_signed.issuer"),
    ("JWT_AUDIENCE", "self_signed.audience"),
    ("INTERNAL_TOKEN_TTL_SECONDS", "internal_tokens.ttl_seconds"),
];

/// Aliases of the settings that only a build with the directory has.
#[cfg(feature = "directory")]
const STATEFUL_ALIASES: [(&str, &str); 6] = [
    ("SESSION_COOKIE_DOMAIN", "session.cookie_domain"),
    ("MCP_TOKEN_DEFAULT_TTL_HOURS", "tokens.default_ttl_hours"),
    ("MCP_TOKEN_MAX_TTL_HOURS", "tokens.max_ttl_hours"),
    ("MAX_TOKENS_PER_USER_PER_HOUR", "tokens.per_user_per_hour"),
    ("STIGMEM_OIDC_TOKEN_TTL_HOURS", "exchange.ttl_hours"),
    ("STIGMEM_OIDC_ALLOWED_DOMAINS", "exchange.allowed_domains"),
];

/// Aliases of secrets. Each variable also has a form that ends in `_FILE`.
const SECRET_ALIASES: [(&str, &str); 7] = [
    ("SECRET_KEY", "secret_key"),
    ("PREVIOUS_SECRET_KEY", "previous_secret_key"),
    ("REGISTRY_API_TOKEN", "static_keys.legacy_token"),
    ("REGISTRY_API_KEYS", "static_keys.keys"),
    ("FEDERATION_STATIC_TOKEN", "federation.token"),
    ("PODIUM_TRUSTED_PROXY_SECRET", "pre_authenticated.proxy_secret"),
    ("AUTH_SERVER_NGINX_MARKER_SECRET", "internal_tokens.marker_secret"),
];

/// Sets the setting of each such variable that is set.
pub(super) fn apply(mapper: &mut VariableMapper) {
    for (variable, key) in ALIASES {
        mapper.copy(variable, key);
    }
    for (variable, key) in SECRET_ALIASES {
        mapper.copy_secret(variable, key);
    }
    #[cfg(feature = "directory")]
    apply_stateful(mapper);
    apply_group_mapping(mapper);
    apply_podium_issuer(mapper);
}

#[cfg(feature = "directory")]
fn apply_stateful(mapper: &mut VariableMapper) {
    for (variable, key) in STATEFUL_ALIASES {
        mapper.copy(variable, key);
    }
    if let Some(operators) = mapper.get("PODIUM_OPERATOR_ADMINS") {
        mapper.set("PODIUM_OPERATOR_ADMINS", "operators", crate::config::reader::values::words(&operators));
    }
}

/// Podium's `from=to,from=to`.
fn apply_group_mapping(mapper: &mut VariableMapper) {
    const VARIABLE: &str = "PODIUM_IDP_GROUP_MAPPING";
    let Some(text) = mapper.get(VARIABLE) else { return };
    let mut mapping = Dict::new();
    for entry in text.split(',').map(str::trim).filter(|entry| !entry.is_empty()) {
        let (from, to) = entry.split_once('=').unwrap_or_default();
        let from = from.trim();
        let to = to.trim();
        if from.is_empty() || to.is_empty() {
            mapper.diagnostics.report(INVALID_VALUE, VARIABLE, format!("{} is not from=to", Quoted(entry)));
            continue;
        }
        // Podium accepts a repeated group and a second `=`, so neither can be an error here.
        let warn = |message| mapper.diagnostics.warn(VARIABLE, &format!("{} {message}", Quoted(from)));
        if mapping.insert(from.into(), to.into()).is_some() {
            warn("is mapped twice, and the last counts");
        }
        if to.contains('=') {
            warn("ends at the first `=`; for a name with one, use the group_mapping table");
        }
    }
    mapper.set(VARIABLE, "group_mapping", Value::Dict(Tag::Default, mapping));
}

/// Podium's issuer becomes `[issuers.podium]`. Its `iss` is accepted with and without a final slash.
fn apply_podium_issuer(mapper: &mut VariableMapper) {
    const VARIABLE: &str = "PODIUM_OAUTH_ISSUER";
    let Some(issuer) = mapper.get(VARIABLE) else { return };
    if !issuer.starts_with("https://") {
        mapper.diagnostics.report(INVALID_ISSUER_SCHEME, VARIABLE, "must be an https URL");
        return;
    }
    let without_slash = issuer.trim_end_matches('/');
    mapper.set(
        VARIABLE,
        "issuers.podium.issuer",
        vec![without_slash.to_owned(), format!("{without_slash}/")],
    );
    if let Some(audience) = mapper.get("PODIUM_OAUTH_AUDIENCE") {
        mapper.set("PODIUM_OAUTH_AUDIENCE", "issuers.podium.audience", vec![audience]);
    }
    for key in ["subject_claim", "groups_claim", "jwks_cache_ttl_seconds"] {
        mapper.copy(&format!("PODIUM_OAUTH_{}", key.to_uppercase()), &format!("issuers.podium.{key}"));
    }
}
