//! The code flow, and each check of the provider's answer.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::visitor::*;
use crate::kit::*;
use crate::support::idp::USERINFO;
use crate::support::login::{ACCESS_TOKEN, field};
use crate::support::mock::json_reply;
use crate::support::{Key, Mode};

const REJECTED: &str = "login.rejected";

#[test]
fn each_attempt_asks_for_a_code_with_its_own_state_nonce_and_challenge() {
    let world = world("login_scopes = ['email groups']");
    let gatepost = world.serve();
    let [first, second] = [(); 2].map(|()| Visitor::of(&gatepost).begin("corp", "/"));

    assert!(first.starts_with(&format!("{}/authorize?", world.idp.url)), "{first}");
    for (name, value) in [
        ("response_type", "code"),
        ("client_id", CLIENT),
        ("redirect_uri", "https://registry.test/oauth2/callback/corp"),
        ("scope", "openid email groups"),
        ("code_challenge_method", "S256"),
    ] {
        assert_eq!(parameter(&first, name).as_deref(), Some(value));
    }
    for name in ["state", "nonce", "code_challenge"] {
        assert!(parameter(&first, name).is_some_and(|value| value.len() >= 32), "{name}");
        assert_ne!(parameter(&first, name), parameter(&second, name));
    }
}

#[test]
fn a_client_shows_its_secret_if_it_has_one_and_else_its_id() {
    let confidential = world("");
    let settings = confidential.idp.table("corp") + "login = true\nclient_id = 'site'";
    let basic = format!("Basic {}", STANDARD.encode("site:secret-of-the-site"));
    let redeemed = |gatepost: Gatepost| {
        Visitor::signed_in(&gatepost, &confidential.idp, json!({}));
        let request = confidential.idp.requests(TOKEN).pop().unwrap();
        (request.get_header("Authorization").map(String::from), field(&request, "client_id"))
    };

    assert_eq!(redeemed(confidential.serve()), (Some(basic), None));
    assert_eq!(redeemed(confidential.setup.clone().config(settings).serve()), (None, Some(CLIENT.into())));
}

#[test]
fn an_id_token_with_one_wrong_claim_is_rejected() {
    let world = world("");
    let gatepost = world.serve();
    let elsewhere = parameter(&Visitor::of(&gatepost).begin("corp", "/"), "nonce");

    for (wrong, cause, right) in [
        (json!({"nonce": null}), "nonce", json!({})),
        (json!({"nonce": elsewhere}), "nonce", json!({})),
        (json!({"aud": "registry"}), "audience", json!({"aud": [CLIENT]})),
        (
            json!({"aud": [CLIENT, "other"]}),
            "another client",
            json!({"aud": [CLIENT, "other"], "azp": CLIENT}),
        ),
        (json!({"azp": "other"}), "another client", json!({"azp": CLIENT})),
        (json!({"iss": "https://other.test"}), "other.test", json!({})),
        (json!({"exp": now() - 90}), "expired", json!({"exp": now() + 90})),
        (json!({"exp": null}), "no exp", json!({})),
        (json!({"nbf": now() + 600}), "not valid before", json!({"nbf": now()})),
    ] {
        Visitor::of(&gatepost).sign_in("corp", &world.idp, wrong).failure(403, REJECTED);
        assert_cause(&gatepost, cause);
        gatepost.allows(Visitor::signed_in(&gatepost, &world.idp, right).check()).user("u-1");
    }
}

#[test]
fn only_the_providers_own_key_signs_an_id_token() {
    let (world, partner) = two_providers("");
    let gatepost = world.serve();
    let answer = |sign: &dyn Fn(Value) -> String| {
        let mut visitor = Visitor::of(&gatepost);
        let url = visitor.begin("corp", "/");
        visitor.get(&world.idp.answer_with(&url, sign(world.idp.id_claims(&url, json!({})))))
    };

    answer(&|claims| world.idp.key.sign(claims)).location(303);
    answer(&|claims| Key::new("ES256", "first").sign(claims)).failure(403, REJECTED);
    assert_cause(&gatepost, "signature");
    answer(&|claims| mint::jws(json!({"alg": "none"}), claims, |_| Vec::new())).failure(403, REJECTED);
    answer(&|claims| mint::hs256("secret-of-the-site", &claims)).failure(403, REJECTED);
    assert_cause(&gatepost, "HS256");
    answer(&|claims| partner.key.sign(merge(claims, json!({"iss": partner.url})))).failure(403, REJECTED);
    assert_cause(&gatepost, "another issuer");
}

#[test]
fn the_callbacks_own_parameters_are_checked() {
    let world = world("");
    let gatepost = world.serve();
    let answer = |code: &str| {
        let mut visitor = Visitor::of(&gatepost);
        let callback = world.idp.approve(&visitor.begin("corp", "/"), json!({}));
        visitor.get(&callback.replace("code=the-code", code))
    };

    answer(&format!("code=the-code&iss={}", encoded(&world.idp.url))).location(303);
    answer("code=the-code&iss=https://other.test").failure(403, REJECTED);
    assert_cause(&gatepost, "another issuer");
    answer("code=another").failure(403, REJECTED);
    assert_cause(&gatepost, "invalid_grant");
    for code in ["", "code=the-code&code=the-code", "code=%00"] {
        answer(code).failure(400, "registry.invalid_argument");
    }

    let page = answer("code=the-code&error=access_denied&error_description=Call+this+number");
    assert_lacks(&page.failure(403, "login.provider_refused"), &["Call this number", "access_denied"]);
    assert_cause(&gatepost, "Call this number");
}

#[test]
fn a_code_is_of_no_use_in_another_attempt() {
    let world = world("");
    let gatepost = world.serve();
    let mut owner = Visitor::of(&gatepost);
    let mut other = Visitor::of(&gatepost);
    let callback = world.idp.approve(&owner.begin("corp", "/"), json!({}));
    let state = parameter(&other.begin("corp", "/"), "state").unwrap();

    other.get(&format!("/oauth2/callback/corp?code=the-code&state={state}")).failure(403, REJECTED);
    assert_cause(&gatepost, "invalid_grant");
    owner.get(&callback).location(303);
}

#[test]
fn a_provider_that_fails_gives_a_page_that_says_to_retry() {
    let world = world("");
    let idp = &world.idp;

    // Down from the start, or the discovery document would be at hand.
    idp.set_mode(Mode::Down);
    let page = Visitor::of(&world.serve()).get("/oauth2/login/corp?redirect_uri=/page");
    assert_has(&page.failure(503, "login.provider_unavailable"), &[&encoded("https://registry.test/page")]);

    idp.set_mode(Mode::Up);
    let gatepost = world.serve();
    let mut visitor = Visitor::of(&gatepost);
    for mode in [Mode::Down, Mode::Failing, Mode::Rubbish, Mode::Huge, Mode::Redirect] {
        idp.set_mode(Mode::Up);
        let callback = idp.approve(&visitor.begin("corp", "/page"), json!({}));
        idp.set_mode(mode);
        let page = visitor.get(&callback).with("Retry-After", "1").failure(503, "login.provider_unavailable");
        assert_has(&page, &["Try again shortly", &encoded("https://registry.test/page")]);
    }

    idp.set_mode(Mode::Up);
    let callback = idp.approve(&visitor.begin("corp", "/"), json!({}));
    idp.route_json(TOKEN, json!({"access_token": ACCESS_TOKEN}));
    visitor.get(&callback).failure(403, REJECTED);
    assert_cause(&gatepost, "no ID token");
}

#[test]
fn userinfo_fills_in_for_a_token_without_groups() {
    let world = world("");
    let gatepost = world.serve();
    let idp = &world.idp;
    let check = |claims| gatepost.allows(Visitor::signed_in(&gatepost, idp, claims).check());
    let userinfo = json!({"sub": "u-1", "groups": ["ops"], "email": "a@example.com", "email_verified": true});
    idp.route_json(USERINFO, userinfo);

    check(json!({"groups": ["dev"]})).with("X-Groups", "dev");
    assert_eq!(idp.hits(USERINFO), 0);
    check(json!({})).with("X-Groups", "ops").with("X-Podium-User-Email", "a@example.com");
    assert_eq!(
        idp.requests(USERINFO)[0].get_header("Authorization"),
        Some(&*format!("Bearer {ACCESS_TOKEN}"))
    );
    check(json!({"email": "b@example.com", "email_verified": false})).with("X-Podium-User-Email", "");

    Visitor::of(&gatepost).sign_in("corp", idp, json!({"sub": "u-2"})).failure(403, REJECTED);
    assert_cause(&gatepost, "userinfo");
}

#[test]
fn no_session_starts_without_the_groups_that_userinfo_failed_to_give() {
    let world = world("");
    let gatepost = world.serve();
    world.idp.route(USERINFO, |_| json_reply(500, &json!({})));

    Visitor::of(&gatepost).sign_in("corp", &world.idp, json!({})).failure(503, "login.provider_unavailable");
    Visitor::signed_in(&gatepost, &world.idp, json!({"groups": ["dev"]}));
}

#[test]
fn someone_whom_a_check_would_refuse_gets_no_session() {
    let world = world("conditions = ['{{ jwt:employee }}']").multi_tenant();
    let gatepost = world.serve();
    gatepost.create_tenant("acme");
    let good = json!({"org_id": "acme", "employee": "yes", "groups": ["dev"]});

    for (change, cause) in [
        (json!({"org_id": "nowhere"}), "no tenant"),
        (json!({"employee": null}), "condition"),
        (json!({"sub": ""}), "sub"),
        (json!({"sub": "key:root"}), "key:root"),
    ] {
        let answer = Visitor::of(&gatepost).sign_in("corp", &world.idp, merge(good.clone(), change));
        assert_has(&answer.failure(403, "login.not_admitted"), &["/oauth2/logout/corp?redirect_uri="]);
        assert_cause(&gatepost, cause);
    }
    gatepost
        .allows(Visitor::signed_in(&gatepost, &world.idp, good).check())
        .with("X-Podium-User-Org", "acme");
}

#[test]
fn no_log_has_a_secret_of_the_flow() {
    let world = world("");
    let gatepost = world.serve();
    let mut visitor = Visitor::signed_in(&gatepost, &world.idp, json!({}));
    let cookie = visitor.cookie();
    let id_token = parameter(&visitor.get("/oauth2/logout").location(302), "id_token_hint").unwrap();
    visitor.sign_in("corp", &world.idp, json!({"nonce": "wrong"})).failure(403, REJECTED);
    let verifier = field(&world.idp.requests(TOKEN)[1], "code_verifier").unwrap();

    let output = gatepost.stop();
    assert_has(&output.stdout, &["session.issued", "session.revoked", REJECTED]);
    let secrets = [&cookie, &id_token, &verifier, ACCESS_TOKEN, "the-code", "secret-of-the-site"];
    assert_lacks(&(output.stdout + &output.stderr), &secrets);
}
