//! The registry's variables that count only when gatepost reads its database or shadows its auth server.
//!
//! Any other set-up never looks at them, so a value that gatepost cannot use does not stop it.

use percent_encoding::percent_decode_str;

use crate::config::compat::VariableMapper;
use crate::config::reader::values;

/// Each variable, with the key that it sets.
const DATABASE_ALIASES: [(&str, &str); 24] = [
    ("STORAGE_BACKEND", "registry.mongodb.backend"),
    ("DOCUMENTDB_HOST", "registry.mongodb.host"),
    ("DOCUMENTDB_PORT", "registry.mongodb.port"),
    ("DOCUMENTDB_DATABASE", "registry.mongodb.database"),
    ("DOCUMENTDB_NAMESPACE", "registry.mongodb.namespace"),
    ("DOCUMENTDB_USE_TLS", "registry.mongodb.tls"),
    ("DOCUMENTDB_TLS_CA_FILE", "registry.mongodb.ca_file"),
    ("DOCUMENTDB_USE_IAM", "registry.mongodb.iam"),
    ("DOCUMENTDB_DIRECT_CONNECTION", "registry.mongodb.direct_connection"),
    ("REGISTRY_URL", "registry.url"),
    ("AUTH_SERVER_EXTERNAL_URL", "registry.auth_server_external_url"),
    ("SESSION_COOKIE_HOST_PREFIX", "registry.cookie_host_prefix"),
    ("IDP_USER_GROUP_FALLBACK_ENABLED_PROVIDERS", "registry.user_group_providers"),
    ("ENTRA_GROUP_RECOVERY_ENABLED", "registry.entra_group_recovery"),
    ("TRUSTED_PROXY_HOPS", "registry.audit.trusted_proxy_hops"),
    ("AUDIT_LOG_ENABLED", "registry.audit.enabled"),
    ("AUDIT_LOG_MONGODB_ENABLED", "registry.audit.mongodb"),
    ("RATE_LIMITING_ENABLED", "registry.rate_limits.enabled"),
    ("RATE_LIMIT_BACKEND", "registry.rate_limits.backend"),
    ("RATE_LIMIT_FAIL_OPEN", "registry.rate_limits.fail_open"),
    ("RATE_LIMIT_QUARANTINE_FAIL_CLOSED", "registry.rate_limits.quarantine_fail_closed"),
    ("RATE_LIMIT_BACKEND_TIMEOUT_MS", "registry.rate_limits.timeout_milliseconds"),
    ("GATEWAY_GENERIC_REQUIRE_BEARER_FOR_WRITES", "registry.generic_proxy.require_bearer_for_writes"),
    ("GENERIC_PROXY_TOKEN_TTL_SECONDS", "registry.generic_proxy.token_ttl_seconds"),
];

/// Aliases whose values are percent-decoded. The registry puts them into a URI as they are, so a value that
/// works there may be encoded.
const PERCENT_ENCODED_ALIASES: [(&str, &str); 2] = [
    ("DOCUMENTDB_USERNAME", "registry.mongodb.username"),
    ("DOCUMENTDB_PASSWORD", "registry.mongodb.password"),
];

/// Sets the address of the registry's own auth server.
pub fn apply_auth_server(mapper: &mut VariableMapper) {
    mapper.copy("AUTH_SERVER_URL", "registry.auth_server_url");
}

/// Sets the connection to the registry's database, and the settings of the registry's rules.
pub fn apply_database(mapper: &mut VariableMapper) {
    for (variable, key) in DATABASE_ALIASES {
        mapper.copy(variable, key);
    }
    for (variable, key) in PERCENT_ENCODED_ALIASES {
        if let Some(value) = mapper.get(variable) {
            mapper.set(variable, key, percent_decode_str(&value).decode_utf8_lossy().into_owned());
        }
    }
    mapper.copy("DOCUMENTDB_PASSWORD_FILE", "registry.mongodb.password_file");
    mapper.copy_secret("MONGODB_CONNECTION_STRING", "registry.mongodb.url");
}

/// The variables by which the registry gives up HS256. They are read in every set-up, so that one which cannot
/// hand requests over warns of them.
pub fn apply_signing_key(mapper: &mut VariableMapper) {
    if mapper.get("INTERNAL_SIGNING_KEY_PATH").is_some() {
        mapper.set("INTERNAL_SIGNING_KEY_PATH", "registry.hand_over_all", "true");
    } else if mapper.get("REJECT_HS256_TOKENS").is_some_and(|value| values::boolean(&value) != Ok(false)) {
        mapper.set("REJECT_HS256_TOKENS", "registry.hand_over_all", "true");
    }
}
