//! Settings of the optional half: the directory, issued credentials, and what an issuer is used for there.

pub(super) mod idp_metadata;
pub(super) mod login;
pub(super) mod saml;
mod scim_issuers;
pub(super) mod session;
pub(super) mod store_url;

use std::collections::HashMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::IssuerSettings;
use super::identity_providers::IdentityProviders;
use super::reader::problem::MISSING_VALUE;
use super::reader::section::Section;
use super::reader::values;
use crate::model::identity::IssuerSubject;

#[derive(Clone)]
pub struct StatefulSettings {
    pub multi_tenant: bool,
    pub public_url: Option<String>,
    pub provisioning: Provisioning,
    pub operators: Vec<String>,
    /// The issuer that SCIM describes in a tenant, and under `None` in all others.
    scim_issuers: HashMap<Option<Uuid>, Option<String>>,
    pub tokens: TokenSettings,
    pub exchange: ExchangeSettings,
}

#[derive(Clone, Copy, Default, Deserialize, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Provisioning {
    #[default]
    Jit,
    Scim,
}

#[derive(Clone)]
pub struct TokenSettings {
    pub default_ttl_hours: u64,
    pub max_ttl_hours: u64,
    pub per_user_per_hour: u64,
    pub exchange_ttl_seconds: u64,
}

#[derive(Clone)]
pub struct ExchangeSettings {
    pub ttl_hours: u64,
    pub allowed_domains: Vec<String>,
}

pub struct IssuerFeatures {
    pub scim: bool,
    pub exchange: bool,
    pub login: Option<super::LoginClient>,
}

impl IssuerFeatures {
    pub(super) fn read(section: &Section, allow_http: bool) -> Self {
        Self {
            scim: section.boolean("scim"),
            exchange: section.boolean("exchange"),
            login: super::LoginClient::read(section, allow_http),
        }
    }
}

impl StatefulSettings {
    pub(super) fn read(
        (root, directory): (&Section, &Section),
        process: &super::ProcessSettings,
        (issuers, identity_providers): (&[Arc<IssuerSettings>], &IdentityProviders),
        multi_tenant: bool,
        public_url: &Option<String>,
    ) -> Self {
        let exchange = root.section("exchange");
        let modes = [("jit", Provisioning::Jit), ("scim", Provisioning::Scim)];
        if process.store.is_none() {
            if directory.has("provisioning") {
                directory.report("provisioning", MISSING_VALUE, "needs directory.url; set it");
            }
            for issuer in issuers.iter().filter(|issuer| issuer.features.exchange) {
                directory.report(
                    "url",
                    MISSING_VALUE,
                    format!("issuers.{}.exchange needs it; set it", issuer.name),
                );
            }
        }
        let domain = |text: &str| Ok(text.trim_start_matches('@').to_lowercase());
        Self {
            scim_issuers: scim_issuers::choose(
                root,
                identity_providers,
                multi_tenant,
                process.store.is_some(),
            ),
            provisioning: directory.with_default("provisioning", "jit", values::choice(&modes)),
            operators: root.texts("operators"),
            tokens: TokenSettings::read(&root.section("tokens")),
            exchange: ExchangeSettings {
                ttl_hours: exchange.number("ttl_hours", 8, 1..=2160),
                allowed_domains: exchange.list("allowed_domains", domain).unwrap_or_default(),
            },
            public_url: public_url.clone(),
            multi_tenant,
        }
    }

    pub fn scim_describes(&self, person: &IssuerSubject, tenant: Uuid) -> bool {
        self.scim_issuer(tenant) == Some(&person.issuer)
    }

    pub fn scim_issuer(&self, tenant: Uuid) -> Option<&str> {
        self.scim_issuers.get(&Some(tenant)).or_else(|| self.scim_issuers.get(&None))?.as_deref()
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
