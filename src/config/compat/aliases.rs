//! The variables of MCP Gateway Registry and Podium, as the settings that they stand for.

use figment::value::{Dict, Tag, Value};

use super::providers;
use crate::config::reader::environment::Environment;
use crate::config::reader::layers::{Layer, Layers};
use crate::config::reader::problem::{Diagnostics, INVALID_ISSUER_SCHEME, INVALID_VALUE};
use crate::util::quote::Quoted;

/// Of two names for one key, the later wins.
const PLAIN: [(&str, &str); 12] = [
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

#[cfg(feature = "directory")]
const STATEFUL: [(&str, &str); 6] = [
    ("SESSION_COOKIE_DOMAIN", "session.cookie_domain"),
    ("MCP_TOKEN_DEFAULT_TTL_HOURS", "tokens.default_ttl_hours"),
    ("MCP_TOKEN_MAX_TTL_HOURS", "tokens.max_ttl_hours"),
    ("MAX_TOKENS_PER_USER_PER_HOUR", "tokens.per_user_per_hour"),
    ("STIGMEM_OIDC_TOKEN_TTL_HOURS", "exchange.ttl_hours"),
    ("STIGMEM_OIDC_ALLOWED_DOMAINS", "exchange.allowed_domains"),
];

const SECRETS: [(&str, &str); 7] = [
    ("SECRET_KEY", "secret_key"),
    ("PREVIOUS_SECRET_KEY", "previous_secret_key"),
    ("REGISTRY_API_TOKEN", "static_keys.legacy_token"),
    ("REGISTRY_API_KEYS", "static_keys.keys"),
    ("FEDERATION_STATIC_TOKEN", "federation.token"),
    ("PODIUM_TRUSTED_PROXY_SECRET", "pre_authenticated.proxy_secret"),
    ("AUTH_SERVER_NGINX_MARKER_SECRET", "internal_tokens.marker_secret"),
];

pub struct Aliases<'a> {
    pub layers: &'a mut Layers,
    pub environment: &'a Environment,
    pub diagnostics: &'a Diagnostics,
}

impl Aliases<'_> {
    pub fn apply(&mut self) {
        for (variable, key) in PLAIN {
            self.copy(variable, key);
        }
        for (variable, key) in SECRETS {
            self.copy_secret(variable, key);
        }
        #[cfg(feature = "directory")]
        self.stateful();
        self.group_mapping();
        self.podium_issuer();
        providers::apply(self);
    }

    pub fn get(&self, variable: &str) -> Option<String> {
        self.environment.get(variable, self.diagnostics)
    }

    pub fn set(&mut self, variable: &str, key: &str, value: impl Into<Value>) {
        self.layers.set(variable, Layer::RegistryVariable, key.split('.'), value.into());
    }

    pub fn copy(&mut self, variable: &str, key: &str) {
        if let Some(value) = self.get(variable) {
            self.set(variable, key, value);
        }
    }

    pub fn copy_secret(&mut self, variable: &str, key: &str) {
        self.copy(variable, key);
        self.copy(&format!("{variable}_FILE"), &format!("{key}_file"));
    }

    #[cfg(feature = "directory")]
    fn stateful(&mut self) {
        for (variable, key) in STATEFUL {
            self.copy(variable, key);
        }
        if let Some(operators) = self.get("PODIUM_OPERATOR_ADMINS") {
            self.set("PODIUM_OPERATOR_ADMINS", "operators", crate::config::reader::values::words(&operators));
        }
    }

    fn group_mapping(&mut self) {
        const VARIABLE: &str = "PODIUM_IDP_GROUP_MAPPING";
        let Some(text) = self.get(VARIABLE) else { return };
        let mut mapping = Dict::new();
        for entry in text.split(',').map(str::trim).filter(|entry| !entry.is_empty()) {
            match entry.split_once('=').map(|(from, to)| (from.trim(), to.trim())) {
                Some((from, to)) if !from.is_empty() && !to.is_empty() => {
                    // Podium takes both, so neither can be an error.
                    let warn = |what| self.diagnostics.warn(VARIABLE, &format!("{} {what}", Quoted(from)));
                    if mapping.insert(from.into(), to.into()).is_some() {
                        warn("is mapped twice, and the last counts");
                    }
                    if to.contains('=') {
                        warn("ends at the first `=`; for a name with one, use the group_mapping table");
                    }
                }
                _ => self.diagnostics.report(
                    INVALID_VALUE,
                    VARIABLE,
                    format!("{} is not from=to", Quoted(entry)),
                ),
            }
        }
        self.set(VARIABLE, "group_mapping", Value::Dict(Tag::Default, mapping));
    }

    fn podium_issuer(&mut self) {
        const VARIABLE: &str = "PODIUM_OAUTH_ISSUER";
        let Some(issuer) = self.get(VARIABLE) else { return };
        if !issuer.starts_with("https://") {
            return self.diagnostics.report(INVALID_ISSUER_SCHEME, VARIABLE, "must be an https URL");
        }
        let bare = issuer.trim_end_matches('/');
        self.set(VARIABLE, "issuers.podium.issuer", vec![bare.to_owned(), format!("{bare}/")]);
        if let Some(audience) = self.get("PODIUM_OAUTH_AUDIENCE") {
            self.set("PODIUM_OAUTH_AUDIENCE", "issuers.podium.audience", vec![audience]);
        }
        for key in ["subject_claim", "groups_claim", "jwks_cache_ttl_seconds"] {
            self.copy(&format!("PODIUM_OAUTH_{}", key.to_uppercase()), &format!("issuers.podium.{key}"));
        }
    }
}
