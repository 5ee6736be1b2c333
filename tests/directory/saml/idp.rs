//! A SAML provider's keys, metadata and messages.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, UNIX_EPOCH};

use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{RSA_PKCS1_SHA256, RsaKeyPair};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use gamlastan::crypto::keys::build_idp_keys_manager;
use gamlastan::crypto::{SamlSigner, digest, exc_c14n};
use rcgen::{CertificateParams, KeyPair, PKCS_ECDSA_P256_SHA256, PKCS_RSA_SHA256, SignatureAlgorithm};

use crate::kit::now;

pub const ENTITY: &str = "https://idp.test/saml";
pub const AUDIENCE: &str = "urn:test:registry";
pub const ROUTE: &str = "/login/default/saml/okta";
pub const ACS: &str = "https://registry.test/login/default/saml/okta";

pub const RSA_SHA256: &str = "http://www.w3.org/2001/04/xmldsig-more#rsa-sha256";
pub const RSA_SHA1: &str = "http://www.w3.org/2000/09/xmldsig#rsa-sha1";
pub const SHA256: &str = "http://www.w3.org/2001/04/xmlenc#sha256";
pub const EXCLUSIVE: &str = "http://www.w3.org/2001/10/xml-exc-c14n#";
const DS: &str = r#"xmlns:ds="http://www.w3.org/2000/09/xmldsig#""#;
const SAML: &str = r#"xmlns:saml="urn:oasis:names:tc:SAML:2.0:assertion""#;
const SAMLP: &str = r#"xmlns:samlp="urn:oasis:names:tc:SAML:2.0:protocol""#;

pub static KEY: LazyLock<Key> = LazyLock::new(|| Key::new(&PKCS_RSA_SHA256));
pub static OTHER_KEY: LazyLock<Key> = LazyLock::new(|| Key::new(&PKCS_RSA_SHA256));
pub static EC_KEY: LazyLock<Key> = LazyLock::new(|| Key::new(&PKCS_ECDSA_P256_SHA256));

pub struct Key {
    pub pair: KeyPair,
    /// In base64.
    pub certificate: String,
}

impl Key {
    fn new(algorithm: &'static SignatureAlgorithm) -> Self {
        let pair = KeyPair::generate_for(algorithm).unwrap();
        Self { certificate: base64(CertificateParams::default().self_signed(&pair).unwrap().der()), pair }
    }

    /// In base64.
    pub fn signature(&self, method: &str, bytes: &[u8]) -> String {
        if method != RSA_SHA256 {
            // Slow without optimisation, but it has every algorithm.
            let keys = build_idp_keys_manager(self.pair.serialize_pem().as_bytes()).unwrap();
            return base64(SamlSigner::new(keys).sign_redirect_query(bytes, method).unwrap());
        }
        let key = RsaKeyPair::from_pkcs8(&self.pair.serialize_der()).unwrap();
        let mut signature = vec![0; key.public_modulus_len()];
        key.sign(&RSA_PKCS1_SHA256, &SystemRandom::new(), bytes, &mut signature).unwrap();
        base64(signature)
    }

    pub fn sign(&self, element: &str) -> String {
        self.sign_with(element, RSA_SHA256, SHA256, str::to_owned)
    }

    /// Puts a signature after the first `Issuer`. `change` alters the `SignedInfo` before that is signed.
    pub fn sign_with(
        &self,
        element: &str,
        method: &str,
        hash: &str,
        change: impl Fn(&str) -> String,
    ) -> String {
        let canonical = |xml: &str| exc_c14n(xml, &[]).unwrap();
        let id = between(element, " ID=\"", "\"");
        let digest = digest::digest(hash, &canonical(element)).unwrap();
        let info = change(&format!(
            r##"<ds:SignedInfo {DS}><ds:CanonicalizationMethod Algorithm="{EXCLUSIVE}"/>
            <ds:SignatureMethod Algorithm="{method}"/><ds:Reference URI="#{id}"><ds:Transforms>
            <ds:Transform Algorithm="http://www.w3.org/2000/09/xmldsig#enveloped-signature"/>
            <ds:Transform Algorithm="{EXCLUSIVE}"/></ds:Transforms><ds:DigestMethod Algorithm="{hash}"/>
            <ds:DigestValue>{}</ds:DigestValue></ds:Reference></ds:SignedInfo>"##,
            base64(digest)
        ));
        let value = self.signature(method, &canonical(&info));
        let key_info = key_info(&self.certificate);
        let signature = format!(
            "<ds:Signature {DS}>{info}<ds:SignatureValue>{value}</ds:SignatureValue>{key_info}</ds:Signature>"
        );
        swap(element, "</saml:Issuer>", &format!("</saml:Issuer>{signature}"))
    }
}

fn key_info(certificate: &str) -> String {
    format!(
        "<ds:KeyInfo><ds:X509Data><ds:X509Certificate>{certificate}</ds:X509Certificate></ds:X509Data></ds:KeyInfo>"
    )
}

pub fn metadata(keys: &[&Key]) -> String {
    let describe = |key: &&Key| {
        format!(r#"<KeyDescriptor use="signing">{}</KeyDescriptor>"#, key_info(&key.certificate))
    };
    let keys = String::from_iter(keys.iter().map(describe));
    let binding = "urn:oasis:names:tc:SAML:2.0:bindings";
    format!(
        r#"<EntityDescriptor xmlns="urn:oasis:names:tc:SAML:2.0:metadata" {DS} entityID="{ENTITY}">
        <!-- A provider's remark. -->
        <IDPSSODescriptor protocolSupportEnumeration="urn:oasis:names:tc:SAML:2.0:protocol">{keys}
        <SingleLogoutService Binding="{binding}:HTTP-Redirect" Location="https://idp.test/slo"/>
        <SingleSignOnService Binding="{binding}:HTTP-POST" Location="https://idp.test/post"/>
        <SingleSignOnService Binding="{binding}:HTTP-Redirect" Location="https://idp.test/sso?app=7"/>
        </IDPSSODescriptor></EntityDescriptor>"#
    )
}

/// Unsigned. It says that `ada@example.com` is in `dev`, in answer to `request`, if any.
pub fn assertion(request: Option<&str>) -> String {
    let id = new_id();
    let now = time(0);
    let end = time(300);
    let answers = answering(request);
    format!(
        r#"<saml:Assertion {SAML} ID="{id}" Version="2.0" IssueInstant="{now}"><saml:Issuer>{ENTITY}</saml:Issuer>
        <saml:Subject><saml:NameID Format="urn:oasis:names:tc:SAML:2.0:nameid-format:persistent">ada@example.com</saml:NameID>
        <saml:SubjectConfirmation Method="urn:oasis:names:tc:SAML:2.0:cm:bearer">
        <saml:SubjectConfirmationData{answers} Recipient="{ACS}" NotOnOrAfter="{end}"/>
        </saml:SubjectConfirmation></saml:Subject>
        <saml:Conditions NotBefore="{now}" NotOnOrAfter="{end}">
        <saml:AudienceRestriction><saml:Audience>{AUDIENCE}</saml:Audience></saml:AudienceRestriction></saml:Conditions>
        <saml:AuthnStatement AuthnInstant="{now}" SessionIndex="first"></saml:AuthnStatement>
        <saml:AttributeStatement><saml:Attribute Name="groups"><saml:AttributeValue>dev</saml:AttributeValue>
        </saml:Attribute></saml:AttributeStatement></saml:Assertion>"#
    )
}

/// Unsigned, around `content`.
pub fn response(request: Option<&str>, content: &str) -> String {
    let status = r#"<samlp:Status><samlp:StatusCode Value="urn:oasis:names:tc:SAML:2.0:status:Success"/></samlp:Status>"#;
    message("Response", &answering(request), &format!("{status}{content}"))
}

pub fn message(kind: &str, attributes: &str, content: &str) -> String {
    let id = new_id();
    let now = time(0);
    format!(
        r#"<samlp:{kind} {SAMLP} {SAML} ID="{id}" Version="2.0" IssueInstant="{now}" Destination="{ACS}"{attributes}>
        <saml:Issuer>{ENTITY}</saml:Issuer>{content}</samlp:{kind}>"#
    )
}

fn answering(request: Option<&str>) -> String {
    request.map(|id| format!(r#" InResponseTo="{id}""#)).unwrap_or_default()
}

fn new_id() -> String {
    static NEXT: AtomicUsize = AtomicUsize::new(0);
    format!("_id{}", NEXT.fetch_add(1, Ordering::Relaxed))
}

pub fn time(seconds_from_now: i64) -> String {
    let seconds = now() + seconds_from_now;
    humantime::format_rfc3339_millis(UNIX_EPOCH + Duration::from_secs(seconds as u64)).to_string()
}

pub fn base64(bytes: impl AsRef<[u8]>) -> String {
    STANDARD.encode(bytes)
}

#[track_caller]
pub fn between<'a>(text: &'a str, start: &str, end: &str) -> &'a str {
    let found = text.split_once(start).and_then(|(_, rest)| rest.split_once(end));
    found.unwrap_or_else(|| panic!("no {start}…{end} in {text}")).0
}

/// Replaces the first `from`, which must be there.
#[track_caller]
pub fn swap(text: &str, from: &str, to: &str) -> String {
    assert!(text.contains(from), "no {from} in {text}");
    text.replacen(from, to, 1)
}

/// The first element of that name.
#[track_caller]
pub fn element(xml: &str, name: &str) -> String {
    let start = format!("<{name}");
    let end = format!("</{name}>");
    format!("{start}{}{end}", between(xml, &start, &end))
}

/// Sets an attribute of the first element of that name. An empty value removes it.
#[track_caller]
pub fn set(xml: &str, name: &str, attribute: &str, value: &str) -> String {
    let start = format!("<{name} ");
    let key = format!(" {attribute}=\"");
    let old = format!(" {}", between(xml, &start, ">"));
    let others = if old.contains(&key) {
        swap(&old, &format!("{key}{}\"", between(&old, &key, "\"")), "")
    } else {
        old.clone()
    };
    let new = if value.is_empty() { String::new() } else { format!("{key}{value}\"") };
    swap(xml, &format!("<{name}{old}"), &format!("<{name}{new}{others}"))
}
