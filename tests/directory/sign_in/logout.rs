//! Signing out here, and then at the provider.

use super::visitor::*;
use crate::kit::*;
use crate::support::Mode;

#[test]
fn logout_goes_by_the_provider_to_the_address_asked_for() {
    let world = world("");
    let gatepost = world.serve();
    let [mut visitor, elsewhere] =
        [(); 2].map(|()| Visitor::signed_in(&gatepost, &world.idp, json!({"sid": "s"})));
    let copied = visitor.check();
    let stored = world.store.sql("SELECT holder || sealed FROM grants").concat();

    let url = visitor.get("/oauth2/logout?redirect_uri=/bye").location(302);
    assert_eq!(visitor.jar.0, []);
    gatepost.refuses(copied, "revoked");
    gatepost.allows(elsewhere.check());

    assert!(url.starts_with(&format!("{}/end-session?client_id=site&", world.idp.url)), "{url}");
    let [hint, back, state] =
        ["id_token_hint", "post_logout_redirect_uri", "state"].map(|name| parameter(&url, name).unwrap());
    assert_members(&claims_of(&hint), json!({"sub": "u-1", "sid": "s"}));
    assert_lacks(&stored, &Vec::from_iter(hint.split('.')));
    assert_eq!(back, "https://registry.test/oauth2/signed-out");
    visitor.get(&format!("{back}?state={state}")).leads_to(302, "https://registry.test/bye");
    for state in ["", "/bye", &cookie(json!("https://registry.test/bye"))] {
        assert_has(&visitor.get(&format!("{back}?state={state}")).page(200), &["You are signed out"]);
    }
}

#[test]
fn the_id_token_that_logout_reveals_is_no_credential() {
    let world = world("exchange = true");
    let gatepost = world.setup.clone().env("GATEPOST_ISSUERS__CORP__AUDIENCE", CLIENT).serve();
    let mut visitor = Visitor::signed_in(&gatepost, &world.idp, json!({}));
    let hint = parameter(&visitor.get("/oauth2/logout").location(302), "id_token_hint").unwrap();
    let anothers = world.idp.key.sign(merge(claims_of(&hint), json!({"nonce": "another-apps"})));
    let exchange = |token| gatepost.send(&request("POST /v1/auth/oidc/exchange", json!({"id_token": token})));

    gatepost.refuses(api().bearer(&hint), "service_token");
    exchange(&hint).fails(401, "auth.untrusted_token");
    gatepost.allows(api().bearer(&anothers));
    exchange(&anothers).gives(200);
}

#[test]
fn another_site_cannot_sign_anyone_out() {
    let world = world("");
    let gatepost = world.serve();

    for (method, header, foreign, own) in [
        ("GET", "Sec-Fetch-Site", "cross-site", "none"),
        ("POST", "Sec-Fetch-Site", "same-site", "same-origin"),
        ("POST", "Origin", "https://evil.test", SITE),
        ("POST", "Origin", "null", SITE),
    ] {
        for path in ["/oauth2/logout", "/oauth2/logout/corp"] {
            let mut visitor = Visitor::signed_in(&gatepost, &world.idp, json!({}));
            let check = visitor.check();
            visitor.send(Request::new(method, path).header(header, foreign)).failure(403, "auth.forbidden");
            gatepost.allows(check.clone());
            visitor.send(Request::new(method, path).header(header, own)).location(302);
            gatepost.refuses(check, "revoked");
        }
    }
}

#[test]
fn a_bad_address_or_an_absent_provider_does_not_keep_the_session() {
    let world = world("");
    let gatepost = world.serve();
    let [mut misled, mut cut_off] = [(); 2].map(|()| Visitor::signed_in(&gatepost, &world.idp, json!({})));
    let checks = [misled.check(), cut_off.check()];

    misled.get("/oauth2/logout?redirect_uri=//evil.test").page(400);
    world.idp.set_mode(Mode::Down);
    let replica = world.serve();
    cut_off.gatepost = &replica;
    cut_off.get("/oauth2/logout").leads_to(302, "https://registry.test/oauth2/signed-out");

    assert_eq!((misled.jar.0, cut_off.jar.0), (vec![], vec![]));
    for check in checks {
        replica.refuses(check, "revoked");
    }
}

#[test]
fn only_the_sessions_own_provider_sees_its_id_token() {
    let (world, partner) = two_providers("");
    let gatepost = world.serve();
    let mut visitor = Visitor::signed_in(&gatepost, &world.idp, json!({}));

    let own = visitor.get("/oauth2/logout/partner").location(302);
    assert!(own.starts_with(&format!("{}/", world.idp.url)) && own.contains("id_token_hint"), "{own}");
    let named = visitor.get("/oauth2/logout/partner").location(302);
    assert!(named.starts_with(&format!("{}/", partner.url)) && !named.contains("id_token_hint"), "{named}");
}
