//! What gatepost writes as a service provider: its metadata, and its messages in the HTTP-Redirect binding.

use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::RSA_PKCS1_SHA256;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use gamlastan::bindings::deflate::deflate_compress;
use gamlastan::core::constants::{BINDING_HTTP_POST, BINDING_HTTP_REDIRECT, STATUS_SUCCESS};
use gamlastan::core::namespace::{SAML_ASSERTION_NS, SAML_METADATA_NS, SAML_PROTOCOL_NS, XMLDSIG_NS};
use gamlastan::xml::XmlWriter;
use url::Url;
use url::form_urlencoded::Serializer;
use uuid::Uuid;

use super::response::ProviderSession;
use crate::config::{SamlSettings, SigningKeypair};
use crate::util::clock;

const RSA_SHA256: &str = "http://www.w3.org/2001/04/xmldsig-more#rsa-sha256";

/// A message on its way to one of a provider's endpoints.
pub struct Outbound<'a> {
    pub provider: &'a SamlSettings,
    pub endpoint: &'a Url,
    pub relay_state: Option<&'a str>,
}

impl Outbound<'_> {
    /// It names no NameID format, which leaves the choice to the provider's settings.
    pub fn authn_request(&self, id: &str) -> Result<Url, String> {
        let attributes = [
            ("ID", id),
            ("AssertionConsumerServiceURL", &self.provider.acs_url),
            ("ProtocolBinding", BINDING_HTTP_POST),
        ];
        self.url("SAMLRequest", &self.message("samlp:AuthnRequest", &attributes, |_| {}))
    }

    pub fn logout_request(&self, session: &ProviderSession) -> Result<Url, String> {
        let content = |xml: &mut XmlWriter| {
            let qualifiers: Vec<_> =
                session.qualifiers.iter().map(|(name, value)| (&**name, &**value)).collect();
            element(xml, "saml:NameID", &qualifiers, |xml| xml.text(&session.name_id));
            if let Some(index) = &session.index {
                within(xml, &["samlp:SessionIndex"], |xml| xml.text(index));
            }
        };
        self.url("SAMLRequest", &self.message("samlp:LogoutRequest", &[("ID", &new_id())], content))
    }

    pub fn logout_response(&self, in_response_to: &str) -> Result<Url, String> {
        let attributes = [("ID", &*new_id()), ("InResponseTo", in_response_to)];
        let status = |xml: &mut XmlWriter| {
            within(xml, &["samlp:Status"], |xml| {
                xml.empty_element("samlp:StatusCode", &[("Value", STATUS_SUCCESS)])
            });
        };
        self.url("SAMLResponse", &self.message("samlp:LogoutResponse", &attributes, status))
    }

    fn message(&self, name: &str, own: &[(&str, &str)], content: impl FnOnce(&mut XmlWriter)) -> String {
        let shared = [
            ("xmlns:samlp", SAML_PROTOCOL_NS),
            ("xmlns:saml", SAML_ASSERTION_NS),
            ("Version", "2.0"),
            ("IssueInstant", &clock::rfc3339(clock::now())),
            ("Destination", self.endpoint.as_str()),
        ];
        let mut xml = XmlWriter::new();
        element(&mut xml, name, &[&shared, own].concat(), |xml| {
            within(xml, &["saml:Issuer"], |xml| xml.text(&self.provider.sp_client_id));
            content(xml);
        });
        xml.into_string()
    }

    /// Bindings, 3.4.4.1. The signature covers our parameters, not those that the endpoint has already.
    fn url(&self, parameter: &str, message: &str) -> Result<Url, String> {
        let deflated = deflate_compress(message.as_bytes()).map_err(|error| error.to_string())?;
        let keypair = self.provider.signing_keypair.as_ref();
        let mut query = Serializer::new(String::new())
            .append_pair(parameter, &STANDARD.encode(deflated))
            .extend_pairs(self.relay_state.map(|state| ("RelayState", state)))
            .extend_pairs(keypair.map(|_| ("SigAlg", RSA_SHA256)))
            .finish();
        if let Some(keypair) = keypair {
            let signature = sign(keypair, &query)?;
            query = Serializer::for_suffix(query, 0).append_pair("Signature", &signature).finish();
        }
        let mut url = self.endpoint.clone();
        let own = self.endpoint.query().filter(|own| !own.is_empty());
        url.set_query(Some(&own.map(|own| format!("{own}&{query}")).unwrap_or(query)));
        Ok(url)
    }
}

/// An XML id may not start with a digit.
fn new_id() -> String {
    format!("_{}", Uuid::new_v4())
}

/// Not by gamlastan, whose RSA leaks a private key through timing (RUSTSEC-2023-0071).
fn sign(SigningKeypair { key, .. }: &SigningKeypair, text: &str) -> Result<String, String> {
    let mut signature = vec![0; key.public_modulus_len()];
    let signed = key.sign(&RSA_PKCS1_SHA256, &SystemRandom::new(), text.as_bytes(), &mut signature);
    signed.map(|()| STANDARD.encode(signature)).map_err(|_| "the message could not be signed".into())
}

pub fn metadata(provider: &SamlSettings) -> String {
    let entity =
        [("xmlns:md", SAML_METADATA_NS), ("xmlns:ds", XMLDSIG_NS), ("entityID", &provider.sp_client_id)];
    let role = [
        ("protocolSupportEnumeration", SAML_PROTOCOL_NS),
        ("AuthnRequestsSigned", if provider.signing_keypair.is_some() { "true" } else { "false" }),
        ("WantAssertionsSigned", "true"),
    ];
    let mut xml = XmlWriter::new();
    xml.write_declaration();
    element(&mut xml, "md:EntityDescriptor", &entity, |xml| {
        element(xml, "md:SPSSODescriptor", &role, |xml| write_role(xml, provider));
        if let Some(email) = &provider.technical_contact_email {
            element(xml, "md:ContactPerson", &[("contactType", "technical")], |xml| {
                within(xml, &["md:EmailAddress"], |xml| xml.text(&format!("mailto:{email}")));
            });
        }
    });
    xml.into_string()
}

fn write_role(xml: &mut XmlWriter, provider: &SamlSettings) {
    if let Some(keypair) = &provider.signing_keypair {
        element(xml, "md:KeyDescriptor", &[("use", "signing")], |xml| {
            let path = ["ds:KeyInfo", "ds:X509Data", "ds:X509Certificate"];
            within(xml, &path, |xml| xml.text(&STANDARD.encode(&keypair.certificate_der)));
        });
    }
    if let Some(url) = &provider.slo_url {
        for binding in [BINDING_HTTP_REDIRECT, BINDING_HTTP_POST] {
            xml.empty_element("md:SingleLogoutService", &[("Binding", binding), ("Location", url)]);
        }
    }
    let consumer = [("Binding", BINDING_HTTP_POST), ("Location", &provider.acs_url), ("index", "0")];
    xml.empty_element("md:AssertionConsumerService", &consumer);
}

fn element(
    xml: &mut XmlWriter,
    name: &str,
    attributes: &[(&str, &str)],
    content: impl FnOnce(&mut XmlWriter),
) {
    xml.start_element(name, attributes);
    content(xml);
    xml.end_element(name);
}

fn within(xml: &mut XmlWriter, path: &[&str], content: impl FnOnce(&mut XmlWriter)) {
    path.iter().for_each(|name| xml.start_element(name, &[]));
    content(xml);
    path.iter().rev().for_each(|name| xml.end_element(name));
}
