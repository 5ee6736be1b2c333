//! `[registry]`: replacing MCP Gateway Registry's auth server by reading its database, or shadowing that server.

#![cfg_attr(
    not(feature = "registry"),
    expect(dead_code, reason = "only the registry wing reads most of these")
)]

mod conflicts;
mod mode;
mod mongodb;
mod release;
mod variables;

use std::time::Duration;

use url::Url;

pub(super) use self::conflicts::check as check_conflicts;
pub(super) use self::mode::RegistryMode;
pub use self::mongodb::MongoSettings;
#[cfg(feature = "registry")]
pub use self::mongodb::{MongoEndpoint, MongoHost};
pub use self::release::Release;
use super::preset::{ClientAsAudience, Preset};
use super::reader::problem::{INVALID_VALUE, MISSING_VALUE};
use super::reader::section::Section;
use super::reader::values;

/// What gatepost knows of the registry beside it. The default has everything off.
#[derive(Clone, Default)]
pub struct RegistrySettings {
    /// `None` unless gatepost reads the registry's database.
    pub rules: Option<RegistryRules>,
    /// `auth_server_url` with `/validate`: the check route of the registry's own auth server.
    pub validate_url: Option<Url>,
    /// `shadow`: the auth server decides every request, and gatepost logs where it would differ.
    pub shadow: bool,
}

/// The settings of the registry's own rules, which apply when gatepost reads its database.
#[derive(Clone)]
pub struct RegistryRules {
    /// `release`: the registry's release, whose rules apply.
    pub release: Release,
    /// The issuer that `AUTH_PROVIDER` names.
    pub provider: Option<String>,
    /// `auth_server_external_url` and `url`: where clients reach the gateway, without a final slash.
    pub base_urls: Vec<String>,
    /// The origins of `base_urls`.
    pub origins: Vec<url::Origin>,
    /// `cookie_host_prefix`: the session cookie's name starts with `__Host-`.
    pub cookie_host_prefix: bool,
    /// `user_group_providers`, in lower case: the providers whose users may get their groups from
    /// `idp_user_groups`.
    pub user_group_providers: Vec<String>,
    /// `entra_group_recovery`: the auth server asks Microsoft Graph for the groups that a token lacks.
    pub entra_group_recovery: bool,
    /// `hand_over_all`: the auth server answers every request, as the registry signs its tokens in a way that
    /// gatepost does not know.
    pub hand_over_all: bool,
    /// `[registry.rate_limits]`, if enabled. `None` turns off quarantine too, as it does in the registry.
    pub rate_limits: Option<RateLimitSettings>,
    /// `[registry.audit]`. `None` if no audit rows are written.
    pub audit: Option<AuditRowSettings>,
    /// `[registry.generic_proxy]`.
    pub generic_proxy: GenericProxySettings,
}

/// What to do about a rate counter that does not answer.
#[derive(Clone, Copy)]
pub struct RateLimitSettings {
    /// `fail_open`: whether the call then passes uncounted.
    pub fail_open: bool,
    /// `quarantine_fail_closed`: refuse calls while the database cannot be read, as a new quarantine would be missed.
    pub quarantine_fail_closed: bool,
    /// `timeout_milliseconds`: how long a check waits for the counter.
    pub timeout: Duration,
}

/// How the rows for the registry's audit pages are filled in.
#[derive(Clone, Copy)]
pub struct AuditRowSettings {
    /// `trusted_proxy_hops`: how many addresses at the end of `X-Forwarded-For` the operator's own proxies
    /// added.
    pub trusted_proxy_hops: usize,
}

/// The route by which the registry serves skills and other plain HTTP backends.
#[derive(Clone, Copy)]
pub struct GenericProxySettings {
    /// `require_bearer_for_writes`: a cookie alone does not admit a request that writes.
    pub require_bearer_for_writes: bool,
    /// `token_ttl_seconds`: the lifetime of this route's token. `None` leaves it to
    /// `internal_tokens.ttl_seconds`.
    pub token_ttl_seconds: Option<u64>,
}

impl RegistrySettings {
    /// Whether gatepost reads the registry's database.
    pub fn reads_database(&self) -> bool {
        self.rules.is_some()
    }

    /// Whether gatepost reads the database of a release that has the rule which began in `since`.
    pub fn has(&self, since: Release) -> bool {
        self.rules.as_ref().is_some_and(|rules| rules.has(since))
    }

    /// When a vendor's token may name this deployment by its client, in place of `aud`.
    pub(super) fn client_as_audience(&self, preset: &Preset) -> ClientAsAudience {
        match preset.name {
            Some("keycloak") if self.has(Release::STRICT_KEYCLOAK_AUDIENCE) => ClientAsAudience::Never,
            Some("okta" | "pingfederate") if self.has(Release::STRICT_OKTA_AUDIENCE) => {
                ClientAsAudience::Never
            }
            _ => preset.client_as_audience,
        }
    }

    /// The URLs under which a vendor's token may name one server as its audience.
    pub(super) fn server_audience_bases(&self, preset: &Preset) -> Vec<String> {
        match &self.rules {
            Some(rules) if preset.name == Some("entra") && rules.has(Release::SERVER_AUDIENCES) => {
                rules.base_urls.clone()
            }
            _ => Vec::new(),
        }
    }

    /// Reads `[registry]`. The connection is given apart from the rest, because a reload cannot change it.
    pub(super) fn read(
        root: &Section,
        mode: RegistryMode,
        provider: Option<String>,
    ) -> (Self, Option<MongoSettings>) {
        let section = root.section("registry");
        super::slips::other_products::refuse_podium_file(&section);
        // `mode` has the values of these two. Here they are only validated.
        for key in ["database", "shadow"] {
            if section.optional(key, values::boolean) == Some(true) && !cfg!(feature = "registry") {
                section.report(key, INVALID_VALUE, "this build has no registry; use the default build");
            }
        }
        let base_url = section.optional("auth_server_url", values::base_url);
        let validate_url = base_url.and_then(|base| Url::parse(&format!("{base}/validate")).ok());
        let require_auth_server_url = |key| {
            if section.is_blank("auth_server_url") {
                section.report(key, MISSING_VALUE, "needs registry.auth_server_url (AUTH_SERVER_URL)");
            }
        };
        if mode.shadow {
            require_auth_server_url("shadow");
            section.warn(
                "shadow",
                "is on, so the auth server decides every request, and gatepost's rules do not",
            );
        }
        let mut settings = Self { rules: None, validate_url, shadow: mode.shadow };
        if !mode.database {
            for key in RegistryRules::KEYS.into_iter().filter(|key| section.has(key)) {
                section.warn_of(
                    key,
                    "unused",
                    "has no effect, as gatepost does not read the registry's database",
                );
            }
            section.ignore(&RegistryRules::KEYS);
            return (settings, None);
        }
        let rules = RegistryRules::read(&section, provider);
        if rules.hand_over_all {
            require_auth_server_url("hand_over_all");
            section.warn("hand_over_all", "has the auth server answer every request");
        }
        settings.rules = Some(rules);
        (settings, Some(MongoSettings::read(&section.section("mongodb"))))
    }
}

impl RegistryRules {
    /// The keys that count only with the database.
    const KEYS: [&str; 11] = [
        "release",
        "url",
        "auth_server_external_url",
        "cookie_host_prefix",
        "user_group_providers",
        "entra_group_recovery",
        "hand_over_all",
        "rate_limits",
        "audit",
        "generic_proxy",
        "mongodb",
    ];

    /// Whether the release has the rule which began in `since`.
    pub fn has(&self, since: Release) -> bool {
        self.release >= since
    }

    fn read(section: &Section, provider: Option<String>) -> Self {
        let external_url = section.optional("auth_server_external_url", values::base_url);
        let registry_url = section.optional("url", values::base_url);
        let base_urls: Vec<String> = external_url.into_iter().chain(registry_url).collect();
        let release = read_release(section);
        if base_urls.is_empty() && release >= Release::STRICT_COOKIES {
            section.warn(
                "url",
                "is not set (REGISTRY_URL), so a browser's MCP calls are refused for their origin",
            );
        }
        let generic_proxy = section.section("generic_proxy");
        let lower_case = |text: &str| Ok(text.to_lowercase());
        Self {
            release,
            provider,
            origins: base_urls.iter().filter_map(|base| Some(Url::parse(base).ok()?.origin())).collect(),
            base_urls,
            cookie_host_prefix: section.boolean("cookie_host_prefix"),
            user_group_providers: section.list_with_default(
                "user_group_providers",
                &["pingfederate"],
                lower_case,
            ),
            entra_group_recovery: section.with_default("entra_group_recovery", "true", values::boolean),
            hand_over_all: section.optional("hand_over_all", values::boolean).unwrap_or(false),
            rate_limits: RateLimitSettings::read(&section.section("rate_limits")),
            audit: AuditRowSettings::read(&section.section("audit")),
            generic_proxy: GenericProxySettings::read(&generic_proxy),
        }
    }
}

impl GenericProxySettings {
    fn read(section: &Section) -> Self {
        Self {
            require_bearer_for_writes: section.with_default(
                "require_bearer_for_writes",
                "true",
                values::boolean,
            ),
            token_ttl_seconds: section.optional("token_ttl_seconds", values::number(1..=3600)),
        }
    }
}

fn read_release(section: &Section) -> Release {
    let newest = Release::NEWEST_KNOWN;
    let release = section.with_default("release", &newest.to_string(), |text| Release::parse(text).map(Some));
    let release = release.unwrap_or(newest);
    if release.is_unknown() {
        let message = format!(
            "is newer than {newest}, whose rules apply instead; compare the two with registry.shadow first"
        );
        section.warn("release", &message);
    }
    release
}

impl RateLimitSettings {
    fn read(section: &Section) -> Option<Self> {
        if !section.boolean("enabled") {
            section.ignore(&["backend", "fail_open", "quarantine_fail_closed", "timeout_milliseconds"]);
            return None;
        }
        // Only this backend is supported, so its value is validated and not kept.
        section.optional("backend", values::choice(&[("documentdb", ())]));
        let fail_open = section.with_default("fail_open", "true", values::boolean);
        if fail_open {
            let message = "lets a call pass uncounted while the database does not answer; \
                set RATE_LIMIT_FAIL_OPEN=false to refuse it";
            section.warn("fail_open", message);
        }
        let timeout = Duration::from_millis(section.number("timeout_milliseconds", 250, 1..=60_000));
        Some(Self { fail_open, quarantine_fail_closed: section.boolean("quarantine_fail_closed"), timeout })
    }
}

impl AuditRowSettings {
    fn read(section: &Section) -> Option<Self> {
        let is_enabled = section.with_default("enabled", "true", values::boolean);
        let goes_to_mongodb = section.with_default("mongodb", "true", values::boolean);
        let trusted_proxy_hops = section.number("trusted_proxy_hops", 1, 0..=100) as usize;
        (is_enabled && goes_to_mongodb).then_some(Self { trusted_proxy_hops })
    }
}
