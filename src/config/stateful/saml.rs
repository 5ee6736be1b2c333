//! `[saml.<name>]`: one SAML 2.0 identity provider, under the keys that Oxide gives it.

use std::collections::HashMap;
use std::sync::Arc;

use aws_lc_rs::signature::{KeyPair, RsaKeyPair};
use gamlastan::crypto::keys::loader::load_x509_cert_der;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use rustls_pki_types::CertificateDer;
use url::Url;

use super::idp_metadata::IdpMetadata;
use crate::config::identity_providers::{self, Defaults, IdentityProvider};
use crate::config::issuer::{certificates, provider_url};
use crate::config::reader::problem::{CONFLICT, INVALID_VALUE, MISSING_VALUE};
use crate::config::reader::section::Section;
use crate::config::reader::values;
use crate::model::tenant::{DEFAULT_TENANT, tenant_named};
use crate::util::clock::DAY;
use crate::util::{clock, xml};

const SEGMENT: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');

pub struct SamlSettings {
    pub name: String,
    pub display_name: String,
    pub tenant: Option<String>,
    pub primary: bool,
    scim: bool,
    /// `/login/{tenant}/saml/{provider}`.
    pub path: String,
    pub metadata: MetadataSource,
    pub idp_entity_id: String,
    pub sp_client_id: String,
    pub acs_url: String,
    pub slo_url: Option<String>,
    /// `slo_url` leads to us.
    pub single_logout: bool,
    pub technical_contact_email: Option<String>,
    pub signing_keypair: Option<SigningKeypair>,
    pub group_attribute_name: Option<String>,
    pub split_groups: bool,
    pub group_mapping: HashMap<String, String>,
    pub allow_idp_initiated: bool,
}

pub enum MetadataSource {
    Given(Arc<IdpMetadata>),
    Url(MetadataUrl),
}

/// While this is unchanged, a reload keeps the fetched metadata.
#[derive(Clone, PartialEq)]
pub struct MetadataUrl {
    pub url: Url,
    pub entity_id: String,
    pub certificates: Vec<CertificateDer<'static>>,
    pub allow_http: bool,
    pub ttl_seconds: u64,
}

pub struct SigningKeypair {
    /// In DER.
    pub certificate: Vec<u8>,
    pub key: RsaKeyPair,
}

#[derive(Clone, Copy)]
enum SourceType {
    Url,
    Base64,
    File,
}

pub(in crate::config) fn read_all(
    root: &Section,
    defaults: &Defaults,
    public_url: Option<&str>,
) -> Vec<Arc<SamlSettings>> {
    let table = root.section("saml");
    table
        .keys()
        .filter_map(|name| SamlSettings::read(&table, name, defaults, public_url))
        .map(Arc::new)
        .collect()
}

impl SamlSettings {
    /// `None` only once a problem is reported.
    fn read(table: &Section, name: &str, defaults: &Defaults, public_url: Option<&str>) -> Option<Self> {
        identity_providers::check_name(table, name);
        let section = table.section(name);
        let tenant = section.optional("tenant", values::text);
        let segment = utf8_percent_encode(tenant.as_deref().unwrap_or(DEFAULT_TENANT), SEGMENT);
        let path = format!("/login/{segment}/saml/{name}");
        let idp_entity_id = required(&section, "idp_entity_id", "the entityID in the provider's metadata");
        let metadata = MetadataSource::read(&section, idp_entity_id.as_deref());
        let sp_client_id = required(&section, "sp_client_id", "the audience that names this deployment");
        let acs_url = acs_url(&section, public_url, &path);
        // It is for whoever reads the settings.
        section.optional("description", values::text);
        let slo_url = section.optional("slo_url", |text| values::url(text).map(|_| text.to_owned()));
        let single_logout = slo_url.as_ref() == Some(&acs_url);
        if slo_url.is_some() && !single_logout {
            section.warn("slo_url", "is not acs_url, so it is only published, and single logout is off");
        }
        Some(Self {
            name: name.to_owned(),
            display_name: section.with_default("display_name", name, values::text),
            primary: section.optional("primary", values::boolean).unwrap_or(defaults.primary),
            scim: section.boolean("scim"),
            technical_contact_email: section.optional("technical_contact_email", values::text),
            signing_keypair: SigningKeypair::read(&section.section("signing_keypair")),
            group_attribute_name: section.optional("group_attribute_name", values::text),
            split_groups: section.with_default("split_groups", "true", values::boolean),
            group_mapping: identity_providers::read_group_mapping(&section)
                .unwrap_or_else(|| defaults.group_mapping.clone()),
            allow_idp_initiated: section.boolean("allow_idp_initiated"),
            // Last, so that every key has been asked for.
            metadata: metadata?,
            idp_entity_id: idp_entity_id?,
            sp_client_id: sp_client_id?,
            tenant,
            path,
            acs_url,
            slo_url,
            single_logout,
        })
    }

    pub(in crate::config) fn identity_provider(&self) -> IdentityProvider {
        IdentityProvider {
            table: "saml",
            name: self.name.clone(),
            primary: self.primary,
            tenant: self.tenant.as_deref().map(tenant_named),
            scim: self.scim,
        }
    }
}

fn required(section: &Section, key: &str, meaning: &str) -> Option<String> {
    let value = section.optional(key, values::text);
    if value.is_none() {
        section.report(key, MISSING_VALUE, format!("set it to {meaning}"));
    }
    value
}

fn acs_url(section: &Section, public_url: Option<&str>, path: &str) -> String {
    let ours = format!("{}{path}", public_url.unwrap_or_default());
    let Ok(parsed) = values::url(&ours) else {
        return section.optional("acs_url", values::text).unwrap_or(ours);
    };
    if !values::is_secure_transport(&parsed)
        && !parsed.domain().is_some_and(|host| host.ends_with(".localhost"))
    {
        section
            .warn("acs_url", "is plain http, where browsers drop the cookie that a sign-in needs; use https");
    }
    // The provider compares it as text, so it may be spelled otherwise.
    section.with_default("acs_url", &ours, |text| match values::url(text)? {
        url if url == parsed => Ok(text.to_owned()),
        _ => Err(format!("is not where this provider's responses are taken, which is {ours}")),
    })
}

impl MetadataSource {
    fn read(provider: &Section, entity_id: Option<&str>) -> Option<Self> {
        const KEY: &str = "idp_metadata_source";
        let allow_http = provider.boolean("allow_http");
        let certificates = provider.file_contents("ca_file").map(|pem| certificates(provider, &pem));
        let ttl_seconds = provider.number("metadata_cache_ttl_seconds", 300, 1..=DAY);
        let source = provider.section(KEY);
        let types = [
            ("url", SourceType::Url),
            ("base64_encoded_xml", SourceType::Base64),
            ("file", SourceType::File),
        ];
        let chosen = source.optional("type", values::choice(&types));
        let (url, file) = (provider_url(&source, "url", allow_http), source.file_contents("path"));
        let data = source.long_text("data");
        let given: Vec<_> = ["url", "data", "path"].into_iter().filter(|key| !source.is_blank(key)).collect();
        let document = match (chosen, given.as_slice()) {
            (None | Some(SourceType::Url), ["url"]) => {
                let (entity_id, certificates) = (entity_id?.to_owned(), certificates.unwrap_or_default());
                return Some(Self::Url(MetadataUrl {
                    url: url?,
                    entity_id,
                    certificates,
                    allow_http,
                    ttl_seconds,
                }));
            }
            (None | Some(SourceType::Base64), ["data"]) => {
                xml::base64(data?).ok_or("data is not base64".into())
            }
            (None | Some(SourceType::File), ["path"]) => Ok(file?.into_bytes()),
            _ => {
                let code = if given.is_empty() { MISSING_VALUE } else { CONFLICT };
                provider.report(
                    KEY,
                    code,
                    "give it one of url, data and path, and no type that is another's",
                );
                return None;
            }
        };
        let entity_id = entity_id?;
        let metadata = document.and_then(|document| IdpMetadata::parse(&document, entity_id, allow_http));
        let metadata = metadata.inspect_err(|why| provider.report(KEY, INVALID_VALUE, why)).ok()?;
        // Only a warning, since time alone must not keep the checks from starting.
        metadata.check_valid(clock::now()).unwrap_or_else(|why| provider.warn(KEY, &why));
        Some(Self::Given(Arc::new(metadata)))
    }
}

impl SigningKeypair {
    fn read(section: &Section) -> Option<Self> {
        section.keys().next()?;
        let [certificate, key] = ["public_cert", "private_key"].map(|key| {
            let text = section.secret(key);
            if text.is_none() {
                section.report(key, MISSING_VALUE, "a key pair needs public_cert and private_key; set both");
            }
            Some(der(text?.expose()))
        });
        let (certificate, key) = certificate.zip(key)?;
        let public = load_x509_cert_der(&certificate).ok().and_then(|key| key.to_spki_der());
        match (public, RsaKeyPair::from_der(&key).or_else(|_| RsaKeyPair::from_pkcs8(&key))) {
            (Some(public), Ok(key)) if public.ends_with(key.public_key().as_ref()) => {
                return Some(Self { certificate, key });
            }
            (None, _) => {
                section.report("public_cert", INVALID_VALUE, "is not a certificate in PEM or base64")
            }
            (_, Err(_)) => section.report(
                "private_key",
                INVALID_VALUE,
                "is not an unencrypted RSA key of 2048 bits or more, in PEM or base64",
            ),
            _ => section.report("private_key", CONFLICT, "is not the key of public_cert"),
        }
        None
    }
}

/// The first block of a PEM file, or bare base64. Empty if it is neither.
fn der(text: &str) -> Vec<u8> {
    xml::base64(text.split("-----").nth(2).unwrap_or(text)).unwrap_or_default()
}
