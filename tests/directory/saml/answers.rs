//! What a properly signed response must say. Each refusal differs from an accepted one in one thing.

use super::idp::*;
use super::site::*;
use crate::kit::*;

const ELSEWHERE: &str = "https://elsewhere.test/acs";
const DATA: &str = "saml:SubjectConfirmationData";

#[test]
fn signed_assertion_starts_a_session_and_returns_to_the_exact_url() {
    let gatepost = world("").serve();
    let address = "https://registry.test/a%20b?x=1&y=%2F";
    let start = Request::get(&format!("{ROUTE}/redirect?{}", form(&[("redirect_uri", address)])));
    let begun = Begun::from(&gatepost.send(&start));
    let answer = gatepost.send(&begun.post(&begun.response(str::to_owned)));
    assert_has(set_cookie(&answer, "gatepost_login_").unwrap(), &["Max-Age=0"]);
    let allowed = gatepost.allows(api().cookie(session_in(&answer, address))).user("ada@example.com");
    allowed
        .with("X-Auth-Method", "oauth2")
        .with("X-Groups", "dev")
        .with("X-Scopes", "read build")
        .with("X-Podium-User-Sub", "ada@example.com")
        .with("X-Podium-User-Email", "ada@example.com");
}

#[test]
fn issuer_must_be_the_configured_entity() {
    let gatepost = world("").serve();
    gatepost.sign_in();
    gatepost.rejects_assertion("Issuer of the Assertion", |xml| swap(xml, ENTITY, ELSEWHERE));
    gatepost
        .rejects("Issuer of the Response", |begun| swap(&begun.response(str::to_owned), ENTITY, ELSEWHERE));
}

#[test]
fn every_audience_restriction_must_name_us_and_there_must_be_one() {
    let gatepost = world("").serve();
    let ours = element(&assertion(None), "saml:AudienceRestriction");
    let theirs = swap(&ours, AUDIENCE, ELSEWHERE);
    let also = format!("{ELSEWHERE}</saml:Audience><saml:Audience>{AUDIENCE}");
    gatepost.accepts_assertion(|xml| swap(xml, AUDIENCE, &also));
    gatepost.rejects_assertion("the Audience is", |xml| swap(xml, &ours, &theirs));
    gatepost.rejects_assertion("the Audience is", |xml| swap(xml, &ours, &format!("{ours}{theirs}")));
    gatepost.rejects_assertion("no AudienceRestriction", |xml| swap(xml, &ours, ""));
    gatepost.rejects_assertion("no Conditions", |xml| swap(xml, &element(xml, "saml:Conditions"), ""));
}

#[test]
fn unknown_condition_is_not_met() {
    let gatepost = world("").serve();
    let end = "</saml:Conditions>";
    gatepost.accepts_assertion(|xml| swap(xml, end, &format!("<saml:OneTimeUse/>{end}")));
    gatepost.rejects_assertion("is unknown", |xml| swap(xml, end, &format!("<saml:Condition/>{end}")));
}

#[test]
fn destination_must_be_the_acs_url_and_a_signed_response_must_have_one() {
    let gatepost = world("").serve();
    let to = |begun: &Begun, url| set(&begun.response(str::to_owned), "samlp:Response", "Destination", url);
    gatepost.accepts(|begun| KEY.sign(&to(begun, ACS)));
    gatepost.rejects("Destination of the Response", |begun| KEY.sign(&to(begun, ELSEWHERE)));
    gatepost.rejects("no Destination", |begun| KEY.sign(&to(begun, "")));
    gatepost.accepts(|begun| to(begun, ""));
    gatepost.rejects("Destination of the Response", |begun| to(begun, ELSEWHERE));
}

#[test]
fn a_bearer_confirmation_must_name_the_acs_url_as_recipient() {
    let gatepost = world("").serve();
    gatepost.accepts_assertion(|xml| set(xml, DATA, "Recipient", ACS));
    gatepost.rejects_assertion("the Recipient of", |xml| set(xml, DATA, "Recipient", ELSEWHERE));
    gatepost.rejects_assertion("no Recipient", |xml| set(xml, DATA, "Recipient", ""));
    gatepost.rejects_assertion("no bearer", |xml| swap(xml, "cm:bearer", "cm:holder-of-key"));
}

#[test]
fn each_time_is_checked_with_some_leeway() {
    let gatepost = world("").serve();
    for (name, attribute, good, bad) in [
        ("Assertion", "IssueInstant", 20, 90),
        ("Assertion", "IssueInstant", -240, -360),
        ("Conditions", "NotBefore", 20, 90),
        ("Conditions", "NotOnOrAfter", -5, -40),
        ("SubjectConfirmationData", "NotBefore", 20, 90),
        ("SubjectConfirmationData", "NotOnOrAfter", -5, -40),
    ] {
        let tag = format!("saml:{name}");
        let cause = format!("the {attribute} of the {name}");
        gatepost.accepts_assertion(|xml| set(xml, &tag, attribute, &time(good)));
        gatepost.rejects_assertion(&cause, |xml| set(xml, &tag, attribute, &time(bad)));
        gatepost.rejects_assertion("which is no time", |xml| set(xml, &tag, attribute, "tomorrow"));
    }
    gatepost.rejects_assertion("no NotOnOrAfter", |xml| set(xml, DATA, "NotOnOrAfter", ""));
}

#[test]
fn session_ends_when_the_provider_says() {
    let gatepost = world("").serve();
    let ending =
        |seconds| move |xml: &str| set(xml, "saml:AuthnStatement", "SessionNotOnOrAfter", &time(seconds));
    let begun = gatepost.begin();
    let answer = gatepost.send(&begun.post(&begun.response(ending(100))));
    let life: u64 =
        between(set_cookie(&answer, mint::COOKIE_NAME).unwrap(), "Max-Age=", ";").parse().unwrap();
    assert!((60..=100).contains(&life), "{life}");
    gatepost.rejects_assertion("SessionNotOnOrAfter", ending(-1));
    gatepost
        .rejects_assertion("no AuthnStatement", |xml| swap(xml, &element(xml, "saml:AuthnStatement"), ""));
}

#[test]
fn name_id_must_be_lasting_plain_text() {
    let gatepost = world("").serve();
    let named = |name: &str| {
        let name = name.to_owned();
        move |xml: &str| swap(xml, "ada@example.com", &name)
    };
    gatepost.allows(api().cookie(gatepost.accepts_assertion(named("o&apos;hara&amp;co")))).user("o'hara&co");
    for name in ["", " ada", "a&#10;da", "<b>ada</b>", &"a".repeat(1025)] {
        gatepost.rejects_assertion("not plain text", named(name));
    }
    gatepost.rejects_assertion("transient", |xml| swap(xml, ":persistent", ":transient"));
    gatepost.accepts_assertion(named("urn:root"));
    let begun = gatepost.begin();
    gatepost.turns_down(begun.post(&begun.response(named("key:root"))), "login.not_admitted", "is reserved");
}

#[test]
fn status_other_than_success_signs_nobody_in() {
    let gatepost = world("").serve();
    let begun = gatepost.begin();
    let good = begun.response(str::to_owned);
    gatepost.turns_down(
        begun.post(&swap(&good, ":Success", ":Responder")),
        "login.provider_refused",
        ":Responder",
    );
    session_in(&gatepost.send(&begun.post(&good)), HOME);
}

#[test]
fn in_response_to_must_be_this_browsers_request() {
    let gatepost = world("").serve();
    let mine = gatepost.begin();
    let theirs = gatepost.begin();
    let good = mine.response(str::to_owned);
    gatepost.turns_down(theirs.post(&good), "login.rejected", "not this browser's request");
    let relabelled = set(&good, "samlp:Response", "InResponseTo", &theirs.id);
    gatepost.turns_down(theirs.post(&relabelled), "login.rejected", "InResponseTo of the Response");
    let cookieless = Begun { cookie: "a=b".into(), ..gatepost.begin() };
    gatepost.turns_down(
        cookieless.post(&cookieless.response(str::to_owned)),
        "login.attempt_expired",
        "no cookie",
    );
    session_in(&gatepost.send(&mine.post(&good)), HOME);
    session_in(&gatepost.send(&theirs.post(&theirs.response(str::to_owned))), HOME);
}

fn unasked(relay_state: &str) -> Request {
    post(&[
        ("SAMLResponse", &base64(response(None, &KEY.sign(&assertion(None))))),
        ("RelayState", relay_state),
    ])
}

#[test]
fn idp_initiated_sign_in_is_opt_in() {
    let strict = world("").serve();
    let open = world("allow_idp_initiated = true").serve();
    strict.turns_down(unasked(""), "login.attempt_expired", "allow_idp_initiated is off");
    let amid_an_attempt = strict.begin().post(&response(None, &KEY.sign(&assertion(None))));
    strict.turns_down(amid_an_attempt, "login.attempt_expired", "allow_idp_initiated is off");
    open.allows(api().cookie(session_in(&open.send(&unasked("")), HOME))).user("ada@example.com");
}

#[test]
fn relay_state_of_an_unasked_answer_leads_nowhere_else() {
    let gatepost = world("allow_idp_initiated = true").serve();
    session_in(&gatepost.send(&unasked("/servers?page=2")), "https://registry.test/servers?page=2");
    for state in [ELSEWHERE, "//elsewhere.test/", "/\\elsewhere.test", "opaque"] {
        session_in(&gatepost.send(&unasked(state)), HOME);
    }
}

#[test]
fn answer_to_a_request_cannot_pass_for_unasked() {
    let gatepost = world("allow_idp_initiated = true").serve();
    let begun = gatepost.begin();
    let stripped = set(&begun.response(str::to_owned), "samlp:Response", "InResponseTo", "");
    gatepost.turns_down(post(&[("SAMLResponse", &base64(&stripped))]), "login.attempt_expired", "no cookie");
    session_in(&gatepost.send(&begun.post(&stripped)), HOME);
}

#[test]
fn assertion_and_request_are_used_once_across_replicas() {
    let world = world("allow_idp_initiated = true");
    let one = world.serve();
    let other = world.serve();
    let begun = one.begin();
    let again = "completed before";
    for request in [begun.post(&begun.response(str::to_owned)), unasked("")] {
        one.allows(api().cookie(session_in(&other.send(&request), HOME))).user("ada@example.com");
        one.turns_down(request.clone(), "login.attempt_expired", again);
        other.turns_down(request, "login.attempt_expired", again);
    }
    one.turns_down(begun.post(&begun.response(str::to_owned)), "login.attempt_expired", again);
    session_in(&one.send(&unasked("")), HOME);
}

#[test]
fn of_simultaneous_copies_on_two_replicas_one_signs_in() {
    let world = world("allow_idp_initiated = true");
    let replicas = [world.serve(), world.serve()];
    let request = &unasked("");
    let mut statuses = std::thread::scope(|scope| {
        let addresses = replicas.iter().cycle().take(6).map(|replica| &replica.address);
        let posts =
            Vec::from_iter(addresses.map(|address| scope.spawn(move || address.send(request).status)));
        Vec::from_iter(posts.into_iter().map(|post| post.join().unwrap()))
    });
    statuses.sort_unstable();
    assert_eq!(statuses, [303, 400, 400, 400, 400, 400]);
}
