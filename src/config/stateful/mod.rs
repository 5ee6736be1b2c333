//! Settings of the `directory` feature: provisioning, issued credentials and browser sign-in.

#[cfg(feature = "saml")]
pub(super) mod idp_metadata;
pub(super) mod login;
pub(super) mod permission_scopes;
mod postgres_url;
#[cfg(feature = "saml")]
pub(super) mod saml;
mod scim_issuers;
pub(super) mod session;
pub(super) mod store_url;

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use self::login::LoginClient;
use self::scim_issuers::ScimIssuers;
use self::store_url::StoreCreation;
use super::identity_providers::IdentityProviders;
use super::reader::problem::MISSING_VALUE;
use super::reader::section::Section;
use super::reader::values;
use super::{IssuerSettings, ProcessSettings};
use crate::model::identity::IssuerSubject;

/// The settings that the directory and the management routes read.
#[derive(Clone)]
pub struct StatefulSettings {
    /// Whether a caller's organization selects their tenant. If not, all are in the default tenant.
    pub multi_tenant: bool,
    /// The URL at which clients reach gatepost's own routes.
    pub public_url: Option<String>,
    /// The mode of a tenant that sets none of its own.
    pub provisioning: Provisioning,
    /// `directory.create`.
    pub store_creation: StoreCreation,
    /// The subjects that may manage every tenant.
    pub operators: Vec<String>,
    scim_issuers: ScimIssuers,
    pub tokens: TokenSettings,
    pub exchange: ExchangeSettings,
}

/// What becomes of a user whom SCIM has not provisioned.
#[derive(Clone, Copy, Default, Deserialize, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Provisioning {
    /// Just in time: the user is admitted.
    #[default]
    Jit,
    /// The user is refused.
    Scim,
}

/// `scim_match`: what makes a provider's user a SCIM user.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum ScimMatch {
    /// Their subject is the `externalId`, or else their username is the `userName`.
    #[default]
    SubjectOrName,
    /// Their subject is the `externalId`. Taking someone's username then gains nothing.
    Subject,
}

impl ScimMatch {
    fn read(provider: &Section) -> Self {
        let choices = [("subject-or-name", Self::SubjectOrName), ("subject", Self::Subject)];
        provider.optional("scim_match", values::choice(&choices)).unwrap_or_default()
    }
}

/// `[tokens]`: the tokens that gatepost mints.
#[derive(Clone)]
pub struct TokenSettings {
    /// The lifetime of an API token whose request names none. Never above `max_ttl_hours`.
    pub default_ttl_hours: u64,
    pub max_ttl_hours: u64,
    /// How many API tokens one user may get in an hour, and separately how many exchanged keys.
    pub per_user_per_hour: u64,
    /// The lifetime of a token from `/oauth2/token-exchange`.
    pub exchange_ttl_seconds: u64,
}

/// `[exchange]`: the API keys that are given in exchange for an ID token.
#[derive(Clone)]
pub struct ExchangeSettings {
    pub ttl_hours: u64,
    /// The email domains whose users may exchange, in lower case. If it is empty, all may.
    pub allowed_domains: Vec<String>,
}

/// What one issuer is used for, besides having its bearer tokens checked.
pub struct IssuerFeatures {
    /// The settings say that SCIM describes this issuer's users.
    pub scim: bool,
    pub scim_match: ScimMatch,
    /// Its ID tokens can be exchanged for API keys.
    pub exchange: bool,
    /// Browsers can sign in at it.
    pub login: Option<LoginClient>,
}

impl IssuerFeatures {
    pub(super) fn read(section: &Section, allow_http: bool) -> Self {
        Self {
            scim: section.boolean("scim"),
            scim_match: ScimMatch::read(section),
            exchange: section.boolean("exchange"),
            login: LoginClient::read(section, allow_http),
        }
    }
}

impl StatefulSettings {
    pub(super) fn read(
        root: &Section,
        directory: &Section,
        process: &ProcessSettings,
        issuers: &[Arc<IssuerSettings>],
        identity_providers: &IdentityProviders,
        multi_tenant: bool,
        public_url: Option<&str>,
    ) -> Self {
        #[cfg(not(feature = "saml"))]
        refuse_saml_providers(root);
        let has_store = process.store.is_some();
        if !has_store {
            report_settings_that_need_a_store(directory, issuers);
        }
        let modes = [("jit", Provisioning::Jit), ("scim", Provisioning::Scim)];
        Self {
            scim_issuers: ScimIssuers::choose(root, identity_providers, multi_tenant, has_store),
            provisioning: directory.with_default("provisioning", "jit", values::choice(&modes)),
            store_creation: StoreCreation::read(root, directory),
            operators: root.texts("operators"),
            tokens: TokenSettings::read(&root.section("tokens")),
            exchange: ExchangeSettings::read(&root.section("exchange")),
            public_url: public_url.map(str::to_owned),
            multi_tenant,
        }
    }

    /// Whether `user` is from the provider whose users SCIM describes in `tenant`.
    pub fn scim_describes(&self, user: &IssuerSubject, tenant: Uuid) -> bool {
        self.scim_issuer(tenant) == Some(&user.issuer)
    }

    /// The name of the provider whose users SCIM describes in `tenant`.
    pub fn scim_issuer(&self, tenant: Uuid) -> Option<&str> {
        self.scim_issuers.for_tenant(tenant)
    }
}

/// Reports each `[saml.<name>]` table. Ignoring one would leave its users unable to sign in.
#[cfg(not(feature = "saml"))]
fn refuse_saml_providers(root: &Section) {
    let providers = root.section("saml");
    for name in providers.keys() {
        // Keeps it from being reported as an unknown key as well.
        providers.ignore(&[name]);
        let message = "this build has no SAML; use the default build, or add the `saml` feature";
        providers.report(name, super::problem::INVALID_VALUE, message);
    }
}

fn report_settings_that_need_a_store(directory: &Section, issuers: &[Arc<IssuerSettings>]) {
    if directory.has("provisioning") {
        directory.report("provisioning", MISSING_VALUE, "needs directory.url; set it");
    }
    for issuer in issuers.iter().filter(|issuer| issuer.features.exchange) {
        directory.report("url", MISSING_VALUE, format!("issuers.{}.exchange needs it; set it", issuer.name));
    }
}

impl TokenSettings {
    fn read(section: &Section) -> Self {
        let max_ttl_hours = section.number("max_ttl_hours", 24, 1..=168);
        Self {
            default_ttl_hours: section.number("default_ttl_hours", 8, 1..=168).min(max_ttl_hours),
            max_ttl_hours,
            per_user_per_hour: section.number("per_user_per_hour", 100, 1..=1_000_000),
            exchange_ttl_seconds: section.number("exchange_ttl_seconds", 900, 1..=3600),
        }
    }
}

impl ExchangeSettings {
    fn read(section: &Section) -> Self {
        let parse_domain = |text: &str| Ok(text.trim_start_matches('@').to_lowercase());
        Self {
            ttl_hours: section.number("ttl_hours", 8, 1..=2160),
            allowed_domains: section.list("allowed_domains", parse_domain).unwrap_or_default(),
        }
    }
}
