//! The XML that gatepost writes: its messages in the HTTP-Redirect binding, and its metadata.

use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{RSA_PKCS1_SHA256, RsaKeyPair};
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
use crate::config::SamlSettings;
use crate::util::clock;

const RSA_SHA256: &str = "http://www.w3.org/2001/04/xmldsig-more#rsa-sha256";

/// A message to one of a provider's endpoints. Each method gives the URL that carries it there.
pub struct OutboundMessage<'a> {
    pub provider: &'a SamlSettings,
    pub endpoint: &'a Url,
    /// A value that the provider sends back with its answer (SAML Bindings section 3.4.3).
    pub relay_state: Option<&'a str>,
}

impl OutboundMessage<'_> {
    /// An `AuthnRequest` (SAML Core section 3.4.1). It has no `NameIDPolicy`, which leaves the
    /// format of the `NameID` to the provider's settings.
    pub fn authn_request(&self, id: &str) -> Result<Url, String> {
        let attributes = [
            ("ID", id),
            ("AssertionConsumerServiceURL", &self.provider.acs_url),
            ("ProtocolBinding", BINDING_HTTP_POST),
        ];
        let message = self.write_message("samlp:AuthnRequest", &attributes, |_| {});
        self.redirect_url("SAMLRequest", &message)
    }

    /// A `LogoutRequest` for one session (SAML Core section 3.7.1).
    pub fn logout_request(&self, session: &ProviderSession) -> Result<Url, String> {
        let qualifiers: Vec<_> =
            session.qualifiers.iter().map(|(name, value)| (name.as_str(), value.as_str())).collect();
        let message = self.write_message("samlp:LogoutRequest", &[("ID", &new_message_id())], |xml| {
            write_element(xml, "saml:NameID", &qualifiers, |xml| xml.text(&session.name_id));
            if let Some(index) = &session.index {
                write_text_element(xml, "samlp:SessionIndex", index);
            }
        });
        self.redirect_url("SAMLRequest", &message)
    }

    /// A successful `LogoutResponse` (SAML Core section 3.7.2).
    pub fn logout_response(&self, in_response_to: &str) -> Result<Url, String> {
        let id = new_message_id();
        let attributes = [("ID", id.as_str()), ("InResponseTo", in_response_to)];
        let message = self.write_message("samlp:LogoutResponse", &attributes, |xml| {
            write_element(xml, "samlp:Status", &[], |xml| {
                xml.empty_element("samlp:StatusCode", &[("Value", STATUS_SUCCESS)]);
            });
        });
        self.redirect_url("SAMLResponse", &message)
    }

    /// Writes the element `name`, with the attributes and the `Issuer` that every message has.
    fn write_message(
        &self,
        name: &str,
        attributes: &[(&str, &str)],
        write_content: impl FnOnce(&mut XmlWriter),
    ) -> String {
        let common_attributes = [
            ("xmlns:samlp", SAML_PROTOCOL_NS),
            ("xmlns:saml", SAML_ASSERTION_NS),
            ("Version", "2.0"),
            ("IssueInstant", &clock::rfc3339(clock::now())),
            ("Destination", self.endpoint.as_str()),
        ];
        let mut xml = XmlWriter::new();
        write_element(&mut xml, name, &[&common_attributes, attributes].concat(), |xml| {
            write_text_element(xml, "saml:Issuer", &self.provider.sp_client_id);
            write_content(xml);
        });
        xml.into_string()
    }

    /// Deflates `message` into the query, and signs it if there is a key (SAML Bindings section
    /// 3.4.4.1). The signature does not cover parameters that the endpoint's URL has already.
    fn redirect_url(&self, parameter: &str, message: &str) -> Result<Url, String> {
        if self.provider.is_keypair_withdrawn {
            return Err(format!("saml.{}.signing_keypair is withdrawn", self.provider.name));
        }
        let deflated = deflate_compress(message.as_bytes()).map_err(|error| error.to_string())?;
        let mut query = String::new();
        append_parameter(&mut query, parameter, &STANDARD.encode(deflated));
        if let Some(relay_state) = self.relay_state {
            append_parameter(&mut query, "RelayState", relay_state);
        }
        if let Some(keypair) = &self.provider.signing_keypair {
            append_parameter(&mut query, "SigAlg", RSA_SHA256);
            let signature = sign(&keypair.key, &query)?;
            append_parameter(&mut query, "Signature", &signature);
        }
        if let Some(existing) = self.endpoint.query().filter(|existing| !existing.is_empty()) {
            query = format!("{existing}&{query}");
        }
        let mut url = self.endpoint.clone();
        url.set_query(Some(&query));
        Ok(url)
    }
}

fn append_parameter(query: &mut String, name: &str, value: &str) {
    Serializer::for_suffix(query, 0).append_pair(name, value);
}

/// The underscore is there because an XML id may not start with a digit.
fn new_message_id() -> String {
    format!("_{}", Uuid::new_v4())
}

/// Signs with aws-lc-rs and not with gamlastan, whose RSA crate leaks a private key through timing
/// (RUSTSEC-2023-0071).
fn sign(key: &RsaKeyPair, text: &str) -> Result<String, String> {
    let mut signature = vec![0; key.public_modulus_len()];
    key.sign(&RSA_PKCS1_SHA256, &SystemRandom::new(), text.as_bytes(), &mut signature)
        .map_err(|_| "the message could not be signed")?;
    Ok(STANDARD.encode(signature))
}

/// gatepost's own metadata, for the provider to import (SAML Metadata section 2.4.4).
pub fn service_provider_metadata(provider: &SamlSettings) -> String {
    let entity_attributes =
        [("xmlns:md", SAML_METADATA_NS), ("xmlns:ds", XMLDSIG_NS), ("entityID", &provider.sp_client_id)];
    let mut xml = XmlWriter::new();
    xml.write_declaration();
    write_element(&mut xml, "md:EntityDescriptor", &entity_attributes, |xml| {
        write_sp_descriptor(xml, provider);
        if let Some(email) = &provider.technical_contact_email {
            write_element(xml, "md:ContactPerson", &[("contactType", "technical")], |xml| {
                write_text_element(xml, "md:EmailAddress", &format!("mailto:{email}"));
            });
        }
    });
    xml.into_string()
}

fn write_sp_descriptor(xml: &mut XmlWriter, provider: &SamlSettings) {
    let signs_requests = provider.signing_keypair.is_some() || provider.is_keypair_withdrawn;
    let attributes = [
        ("protocolSupportEnumeration", SAML_PROTOCOL_NS),
        ("AuthnRequestsSigned", if signs_requests { "true" } else { "false" }),
        ("WantAssertionsSigned", "true"),
    ];
    write_element(xml, "md:SPSSODescriptor", &attributes, |xml| {
        if let Some(keypair) = &provider.signing_keypair {
            write_key_descriptor(xml, &keypair.certificate_der);
        }
        if let Some(url) = &provider.slo_url {
            for binding in [BINDING_HTTP_REDIRECT, BINDING_HTTP_POST] {
                xml.empty_element("md:SingleLogoutService", &[("Binding", binding), ("Location", url)]);
            }
        }
        let consumer = [("Binding", BINDING_HTTP_POST), ("Location", &provider.acs_url), ("index", "0")];
        xml.empty_element("md:AssertionConsumerService", &consumer);
    });
}

fn write_key_descriptor(xml: &mut XmlWriter, certificate_der: &[u8]) {
    write_element(xml, "md:KeyDescriptor", &[("use", "signing")], |xml| {
        write_element(xml, "ds:KeyInfo", &[], |xml| {
            write_element(xml, "ds:X509Data", &[], |xml| {
                write_text_element(xml, "ds:X509Certificate", &STANDARD.encode(certificate_der));
            });
        });
    });
}

fn write_element(
    xml: &mut XmlWriter,
    name: &str,
    attributes: &[(&str, &str)],
    write_content: impl FnOnce(&mut XmlWriter),
) {
    xml.start_element(name, attributes);
    write_content(xml);
    xml.end_element(name);
}

fn write_text_element(xml: &mut XmlWriter, name: &str, text: &str) {
    write_element(xml, name, &[], |xml| xml.text(text));
}
