//! The signed assertion of the identity.

use jsonwebtoken::jwk::JwkSet;
use jsonwebtoken::{DecodingKey, Validation};

use crate::kit::*;

const HEADER: &str = "X-Gatepost-Assertion";
const ISSUER: &str = "https://registry.test/gatepost";

fn new_key(kind: &str) -> String {
    Setup::new().run(&["keygen", "--assertion", kind]).success()
}

fn asserting(setup: Setup, kind: &str) -> Setup {
    setup.file("assertion.pem", new_key(kind)).envs(&[
        ("GATEPOST_ASSERTION__KEY_FILE", "assertion.pem"),
        ("GATEPOST_ASSERTION__AUDIENCE", "podium"),
        ("GATEPOST_PUBLIC_URL", ISSUER),
    ])
}

#[track_caller]
fn assertion(gatepost: &Gatepost, request: Request) -> String {
    let answer = gatepost.allows(request);
    answer.header(HEADER).and_then(|value| value.strip_prefix("Bearer ")).expect("an assertion").to_owned()
}

fn published_keys(gatepost: &Gatepost) -> Value {
    gatepost.send(&Request::get("/.well-known/jwks.json")).allowed().json()
}

/// Verifies as an upstream would, with no leeway.
fn verified(gatepost: &Gatepost, token: &str) -> Option<Value> {
    let keys: JwkSet = serde_json::from_value(published_keys(gatepost)).expect("a key set");
    let header = jsonwebtoken::decode_header(token).expect("a JWT");
    let key = DecodingKey::from_jwk(keys.find(&header.kid?)?).expect("a usable key");
    let mut validation = Validation::new(header.alg);
    validation.set_issuer(&[ISSUER]);
    validation.set_audience(&["podium"]);
    validation.leeway = 0;
    Some(jsonwebtoken::decode(token, &key, &validation).expect("a valid assertion").claims)
}

#[test]
fn assertion_states_the_identity_under_a_published_key() {
    let idp = Idp::start();
    let claims = json!({"preferred_username": "Zoë", "groups": ["ops"], "email": "z@corp.test", "org_id": "acme", "azp": "web"});
    for (kind, alg) in [("es256", "ES256"), ("ed25519", "EdDSA")] {
        let gatepost = asserting(registry_with(&idp, ""), kind).serve();
        let stated =
            verified(&gatepost, &assertion(&gatepost, api().bearer(idp.token(claims.clone())))).unwrap();
        let expected = json!({
            "sub": "u-1", "preferred_username": "Zoë", "groups": ["ops"], "scopes": ["read", "restart"],
            "auth_method": "oauth2", "email": "z@corp.test", "org_id": "acme", "client_id": "web",
            "exp": stated["iat"].as_i64().unwrap() + 60,
        });
        assert_members(&stated, expected);
        let of_key = verified(&gatepost, &assertion(&gatepost, api().bearer(DEPLOY_KEY))).unwrap();
        assert_members(&of_key, json!({"sub": "key:deploy", "email": null, "org_id": null}));
        assert_members(&published_keys(&gatepost)["keys"][0], json!({"alg": alg, "use": "sig", "d": null}));
    }
}

#[test]
fn discovery_leads_to_the_keys() {
    let gatepost = asserting(registry(), "es256").serve();
    let document = gatepost.send(&Request::get(DISCOVERY).header("Host", "forged.test")).allowed().json();
    assert_members(
        &document,
        json!({"issuer": ISSUER, "jwks_uri": format!("{ISSUER}/.well-known/jwks.json")}),
    );
}

#[test]
fn assertion_is_in_every_protocol_under_its_header_and_empty_for_nobody() {
    let setup = registry().config("routes = [{ access = 'optional' }]\nassertion.header = 'X-Identity'");
    let gatepost = with_grpc(asserting(setup, "es256")).serve();
    for protocol in Protocol::ALL {
        let answer =
            protocol.check(&gatepost, Request::get("/api/a").bearer(DEPLOY_KEY)).allowed().without(HEADER);
        assert!(answer.header("X-Identity").unwrap().starts_with("Bearer ey"));
        protocol.check(&gatepost, Request::get("/api/a")).allowed().with("X-Identity", "");
    }
}

#[test]
fn assertion_is_reused_and_then_renewed_before_it_expires() {
    let gatepost = asserting(registry(), "es256").env("GATEPOST_ASSERTION__TTL_SECONDS", "5").serve();
    let request = api().bearer(self_signed(json!({})));
    let first = assertion(&gatepost, request.clone());
    assert_eq!(assertion(&gatepost, request.clone()), first);
    wait_until("it is signed again", || assertion(&gatepost, request.clone()) != first);
    let second = claims_of(&assertion(&gatepost, request));
    assert!(second["iat"].as_i64() < claims_of(&first)["exp"].as_i64(), "{second}");
}

#[test]
fn previous_key_stays_published_during_a_rotation() {
    let before = asserting(registry(), "es256");
    let old = assertion(&before.serve(), api().bearer(DEPLOY_KEY));
    let after = before.file("next.pem", new_key("ed25519")).env("GATEPOST_ASSERTION__KEY_FILE", "next.pem");
    let during = after.clone().env("GATEPOST_ASSERTION__PREVIOUS_KEY_FILE", "assertion.pem").serve();
    let new = assertion(&during, api().bearer(DEPLOY_KEY));
    assert!(verified(&during, &old).is_some() && verified(&during, &new).is_some());
    let after = after.serve();
    assert!(verified(&after, &old).is_none() && verified(&after, &new).is_some());
}

#[test]
fn withdrawn_previous_key_is_not_published() {
    let previous_key = new_key("es256");
    let gatepost = asserting(registry(), "ed25519")
        .file("previous.pem", &previous_key)
        .env("GATEPOST_ASSERTION__PREVIOUS_KEY_FILE", "previous.pem")
        .serve();
    let key_count = || published_keys(&gatepost)["keys"].as_array().expect("a list of keys").len();
    for withdrawal in Withdrawal::ALL {
        assert_eq!(key_count(), 2);
        withdrawal.apply(&gatepost, "previous.pem");
        assert_eq!(key_count(), 1, "{withdrawal:?}");
        assert!(verified(&gatepost, &assertion(&gatepost, api().bearer(DEPLOY_KEY))).is_some());
        gatepost.reload_after(|| gatepost.setup.write("previous.pem", &previous_key));
    }
}

#[test]
fn assertion_is_not_a_credential_and_holds_only_the_groups_sent_upstream() {
    let gatepost = asserting(registry(), "es256").env("GATEPOST_UPSTREAM_GROUPS", "ops").serve();
    let token = assertion(&gatepost, api().bearer(self_signed(json!({"groups": ["ops", "private"]}))));
    assert_eq!(claims_of(&token)["groups"], json!(["ops"]));
    gatepost.refuses(api().bearer(token), "unknown_issuer");
}

#[test]
fn assertion_needs_a_signing_key_an_issuer_and_an_audience() {
    let setup = asserting(registry(), "es256");
    setup.run(&["check"]).success();
    for (variable, key) in
        [("GATEPOST_PUBLIC_URL", "assertion.issuer"), ("GATEPOST_ASSERTION__AUDIENCE", "assertion.audience")]
    {
        setup.clone().without_env(variable).run(&["check"]).fails_with(&["config.missing_value", key]);
    }
    let output = setup.file("assertion.pem", OTHER_SECRET).run(&["check"]);
    output.fails_with(&["config.invalid_value", "assertion.key"]);
    assert_lacks(&(output.stdout + &output.stderr), &[OTHER_SECRET]);
}
