//! Reading a SAML identity provider's metadata: where to send a browser, and which keys sign.

use aws_lc_rs::rsa::PublicEncryptingKey;
use gamlastan::core::constants::BINDING_HTTP_REDIRECT;
use gamlastan::core::namespace::{SAML_METADATA_NS as MD, SAML_PROTOCOL_NS, XMLDSIG_NS as DS};
use gamlastan::crypto::Key;
use gamlastan::crypto::keys::loader::load_x509_cert_der;
use url::Url;

use crate::config::issuer::checked_url;
use crate::util::clock::{self, Timestamp};
use crate::util::quote::{Quoted, quoted_list};
use crate::util::xml::{self, Node, Xml};

/// Bounds the work of refusing a forged response, which is tried against every key.
const MAX_SIGNING_KEYS: usize = 16;

/// What gatepost uses of a provider's `IDPSSODescriptor` (SAML Metadata section 2.4.3).
pub struct IdpMetadata {
    /// Where an `AuthnRequest` goes.
    pub sign_in_url: Url,
    /// Where a `LogoutRequest` goes. `None` if the provider has no usable logout service.
    pub logout_url: Option<Url>,
    /// Where a `LogoutResponse` goes.
    pub logout_response_url: Option<Url>,
    /// The keys that may sign the provider's messages. Never empty.
    pub keys: Vec<Key>,
    valid_until: Option<Timestamp>,
}

impl IdpMetadata {
    /// Reads the entity `entity_id` from a metadata document. Its expiry is left to [`Self::check_valid`].
    pub fn parse(document: &[u8], entity_id: &str, allow_http: bool) -> Result<Self, String> {
        let xml = Xml::with_comments(xml::utf8(document)?.trim_start())?;
        let root = xml.root()?;
        let entity = find_entity(root, entity_id)?;
        let Some(descriptor) = entity.all((MD, "IDPSSODescriptor")).find(supports_saml_2) else {
            return Err("the metadata has no IDPSSODescriptor for SAML 2.0".into());
        };
        let Some(sign_in_service) = redirect_endpoint(descriptor, "SingleSignOnService") else {
            return Err("the metadata has no SingleSignOnService with the HTTP-Redirect binding".into());
        };
        let sign_in_location = sign_in_service.require("Location")?;
        let expiry_times =
            [root.time("validUntil")?, entity.time("validUntil")?, descriptor.time("validUntil")?];
        let sign_in_url = checked_url(sign_in_location, allow_http).map_err(|why| {
            format!("the metadata's SingleSignOnService {} {why}", Quoted(sign_in_location))
        })?;
        let logout_service = redirect_endpoint(descriptor, "SingleLogoutService");
        let logout_url = |attribute| checked_url(logout_service?.attribute(attribute)?, allow_http).ok();
        Ok(Self {
            sign_in_url,
            logout_url: logout_url("Location"),
            // SAML Metadata section 2.2.2.
            logout_response_url: logout_url("ResponseLocation").or_else(|| logout_url("Location")),
            keys: signing_keys(descriptor)?,
            valid_until: expiry_times.into_iter().flatten().min(),
        })
    }

    /// Fails once the metadata's earliest `validUntil` has passed.
    pub fn check_valid(&self, now: Timestamp) -> Result<(), String> {
        match self.valid_until {
            Some(end) if end <= now => Err(format!("the metadata was valid until {}", clock::rfc3339(end))),
            _ => Ok(()),
        }
    }
}

/// The root is either the entity itself or a list of entities (SAML Metadata section 2.3).
fn find_entity<'a>(root: Node<'a>, entity_id: &str) -> Result<Node<'a>, String> {
    let candidates = [root].into_iter().chain(root.children());
    let entities: Vec<_> = candidates.filter(|node| node.is((MD, "EntityDescriptor"))).collect();
    if let Some(entity) = entities.iter().find(|entity| entity.attribute("entityID") == Some(entity_id)) {
        return Ok(*entity);
    }
    let described = quoted_list(entities.iter().filter_map(|entity| entity.attribute("entityID")));
    Err(format!("idp_entity_id is {}, but the metadata describes {described}", Quoted(entity_id)))
}

fn supports_saml_2(descriptor: &Node) -> bool {
    let protocols = descriptor.attribute("protocolSupportEnumeration").unwrap_or_default();
    protocols.split_whitespace().any(|protocol| protocol == SAML_PROTOCOL_NS)
}

fn redirect_endpoint<'a>(descriptor: Node<'a>, service: &'static str) -> Option<Node<'a>> {
    descriptor
        .all((MD, service))
        .find(|endpoint| endpoint.attribute("Binding") == Some(BINDING_HTTP_REDIRECT))
}

/// The strong keys among those for signing. A `KeyDescriptor` with no `use` counts as one for signing.
fn signing_keys(descriptor: Node) -> Result<Vec<Key>, String> {
    let is_for_signing = |key: &Node| key.attribute("use").is_none_or(|purpose| purpose == "signing");
    let key_descriptors = descriptor.all((MD, "KeyDescriptor")).filter(is_for_signing);
    let mut keys = Vec::new();
    let mut fault = "no KeyDescriptor is for signing";
    for key_descriptor in key_descriptors {
        match strong_public_key(key_descriptor) {
            Ok(key) => keys.push(key),
            Err(why) => fault = why,
        }
    }
    if keys.is_empty() {
        return Err(format!("the metadata has no signing certificate that can be used: {fault}"));
    }
    if keys.len() > MAX_SIGNING_KEYS {
        return Err(format!("the metadata has more than {MAX_SIGNING_KEYS} signing certificates"));
    }
    Ok(keys)
}

/// The key in the first certificate; any further certificate is a CA's. A certificate only carries
/// the key: its dates and issuer are not checked (SAML Metadata Interoperability section 2.6.1).
fn strong_public_key(key_descriptor: Node) -> Result<Key, &'static str> {
    let certificate = key_descriptor.descendants().find(|node| node.is((DS, "X509Certificate")));
    let text = certificate.ok_or("its KeyDescriptor has no X509Certificate")?.text();
    if text.contains("-----") {
        return Err("its X509Certificate has PEM's BEGIN and END lines; keep only the base64 between them");
    }
    let der = xml::base64(&text).ok_or("its X509Certificate is not base64; copy it again")?;
    let key = load_x509_cert_der(&der).map_err(|_| "its X509Certificate is damaged; copy it again")?;
    if !is_strong(&key) {
        return Err("it needs an EC key, or RSA of 2048 bits or more");
    }
    Ok(key)
}

fn is_strong(key: &Key) -> bool {
    if key.ec_public_key_bytes().is_some() {
        return true;
    }
    // This type is used only because it accepts RSA keys of 2048 to 8192 bits, and no others.
    key.to_spki_der().is_some_and(|der| PublicEncryptingKey::from_der(&der).is_ok())
}
