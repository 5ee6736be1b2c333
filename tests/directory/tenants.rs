//! Podium's tenants.

use crate::kit::*;

const DEFAULT_ID: &str = "c9339ace-3628-5d75-9fce-9131b6e93305";
const ACME_ID: &str = "83122639-5f43-5cd9-8d0e-ec44f275b60b";
const LIST: &str = "GET /v1/admin/tenants";
const CREATE: &str = "POST /v1/admin/tenants";

fn at(method: &str, id: &str) -> String {
    format!("{method} /v1/admin/tenants/{id}")
}

#[test]
fn a_tenant_has_podiums_id_and_creating_it_again_changes_nothing() {
    let gatepost = World::new("").multi_tenant().serve();
    let wish = json!({"name": "acme", "quota": {"search_qps": 50, "max_user_layers": -1}});
    let quota = json!({
        "storage_bytes": 0, "search_qps": 50, "materialize_rate": 0, "audit_volume_per_day": 0,
        "max_user_layers": -1,
    });
    let acme = json!({"id": ACME_ID, "name": "acme", "quota": quota, "active": true});

    assert_eq!(gatepost.call(ROOT_KEY, CREATE, wish).gives(201), acme);
    let again = json!({"name": "acme", "quota": {"search_qps": 1}});
    assert_eq!(gatepost.call(ROOT_KEY, CREATE, again).gives(200), acme);
    assert_members(&gatepost.event("tenant.created"), json!({"actor": "key:root", "tenant": ACME_ID}));

    let capital = gatepost.create_tenant("Globex");
    assert_eq!(capital, "7d463182-beea-561b-8c3a-1f73ba63a898");
    let mut ids = gatepost.call(ROOT_KEY, LIST, Value::Null).gives(200)["tenants"].each("id");
    ids.sort();
    assert_eq!(ids, [&capital, ACME_ID, DEFAULT_ID]);
}

#[test]
fn a_patch_merges_quotas_clears_by_null_and_never_renames() {
    let gatepost = World::new("").multi_tenant().serve();
    let wish = json!({"name": "acme", "quota": {"search_qps": 50}, "expose_scope_preview": true});
    gatepost.call(ROOT_KEY, CREATE, wish).gives(201);
    let patch = |changes| gatepost.call(ROOT_KEY, &at("PATCH", ACME_ID), changes).gives(200);

    let merged = patch(json!({"name": "other", "quota": {"storage_bytes": 1_i64 << 40}}));
    assert_members(&merged, json!({"name": "acme", "expose_scope_preview": true}));
    assert_members(&merged["quota"], json!({"search_qps": 50, "storage_bytes": 1_i64 << 40}));
    assert_eq!(patch(json!({"expose_scope_preview": null})).get("expose_scope_preview"), None);
    gatepost.event("tenant.updated");
}

#[test]
fn bad_input_is_a_coded_error() {
    let gatepost = World::new("").multi_tenant().serve();
    for name in [json!(" "), json!(7), json!("a\0b"), json!("x".repeat(257)), json!(ACME_ID)] {
        gatepost.call(ROOT_KEY, CREATE, json!({"name": name})).fails(400, INVALID);
    }
    let raw = |body: &str| gatepost.send(&request(CREATE, Value::Null).bearer(ROOT_KEY).body(body));
    for body in ["", "{", "[]", r#"{"name": "a", "name": "b"}"#] {
        raw(body).fails(400, INVALID);
    }
    assert_has(
        &raw(&" ".repeat((1 << 20) + 1)).fails(413, "request.body_too_large"),
        &["request_body_bytes"],
    );

    gatepost.create_tenant("'; DROP TABLE tenants; --");
    for id in ["default", ACME_ID] {
        gatepost
            .call(ROOT_KEY, &at("PATCH", id), json!({"active": 7}))
            .fails(404, "registry.tenant_not_found");
    }
    gatepost.call(ROOT_KEY, &at("PATCH", DEFAULT_ID), json!({"active": 7})).fails(400, INVALID);
    gatepost.call(ROOT_KEY, &at("DELETE", DEFAULT_ID), Value::Null).fails(400, INVALID);
}

#[test]
fn only_an_operator_manages_tenants() {
    let world = World::new("").multi_tenant().env("PODIUM_OPERATOR_ADMINS", "key:root,u-op");
    let gatepost = world.serve();
    let operator = world.token("u-op", json!({"groups": ["ops"]}));
    for bearer in [ROOT_KEY, &operator, &gatepost.api_token(&operator, json!({}))] {
        gatepost.call(bearer, LIST, Value::Null).gives(200);
    }

    let admin = world.token("u-1", json!({"groups": [ADMINS], "preferred_username": "u-op"}));
    let narrowed = gatepost.api_token(&operator, json!({"requested_scopes": ["read"]}));
    for bearer in [DEPLOY_KEY, &admin, &narrowed, &self_signed(json!({"sub": "u-op"}))] {
        for route in [LIST, CREATE, &at("PATCH", DEFAULT_ID), &at("DELETE", DEFAULT_ID)] {
            gatepost.call(bearer, route, json!({"name": "acme"})).fails(403, FORBIDDEN);
        }
    }
    gatepost.send(&request(LIST, Value::Null)).fails(403, FORBIDDEN);
    gatepost.call("no-such-key", LIST, Value::Null).fails(401, "auth.untrusted_token");
}

#[test]
fn a_single_tenant_has_no_management_and_passes_any_organization() {
    let world = World::new("");
    let gatepost = world.serve();
    gatepost.call(ROOT_KEY, LIST, Value::Null).fails(404, "registry.tenant_management_unavailable");
    gatepost
        .allows(api().bearer(world.token("u-1", json!({"org_id": "acme"}))))
        .with("X-Podium-User-Org", "acme");
}

#[test]
fn a_caller_passes_only_while_their_tenant_is_active() {
    let world = World::new("").multi_tenant();
    let gatepost = world.serve();
    let checks = ["acme", ACME_ID].map(|org| api().bearer(world.token("u-1", json!({"org_id": org}))));
    let all_pass = || checks.iter().for_each(|check| drop(gatepost.allows(check.clone())));
    let none_pass =
        || checks.iter().for_each(|check| drop(gatepost.refuses(check.clone(), "unknown_tenant")));

    none_pass();
    gatepost.create_tenant("acme");
    all_pass();
    gatepost.call(ROOT_KEY, &at("DELETE", ACME_ID), Value::Null).gives(204);
    none_pass();
    gatepost.event("tenant.deactivated");
    gatepost.allows(api().bearer(world.token("u-1", json!({}))));

    assert_eq!(gatepost.call(ROOT_KEY, CREATE, json!({"name": "acme"})).gives(200)["active"], false);
    none_pass();
    gatepost.call(ROOT_KEY, &at("PATCH", ACME_ID), json!({"active": true})).gives(200);
    all_pass();
}

#[test]
fn what_was_issued_in_a_tenant_stops_with_it() {
    let world = World::new("exchange = true").multi_tenant();
    let gatepost = world.serve();
    let token = world.token("u-1", json!({"org_id": "acme"}));
    gatepost.create_tenant("acme");
    let issued = [gatepost.key(&token), gatepost.api_token(&token, json!({}))];
    for bearer in &issued {
        gatepost.allows(api().bearer(bearer)).with("X-Podium-User-Org", "acme");
    }
    gatepost.call(ROOT_KEY, &at("DELETE", ACME_ID), Value::Null).gives(204);
    for bearer in &issued {
        gatepost.refuses(api().bearer(bearer), "unknown_tenant");
    }
    gatepost.exchange(&token).fails(401, "auth.tenant_unknown");
}

#[test]
fn a_pinned_issuer_cannot_name_another_tenant() {
    let world = World::new("tenant = 'acme'").multi_tenant();
    let gatepost = world.serve();
    gatepost.create_tenant("acme");
    let check = |organization| api().bearer(world.token("u-1", json!({"org_id": organization})));

    gatepost.allows(check(Value::Null)).with("X-Podium-User-Org", "acme");
    gatepost.allows(check(json!(ACME_ID)));
    gatepost.refuses(check(json!("default")), "wrong_tenant");
}

#[test]
fn a_new_name_may_not_look_like_another_tenants() {
    let gatepost = World::new("").multi_tenant().serve();
    gatepost.create_tenant("acme");
    gatepost.create_tenant("blue mill");
    let create = |name: &str| gatepost.call(ROOT_KEY, CREATE, json!({"name": name}));
    for name in
        ["ACME", "\u{430}cme", "\u{ff41}cme", "acrne", "Default", "blue\u{a0}mill", "bIue  mill", "BLUE MILL"]
    {
        assert_has(&create(name).fails(409, "registry.conflict"), &["looks like"]);
    }
    for name in ["acme ", " new", "ne\u{202e}w", "ne\u{9b}w", "ne\u{200b}w", "ne\nw"] {
        create(name).fails(400, INVALID);
    }
    for name in ["acme-2", "Åcme", "山田"] {
        create(name).gives(201);
    }
}

#[test]
fn stored_look_alike_names_keep_working() {
    let world = World::new("").multi_tenant();
    let gatepost = world.serve();
    gatepost.create_tenant("acme");
    gatepost.stop().success();
    for name in ["ACME", "acme "] {
        let id = uuid::Uuid::new_v5(&uuid::Uuid::NAMESPACE_URL, format!("podium:org:{name}").as_bytes());
        world.store.sql(&format!(
            "INSERT INTO tenants SELECT '{id}', created, replace(replace(document, id, '{id}'), '\"acme\"', '\"{name}\"') \
             FROM tenants WHERE id = '{ACME_ID}'"
        ));
        let gatepost = world.serve();
        gatepost.allows(api().bearer(world.token("u-1", json!({"org_id": name}))));
        assert_eq!(gatepost.call(ROOT_KEY, CREATE, json!({"name": name})).gives(200)["id"], id.to_string());
        gatepost.call(ROOT_KEY, &at("PATCH", &id.to_string()), json!({"provisioning": "scim"})).gives(200);
    }
}
