//! Logging a user out, whom SCIM never sent.

use crate::kit::*;

fn logout(user: &str) -> String {
    format!("POST /v1/users/{user}/logout")
}

fn ada(world: &World) -> String {
    world.token("u-1", json!({"preferred_username": "ada"}))
}

#[test]
fn a_logout_refuses_every_kind_of_credential_on_the_next_check() {
    let world = World::new("exchange = true");
    let gatepost = world.serve();
    let held = || {
        let token = ada(&world);
        let issued = [gatepost.key(&token), gatepost.api_token(&token, json!({}))];
        let bearers = issued.into_iter().chain([token, self_signed(json!({"sub": "ada"}))]);
        let session = api().cookie(cookie(json!({"username": "ada"})));
        bearers.map(|bearer| api().bearer(bearer)).chain([session]).collect::<Vec<_>>()
    };
    let before = held();
    let bystander = api().bearer(world.token("u-2", json!({})));
    before.iter().for_each(|check| drop(gatepost.allows(check.clone())));

    gatepost.call(ROOT_KEY, &logout("ADA"), Value::Null).gives(204);
    before.iter().for_each(|check| drop(gatepost.refuses(check.clone(), "revoked")));
    gatepost.allows(bystander);
    assert_members(&gatepost.event("user.logged_out"), json!({"actor": "key:root", "target": "ADA"}));

    next_second();
    held().into_iter().for_each(|check| drop(gatepost.allows(check)));
    drop(gatepost);
    let restarted = world.serve();
    before.into_iter().for_each(|check| drop(restarted.refuses(check, "revoked")));
}

#[test]
fn a_logout_by_subject_outlasts_a_rename_and_bars_new_credentials() {
    let world = World::new("exchange = true");
    let gatepost = world.serve();
    let renamed = world.token("u-1", json!({"preferred_username": "someone-else"}));
    gatepost.call(ROOT_KEY, &logout("u-1"), Value::Null).gives(204);

    gatepost.refuses(api().bearer(&renamed), "revoked");
    gatepost.exchange(&renamed).fails(401, "auth.revoked");
    gatepost.call(&renamed, GENERATE, json!({})).fails(401, "auth.revoked");
}

#[test]
fn a_logout_reaches_through_its_own_second_and_tokens_with_no_date() {
    let world = World::new("");
    let gatepost = world.serve();
    let check = |issued: Value| api().bearer(world.token("u-1", json!({"iat": issued})));
    gatepost.allows(check(Value::Null));
    gatepost.call(ROOT_KEY, &logout("u-1"), Value::Null).gives(204);
    let second: i64 = world.store.sql("SELECT CAST(through AS TEXT) FROM revocations")[0].parse().unwrap();

    gatepost.refuses(check(json!(second)), "revoked");
    gatepost.refuses(check(Value::Null), "revoked");
    gatepost.allows(check(json!(second + 1)));
}

#[test]
fn a_user_logs_out_themselves_and_nobody_else() {
    let world = World::new("");
    let gatepost = world.serve();
    let victim = ada(&world);
    for route in [&logout("u-1"), "GET /v1/users/u-1/sessions", "GET /v1/users/ada/access-tokens"] {
        gatepost.call(&world.token("u-2", json!({})), route, Value::Null).fails(403, FORBIDDEN);
        gatepost.call(DEPLOY_KEY, route, Value::Null).fails(403, FORBIDDEN);
        gatepost.send(&request(route, Value::Null)).fails(401, "auth.missing_credentials");
    }
    for (subject, named) in [("u-3", "me"), ("u-4", "u-4"), ("u-5", "ada")] {
        let namesake = world.token(subject, json!({"preferred_username": "ada"}));
        gatepost.call(&namesake, &logout(named), Value::Null).gives(204);
        gatepost.refuses(api().bearer(namesake), "revoked");
    }
    gatepost.allows(api().bearer(victim));
}

#[test]
fn the_same_subject_at_another_issuer_is_logged_out_by_its_prefix() {
    let partner = Idp::start();
    let world = World::new(&format!("primary = true\n{}", partner.table("partner")));
    let gatepost = world.serve();
    let check = |idp: &Idp, subject| api().bearer(idp.token(json!({"sub": subject, "iat": now() - 5})));

    gatepost.call(ROOT_KEY, &logout("u-1"), Value::Null).gives(204);
    gatepost.call(ROOT_KEY, &logout("partner:u-2"), Value::Null).gives(204);
    gatepost.refuses(check(&world.idp, "u-1"), "revoked");
    gatepost.allows(check(&partner, "u-1"));
    gatepost.refuses(check(&partner, "u-2"), "revoked");
    gatepost.allows(check(&world.idp, "u-2"));

    gatepost.call(ROOT_KEY, &logout("corp:u-3"), Value::Null).gives(204);
    gatepost.refuses(check(&world.idp, "u-3"), "revoked");
    gatepost.allows(check(&partner, "u-3"));
}

#[test]
fn a_static_key_is_never_logged_out() {
    let gatepost = World::new("").serve();
    for named in ["me", "key:deploy"] {
        gatepost.call(ROOT_KEY, &logout(named), Value::Null).fails(400, INVALID);
    }
    gatepost.call(ROOT_KEY, &logout("deploy"), Value::Null).gives(204);
    gatepost.allows(api().bearer(DEPLOY_KEY));
}

#[test]
fn a_write_that_rests_on_a_cookie_must_come_from_this_site() {
    let gatepost = World::new("").serve();
    let session = cookie(json!({"username": "root", "groups": [ADMINS]}));
    let from = |name, value| {
        gatepost.send(&request(&logout("u-1"), Value::Null).cookie(&session).header(name, value))
    };

    for (name, value) in [("Sec-Fetch-Site", "same-origin"), ("Origin", "https://localhost")] {
        from(name, value).gives(204);
    }
    for (name, value) in [
        ("Sec-Fetch-Site", "same-site"),
        ("Origin", "https://other.test"),
        ("Origin", "null"),
        ("Accept", "*/*"),
    ] {
        from(name, value).fails(403, FORBIDDEN);
    }
    let sessions = gatepost.send(&request("GET /v1/users/me/sessions", Value::Null).cookie(&session));
    assert_eq!(sessions.gives(200)["items"], json!([]));
}

#[test]
fn explain_reads_the_store() {
    let world = World::new("");
    let gatepost = world.serve();
    let header = format!("Authorization: Bearer {}", ada(&world));
    let reason = || {
        let output = world.setup.run(&["explain", "https://registry.test/api/x", "-H", &header, "--json"]);
        serde_json::from_str::<Value>(&output.stdout).expect("JSON")["reason"].clone()
    };
    assert_eq!(reason(), Value::Null);
    gatepost.call(ROOT_KEY, &logout("ada"), Value::Null).gives(204);
    assert_eq!(reason(), "revoked");
}

#[test]
fn only_an_operator_logs_out_a_user_of_another_tenant() {
    let world = World::new("").multi_tenant();
    let gatepost = world.serve();
    gatepost.create_tenant("acme");
    let [of_acme, of_default] = ["acme", "default"].map(|name| world.token("u-1", json!({"org_id": name})));
    let admin = world.token("u-2", json!({"groups": [ADMINS]}));
    let within = |bearer: &str, user, tenant| {
        gatepost.call(bearer, &format!("{}?tenant={tenant}", logout(user)), Value::Null)
    };

    within(&admin, "u-1", "acme").fails(403, FORBIDDEN);
    within(&of_default, "u-1", "acme").fails(403, FORBIDDEN);
    within(&of_default, "u-2", "default").fails(403, FORBIDDEN);
    within(ROOT_KEY, "u-1", "unknown").fails(404, "registry.tenant_not_found");
    within(ROOT_KEY, "u-1", "").fails(400, INVALID);
    within(ROOT_KEY, "me", "acme").fails(400, INVALID);
    gatepost.allows(api().bearer(&of_acme));

    let url = format!("http://{}", gatepost.address);
    let command = ["admin", "--url", &url, "user", "logout", "u-1", "--tenant", "acme"];
    world.setup.clone().env("GATEPOST_ADMIN_TOKEN", ROOT_KEY).run(&command).success();
    gatepost.refuses(api().bearer(of_acme), "revoked");
    gatepost.allows(api().bearer(&of_default));
    within(&admin, "u-1", "default").gives(204);
    gatepost.refuses(api().bearer(of_default), "revoked");
}

#[test]
fn an_operator_who_is_no_admin_logs_out_a_user_of_their_own_tenant() {
    let world = World::new("").multi_tenant().env("GATEPOST_OPERATORS", "u-op");
    let gatepost = world.serve();
    gatepost.call(&world.token("u-op", json!({})), &logout("u-1"), Value::Null).gives(204);
    gatepost.refuses(api().bearer(world.token("u-1", json!({"iat": now() - 5}))), "revoked");
}
