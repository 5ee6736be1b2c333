//! Making, listing and deleting the tokens with which a provider calls SCIM.

use crate::kit::*;

const CREATE: &str = "POST /v1/system/scim/tokens";

fn scim_error(gatepost: &Gatepost, token: &str) -> Option<String> {
    let answer = gatepost.call(token, "GET /scim/v2/Users", Value::Null);
    assert!([200, 401].contains(&answer.status), "{answer:?}");
    answer.header("X-Auth-Error").map(str::to_owned)
}

#[test]
fn a_token_is_shown_once_and_counts_until_it_is_deleted() {
    let gatepost = World::new("").serve();
    let made = gatepost.call(ROOT_KEY, CREATE, Value::Null).gives(201);
    let id = made.text_at("id");
    let token = made.text_at("bearer_token");
    let one = |method| gatepost.call(ROOT_KEY, &format!("{method} /v1/system/scim/tokens/{id}"), Value::Null);
    let shown = json!({"id": id, "created_by": "key:root", "time_created": made["time_created"], "time_expires": null});

    assert_eq!(one("GET").gives(200), shown);
    assert_eq!(gatepost.call(ROOT_KEY, "GET /v1/system/scim/tokens", Value::Null).gives(200), json!([shown]));
    assert_eq!(scim_error(&gatepost, &token), None);
    gatepost.refuses(api().bearer(&token), "unknown_token");

    one("DELETE").gives(204);
    one("DELETE").fails(404, NOT_FOUND);
    assert_eq!(scim_error(&gatepost, &token).as_deref(), Some("auth.untrusted_token"));
    for event in ["scim_token.issued", "scim_token.revoked"] {
        assert_members(&gatepost.event(event), json!({"actor": "key:root", "target": id}));
    }
}

#[test]
fn a_token_may_expire() {
    let gatepost = World::new("").serve();
    let create = |life| gatepost.call(ROOT_KEY, CREATE, life);
    let brief = create(json!({"ttl_seconds": 1})).gives(201).text_at("bearer_token");
    let lasting = create(json!({"time_expires": "2999-01-01T01:00:00+01:00"})).gives(201);
    assert_eq!(lasting["time_expires"], "2999-01-01T00:00:00Z");

    next_second();
    assert_eq!(scim_error(&gatepost, &brief).as_deref(), Some("auth.token_expired"));
    assert_eq!(scim_error(&gatepost, &lasting.text_at("bearer_token")), None);
    for life in
        [json!({"ttl_seconds": 0}), json!({"time_expires": "2001-01-01T00:00:00Z"}), json!({"ttl": 5})]
    {
        create(life).fails(400, INVALID);
    }
}

#[test]
fn only_an_admin_or_operator_makes_one() {
    let world = World::new("exchange = true");
    let gatepost = world.serve();
    let admin = world.token("u-1", json!({"groups": [ADMINS, "ops"]}));
    gatepost.call(&admin, CREATE, Value::Null).gives(201);

    let narrowed = gatepost.api_token(&admin, json!({"requested_scopes": ["administer"]}));
    for bearer in [DEPLOY_KEY, &world.token("u-2", json!({})), &narrowed, &gatepost.key(&admin)] {
        gatepost.call(bearer, CREATE, Value::Null).fails(403, FORBIDDEN);
    }
    gatepost.call(&gatepost.scim_token("default"), CREATE, Value::Null).fails(401, "auth.untrusted_token");
    gatepost
        .call(ROOT_KEY, &format!("{CREATE}?tenant=acme"), Value::Null)
        .fails(404, "registry.tenant_not_found");
}
