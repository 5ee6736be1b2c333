//! `/v1/me` and `/v1/auth/keys`.

use std::time::{Duration, SystemTime};

use crate::kit::*;

const REGISTER: &str = "POST /v1/auth/keys";
const RAW_KEY: &str = "a-key-that-the-admin-chose-3f9a1c77e2";

fn new_key(changes: Value) -> Value {
    merge(json!({"raw_key": RAW_KEY, "entity_uri": "agent:sync"}), changes)
}

fn in_days(days: u64) -> String {
    humantime::format_rfc3339(SystemTime::now() + Duration::from_secs(days * 86_400)).to_string()
}

#[test]
fn me_names_the_caller_and_their_permissions() {
    let world = World::new("exchange = true");
    let gatepost = world.serve();
    let token = world.token("u-1", json!({}));
    let me = |bearer| gatepost.call(bearer, "GET /v1/me", Value::Null);
    let key = gatepost.key(&token);
    gatepost.garden("team", &[("oidc:u-1", "writer")]);

    assert_members(
        &me(&key).gives(200),
        json!({"entity_uri": "oidc:u-1", "oidc_sub": "u-1", "permissions": ["read"]}),
    );
    assert_eq!(me(&token).gives(200)["permissions"], json!(["read", "write"]));
    assert_eq!(me(ROOT_KEY).gives(200)["permissions"], json!(["read", "write", "admin"]));
    me("stgm_unknown").fails(401, "auth.untrusted_token");
    me(&world.token("u-\0", json!({}))).fails(403, FORBIDDEN);
}

#[test]
fn only_its_owner_lists_and_deletes_an_exchanged_key() {
    let world = World::new("exchange = true");
    let gatepost = world.serve();
    let [own, other] = ["u-1", "u-2"].map(|user| gatepost.key(&world.token(user, json!({}))));
    let listed = gatepost.call(&own, "GET /v1/auth/keys", Value::Null).gives(200);
    assert_eq!(listed.each("entity_uri"), ["oidc:u-1"]);
    assert_lacks(&listed.to_string(), &[&own]);
    let delete = format!("DELETE /v1/auth/keys/{}", listed[0].text_at("id"));

    for bearer in [&other, ROOT_KEY] {
        gatepost.call(bearer, &delete, Value::Null).fails(403, FORBIDDEN);
    }
    gatepost.allows(api().bearer(&own));
    gatepost.call(&own, &delete, Value::Null).gives(204);
    gatepost.refuses(api().bearer(&own), "revoked");
    assert_eq!(gatepost.event("key.revoked")["target"], listed[0]["id"]);
    for route in [&delete, "DELETE /v1/auth/keys/no-id"] {
        gatepost.call(&other, route, Value::Null).fails(404, NOT_FOUND);
    }
}

#[test]
fn an_admin_registers_a_key_and_ends_it() {
    let gatepost = World::new("").serve();
    let wish = new_key(json!({"permissions": ["read", "admin"], "description": "sync"}));
    gatepost.call(DEPLOY_KEY, REGISTER, wish.clone()).fails(403, FORBIDDEN);
    gatepost.refuses(api().bearer(RAW_KEY), "unknown_token");

    let key = gatepost.call(ROOT_KEY, REGISTER, wish.clone()).gives(201);
    assert_members(&key, json!({"entity_uri": "agent:sync", "description": "sync", "oidc_sub": null}));
    gatepost.call(ROOT_KEY, REGISTER, wish.clone()).fails(409, "registry.conflict");
    gatepost.allows(api().bearer(RAW_KEY)).user("agent:sync").with("X-Scopes", "read admin");
    assert_eq!(gatepost.call(RAW_KEY, "GET /v1/auth/keys", Value::Null).gives(200)[0]["id"], key["id"]);
    gatepost.call(RAW_KEY, REGISTER, wish).fails(403, FORBIDDEN);

    gatepost.call(ROOT_KEY, &format!("DELETE /v1/auth/keys/{}", key.text_at("id")), Value::Null).gives(204);
    gatepost.refuses(api().bearer(RAW_KEY), "revoked");
}

#[test]
fn a_registered_key_has_bounds_and_is_never_a_persons() {
    let gatepost = World::new("").serve();
    for (changes, status) in [
        (json!({"raw_key": "short"}), 422),
        (json!({"raw_key": self_signed(json!({}))}), 422),
        (json!({"entity_uri": "oidc:u-1"}), 422),
        (json!({"entity_uri": "ada"}), 422),
        (json!({"permissions": []}), 400),
        (json!({"permissions": ["administer"]}), 400),
        (json!({"expires_at": in_days(91)}), 400),
        (json!({"expires_at": "2001-01-01T00:00:00Z"}), 400),
        (json!({"expires_at": RAW_KEY}), 400),
        (json!({"permissions": RAW_KEY}), 422),
    ] {
        assert_lacks(&gatepost.call(ROOT_KEY, REGISTER, new_key(changes)).fails(status, INVALID), &[RAW_KEY]);
    }
    gatepost.call(ROOT_KEY, REGISTER, new_key(json!({"expires_at": in_days(89)}))).gives(201);
}

#[test]
fn an_admin_sees_which_keys_expire_soon() {
    let gatepost = World::new("").serve();
    gatepost.call(ROOT_KEY, REGISTER, new_key(json!({"expires_at": in_days(40)}))).gives(201);
    let list = |bearer, query| {
        gatepost.call(bearer, &format!("GET /v1/auth/keys/expiring-soon{query}"), Value::Null)
    };

    assert_eq!(list(ROOT_KEY, "").gives(200), json!([]));
    let days = list(ROOT_KEY, "?within_days=41").gives(200)[0]["days_remaining"].clone();
    assert!(days == 39 || days == 40, "{days}");
    list(ROOT_KEY, "?within_days=366").fails(422, INVALID);
    list(RAW_KEY, "").fails(403, FORBIDDEN);
}
