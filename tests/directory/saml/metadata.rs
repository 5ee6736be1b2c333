//! Metadata at a URL.

use super::idp::*;
use super::site::*;
use crate::kit::*;
use crate::support::{Mock, Mode};

const PATH: &str = "/descriptor";

fn publish(mock: &Mock, document: String) {
    mock.route(PATH, move |_| Response { status: 200, headers: Vec::new(), body: document.clone().into() });
}

fn fetching(mock: &Mock, more: &str) -> World {
    publish(mock, metadata(&[&KEY]));
    let source = format!("idp_metadata_source = {{ type = 'url', url = '{}{PATH}' }}", mock.url);
    world_of(&(table("okta", &source) + more))
}

fn by_other_key(begun: &Begun) -> String {
    response(Some(&begun.id), &OTHER_KEY.sign(&assertion(Some(&begun.id))))
}

fn start() -> Request {
    Request::get(&format!("{ROUTE}/redirect"))
}

fn outlive_one_second() {
    next_second();
    next_second();
}

#[test]
fn new_key_is_fetched_at_once_but_bad_signatures_cannot_flood_the_provider() {
    let mock = Mock::start();
    let gatepost = fetching(&mock, "[limits]\nkey_refetch_seconds = 3600").serve();
    gatepost.sign_in();
    assert_eq!(mock.hits(PATH), 1);
    publish(&mock, metadata(&[&OTHER_KEY]));
    gatepost.accepts(by_other_key);
    for _ in 0..3 {
        gatepost.rejects_assertion("no key in the metadata", str::to_owned);
    }
    assert_eq!(mock.hits(PATH), 2);
}

#[test]
fn withdrawn_key_stops_working_after_the_ttl() {
    let mock = Mock::start();
    let gatepost = fetching(&mock, "metadata_cache_ttl_seconds = 1").serve();
    gatepost.sign_in();
    publish(&mock, metadata(&[&OTHER_KEY]));
    outlive_one_second();
    gatepost.rejects_assertion("no key in the metadata", str::to_owned);
    gatepost.accepts(by_other_key);
}

#[test]
fn old_metadata_bridges_an_outage_and_a_reload_for_a_limited_time() {
    let mock = Mock::start();
    let short = "metadata_cache_ttl_seconds = 1\n";
    let patient = fetching(&mock, short).serve();
    let strict = fetching(&mock, &format!("{short}[limits]\nstale_keys_seconds = 0")).serve();
    patient.begin();
    strict.begin();
    mock.set_mode(Mode::Failing);
    patient.reload_after(|| patient.signal("HUP"));
    outlive_one_second();
    patient.sign_in();
    strict.turns_down(start(), "login.provider_unavailable", "answered 500");
}

#[test]
fn metadata_without_a_signing_certificate_signs_nobody_in_until_it_has_one() {
    let mock = Mock::start();
    let world = fetching(&mock, "allow_idp_initiated = true\n[limits]\nkey_refetch_seconds = 1");
    publish(&mock, metadata(&[]));
    world.setup.run(&["check", "--online"]).fails_with(&["saml.okta", "no signing certificate"]);
    let gatepost = world.serve();
    let signed = post(&[("SAMLResponse", &base64(response(None, &KEY.sign(&assertion(None)))))]);
    for request in [start(), signed.clone()] {
        gatepost.turns_down(request, "login.provider_unavailable", "no signing certificate");
    }
    publish(&mock, metadata(&[&KEY]));
    world.setup.run(&["check", "--online"]).success();
    wait_until("the metadata is fetched again", || gatepost.send(&start()).status == 302);
    session_in(&gatepost.send(&signed), HOME);
}

#[test]
fn https_needs_a_trusted_certificate() {
    let mock = Mock::start_tls();
    fetching(&mock, "").serve().turns_down(start(), "login.provider_unavailable", "certificate");
    fetching(&mock, "ca_file = 'ca.pem'").setup.file("ca.pem", &mock.ca_pem).serve().sign_in();
}

#[test]
fn metadata_is_not_used_past_its_valid_until() {
    let until = |seconds| {
        let document = set(&metadata(&[&KEY]), "EntityDescriptor", "validUntil", &time(seconds));
        world("").setup.file("idp.xml", document).serve()
    };
    until(600).sign_in();
    until(-1).turns_down(start(), "login.provider_unavailable", "was valid until");
}
