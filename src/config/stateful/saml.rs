//! `[saml.<name>]`: one SAML 2.0 identity provider. The keys are those of Oxide's identity providers.

use std::collections::HashMap;
use std::sync::Arc;

use aws_lc_rs::signature::{KeyPair, RsaKeyPair};
use gamlastan::crypto::keys::loader::load_x509_cert_der;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use rustls_pki_types::CertificateDer;
use url::Url;

use super::idp_metadata::IdpMetadata;
use crate::config::Admission;
use crate::config::identity_providers::{self, Defaults, IdentityProvider};
use crate::config::issuer::{provider_url, read_ca_file};
use crate::config::reader::problem::{CONFLICT, INVALID_VALUE, MISSING_VALUE};
use crate::config::reader::section::Section;
use crate::config::reader::values;
use crate::model::tenant::{DEFAULT_TENANT, tenant_named};
use crate::util::clock::DAY;
use crate::util::{clock, xml};

/// The characters that are percent-encoded in a path segment.
const PATH_SEGMENT: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');
const METADATA_SOURCE_KEY: &str = "idp_metadata_source";

/// The settings of one SAML identity provider, and of gatepost as its service provider.
pub struct SamlSettings {
    /// The table's name, which is part of its users' subjects.
    pub name: String,
    /// The provider's name on pages.
    pub display_name: String,
    /// The tenant of all its users. `None` means the default tenant.
    pub tenant: Option<String>,
    /// Whether its users' subjects go without the provider's name in front.
    pub primary: bool,
    is_primary_stated: bool,
    /// `allowed_groups`, `allowed_domains` and `allowed_emails`.
    pub admission: Arc<Admission>,
    scim: bool,
    scim_match: super::ScimMatch,
    /// `/login/{tenant}/saml/{provider}`, filled in.
    pub path: String,
    pub metadata: MetadataSource,
    /// The provider's entity id, which must be the `Issuer` of its messages.
    pub idp_entity_id: String,
    /// gatepost's entity id, which must be an `Audience` of each assertion.
    pub sp_client_id: String,
    /// The URL of gatepost's assertion consumer service.
    pub acs_url: String,
    /// The single logout URL that gatepost's metadata publishes.
    pub slo_url: Option<String>,
    /// Whether `slo_url` is `acs_url`, the only URL at which gatepost takes logout messages.
    pub single_logout: bool,
    pub technical_contact_email: Option<String>,
    /// Signs gatepost's messages to the provider. Without it they are unsigned.
    pub signing_keypair: Option<SigningKeypair>,
    /// A reload found that key pair unusable, so no message is sent, not even an unsigned one.
    pub is_keypair_withdrawn: bool,
    /// The attribute that lists a user's groups. Without it, groups are not read from assertions.
    pub group_attribute_name: Option<String>,
    /// Whether commas separate several groups within one attribute value.
    pub split_groups: bool,
    /// From the provider's name for a group to gatepost's.
    pub group_mapping: HashMap<String, String>,
    /// Whether to accept unsolicited responses (SAML Profiles section 4.1.5).
    pub allow_idp_initiated: bool,
}

/// Where a provider's metadata comes from.
pub enum MetadataSource {
    /// It is in the settings, or in a file that they name.
    Static(Arc<IdpMetadata>),
    Url(MetadataUrl),
    /// A reload found the file empty, missing or unusable, so nobody can sign in.
    Withdrawn,
}

/// All that decides how metadata is fetched. While it is unchanged, a reload keeps the cached metadata.
#[derive(Clone, PartialEq)]
pub struct MetadataUrl {
    pub url: Url,
    /// The entity to read from the document.
    pub entity_id: String,
    /// The CA certificates in `ca_file`.
    pub certificates: Vec<CertificateDer<'static>>,
    /// Whether the metadata may name plain-http endpoints.
    pub allow_http: bool,
    /// How long fetched metadata is used before it is fetched again.
    pub ttl_seconds: u64,
}

/// gatepost's RSA key, and the certificate of it that its metadata publishes.
pub struct SigningKeypair {
    pub certificate_der: Vec<u8>,
    pub key: RsaKeyPair,
}

#[derive(Clone, Copy)]
enum SourceType {
    Url,
    Base64,
    File,
}

/// Reads every `[saml.<name>]` table.
pub(in crate::config) fn read_all(
    root: &Section,
    defaults: &Defaults,
    public_url: Option<&str>,
) -> Vec<Arc<SamlSettings>> {
    let table = root.section("saml");
    let providers = table.keys().filter_map(|name| SamlSettings::read(&table, name, defaults, public_url));
    providers.map(Arc::new).collect()
}

impl SamlSettings {
    /// `None` only after a problem has been reported.
    fn read(table: &Section, name: &str, defaults: &Defaults, public_url: Option<&str>) -> Option<Self> {
        identity_providers::check_name(table, name);
        let section = table.section(name);
        let tenant = section.optional("tenant", values::text);
        let tenant_segment = utf8_percent_encode(tenant.as_deref().unwrap_or(DEFAULT_TENANT), PATH_SEGMENT);
        let path = format!("/login/{tenant_segment}/saml/{name}");
        let idp_entity_id =
            required_text(&section, "idp_entity_id", "the entityID in the provider's metadata");
        let metadata = MetadataSource::read(&section, idp_entity_id.as_deref());
        let sp_client_id = required_text(&section, "sp_client_id", "the audience that names this deployment");
        let acs_url = read_acs_url(&section, public_url, &path);
        // The description is accepted for readers of the settings, and not used.
        section.optional("description", values::text);
        let slo_url = section.optional("slo_url", |text| values::url(text).map(|_| text.to_owned()));
        let single_logout = slo_url.as_ref() == Some(&acs_url);
        if slo_url.is_some() && !single_logout {
            section.warn("slo_url", "is not acs_url, so it is only published, and single logout is off");
        }
        let keypair = section.withdrawable(|| SigningKeypair::read(&section.section("signing_keypair")));
        Some(Self {
            name: name.to_owned(),
            display_name: section.with_default("display_name", name, values::text),
            primary: section.optional("primary", values::boolean).unwrap_or(defaults.primary),
            is_primary_stated: !section.is_blank("primary"),
            admission: Arc::new(Admission::read(&section, &[], &[])),
            scim: section.boolean("scim"),
            scim_match: super::ScimMatch::read(&section),
            technical_contact_email: section.optional("technical_contact_email", values::text),
            is_keypair_withdrawn: keypair.is_none(),
            signing_keypair: keypair.flatten(),
            group_attribute_name: section.optional("group_attribute_name", values::text),
            split_groups: section.with_default("split_groups", "true", values::boolean),
            group_mapping: identity_providers::read_group_mapping(&section)
                .unwrap_or_else(|| defaults.group_mapping.clone()),
            allow_idp_initiated: section.boolean("allow_idp_initiated"),
            // These three come last, so that an early return leaves no key unread and reported as unknown.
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

    /// The settings that this provider has in common with an OpenID Connect issuer.
    pub(in crate::config) fn identity_provider(&self) -> IdentityProvider {
        IdentityProvider {
            table: "saml",
            name: self.name.clone(),
            primary: self.primary,
            is_primary_stated: self.is_primary_stated,
            admission: self.admission.clone(),
            tenant: self.tenant.as_deref().map(tenant_named),
            scim: self.scim,
            scim_match: self.scim_match,
        }
    }
}

fn required_text(section: &Section, key: &str, meaning: &str) -> Option<String> {
    let value = section.optional(key, values::text);
    if value.is_none() {
        section.report(key, MISSING_VALUE, format!("set it to {meaning}"));
    }
    value
}

/// `acs_url`, which defaults to the provider's route under `public_url` and may lead nowhere else.
fn read_acs_url(section: &Section, public_url: Option<&str>, path: &str) -> String {
    let default = format!("{}{path}", public_url.unwrap_or_default());
    let Ok(expected) = values::url(&default) else {
        // The lack of `public_url` is reported with the other settings that sign-in needs.
        return section.optional("acs_url", values::text).unwrap_or(default);
    };
    let is_under_localhost = expected.domain().is_some_and(|host| host.ends_with(".localhost"));
    if !values::is_secure_transport(&expected) && !is_under_localhost {
        let message = "is plain http, where browsers drop the cookie that a sign-in needs; use https";
        section.warn("acs_url", message);
    }
    // The provider compares the URL as text, so another spelling of the same URL is kept as written.
    section.with_default("acs_url", &default, |text| {
        if values::url(text)? != expected {
            return Err(format!("is not where this provider's responses are taken, which is {default}"));
        }
        Ok(text.to_owned())
    })
}

impl MetadataSource {
    /// `None` only after a problem has been reported.
    fn read(provider: &Section, entity_id: Option<&str>) -> Option<Self> {
        let allow_http = provider.boolean("allow_http");
        let ca_certificates = read_ca_file(provider);
        let ttl_seconds = provider.number("metadata_cache_ttl_seconds", 300, 1..=DAY);

        let source = provider.section(METADATA_SOURCE_KEY);
        let types = [
            ("url", SourceType::Url),
            ("base64_encoded_xml", SourceType::Base64),
            ("file", SourceType::File),
        ];
        let declared_type = source.optional("type", values::choice(&types));
        let url = provider_url(&source, "url", allow_http);
        let file_contents = source.withdrawable(|| source.file_contents("path")).flatten();
        let data = source.long_text("data");
        let set_keys: Vec<_> =
            ["url", "data", "path"].into_iter().filter(|key| !source.is_blank(key)).collect();

        match (declared_type, set_keys.as_slice()) {
            (None | Some(SourceType::Url), ["url"]) => Some(Self::Url(MetadataUrl {
                url: url?,
                entity_id: entity_id?.to_owned(),
                certificates: ca_certificates,
                allow_http,
                ttl_seconds,
            })),
            (None | Some(SourceType::Base64), ["data"]) => {
                let entity_id = entity_id?;
                let Some(document) = xml::base64(data?) else {
                    provider.report(METADATA_SOURCE_KEY, INVALID_VALUE, "data is not base64");
                    return None;
                };
                Self::from_document(provider, &document, entity_id, allow_http)
            }
            (None | Some(SourceType::File), ["path"]) => {
                let entity_id = entity_id?;
                let parse =
                    || Self::from_document(provider, file_contents?.as_bytes(), entity_id, allow_http);
                Some(provider.withdrawable(parse).flatten().unwrap_or(Self::Withdrawn))
            }
            _ => {
                let code = if set_keys.is_empty() { MISSING_VALUE } else { CONFLICT };
                let message = "give it one of url, data and path, and no type that is another's";
                provider.report(METADATA_SOURCE_KEY, code, message);
                None
            }
        }
    }

    fn from_document(provider: &Section, document: &[u8], entity_id: &str, allow_http: bool) -> Option<Self> {
        let metadata = match IdpMetadata::parse(document, entity_id, allow_http) {
            Ok(metadata) => metadata,
            Err(why) => {
                provider.report(METADATA_SOURCE_KEY, INVALID_VALUE, why);
                return None;
            }
        };
        // Expiry is only a warning: the passing of time must not keep gatepost from starting.
        if let Err(why) = metadata.check_valid(clock::now()) {
            provider.warn(METADATA_SOURCE_KEY, &why);
        }
        Some(Self::Static(Arc::new(metadata)))
    }
}

impl SigningKeypair {
    /// `None` if the table is empty, or after a problem has been reported.
    fn read(section: &Section) -> Option<Self> {
        let is_configured = section.keys().next().is_some();
        if !is_configured {
            return None;
        }
        // Both are read before either can end the function, so that both problems are reported.
        let certificate_der = read_der(section, "public_cert");
        let key_der = read_der(section, "private_key");
        let certificate_der = certificate_der?;
        let key_der = key_der?;

        let certified_key = load_x509_cert_der(&certificate_der).ok().and_then(|key| key.to_spki_der());
        let Some(certified_key) = certified_key else {
            section.report("public_cert", INVALID_VALUE, "is not a certificate in PEM or base64");
            return None;
        };
        let Ok(key) = RsaKeyPair::from_der(&key_der).or_else(|_| RsaKeyPair::from_pkcs8(&key_der)) else {
            let message = "is not an unencrypted RSA key of 2048 bits or more, in PEM or base64";
            section.report("private_key", INVALID_VALUE, message);
            return None;
        };
        // A SubjectPublicKeyInfo ends with the public key itself.
        if !certified_key.ends_with(key.public_key().as_ref()) {
            section.report("private_key", CONFLICT, "is not the key of public_cert");
            return None;
        }
        Some(Self { certificate_der, key })
    }
}

/// Decodes the setting `key`, which is a PEM file or bare base64. The result is empty if it is neither.
fn read_der(section: &Section, key: &str) -> Option<Vec<u8>> {
    let Some(secret) = section.secret(key) else {
        section.report(key, MISSING_VALUE, "a key pair needs public_cert and private_key; set both");
        return None;
    };
    let text = secret.expose();
    // The first block's content comes after the two rules of `-----BEGIN …-----`.
    let base64 = text.split("-----").nth(2).unwrap_or(text);
    Some(xml::base64(base64).unwrap_or_default())
}
