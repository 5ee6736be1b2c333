//! Settings: layered, then validated into types. Every problem is found in one pass.
//!
//! [`Sources::load`] is the entry. `reader` merges the file, the variables and the flags, and knows no particular
//! setting. `compat` maps other products' variables to keys. The other modules are the schema: each type has a
//! `read` function, which asks a `Section` for its keys and reports what is wrong with them. `slips` warns of
//! what is valid and probably not meant.

mod admission;
mod compat;
mod credentials;
mod identity_providers;
mod issuer;
mod limits;
mod policy;
mod preset;
mod primaries;
mod process;
mod reader;
mod registry;
mod report;
mod scopes_file;
mod slips;
mod sources;
#[cfg(feature = "directory")]
mod stateful;
mod static_keys;
mod traces;
mod upstream;

use std::sync::Arc;

pub use self::admission::Admission;
pub use self::credentials::{CredentialSettings, PreAuthenticated, SsoHeaders};
pub use self::identity_providers::IdentityProviders;
pub use self::issuer::{Claim, IssuerSettings, KeySource, ProviderSettings};
pub use self::limits::Limits;
pub use self::policy::{Access, PolicySettings, Route};
pub use self::preset::ClientAsAudience;
pub use self::process::{AuditLog, ProcessSettings, Shutdown};
pub use self::reader::EffectiveSetting;
pub use self::reader::environment::Environment;
pub use self::reader::files::WatchedFiles;
#[cfg(any(test, fuzzing))]
pub use self::reader::files::decode;
pub use self::reader::problem::{Impact, Problem};
use self::reader::section::Section;
pub use self::reader::values::Address;
pub use self::reader::warning::Warning;
pub use self::reader::{problem, values};
#[cfg(feature = "registry")]
pub use self::registry::{
    AuditRowSettings, MongoEndpoint, MongoHost, MongoSettings, RateLimitSettings, RegistryRules,
};
pub use self::registry::{RegistrySettings, Release};
pub use self::report::Report;
pub use self::sources::{Flag, Sources};
#[cfg(feature = "saml")]
pub use self::stateful::idp_metadata::IdpMetadata;
#[cfg(feature = "directory")]
pub use self::stateful::login::LoginClient;
#[cfg(feature = "saml")]
pub use self::stateful::saml::{MetadataSource, MetadataUrl, SamlSettings};
#[cfg(feature = "directory")]
pub use self::stateful::store_url::{StoreCreation, StoreUrl};
#[cfg(feature = "directory")]
pub use self::stateful::{Provisioning, ScimMatch, StatefulSettings};
pub use self::static_keys::{ADMIN_GROUP, check_key_name};
pub use self::traces::Traces;
pub use self::upstream::{AssertionSettings, HeaderSet, InternalTokenSettings, SigningKey, UpstreamSettings};
use crate::model::scopes::Scopes;

/// All settings, validated. A reload makes a new value.
#[derive(Clone)]
pub struct Settings {
    /// The settings that hold until a restart.
    pub process: ProcessSettings,
    /// `[shutdown]`.
    pub shutdown: Shutdown,
    /// `audit.log`.
    pub audit: AuditLog,
    /// `[limits]`.
    pub limits: Limits,
    /// The contents of `scopes_file`. Where the registry's database is read, its scopes replace these.
    pub scopes: Arc<Scopes>,
    /// The credentials that come from no identity provider.
    pub credentials: CredentialSettings,
    /// Each `[issuers.<name>]`, in the order of the names.
    pub issuers: Vec<Arc<IssuerSettings>>,
    /// Each `[saml.<name>]`, in the order of the names.
    #[cfg(feature = "saml")]
    pub saml: Vec<Arc<SamlSettings>>,
    /// The route rules, and which paths are of which kind.
    pub policy: PolicySettings,
    /// What an allow tells the upstream.
    pub upstream: UpstreamSettings,
    /// `[registry]`.
    pub registry: RegistrySettings,
    /// The issuers and the SAML providers together.
    pub identity_providers: IdentityProviders,
    /// `admin_group`: the group whose members manage their own tenant.
    pub admin_group: String,
    /// `None` unless some provider offers browser sign-in.
    pub sign_in: Option<SignIn>,
    /// The settings of the directory, and of the credentials that gatepost issues.
    #[cfg(feature = "directory")]
    pub stateful: StatefulSettings,
}

/// The site on which browsers sign in.
#[derive(Clone)]
pub struct SignIn {
    /// `public_url`, without a final slash.
    pub base: String,
    /// Where a sign-in may come back to: `public_url`, then `login.return_origins`.
    pub origins: Vec<url::Url>,
}

impl Settings {
    /// Whether paths outside `paths.api` are MCP paths: `mcp.enabled`, or else whether any scope has a server
    /// rule.
    pub fn has_mcp_paths(&self) -> bool {
        self.policy.mcp.unwrap_or(!self.scopes.grants.is_empty())
    }

    /// Whether `issuer` is the registry's own provider. Only its tokens get groups from the registry's tables,
    /// as another issuer could give its tokens any client id or username.
    pub fn is_registry_provider(&self, issuer: &IssuerSettings) -> bool {
        self.registry.rules.as_ref().is_some_and(|rules| match &rules.provider {
            Some(provider) => *provider == issuer.name,
            None => issuer.primary,
        })
    }

    /// Whether a token of `issuer` whose groups Entra left out goes to the auth server, which can look them up.
    pub fn hands_over_overage(&self, issuer: &IssuerSettings) -> bool {
        self.registry.validate_url.is_some()
            && issuer.preset.name == Some("entra")
            && self.is_registry_provider(issuer)
    }

    /// Whether a credential that is limited to `scopes` may carry `group`.
    ///
    /// Upstreams also authorize by group, so the group must grant nothing beyond those scopes. What the admin
    /// group or a group without scopes grants is unknown, so neither is carried.
    pub fn may_carry_group(&self, group: &str, scopes: &[String]) -> bool {
        if group == self.admin_group {
            return false;
        }
        let Some(group_scopes) = self.scopes.by_group.get(group) else { return false };
        !group_scopes.is_empty() && group_scopes.iter().all(|scope| scopes.contains(scope))
    }

    /// A few words for each source of credentials that is switched on.
    pub fn credential_names(&self) -> Vec<String> {
        let credentials = &self.credentials;
        let key_count =
            credentials.static_keys.named.len() + usize::from(credentials.static_keys.legacy.is_some());
        let others = [
            (!credentials.secret_keys.is_empty(), "session cookies and self-signed tokens".to_owned()),
            (key_count > 0, format!("static keys ({key_count})")),
            (credentials.federation_token.is_some(), "the federation token".to_owned()),
            (credentials.pre_authenticated.is_some(), "an SSO proxy's headers".to_owned()),
        ];
        let providers = self.identity_providers.iter().map(ToString::to_string);
        providers.chain(others.into_iter().filter_map(|(is_on, name)| is_on.then_some(name))).collect()
    }

    /// The groups that have scopes, that a route asks for, or that manage a tenant. Some come more than once.
    #[cfg(feature = "directory")]
    pub fn groups_with_rights(&self) -> impl Iterator<Item = &str> {
        let of_routes = self.policy.routes.iter().flat_map(|route| &route.groups);
        self.scopes.by_group.keys().chain(of_routes).chain([&self.admin_group]).map(String::as_str)
    }

    /// The root of the schema.
    fn read(root: &Section, environment: &Environment, mode: registry::RegistryMode) -> Self {
        let provider =
            environment.get("AUTH_PROVIDER", root.reader.diagnostics).map(|name| name.to_lowercase());
        let fronts_registry = provider.is_some() || mode.database;
        let (registry, registry_database) = RegistrySettings::read(root, mode, provider);
        let directory = root.section("directory");
        let limits = root.section("limits");
        let process = ProcessSettings::read(root, &directory, &limits, environment, registry_database);
        let public_url = root.optional("public_url", values::base_url);
        let multi_tenant = root.boolean("multi_tenant");
        let defaults = identity_providers::Defaults::read(root);
        let issuers = issuer::read_all(root, &defaults, &registry);
        #[cfg(feature = "saml")]
        let saml = stateful::saml::read_all(root, &defaults, public_url.as_deref());
        let providers = issuers.iter().map(|issuer| issuer.identity_provider());
        #[cfg(feature = "saml")]
        let providers = providers.chain(saml.iter().map(|provider| provider.identity_provider()));
        let identity_providers = IdentityProviders::new(root, providers);
        let mut credentials =
            CredentialSettings::read(root, &issuers, &identity_providers, multi_tenant, &registry);
        let upstream = UpstreamSettings::read(root, public_url.clone(), &issuers, &registry);
        credentials.own_secrets.extend(upstream.internal_tokens.marker_secret);
        let settings = Self {
            #[cfg(feature = "directory")]
            stateful: StatefulSettings::read(
                root,
                &directory,
                &process,
                &issuers,
                &identity_providers,
                multi_tenant,
                public_url.as_deref(),
            ),
            #[cfg(feature = "directory")]
            sign_in: SignIn::read(root, &issuers, &process, &credentials, public_url.as_deref()),
            #[cfg(not(feature = "directory"))]
            sign_in: None,
            admin_group: root.with_default("admin_group", ADMIN_GROUP, values::text),
            identity_providers,
            scopes: Arc::new(scopes_file::read(root, mode, fronts_registry)),
            policy: PolicySettings::read(root, fronts_registry, &registry, &upstream),
            audit: AuditLog::read(&root.section("audit")),
            shutdown: Shutdown::read(&root.section("shutdown")),
            limits: Limits::read(&limits, &registry),
            process,
            credentials,
            issuers,
            #[cfg(feature = "saml")]
            saml,
            upstream,
            registry,
        };
        if settings.sign_in.is_some() && settings.credentials.cookie_salt.is_some() {
            let message = "cannot be used with gatepost's own sign-in; turn one of them off";
            root.reader.diagnostics.report(problem::CONFLICT, "registry.cookie_host_prefix", message);
        }
        #[cfg(feature = "directory")]
        stateful::permission_scopes::warn_of_shared_names(root, &settings);
        admission::warn_of_missing_limits(&settings, root.reader.diagnostics);
        registry::check_conflicts(&settings, root.reader.diagnostics);
        slips::check(root, &directory, environment, &settings);
        settings
    }
}
