//! Single logout.

use std::io::Write;

use flate2::write::DeflateEncoder;

use super::idp::*;
use super::site::*;
use crate::kit::*;

fn single_logout() -> World {
    world(&format!("slo_url = '{ACS}'"))
}

fn logout_request(name: &str, indexes: &[&str]) -> String {
    let indexes = indexes.iter().map(|index| format!("<samlp:SessionIndex>{index}</samlp:SessionIndex>"));
    message("LogoutRequest", "", &format!("<saml:NameID>{name}</saml:NameID>{}", String::from_iter(indexes)))
}

fn in_query(xml: &str, key: &Key, method: &str) -> Request {
    let mut deflater = DeflateEncoder::new(Vec::new(), flate2::Compression::fast());
    deflater.write_all(xml.as_bytes()).unwrap();
    let query = form(&[
        ("SAMLRequest", &base64(deflater.finish().unwrap())),
        ("RelayState", "a b"),
        ("SigAlg", method),
    ]);
    Request::get(&format!(
        "{ROUTE}?{query}&{}",
        form(&[("Signature", &key.signature(method, query.as_bytes()))])
    ))
}

fn in_form(xml: &str) -> Request {
    post(&[("SAMLRequest", &base64(xml))])
}

#[test]
fn provider_ends_the_session_that_it_names_or_all_of_a_users() {
    let gatepost = single_logout().serve();
    let first = gatepost.sign_in();
    let second = gatepost.accepts_assertion(|xml| swap(xml, "\"first\"", "\"second\""));
    let bobs = gatepost.accepts_assertion(|xml| swap(xml, "ada@", "bob@"));

    let request = logout_request("ada@example.com", &["first"]);
    let back = location(&gatepost.send(&in_query(&request, &KEY, RSA_SHA256)), 303);
    assert_eq!((back.path(), parameter(&back, "RelayState").as_deref()), ("/slo", Some("a b")));
    let answers = format!("InResponseTo=\"{}\"", between(&request, " ID=\"", "\""));
    assert_has(&carried(&back, "SAMLResponse"), &["<samlp:LogoutResponse ", &answers, "status:Success"]);
    gatepost.refuses(api().cookie(first), "revoked");
    gatepost.allows(api().cookie(&second));

    location(&gatepost.send(&in_form(&KEY.sign(&logout_request("ada@example.com", &[])))), 303);
    gatepost.refuses(api().cookie(second), "revoked");
    gatepost.allows(api().cookie(bobs));
}

#[test]
fn logout_request_must_be_signed_fresh_meant_for_us_and_new() {
    let gatepost = single_logout().serve();
    let cookie = gatepost.sign_in();
    let good = logout_request("ada@example.com", &[]);
    let signed = |xml: &str| in_query(xml, &KEY, RSA_SHA256);
    let changed = |attribute, value: &str| signed(&set(&good, "samlp:LogoutRequest", attribute, value));
    for (request, cause) in [
        (in_form(&good), "no Signature"),
        (Request::get(signed(&good).target.split("&Signature").next().unwrap()), "no Signature"),
        (in_form(&OTHER_KEY.sign(&good)), "no key in the metadata"),
        (in_query(&good, &OTHER_KEY, RSA_SHA256), "no key in the metadata"),
        (in_query(&good, &KEY, RSA_SHA1), RSA_SHA1),
        (signed(&swap(&good, ENTITY, "urn:other")), "the Issuer of"),
        (changed("Destination", "https://elsewhere.test/"), "the Destination of"),
        (changed("IssueInstant", &time(-360)), "the IssueInstant of"),
        (changed("NotOnOrAfter", &time(-60)), "the NotOnOrAfter of"),
        (signed(&good.replace("LogoutRequest", "ManageNameIDRequest")), "not a SAML 2.0 LogoutRequest"),
        (signed(&(good.clone() + &" ".repeat(1 << 20))), "does not inflate"),
    ] {
        gatepost.turns_down(request, "login.rejected", cause);
    }
    world("").serve().turns_down(signed(&good), "login.rejected", "slo_url");
    gatepost.allows(api().cookie(&cookie));
    location(&gatepost.send(&signed(&good)), 303);
    gatepost.refuses(api().cookie(cookie), "revoked");

    let later = gatepost.sign_in();
    gatepost.turns_down(signed(&good), "login.attempt_expired", "used before");
    gatepost.allows(api().cookie(later));
}

#[test]
fn signing_out_goes_by_the_provider_only_with_slo_url() {
    let sign_out = |gatepost: &Gatepost| {
        let cookie = gatepost.sign_in();
        let answer = gatepost.send(&Request::get("/oauth2/logout?redirect_uri=/bye").cookie(&cookie));
        gatepost.refuses(api().cookie(cookie), "revoked");
        answer
    };
    assert_eq!(location(&sign_out(&world("").serve()), 302).as_str(), format!("{HOME}bye"));

    let gatepost = single_logout().serve();
    let begun = Begun::from(&sign_out(&gatepost));
    assert_eq!(begun.url.path(), "/slo");
    let named = ["<samlp:LogoutRequest ", "persistent\">ada@example.com<", "SessionIndex>first<"];
    assert_has(&carried(&begun.url, "SAMLRequest"), &named);
    let query = form(&[("SAMLResponse", "x"), ("RelayState", &parameter(&begun.url, "RelayState").unwrap())]);
    let redirected = Request::get(&format!("{ROUTE}?{query}"));
    assert_eq!(location(&gatepost.send(&redirected), 303).path(), "/oauth2/signed-out");
    for back in [redirected.header("Cookie", &begun.cookie), begun.post(&message("LogoutResponse", "", ""))] {
        assert_eq!(location(&gatepost.send(&back), 303).path(), "/bye");
    }
}
