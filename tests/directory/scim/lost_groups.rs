//! A token or key loses what its user loses in the directory.

use super::*;

const ADMIN_ROUTE: &str = "GET /v1/system/scim/tokens";

#[test]
fn a_token_loses_a_group_and_its_scopes_with_its_user_and_keeps_the_providers() {
    let world = World::new("trusted_clients = ['app']");
    let gatepost = world.serve();
    let scim = Scim::new(&gatepost);
    let ada = scim.user("ada", json!({"externalId": "u-1"}));
    let ops = scim.group("ops", &[&ada]);
    let admins = scim.group(ADMINS, &[&ada]);
    let signed_in = world.token("u-1", json!({"groups": ["dev"]}));
    let whole = [
        gatepost.api_token(&signed_in, json!({})),
        gatepost.app_token(&world.token("u-1", json!({"aud": "app", "groups": ["dev"]}))),
    ];
    let narrowed = gatepost.api_token(&signed_in, json!({"requested_scopes": ["restart", "read"]}));
    for token in &whole {
        gatepost.call(token, ADMIN_ROUTE, Value::Null).gives(200);
    }

    scim.patch(&ops, remove("members"));
    scim.delete(&admins);
    for replica in [&gatepost, &world.serve()] {
        for token in &whole {
            replica.allows(api().bearer(token)).with("X-Groups", "dev").with("X-Scopes", "read build");
            replica.call(token, ADMIN_ROUTE, Value::Null).fails(403, FORBIDDEN);
        }
        replica.allows(api().bearer(&narrowed)).with("X-Groups", "").with("X-Scopes", "read");
    }

    scim.patch(&ops, op("add", "members", members(&[&ada])));
    gatepost.allows(api().bearer(&narrowed)).with("X-Groups", "ops").with("X-Scopes", "restart read");
}

#[test]
fn a_group_that_both_the_provider_and_scim_gave_follows_scim() {
    let world = World::new("exchange = true");
    let gatepost = world.setup.clone().scopes("group_mappings:\n  viewers: [read]\n").serve();
    let scim = Scim::new(&gatepost);
    let viewers = scim.group("viewers", &[&scim.user("ada", json!({"externalId": "u-1"}))]);
    let signed_in = world.token("u-1", json!({"groups": ["viewers"]}));
    let token = api().bearer(gatepost.api_token(&signed_in, json!({})));
    let key = api().bearer(gatepost.key(&signed_in));
    for check in [&token, &key] {
        gatepost.allows(check.clone()).with("X-Groups", "viewers").with("X-Scopes", "read");
    }

    scim.patch(&viewers, remove("members"));
    gatepost.allows(token).with("X-Groups", "").with("X-Scopes", "");
    // Its `read` is a permission.
    gatepost.allows(key).with("X-Groups", "").with("X-Scopes", "read");
}

#[test]
fn a_token_without_a_record_loses_the_groups_that_were_left_since_it_was_issued() {
    let world = World::new("");
    let gatepost = world.serve();
    let scim = Scim::new(&gatepost);
    let ada = scim.user("ada", json!({}));
    let ops = scim.group("ops", &[&ada]);
    let admins = scim.group(ADMINS, &[&ada]);
    scim.group("ci", &[]);
    let token = |claims| api().bearer(self_signed(merge(json!({"sub": "ada", "iat": now() - 5}), claims)));
    let whole = token(json!({"groups": ["ci", "ops", ADMINS]}));
    let narrowed = token(json!({"groups": [], "scope": "restart publish"}));
    gatepost.allows(whole.clone()).with("X-Scopes", "publish read restart administer");

    scim.patch(&ops, remove("members"));
    scim.set(&admins, "displayName", "alumni");
    gatepost.allows(whole).with("X-Groups", "ci alumni").with("X-Scopes", "publish");
    gatepost.allows(narrowed).with("X-Scopes", "publish");
    gatepost.allows(token(json!({"sub": "stranger", "groups": ["ops"]}))).with("X-Groups", "ops");
    gatepost.allows(token(json!({"groups": ["ops"], "iat": now() + 5}))).with("X-Groups", "ops alumni");
}
