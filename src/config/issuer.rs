//! `[issuers.<name>]`: one OpenID Connect provider, and how its tokens are read.

use std::collections::HashMap;
use std::sync::Arc;

use http::HeaderName;
use rustls_pki_types::CertificateDer;
use rustls_pki_types::pem::PemObject;
use url::Url;

use super::identity_providers::{self, Defaults, IdentityProvider};
use super::preset::{self, ClientAsAudience, Preset};
use super::reader::layers::Layer;
use super::reader::problem::{
    AUDIENCE_UNSET, CONFLICT, INVALID_ISSUER_SCHEME, INVALID_TEMPLATE, INVALID_VALUE, MISSING_VALUE,
};
use super::reader::section::Section;
use super::reader::values;
use super::{Admission, RegistrySettings, slips};
use crate::jose::claims::EmailTrust;
use crate::jose::jwk;
use crate::model::header;
use crate::model::tenant::tenant_named;
use crate::template::{ClaimPath, Template};
use crate::util::clock::DAY;
use crate::util::quote::Quoted;
use crate::util::secret::Secret;

/// The settings of one issuer. In each list of claims, the first claim with a value counts.
pub struct IssuerSettings {
    /// The issuer's key in `[issuers]`.
    pub name: String,
    /// How to reach the provider and its keys.
    pub provider: ProviderSettings,
    /// `audience`: a token's `aud` must include one of these.
    pub audience: Vec<String>,
    /// The registry's URLs, where its release has per-server audiences. An `aud` under one of them admits the
    /// token to the one server that the rest of the `aud` names.
    pub server_audience_bases: Vec<String>,
    /// When a token's client counts in place of `aud`: the preset's rule, unless the registry's release is
    /// stricter.
    pub client_as_audience: ClientAsAudience,
    /// `preset`: the vendor's claim names and audience rules.
    pub preset: &'static Preset,
    /// `primary`: subjects go upstream bare, and not as `<name>:<sub>`.
    pub primary: bool,
    /// Whether `primary` is written in the settings, and is not a default.
    is_primary_stated: bool,
    /// `allowed_groups`, `allowed_domains` and `allowed_emails`.
    pub admission: Arc<Admission>,
    /// `algorithms`: the accepted values of a token's `alg`.
    pub algorithms: Vec<&'static str>,
    /// `username_claim`.
    pub username: Vec<Claim>,
    /// `subject_claim`.
    pub subject: Vec<Claim>,
    /// `groups_claim`.
    pub groups: Vec<Claim>,
    /// `org_claim`.
    pub organization: Vec<Claim>,
    /// `group_mapping`, or else the root's: new names for the provider's groups.
    pub group_mapping: HashMap<String, String>,
    /// `tenant`: the organization of all its users. A token that names another is refused.
    pub tenant: Option<String>,
    /// `trust_email`: when a token's email address is sent upstream.
    pub trust_email: EmailTrust,
    /// `token_scopes`: patterns of the token's own scopes that count.
    pub token_scopes: Vec<String>,
    /// `machine_clients`: the clients whose tokens keep their own scopes when they have no groups.
    pub machine_clients: Vec<String>,
    /// `client_groups`: for each client, the groups of its tokens that have none.
    pub client_groups: HashMap<String, Vec<String>>,
    /// `subjects`: the templates of Ditto subjects.
    pub subjects: Vec<Template>,
    /// `headers`: extra headers of an allow, each with the template of its value.
    pub headers: Vec<(HeaderName, Template)>,
    /// `conditions`: templates that must each yield a value.
    pub conditions: Vec<Template>,
    /// `trusted_clients`: other applications whose users' tokens are accepted.
    pub trusted_clients: Vec<String>,
    /// `userinfo_url`: where the groups of those users come from. `None` leaves it to discovery.
    pub userinfo_url: Option<Url>,
    /// `client_id`: gatepost's own client at the provider.
    pub client_id: Option<String>,
    /// `client_secret`: that client's secret.
    pub client_secret: Option<Secret>,
    /// A reload found that secret's file empty or missing. The client must not be taken for a public one.
    pub is_client_secret_withdrawn: bool,
    /// `introspection`: opaque tokens are checked at this issuer (RFC 7662). At most one issuer has it on.
    pub introspection: bool,
    /// `introspection_url`. `None` leaves it to discovery.
    pub introspection_url: Option<Url>,
    /// `lookup_cache_seconds`: how long a userinfo or introspection answer is kept.
    pub lookup_cache_seconds: u64,
    /// `scim`, `exchange` and `login`: what the stateful wing uses this issuer for.
    #[cfg(feature = "directory")]
    pub features: super::stateful::IssuerFeatures,
}

/// How to reach a provider and its keys. While these are unchanged, a reload keeps the fetched keys.
#[derive(Clone, PartialEq)]
pub struct ProviderSettings {
    /// `issuer`: the accepted `iss` values.
    pub issuers: Vec<String>,
    /// `discovery_url`, or else the well-known URL under the first issuer.
    pub discovery_url: String,
    /// Where the JWKS comes from.
    pub keys: KeySource,
    /// The certificates in `ca_file`, which are trusted beside the system's.
    pub certificates: Vec<CertificateDer<'static>>,
    /// `allow_http`: permits plain http off loopback.
    pub allow_http: bool,
    /// `jwks_cache_ttl_seconds`: how often the JWKS is fetched again.
    pub ttl_seconds: u64,
}

/// Where an issuer's JWKS comes from.
#[derive(Clone, PartialEq)]
pub enum KeySource {
    /// The `jwks_uri` of the discovery document.
    Discovery,
    /// `jwks_url`.
    Url(Url),
    /// The text of `jwks_file`.
    Document(String),
}

/// One item of a setting such as `username_claim`.
pub enum Claim {
    /// A claim's name, or a path into nested claims.
    Path(ClaimPath),
    /// A template over the claims.
    Template(Template),
}

/// Reads every table under `[issuers]`, and reports clashes between them.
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
            let report_clash = |key| {
                section.report(
                    key,
                    CONFLICT,
                    format!("issuers.{} has the same; only one issuer may", other.name),
                );
            };
            if other.provider.issuers.iter().any(|iss| issuer.provider.accepts_iss(iss)) {
                report_clash("issuer");
            }
            // An opaque token does not name its issuer, and must not be sent to the wrong one.
            if other.introspection && issuer.introspection {
                report_clash("introspection");
            }
        }
        issuers.push(Arc::new(issuer));
    }
    issuers
}

impl IssuerSettings {
    /// Whether `client` is one of `trusted_clients`.
    pub fn trusts_client(&self, client: &str) -> bool {
        self.trusted_clients.iter().any(|trusted| trusted == client)
    }

    /// Fails, with the cause, while gatepost cannot authenticate as this issuer's client.
    pub fn check_client_secret(&self) -> Result<(), String> {
        if self.is_client_secret_withdrawn {
            return Err(format!("issuers.{}.client_secret is withdrawn", self.name));
        }
        Ok(())
    }

    fn read(name: &str, section: &Section, defaults: &Defaults, registry: &RegistrySettings) -> Self {
        // An empty value reads as an absent one, which for these keys would let more tokens through.
        for key in ["conditions", "algorithms", "tenant", "trust_email"] {
            if section.is_valueless(key) {
                section.report(key, INVALID_VALUE, "is empty; give it a value, or leave it out");
            }
        }
        let provider = ProviderSettings::read(section);
        slips::addresses::check_provider(section, &provider);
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
        let preset = section.optional("preset", values::choice(&presets)).unwrap_or(&preset::GENERIC);
        let algorithms =
            section.list("algorithms", values::choice(&jwk::ALGORITHMS.map(|name| (name, name))));
        let templates = |key| section.list_with_code(key, INVALID_TEMPLATE, parse_template);
        let client_groups = section.section("client_groups");
        let token_scopes = section.texts("token_scopes");
        let machine_clients = section.texts("machine_clients");
        let client_secret = section.withdrawable(|| section.secret("client_secret"));
        let issuer = Self {
            name: name.to_owned(),
            audience,
            server_audience_bases: registry.server_audience_bases(preset),
            client_as_audience: registry.client_as_audience(preset),
            preset,
            primary: section.optional("primary", values::boolean).unwrap_or(defaults.primary),
            is_primary_stated: !section.is_blank("primary"),
            admission: Arc::new(Admission::read(section, &machine_clients, &token_scopes)),
            algorithms: algorithms.unwrap_or_else(|| jwk::ALGORITHMS.into()),
            username: read_claims(section, "username_claim", preset.username),
            subject: read_claims(section, "subject_claim", &["sub"]),
            groups: read_claims(section, "groups_claim", preset.groups),
            organization: read_claims(section, "org_claim", &["org_id"]),
            group_mapping: identity_providers::read_group_mapping(section)
                .unwrap_or_else(|| defaults.group_mapping.clone()),
            tenant: section.optional("tenant", values::text),
            trust_email: section.with_default(
                "trust_email",
                "unless-unverified",
                values::choice(&EmailTrust::CHOICES),
            ),
            token_scopes,
            machine_clients,
            client_groups: client_groups
                .keys()
                .map(|client| (client.to_owned(), client_groups.texts(client)))
                .collect(),
            subjects: templates("subjects")
                .unwrap_or_else(|| parse_template("{{ jwt:sub }}").into_iter().collect()),
            headers: read_headers(&section.section("headers")),
            conditions: templates("conditions").unwrap_or_default(),
            trusted_clients: section.texts("trusted_clients"),
            userinfo_url: provider_url(section, "userinfo_url", provider.allow_http),
            client_id: section.optional("client_id", values::text),
            is_client_secret_withdrawn: client_secret.is_none(),
            client_secret: client_secret.flatten(),
            introspection: section.boolean("introspection"),
            introspection_url: provider_url(section, "introspection_url", provider.allow_http),
            lookup_cache_seconds: section.number("lookup_cache_seconds", 60, 0..=3600),
            #[cfg(feature = "directory")]
            features: super::stateful::IssuerFeatures::read(section, provider.allow_http),
            provider,
        };
        let lacks_secret = issuer.client_secret.is_none() && !issuer.is_client_secret_withdrawn;
        if issuer.introspection && (issuer.client_id.is_none() || lacks_secret) {
            section.report("introspection", MISSING_VALUE, "needs client_id and client_secret; set both");
        }
        for condition in issuer.conditions.iter().filter(|condition| !has_placeholder(&condition.text)) {
            let message = format!("{} has no placeholder, so every token meets it", Quoted(&condition.text));
            section.report("conditions", INVALID_TEMPLATE, message);
        }
        issuer
    }

    /// What this issuer has in common with a SAML provider.
    pub(super) fn identity_provider(&self) -> IdentityProvider {
        IdentityProvider {
            table: "issuers",
            name: self.name.clone(),
            primary: self.primary,
            is_primary_stated: self.is_primary_stated,
            admission: self.admission.clone(),
            tenant: self.tenant.as_deref().map(tenant_named),
            #[cfg(feature = "directory")]
            scim: self.features.scim,
            #[cfg(feature = "directory")]
            scim_match: self.features.scim_match,
        }
    }
}

impl ProviderSettings {
    /// Whether `iss` is exactly one of the accepted values.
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
        let first_issuer = issuers.iter().flatten().next();
        if section.is_blank("issuer") {
            section.report("issuer", MISSING_VALUE, "set it to the provider's `iss` value");
        } else if let Some(bare) = first_issuer.filter(|issuer| !issuer.contains("://")) {
            section.report(
                "issuer",
                INVALID_ISSUER_SCHEME,
                format!("{} must start with https://", Quoted(bare)),
            );
        }
        let discovery_url = match provider_url(section, "discovery_url", allow_http) {
            Some(url) => url.into(),
            None => default_discovery_url(first_issuer.map_or("", String::as_str)),
        };
        Self {
            discovery_url,
            keys: KeySource::read(section, allow_http),
            certificates: read_ca_file(section),
            ttl_seconds: section.number("jwks_cache_ttl_seconds", 300, 1..=DAY),
            issuers: issuers.unwrap_or_default(),
            allow_http,
        }
    }
}

/// Where an issuer publishes its metadata (OpenID Connect Discovery 1.0, section 4.1).
fn default_discovery_url(issuer: &str) -> String {
    format!("{}/.well-known/openid-configuration", issuer.trim_end_matches('/'))
}

impl KeySource {
    fn read(section: &Section, allow_http: bool) -> Self {
        let url = provider_url(section, "jwks_url", allow_http);
        let document = match section.withdrawable(|| read_jwks_file(section)) {
            Some(Some(document)) => document,
            Some(None) => return url.map_or(Self::Discovery, Self::Url),
            None => r#"{"keys": []}"#.to_owned(),
        };
        // A URL that was only derived from AUTH_PROVIDER gives way to a file that was chosen.
        if section.origin("jwks_url").is_some_and(|origin| origin.layer != Layer::RegistryVariable) {
            section.report("jwks_file", CONFLICT, "jwks_url is set too; keep one");
        }
        Self::Document(document)
    }
}

/// The text of `jwks_file`, which is reported if it holds no key.
fn read_jwks_file(section: &Section) -> Option<String> {
    let document = section.file_contents("jwks_file")?;
    match jwk::parse_set(document.as_bytes()) {
        Ok(keys) if keys.is_empty() => {
            section.report("jwks_file", INVALID_VALUE, "holds no usable signing key")
        }
        Ok(_) => {}
        Err(why) => section.report("jwks_file", INVALID_VALUE, why),
    }
    Some(document)
}

/// The certificates in the section's `ca_file`. A file that is at fault gives none.
pub(super) fn read_ca_file(section: &Section) -> Vec<CertificateDer<'static>> {
    let read = || section.file_contents("ca_file").map(|pem| certificates(section, &pem));
    section.withdrawable(read).flatten().unwrap_or_default()
}

/// Parses `pem`, the text of the section's `ca_file`. It is reported if it holds no certificates.
pub(super) fn certificates(section: &Section, pem: &str) -> Vec<CertificateDer<'static>> {
    let certificates =
        CertificateDer::pem_slice_iter(pem.as_bytes()).collect::<Result<Vec<_>, _>>().unwrap_or_default();
    if certificates.is_empty() {
        section.report("ca_file", INVALID_VALUE, "is not a file of PEM certificates");
    }
    slips::addresses::check_certificates(section, &certificates);
    certificates
}

/// Reads an optional URL of the provider's, by the rules of [`checked_url`].
pub(super) fn provider_url(section: &Section, key: &str, allow_http: bool) -> Option<Url> {
    section.optional_with_code(key, INVALID_ISSUER_SCHEME, |text| checked_url(text, allow_http))
}

/// Parses a provider's URL, which must be https or on loopback unless `allow_http` is on.
pub(super) fn checked_url(text: &str, allow_http: bool) -> Result<Url, String> {
    let url = values::url(text)?;
    if allow_http || values::is_secure_transport(&url) {
        return Ok(url);
    }
    Err("is plain http; use https, or set allow_http on a network that you trust".into())
}

fn read_headers(table: &Section) -> Vec<(HeaderName, Template)> {
    let mut headers: Vec<(HeaderName, Template)> = Vec::new();
    for key in table.keys() {
        let template = table.optional_with_code(key, INVALID_TEMPLATE, parse_template);
        match header::parse_extra(key) {
            Err(why) => table.report(key, INVALID_VALUE, why),
            Ok(name) if headers.iter().any(|(other, _)| *other == name) => {
                table.report(key, CONFLICT, "is also set in another letter case; keep one");
            }
            Ok(name) => headers.extend(template.map(|template| (name, template))),
        }
    }
    headers
}

fn has_placeholder(text: &str) -> bool {
    text.contains("{{") || text.contains("${")
}

fn parse_template(text: &str) -> Result<Template, String> {
    Template::parse(text).map_err(|why| format!("does not compile: {why}"))
}

fn read_claims(section: &Section, key: &str, default: &[&str]) -> Vec<Claim> {
    let claim_at = |path: &str| Claim::Path(ClaimPath::new(path));
    let parse_claim = |text: &str| {
        if has_placeholder(text) { parse_template(text).map(Claim::Template) } else { Ok(claim_at(text)) }
    };
    let claims = section.list_with_code(key, INVALID_TEMPLATE, parse_claim);
    claims.unwrap_or_else(|| default.iter().copied().map(claim_at).collect())
}
