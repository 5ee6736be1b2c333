//! RFC 8693.

use std::collections::BTreeMap;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use crate::kit::*;

const ID_TOKEN: &str = "urn:ietf:params:oauth:token-type:id_token";
const ACCESS_TOKEN: &str = "urn:ietf:params:oauth:token-type:access_token";

fn trusting() -> World {
    World::new("trusted_clients = ['app']")
}

fn id_token(world: &World, changes: Value) -> String {
    world.token("u-1", merge(json!({"aud": "app", "groups": ["ops", "ci"], "scope": "administer"}), changes))
}

/// An exchange of an ID token, unless `changes` say otherwise.
fn offer(token: &str, changes: &[(&str, &str)]) -> Request {
    let grant_type = "urn:ietf:params:oauth:grant-type:token-exchange";
    let mut fields = BTreeMap::from([
        ("grant_type", grant_type),
        ("subject_token_type", ID_TOKEN),
        ("subject_token", token),
    ]);
    fields.extend(changes.iter().copied());
    let form = url::form_urlencoded::Serializer::new(String::new()).extend_pairs(fields).finish();
    Request::new("POST", "/oauth2/token-exchange")
        .header("Content-Type", "application/x-www-form-urlencoded")
        .body(form)
}

#[track_caller]
fn assert_refused(answer: Response, error: &str) {
    let body = answer.without("WWW-Authenticate").with("Content-Type", "application/json").gives(400);
    assert!(body["error"] == error && body["error_description"].is_string(), "wanted {error}: {body}");
}

#[test]
fn a_trusted_app_trades_its_users_id_or_access_token() {
    let world = trusting();
    let with = world.serve();
    let without = world.setup.clone().without_env("GATEPOST_DIRECTORY__URL").serve();
    let access_token = id_token(&world, json!({"aud": "billing", "azp": "app"}));
    for (gatepost, offer) in [
        (&with, offer(&id_token(&world, json!({})), &[])),
        (&with, offer(&access_token, &[("subject_token_type", ACCESS_TOKEN)])),
        (&without, offer(&id_token(&world, json!({"aud": ["other", "app"], "azp": "app"})), &[])),
    ] {
        let answer = gatepost.send(&offer).with("Pragma", "no-cache").gives(200);
        let scope = "read restart publish";
        let expected = json!({"issued_token_type": ACCESS_TOKEN, "token_type": "Bearer", "expires_in": 900, "scope": scope});
        assert_members(&answer, expected);
        let token = answer.text_at("access_token");
        let claims = claims_of(&token);
        let end = claims["iat"].as_i64().unwrap() + 900;
        assert_members(&claims, json!({"aud": "mcp-registry", "source_client_id": "app", "exp": end}));
        gatepost.allows(api().bearer(&token)).user("u-1").with("X-Client-Id", "app").with("X-Scopes", scope);
        assert_eq!(gatepost.event("app_token.issued")["actor"], "u-1");
    }
}

#[test]
fn it_only_narrows_scopes() {
    let world = trusting();
    let gatepost = world.serve();
    let token = id_token(&world, json!({}));
    let narrowed =
        gatepost.send(&offer(&token, &[("scope", "publish read")])).gives(200).text_at("access_token");
    gatepost.allows(api().bearer(narrowed)).with("X-Scopes", "publish read").with("X-Groups", "ci");
    assert_refused(gatepost.send(&offer(&token, &[("scope", "read administer")])), "invalid_scope");
}

#[test]
fn only_a_trusted_apps_good_token_is_taken() {
    let world = trusting();
    let gatepost = world.serve();
    let traded = gatepost.send(&offer(&id_token(&world, json!({})), &[])).gives(200).text_at("access_token");
    let changes = [
        json!({"aud": "other"}),
        json!({"aud": "registry"}),
        json!({"aud": ["app", "other"]}),
        json!({"azp": "other"}),
        json!({"azp": "app", "exp": now() - 60}),
    ];
    let ours = [traded.clone(), self_signed(json!({"client_id": "app"})), ROOT_KEY.into()];
    for token in changes.map(|changes| id_token(&world, changes)).into_iter().chain(ours) {
        for kind in [ID_TOKEN, ACCESS_TOKEN] {
            assert_refused(gatepost.send(&offer(&token, &[("subject_token_type", kind)])), "invalid_request");
        }
    }
    gatepost.call(&traded, GENERATE, json!({})).fails(403, FORBIDDEN);
}

#[test]
fn each_bad_parameter_has_its_oauth_error() {
    let world = trusting();
    let gatepost = world.serve();
    let token = id_token(&world, json!({}));
    let basic =
        |client| offer(&token, &[]).header("Authorization", format!("Basic {}", STANDARD.encode(client)));
    gatepost.send(&offer(&token, &[("audience", "mcp-registry"), ("client_id", "app")])).gives(200);
    gatepost.send(&basic("app:")).gives(200);

    for (name, value, error) in [
        ("grant_type", "password", "unsupported_grant_type"),
        ("grant_type", "", "invalid_request"),
        ("subject_token", "", "invalid_request"),
        ("subject_token_type", "urn:ietf:params:oauth:token-type:saml2", "invalid_request"),
        ("requested_token_type", "urn:ietf:params:oauth:token-type:refresh_token", "invalid_request"),
        ("actor_token", "x", "invalid_request"),
        ("audience", "billing", "invalid_target"),
        ("resource", "https://other.test", "invalid_target"),
        ("client_id", "other", "unauthorized_client"),
    ] {
        assert_refused(gatepost.send(&offer(&token, &[(name, value)])), error);
    }
    assert_refused(gatepost.send(&basic("other:")), "unauthorized_client");
    let mut repeated = offer(&token, &[("scope", "read")]);
    repeated.body.as_mut().unwrap().extend(b"&scope=read");
    assert_refused(gatepost.send(&repeated), "invalid_request");
}

#[test]
fn a_revoked_user_is_refused_and_so_is_what_they_traded() {
    let world = trusting();
    let gatepost = world.serve();
    let token = id_token(&world, json!({"azp": "app"}));
    let offers = [ID_TOKEN, ACCESS_TOKEN].map(|kind| offer(&token, &[("subject_token_type", kind)]));
    let traded = offers.each_ref().map(|offer| gatepost.send(offer).gives(200).text_at("access_token"));

    gatepost.call(ROOT_KEY, "POST /v1/users/u-1/logout", Value::Null).gives(204);
    for (offer, traded) in offers.iter().zip(traded) {
        assert_refused(gatepost.send(offer).with("X-Auth-Error", "auth.revoked"), "invalid_request");
        gatepost.refuses(api().bearer(traded), "revoked");
    }
}

#[test]
fn its_life_cannot_be_set_past_an_hour() {
    let life = |seconds| trusting().env("GATEPOST_TOKENS__EXCHANGE_TTL_SECONDS", seconds);
    life("3601").setup.run(&["check"]).fails_with(&["config.invalid_value", "3600"]);
    let world = life("60");
    assert_eq!(world.serve().send(&offer(&id_token(&world, json!({})), &[])).gives(200)["expires_in"], 60);
}
