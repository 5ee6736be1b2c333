//! `[issuers.<name>]`: one identity provider.

use std::collections::HashMap;
use std::sync::Arc;

use http::HeaderName;
use rustls_pki_types::CertificateDer;
use rustls_pki_types::pem::PemObject;
use url::Url;

use super::RegistrySettings;
use super::identity_providers::{self, Defaults, IdentityProvider};
use super::preset::{self, ClientAsAudience, Preset};
use super::reader::layers::Layer;
use super::reader::problem::{
    AUDIENCE_UNSET, CONFLICT, INVALID_ISSUER_SCHEME, INVALID_TEMPLATE, INVALID_VALUE, MISSING_VALUE,
};
use super::reader::section::Section;
use super::reader::values;
use crate::jose::jwk;
use crate::jose::jwt::EmailTrust;
use crate::model::header;
use crate::model::tenant::tenant_named;
use crate::template::{ClaimPath, Template};
use crate::util::clock::DAY;
use crate::util::quote::Quoted;
use crate::util::secret::Secret;

pub struct IssuerSettings {
    pub name: String,
    pub provider: ProviderSettings,
    pub audience: Vec<String>,
    /// An `aud` under one of these URLs opens the one server that the rest of it names.
    pub server_audience_bases: Vec<String>,
    pub client_as_audience: ClientAsAudience,
    pub preset: &'static Preset,
    pub primary: bool,
    pub algorithms: Vec<&'static str>,
    pub username: Vec<Claim>,
    pub subject: Vec<Claim>,
    pub groups: Vec<Claim>,
    pub organization: Vec<Claim>,
    pub group_mapping: HashMap<String, String>,
    pub tenant: Option<String>,
    pub trust_email: EmailTrust,
    pub token_scopes: Vec<String>,
    pub machine_clients: Vec<String>,
    pub client_groups: HashMap<String, Vec<String>>,
    pub subjects: Vec<Template>,
    pub headers: Vec<(HeaderName, Template)>,
    pub conditions: Vec<Template>,
    pub trusted_clients: Vec<String>,
    pub userinfo_url: Option<Url>,
    pub client_id: Option<String>,
    pub client_secret: Option<Secret>,
    pub introspection: bool,
    pub introspection_url: Option<Url>,
    pub lookup_cache_seconds: u64,
    #[cfg(feature = "directory")]
    pub features: super::stateful::IssuerFeatures,
}

/// How to reach a provider and its keys. While these are unchanged, a reload keeps the fetched keys.
#[derive(Clone, PartialEq)]
pub struct ProviderSettings {
    /// The accepted `iss` values.
    pub issuers: Vec<String>,
    pub discovery_url: String,
    pub keys: KeySource,
    pub certificates: Vec<CertificateDer<'static>>,
    pub allow_http: bool,
    pub ttl_seconds: u64,
}

#[derive(Clone, PartialEq)]
pub enum KeySource {
    Discovery,
    Url(Url),
    /// The text of a key set file.
    Document(String),
}

pub enum Claim {
    Path(ClaimPath),
    Template(Template),
}

pub(super) fn read_all(
    root: &Section,
    defaults: &Defaults,
    registry: &RegistrySettings,
) -> Vec<Arc<IssuerSettings>> {
    let table = root.section("issuers");
    let mut issuers: Vec<Arc<IssuerSettings>> = Vec::new();
    for name in table.keys() {
        identity_providers::check_name(&table, name);
        let section = table.section(name);
        let issuer = IssuerSettings::read(name, &section, defaults, registry);
        for other in &issuers {
            let shares_iss = other.provider.issuers.iter().any(|iss| issuer.provider.issuers.contains(iss));
            for (key, clashes) in
                [("issuer", shares_iss), ("introspection", other.introspection && issuer.introspection)]
            {
                if clashes {
                    section.report(
                        key,
                        CONFLICT,
                        format!("issuers.{} has the same; only one issuer may", other.name),
                    );
                }
            }
        }
        issuers.push(Arc::new(issuer));
    }
    issuers
}

impl IssuerSettings {
    pub fn trusts_client(&self, client: &str) -> bool {
        self.trusted_clients.iter().any(|trusted| trusted == client)
    }

    fn read(name: &str, section: &Section, defaults: &Defaults, registry: &RegistrySettings) -> Self {
        // Read as absent, these would let more through.
        for key in ["conditions", "algorithms", "tenant", "trust_email"]
            .into_iter()
            .filter(|key| section.is_valueless(key))
        {
            section.report(key, INVALID_VALUE, "is empty; give it a value, or leave it out");
        }
        let provider = ProviderSettings::read(section);
        let audience = section.texts("audience");
        if audience.is_empty() {
            let variable = if name == "podium" { " (or PODIUM_OAUTH_AUDIENCE)" } else { "" };
            section.report(
                "audience",
                AUDIENCE_UNSET,
                format!("set it{variable} to the `aud` that names this deployment"),
            );
        }
        let presets: Vec<_> =
            preset::VENDORS.iter().filter_map(|preset| Some((preset.name?, preset))).collect();
        let preset = section.optional("preset", values::choice(&presets)).unwrap_or(&preset::NONE);
        let algorithms =
            section.list("algorithms", values::choice(&jwk::ALGORITHMS.map(|name| (name, name))));
        let templates = |key| section.list_with_code(key, INVALID_TEMPLATE, template);
        let client_groups = section.section("client_groups");
        let issuer = Self {
            name: name.to_owned(),
            audience,
            server_audience_bases: registry.server_audience_bases(preset),
            client_as_audience: registry.client_as_audience(preset),
            preset,
            primary: section.optional("primary", values::boolean).unwrap_or(defaults.primary),
            algorithms: algorithms.unwrap_or_else(|| jwk::ALGORITHMS.into()),
            username: claims(section, "username_claim", preset.username),
            subject: claims(section, "subject_claim", &["sub"]),
            groups: claims(section, "groups_claim", preset.groups),
            organization: claims(section, "org_claim", &["org_id"]),
            group_mapping: identity_providers::read_group_mapping(section)
                .unwrap_or_else(|| defaults.group_mapping.clone()),
            tenant: section.optional("tenant", values::text),
            trust_email: section.with_default(
                "trust_email",
                "unless-unverified",
                values::choice(&EmailTrust::CHOICES),
            ),
            token_scopes: section.texts("token_scopes"),
            machine_clients: section.texts("machine_clients"),
            client_groups: client_groups
                .keys()
                .map(|client| (client.to_owned(), client_groups.texts(client)))
                .collect(),
            subjects: templates("subjects")
                .unwrap_or_else(|| template("{{ jwt:sub }}").into_iter().collect()),
            headers: read_headers(&section.section("headers")),
            conditions: templates("conditions").unwrap_or_default(),
            trusted_clients: section.texts("trusted_clients"),
            userinfo_url: provider_url(section, "userinfo_url", provider.allow_http),
            client_id: section.optional("client_id", values::text),
            client_secret: section.secret("client_secret"),
            introspection: section.boolean("introspection"),
            introspection_url: provider_url(section, "introspection_url", provider.allow_http),
            lookup_cache_seconds: section.number("lookup_cache_seconds", 60, 0..=3600),
            #[cfg(feature = "directory")]
            features: super::stateful::IssuerFeatures::read(section, provider.allow_http),
            provider,
        };
        if issuer.introspection && (issuer.client_id.is_none() || issuer.client_secret.is_none()) {
            section.report("introspection", MISSING_VALUE, "needs client_id and client_secret; set both");
        }
        for condition in issuer.conditions.iter().filter(|condition| !is_template(&condition.text)) {
            let message = format!("{} has no placeholder, so every token meets it", Quoted(&condition.text));
            section.report("conditions", INVALID_TEMPLATE, message);
        }
        issuer
    }

    pub(super) fn identity_provider(&self) -> IdentityProvider {
        IdentityProvider {
            table: "issuers",
            name: self.name.clone(),
            primary: self.primary,
            tenant: self.tenant.as_deref().map(tenant_named),
            #[cfg(feature = "directory")]
            scim: self.features.scim,
        }
    }
}

impl ProviderSettings {
    pub fn accepts_iss(&self, iss: &str) -> bool {
        self.issuers.iter().any(|own| own == iss)
    }

    fn read(section: &Section) -> Self {
        let allow_http = section.boolean("allow_http");
        let issuers = section.list_with_code("issuer", INVALID_ISSUER_SCHEME, |text| {
            // Beside its URL, a provider may also go by a bare name, as Google does.
            if text.contains("://") {
                checked_url(text, allow_http).map(|_| text.to_owned())
            } else {
                Ok(text.to_owned())
            }
        });
        let first = issuers.iter().flatten().next();
        if section.is_blank("issuer") {
            section.report("issuer", MISSING_VALUE, "set it to the provider's `iss` value");
        } else if let Some(bare) = first.filter(|first| !first.contains("://")) {
            section.report(
                "issuer",
                INVALID_ISSUER_SCHEME,
                format!("{} must start with https://", Quoted(bare)),
            );
        }
        let discovery_url = provider_url(section, "discovery_url", allow_http).map_or_else(
            || {
                format!(
                    "{}/.well-known/openid-configuration",
                    first.map_or("", |first| first.trim_end_matches('/'))
                )
            },
            String::from,
        );
        Self {
            discovery_url,
            keys: KeySource::read(section, allow_http),
            certificates: section
                .file_contents("ca_file")
                .map(|pem| certificates(section, &pem))
                .unwrap_or_default(),
            ttl_seconds: section.number("jwks_cache_ttl_seconds", 300, 1..=DAY),
            issuers: issuers.unwrap_or_default(),
            allow_http,
        }
    }
}

impl KeySource {
    fn read(section: &Section, allow_http: bool) -> Self {
        let url = provider_url(section, "jwks_url", allow_http);
        let Some(document) = section.file_contents("jwks_file") else {
            return url.map_or(Self::Discovery, Self::Url);
        };
        // A URL that was only derived from AUTH_PROVIDER gives way to a file that was chosen.
        if section.origin("jwks_url").is_some_and(|origin| origin.layer != Layer::RegistryVariable) {
            section.report("jwks_file", CONFLICT, "jwks_url is set too; keep one");
        }
        match jwk::parse_set(document.as_bytes()) {
            Ok(keys) if keys.is_empty() => {
                section.report("jwks_file", INVALID_VALUE, "holds no usable signing key")
            }
            Ok(_) => {}
            Err(why) => section.report("jwks_file", INVALID_VALUE, why),
        }
        Self::Document(document)
    }
}

pub(super) fn certificates(section: &Section, pem: &str) -> Vec<CertificateDer<'static>> {
    let certificates =
        CertificateDer::pem_slice_iter(pem.as_bytes()).collect::<Result<Vec<_>, _>>().unwrap_or_default();
    if certificates.is_empty() {
        section.report("ca_file", INVALID_VALUE, "is not a file of PEM certificates");
    }
    certificates
}

pub(super) fn provider_url(section: &Section, key: &str, allow_http: bool) -> Option<Url> {
    section.optional_with_code(key, INVALID_ISSUER_SCHEME, |text| checked_url(text, allow_http))
}

pub(super) fn checked_url(text: &str, allow_http: bool) -> Result<Url, String> {
    let url = Some(values::url(text)?).filter(|url| allow_http || values::is_secure_transport(url));
    url.ok_or_else(|| "is plain http; use https, or set allow_http on a network that you trust".into())
}

fn read_headers(table: &Section) -> Vec<(HeaderName, Template)> {
    let mut headers: Vec<(HeaderName, Template)> = Vec::new();
    for key in table.keys() {
        match (header::parse_extra(key), table.optional_with_code(key, INVALID_TEMPLATE, template)) {
            (Err(why), _) => table.report(key, INVALID_VALUE, why),
            (Ok(name), _) if headers.iter().any(|(other, _)| *other == name) => {
                table.report(key, CONFLICT, "is also set in another letter case; keep one");
            }
            (Ok(name), template) => headers.extend(template.map(|template| (name, template))),
        }
    }
    headers
}

fn is_template(text: &str) -> bool {
    text.contains("{{") || text.contains("${")
}

fn template(text: &str) -> Result<Template, String> {
    Template::parse(text).map_err(|why| format!("does not compile: {why}"))
}

fn claims(section: &Section, key: &str, default: &[&str]) -> Vec<Claim> {
    let path = |name: &str| Claim::Path(ClaimPath::new(name));
    let claim =
        |text: &str| if is_template(text) { template(text).map(Claim::Template) } else { Ok(path(text)) };
    section
        .list_with_code(key, INVALID_TEMPLATE, claim)
        .unwrap_or_else(|| default.iter().copied().map(path).collect())
}
