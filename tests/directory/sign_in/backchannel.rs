//! The provider ends sessions with a logout token.

use super::visitor::*;
use crate::kit::*;
use crate::support::{Key, Mode};

const EVENT: &str = "http://schemas.openid.net/event/backchannel-logout";

fn claims(idp: &Idp, changes: Value) -> Value {
    let own = json!({"aud": CLIENT, "iat": now(), "jti": uuid::Uuid::new_v4(), "events": {EVENT: {}}});
    merge(idp.claims(own), changes)
}

fn token(idp: &Idp, changes: Value) -> String {
    idp.key.sign(claims(idp, changes))
}

fn post(gatepost: &Gatepost, issuer: &str, token: &str) -> Response {
    gatepost.send(&form(&format!("/oauth2/backchannel-logout/{issuer}"), &format!("logout_token={token}")))
}

#[test]
fn a_logout_token_with_one_fault_ends_nothing() {
    let (world, partner) = two_providers("");
    let gatepost = world.serve();
    let idp = &world.idp;
    let check = Visitor::signed_in(&gatepost, idp, json!({})).check();
    let form_rule = "a logout token has";

    for (faulty, cause) in [
        (token(idp, json!({"aud": "registry"})), "audience"),
        (token(idp, json!({"exp": now() - 90})), "expired"),
        (token(idp, json!({"exp": null})), "no exp"),
        (token(idp, json!({"iss": "https://other.test"})), "other.test"),
        (token(idp, json!({"events": null})), form_rule),
        (token(idp, json!({"events": {"another": {}}})), form_rule),
        (token(idp, json!({"events": {EVENT: true}})), form_rule),
        (token(idp, json!({"nonce": "n"})), form_rule),
        (token(idp, json!({"jti": null})), form_rule),
        (token(idp, json!({"sub": null})), form_rule),
        (token(&partner, json!({})), "another issuer"),
        (Key::new("ES256", "first").sign(claims(idp, json!({}))), "signature"),
        (mint::hs256("secret-of-the-site", &claims(idp, json!({}))), "HS256"),
    ] {
        assert_eq!(post(&gatepost, "corp", &faulty).gives(400)["error"], "invalid_request");
        assert_cause(&gatepost, cause);
    }
    for (issuer, text) in [("corp", ""), ("corp", "rubbish"), ("nobody", &token(idp, json!({})))] {
        assert_eq!(post(&gatepost, issuer, text).gives(400)["error"], "invalid_request");
    }
    gatepost.allows(check.clone());

    post(&gatepost, "corp", &token(idp, json!({}))).gives(200);
    gatepost.refuses(check, "revoked");
    assert_eq!(gatepost.event("session.revoked")["actor"], "issuer:corp");
}

#[test]
fn a_sid_ends_that_session_and_a_sub_alone_ends_all_of_that_user() {
    let (world, partner) = two_providers("");
    let gatepost = world.serve();
    let idp = &world.idp;
    let at_corp = |sub, sid: Option<&str>| {
        Visitor::signed_in(&gatepost, idp, json!({"sub": sub, "sid": sid, "groups": ["dev"]})).check()
    };
    let mut namesake = Visitor::of(&gatepost);
    namesake.sign_in("partner", &partner, json!({"sid": "a"})).location(303);
    let checks = [
        at_corp("u-1", Some("a")),
        at_corp("u-1", Some("b")),
        at_corp("u-1", None),
        at_corp("u-1", Some("c")),
        at_corp("u-2", Some("d")),
        namesake.check(),
    ];

    for (names, statuses) in [
        (json!({"sid": "unknown", "sub": null}), [200; 6]),
        (json!({"sid": "a", "sub": null}), [401, 200, 200, 200, 200, 200]),
        (json!({"sid": "b"}), [401, 401, 401, 200, 200, 200]),
        (json!({}), [401, 401, 401, 401, 200, 200]),
    ] {
        post(&gatepost, "corp", &token(idp, names.clone())).gives(200);
        assert_eq!(checks.each_ref().map(|check| gatepost.send(check).status), statuses, "{names}");
    }
}

#[test]
fn a_logout_token_counts_once_on_all_replicas_and_never_as_a_bearer() {
    let world = world("");
    let gatepost = world.serve();
    let replica = world.serve();
    let idp = &world.idp;
    let logout = token(idp, json!({}));
    post(&gatepost, "corp", &logout).gives(200);

    let later = Visitor::signed_in(&replica, idp, json!({})).check();
    post(&replica, "corp", &logout).gives(400);
    assert_cause(&replica, "used before");
    replica.allows(later);

    replica.refuses(api().bearer(token(idp, json!({"aud": "registry"}))), "service_token");
    replica.allows(api().bearer(token(idp, json!({"aud": "registry", "events": null}))));
}

#[test]
fn the_provider_is_told_to_retry_while_its_keys_cannot_be_read() {
    let world = world("");
    world.idp.set_mode(Mode::Down);
    post(&world.serve(), "corp", &token(&world.idp, json!({}))).fails(503, "auth.issuer_unavailable");
}
