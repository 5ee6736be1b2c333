//! Responses in the styles of XML that vendors write, signed by xmlsec1, which shares no code with the verifier.

use std::time::{Duration, SystemTime};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use rcgen::{CertificateParams, KeyPair, PKCS_RSA_SHA256};
use url::form_urlencoded::byte_serialize;

use crate::peer::command;
use crate::support::mint::SECRET_KEY;
use crate::support::process::Process;
use crate::support::{Request, Setup};

const SAML: &str = "urn:oasis:names:tc:SAML:2.0";
const DS: &str = "http://www.w3.org/2000/09/xmldsig#";
const EXCLUSIVE: &str = "http://www.w3.org/2001/10/xml-exc-c14n#";
const ROUTE: &str = "/login/default/saml/corp";

/// Indented, with a typed value whose prefix is declared outside the assertion.
fn template(id: &str) -> String {
    let time = |later| humantime::format_rfc3339_nanos(SystemTime::now() + Duration::from_secs(later));
    let now = time(0);
    let end = time(300);
    format!(
        r##"<p:Response xmlns:p="{SAML}:protocol" xmlns:xs="http://www.w3.org/2001/XMLSchema" ID="r{id}" Version="2.0">
  <p:Status><p:StatusCode Value="{SAML}:status:Success"/></p:Status>
  <a:Assertion xmlns:a="{SAML}:assertion" Version='2.0' ID="{id}" IssueInstant="{now}">
    <a:Issuer>urn:test:idp</a:Issuer>
    <ds:Signature xmlns:ds="{DS}">
      <ds:SignedInfo>
        <ds:CanonicalizationMethod Algorithm="{EXCLUSIVE}"/>
        <ds:SignatureMethod Algorithm="http://www.w3.org/2001/04/xmldsig-more#rsa-sha256"/>
        <ds:Reference URI="#{id}">
          <ds:Transforms>
            <ds:Transform Algorithm="{DS}enveloped-signature"/>
            <ds:Transform Algorithm="{EXCLUSIVE}"></ds:Transform>
          </ds:Transforms>
          <ds:DigestMethod Algorithm="http://www.w3.org/2001/04/xmlenc#sha256"/><ds:DigestValue/>
        </ds:Reference>
      </ds:SignedInfo>
      <ds:SignatureValue/>
    </ds:Signature>
    <a:Subject>
      <a:NameID>ada</a:NameID>
      <a:SubjectConfirmation Method="{SAML}:cm:bearer">
        <a:SubjectConfirmationData Recipient="https://site.test{ROUTE}" NotOnOrAfter="{end}"/>
      </a:SubjectConfirmation>
    </a:Subject>
    <a:Conditions><a:AudienceRestriction><a:Audience>site</a:Audience></a:AudienceRestriction></a:Conditions>
    <a:AuthnStatement AuthnInstant="{now}"/>
    <a:AttributeStatement><a:Attribute Name="groups">
      <a:AttributeValue xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" xsi:type="xs:string">R&amp;D Zürich&#13;
      </a:AttributeValue>
    </a:Attribute></a:AttributeStatement>
  </a:Assertion>
</p:Response>"##
    )
}

fn with_default_namespaces(xml: String) -> String {
    ["a", "ds"].iter().fold(xml, |xml, prefix| {
        let xml = xml.replace(&format!("<{prefix}:"), "<").replace(&format!("</{prefix}:"), "</");
        xml.replace(&format!("xmlns:{prefix}="), "xmlns=")
    })
}

fn with_inclusive_namespaces(xml: String) -> String {
    let list = format!(r#"<ec:InclusiveNamespaces xmlns:ec="{EXCLUSIVE}" PrefixList="xs"/></ds:Transform>"#);
    xml.replace("</ds:Transform>", &list)
}

#[test]
fn each_style_of_namespaces_verifies_until_it_is_changed() {
    let key = KeyPair::generate_for(&PKCS_RSA_SHA256).expect("a key");
    let certificate =
        STANDARD.encode(CertificateParams::default().self_signed(&key).expect("a certificate").der());
    let metadata = format!(
        r#"<EntityDescriptor xmlns="{SAML}:metadata" entityID="urn:test:idp">
        <IDPSSODescriptor protocolSupportEnumeration="{SAML}:protocol"><KeyDescriptor>
        <KeyInfo xmlns="{DS}"><X509Data><X509Certificate>{certificate}</X509Certificate></X509Data></KeyInfo>
        </KeyDescriptor><SingleSignOnService Binding="{SAML}:bindings:HTTP-Redirect" Location="https://idp.test/"/>
        </IDPSSODescriptor></EntityDescriptor>"#
    );
    let setup = Setup::new().env("SECRET_KEY", SECRET_KEY).file("idp.xml", metadata).config(
        "public_url = 'https://site.test'\ndirectory.url = 'sqlite://gatepost.db'\n[saml.corp]\n\
         idp_metadata_source.path = 'idp.xml'\nidp_entity_id = 'urn:test:idp'\nsp_client_id = 'site'\n\
         group_attribute_name = 'groups'\nallow_idp_initiated = true",
    );
    let gatepost = setup.clone().file("idp.key", key.serialize_pem()).serve();
    let post = |xml: &str| {
        let field = String::from_iter(byte_serialize(STANDARD.encode(xml).as_bytes()));
        gatepost.send(&Request::new("POST", ROUTE).body(format!("SAMLResponse={field}")))
    };

    for xml in
        [template("a"), with_default_namespaces(template("b")), with_inclusive_namespaces(template("c"))]
    {
        setup.write("response.xml", xml);
        let mut xmlsec = command("xmlsec1");
        xmlsec.args(["--sign", "--privkey-pem", "idp.key", "--id-attr:ID", "Assertion", "response.xml"]);
        xmlsec.current_dir(setup.path(""));
        let signed = Process::spawn(xmlsec).wait().success().replace('\n', "\r\n");

        assert_eq!(post(&signed.replace(">ada<", ">bob<")).header("x-auth-error"), Some("login.rejected"));
        let answer = post(&signed);
        assert_eq!(answer.status, 303, "{signed}");
        let cookie = answer.header("set-cookie").and_then(|line| line.split(';').next()).expect("a cookie");
        let check = Request::get("/validate").header("X-Original-URL", "https://site.test/api/servers");
        let allowed =
            gatepost.send(&check.header("X-Original-Method", "GET").header("Cookie", cookie)).json();
        assert_eq!([&allowed["username"], &allowed["groups"][0]], ["ada", "R&D Zürich"]);
    }
}
