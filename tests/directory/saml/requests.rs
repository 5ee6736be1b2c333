//! What gatepost sends: the request, its own metadata, and the way there.

use aws_lc_rs::signature::{RSA_PKCS1_2048_8192_SHA256, UnparsedPublicKey};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::idp::*;
use super::site::*;
use crate::kit::*;

fn keypair() -> String {
    let certificate = &OTHER_KEY.certificate;
    let key = base64(OTHER_KEY.pair.serialize_der());
    format!("signing_keypair = {{ public_cert = '{certificate}', private_key = '{key}' }}\n")
}

#[test]
fn request_goes_to_the_redirect_endpoint_with_a_cookie_that_survives_a_cross_site_post() {
    let answer = world("").serve().send(&Request::get(&format!("{ROUTE}/redirect")));
    let Begun { url, .. } = Begun::from(&answer);
    assert!(url.as_str().starts_with("https://idp.test/sso?app=7&SAMLRequest="), "{url}");
    assert_has(
        &carried(&url, "SAMLRequest"),
        &[
            "<samlp:AuthnRequest ",
            "Destination=\"https://idp.test/sso?app=7\"",
            &format!("AssertionConsumerServiceURL=\"{ACS}\""),
            &format!("<saml:Issuer>{AUDIENCE}</saml:Issuer>"),
        ],
    );
    assert!(parameter(&url, "RelayState").unwrap().len() <= 80, "the binding allows 80 bytes");
    assert_eq!(parameter(&url, "Signature"), None);
    assert_has(answer.header("Set-Cookie").unwrap(), &["Path=/login/", "HttpOnly", "SameSite=None; Secure"]);
}

#[test]
fn request_is_signed_when_there_is_a_key_pair() {
    let Begun { url, .. } = world(&keypair()).serve().begin();
    assert_eq!(parameter(&url, "SigAlg").unwrap(), RSA_SHA256);
    let signature = STANDARD.decode(parameter(&url, "Signature").unwrap()).unwrap();
    let key = UnparsedPublicKey::new(&RSA_PKCS1_2048_8192_SHA256, OTHER_KEY.pair.public_key_raw());
    key.verify(between(url.as_str(), "app=7&", "&Signature=").as_bytes(), &signature).expect("it verifies");
}

#[test]
fn own_metadata_describes_the_settings() {
    let fetch = |more: &str| {
        let answer = world(more).serve().send(&Request::get(&format!("{ROUTE}/metadata")));
        assert_eq!(answer.status, 200);
        answer.with("Content-Type", "application/samlmetadata+xml").text()
    };
    let bare = fetch("");
    let consumer = format!("HTTP-POST\" Location=\"{ACS}\" index");
    assert_has(
        &bare,
        &[AUDIENCE, &consumer, "AuthnRequestsSigned=\"false\"", "WantAssertionsSigned=\"true\""],
    );
    assert_lacks(&bare, &["KeyDescriptor", "SingleLogoutService", "ContactPerson"]);
    let full = fetch(&format!("{}slo_url = '{ACS}'\ntechnical_contact_email = 'r&d@example.com'", keypair()));
    assert_has(
        &full,
        &["AuthnRequestsSigned=\"true\"", &OTHER_KEY.certificate, "SingleLogoutService", "mailto:r&amp;d@"],
    );
}

#[test]
fn return_address_must_be_on_this_site() {
    let gatepost = world("").serve();
    let start = |address| gatepost.send(&Request::get(&format!("{ROUTE}/redirect?redirect_uri={address}")));
    Begun::from(&start("//registry.test/x"));
    let refused = start("//elsewhere.test/x").with("X-Auth-Error", "login.bad_return_address");
    assert_eq!(refused.without("Set-Cookie").status, 400);
}

#[test]
fn provider_is_found_under_its_own_tenant_alone() {
    let gatepost = world("tenant = 'acme'").serve();
    for (place, status) in [("acme/saml/okta", 200), ("default/saml/okta", 404), ("acme/saml/other", 404)] {
        assert_eq!(
            gatepost.send(&Request::get(&format!("/login/{place}/metadata"))).status,
            status,
            "{place}"
        );
    }
}

#[test]
fn chooser_offers_both_kinds_and_is_skipped_for_one() {
    let only = world("").serve().send(&Request::get("/oauth2/sign-in?redirect_uri=/x"));
    assert_eq!(
        location(&only, 302).as_str(),
        format!("{ACS}/redirect?{}", form(&[("redirect_uri", &format!("{HOME}x"))]))
    );
    let issuer = Idp::start();
    let both =
        world(&format!("display_name = 'R&D'\n{}login = true\nclient_id = 'web'", issuer.table("corp")))
            .serve();
    assert_has(
        &both.send(&Request::get("/oauth2/sign-in")).text(),
        &["/oauth2/login/corp", &format!("{ACS}/redirect")],
    );
    let listed = both.send(&Request::get("/oauth2/providers")).gives(200);
    assert_eq!(listed["providers"].each("display_name"), ["corp", "R&D"]);
}

#[test]
fn with_no_saml_provider_a_posted_message_finds_no_route() {
    let message = post(&[("SAMLResponse", &base64("<a"))]);
    world("").serve().turns_down(message.clone(), "login.rejected", "the XML is refused");
    assert_eq!(crate::sign_in::visitor::world("").serve().send(&message).status, 404);
}
