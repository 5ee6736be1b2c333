//! The session's cookie, and what ends a session by itself.

use std::io::Read;
use std::thread::sleep;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

use super::visitor::*;
use crate::kit::*;
use crate::support::setup::CONFIG_FILE;

fn payload(cookie: &str) -> Value {
    let bytes = URL_SAFE_NO_PAD.decode(cookie.trim_start_matches('.').split('.').next().unwrap()).unwrap();
    let mut text = String::new();
    match cookie.starts_with('.') {
        true => flate2::read::ZlibDecoder::new(&*bytes).read_to_string(&mut text).unwrap(),
        false => bytes.as_slice().read_to_string(&mut text).unwrap(),
    };
    serde_json::from_str(&text).unwrap()
}

#[test]
fn the_cookie_is_secure_under_https_and_has_a_domain_only_if_one_is_set() {
    for (variables, attributes) in [
        (&[][..], "Path=/; Max-Age=28800; HttpOnly; SameSite=Lax; Secure"),
        (&[("GATEPOST_PUBLIC_URL", "http://localhost")], "Path=/; Max-Age=28800; HttpOnly; SameSite=Lax"),
        (
            &[("SESSION_COOKIE_DOMAIN", ".registry.test"), ("SESSION_MAX_AGE_SECONDS", "600")],
            "Path=/; Domain=registry.test; Max-Age=600; HttpOnly; SameSite=Lax; Secure",
        ),
    ] {
        let world = world("");
        let gatepost = world.setup.clone().envs(variables).serve();
        let mut visitor = Visitor::of(&gatepost);
        let callback = world.idp.approve(&visitor.begin("corp", "/"), json!({}));
        let answer = visitor.get(callback.trim_start_matches("http://localhost"));
        assert_eq!(answer.attributes(COOKIE_NAME), Some(attributes));

        let cleared = attributes.replace("=28800", "=0").replace("=600", "=0");
        assert_eq!(visitor.get("/oauth2/logout").attributes(COOKIE_NAME), Some(&*cleared));
    }
}

#[test]
fn the_cookie_has_the_groups_if_all_fit_and_the_check_has_them_always() {
    let world = world("");
    let gatepost = world.serve();

    for (count, fit) in [(2, true), (100, true), (300, false)] {
        let groups: Vec<_> = (0..count).map(|_| uuid::Uuid::new_v4().to_string()).collect();
        let claims = json!({"preferred_username": "zoë", "email": "z@example.com", "groups": groups});
        // The jar refuses a cookie of 4 KB.
        let mut visitor = Visitor::signed_in(&gatepost, &world.idp, claims);

        let mut payload = payload(&visitor.cookie());
        let id = payload.as_object_mut().unwrap().remove("gatepost_session").expect("a session id");
        assert!(id.as_str().is_some_and(|id| (32..=64).contains(&id.len())), "{id}");
        let rest =
            json!({"username": "zoë", "email": "z@example.com", "provider": "corp", "auth_method": "oauth2"});
        assert_eq!(payload, merge(rest, json!({"groups": fit.then_some(&groups)})));
        gatepost.allows(visitor.check()).with("X-Groups", &groups.join(" ")).with("X-Auth-Method", "oauth2");
        assert!(visitor.get("/oauth2/logout").location(302).len() < 8000);
    }
}

#[test]
fn a_session_works_at_once_on_another_replica_and_ends_there_too() {
    let world = world("");
    let gatepost = world.serve();
    let replica = world.serve();

    for _ in 0..3 {
        let mut visitor = Visitor::signed_in(&gatepost, &world.idp, json!({"groups": ["dev"]}));
        let copied = visitor.check();
        replica.allows(copied.clone()).user("u-1").with("X-Scopes", "read build");

        visitor.get("/oauth2/logout").location(302);
        gatepost.refuses(copied.clone(), "revoked");
        wait_until("the replica refuses the copy", || replica.send(&copied).status == 401);
    }
}

#[test]
fn signing_in_again_ends_that_browsers_earlier_session_alone() {
    let world = world("");
    let gatepost = world.serve();
    let [mut visitor, elsewhere] = [(); 2].map(|()| Visitor::signed_in(&gatepost, &world.idp, json!({})));
    let earlier = visitor.check();

    visitor.sign_in("corp", &world.idp, json!({"aud": "other"})).failure(403, "login.rejected");
    gatepost.allows(earlier.clone());
    visitor.sign_in("corp", &world.idp, json!({})).location(303);
    gatepost.refuses(earlier, "revoked");
    gatepost.allows(visitor.check());
    gatepost.allows(elsewhere.check());
}

#[test]
fn a_session_ends_when_idle_and_use_on_any_replica_keeps_it() {
    let world = world("[session]\nidle_seconds = 3");
    let gatepost = world.serve();
    let replica = world.serve();
    let [used, idle] = [(); 2].map(|()| Visitor::signed_in(&gatepost, &world.idp, json!({})).check());
    gatepost.allows(idle.clone());

    let end = now() + 5;
    while now() < end {
        replica.allows(used.clone());
        sleep(Duration::from_millis(100));
    }
    gatepost.allows(used);
    gatepost.refuses(idle.clone(), "bad_cookie");
    replica.refuses(idle, "bad_cookie");
}

#[test]
fn a_session_ends_at_its_age_however_it_is_used_or_signed_again() {
    let world = world("").env("SESSION_MAX_AGE_SECONDS", "3");
    let gatepost = world.serve();
    let start = now();
    let visitor = Visitor::signed_in(&gatepost, &world.idp, json!({}));
    let signed_now = || api().cookie(cookie(payload(&visitor.cookie())));
    gatepost.allows(signed_now());

    wait_until("the session ends", || gatepost.send(&visitor.check()).status == 401);
    assert!(now() >= start + 3);
    gatepost.refuses(signed_now(), "bad_cookie");
}

#[test]
fn a_session_outlives_a_restart_but_not_its_users_revocation_or_its_issuer() {
    let world = world("");
    let first = world.serve();
    let [kept, revoked] = ["u-1", "u-2"]
        .map(|user| Visitor::signed_in(&first, &world.idp, json!({"sub": user, "groups": ["dev"]})).check());
    first.stop().success();

    let gatepost = world.serve();
    gatepost.allows(revoked.clone()).user("u-2");
    gatepost.call(ROOT_KEY, "POST /v1/users/u-2/logout", Value::Null).gives(204);
    gatepost.refuses(revoked, "revoked");
    gatepost.allows(kept.clone()).user("u-1");

    gatepost.reload_after(|| world.setup.write(CONFIG_FILE, world.idp.table("other") + LOGIN));
    gatepost.refuses(kept, "bad_cookie");
}
