//! What a SAML provider's metadata says: where to send a browser, and which keys sign.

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

/// A forged response is tried against each.
const MAX_KEYS: usize = 16;

pub struct IdpMetadata {
    pub sign_in_url: Url,
    pub logout_url: Option<Url>,
    pub logout_response_url: Option<Url>,
    /// Never empty.
    pub keys: Vec<Key>,
    valid_until: Option<Timestamp>,
}

impl IdpMetadata {
    pub fn parse(document: &[u8], entity_id: &str, allow_http: bool) -> Result<Self, String> {
        let xml = Xml::with_comments(xml::utf8(document)?.trim_start())?;
        let root = xml.root()?;
        let entities =
            || [root].into_iter().chain(root.children()).filter(|node| node.is((MD, "EntityDescriptor")));
        let entity =
            entities().find(|entity| entity.attribute("entityID") == Some(entity_id)).ok_or_else(|| {
                let described = quoted_list(entities().filter_map(|entity| entity.attribute("entityID")));
                format!("idp_entity_id is {}, but the metadata describes {described}", Quoted(entity_id))
            })?;
        let speaks_saml_2 = |role: &Node| {
            let protocols = role.attribute("protocolSupportEnumeration").unwrap_or_default();
            protocols.split_whitespace().any(|protocol| protocol == SAML_PROTOCOL_NS)
        };
        let role = entity.all((MD, "IDPSSODescriptor")).find(speaks_saml_2);
        let role = role.ok_or("the metadata has no IDPSSODescriptor for SAML 2.0")?;
        let sign_in = redirect_endpoint(role, "SingleSignOnService")
            .ok_or("the metadata has no SingleSignOnService with the HTTP-Redirect binding")?
            .require("Location")?;
        let logout = redirect_endpoint(role, "SingleLogoutService");
        let logout_url = |attribute| checked_url(logout?.attribute(attribute)?, allow_http).ok();
        let ends = [root.time("validUntil")?, entity.time("validUntil")?, role.time("validUntil")?];
        Ok(Self {
            sign_in_url: checked_url(sign_in, allow_http)
                .map_err(|why| format!("the metadata's SingleSignOnService {} {why}", Quoted(sign_in)))?,
            logout_url: logout_url("Location"),
            logout_response_url: logout_url("ResponseLocation").or_else(|| logout_url("Location")),
            keys: signing_keys(role)?,
            valid_until: ends.into_iter().flatten().min(),
        })
    }

    pub fn check_valid(&self, now: Timestamp) -> Result<(), String> {
        match self.valid_until {
            Some(end) if end <= now => Err(format!("the metadata was valid until {}", clock::rfc3339(end))),
            _ => Ok(()),
        }
    }
}

fn redirect_endpoint<'a>(role: Node<'a>, service: &'static str) -> Option<Node<'a>> {
    role.all((MD, service)).find(|endpoint| endpoint.attribute("Binding") == Some(BINDING_HTTP_REDIRECT))
}

/// A certificate only carries its key: its dates and issuer mean nothing (Metadata Interoperability, 2.6.1).
fn signing_keys(role: Node) -> Result<Vec<Key>, String> {
    let keys: Vec<_> = (role.all((MD, "KeyDescriptor")))
        .filter(|descriptor| descriptor.attribute("use").is_none_or(|purpose| purpose == "signing"))
        // Any further certificate is that of a CA.
        .filter_map(|descriptor| descriptor.descendants().find(|node| node.is((DS, "X509Certificate"))))
        .filter_map(|certificate| load_x509_cert_der(&xml::base64(&certificate.text())?).ok())
        .filter(is_strong)
        .collect();
    match keys.len() {
        0 => {
            Err("the metadata has no signing certificate with an EC key, or RSA of 2048 bits or more".into())
        }
        1..=MAX_KEYS => Ok(keys),
        _ => Err(format!("the metadata has more than {MAX_KEYS} signing certificates")),
    }
}

fn is_strong(key: &Key) -> bool {
    // This type takes 2048 to 8192 bits.
    let is_long_rsa = || key.to_spki_der().is_some_and(|der| PublicEncryptingKey::from_der(&der).is_ok());
    key.ec_public_key_bytes().is_some() || is_long_rsa()
}
