//! A token or key loses what its user loses in the directory.

use super::*;
use crate::sign_in::visitor::{self, Visitor};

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

#[test]
fn a_stale_token_or_session_passes_on_no_group_that_its_user_has_left() {
    let world = visitor::world("exchange = true\ntrusted_clients = ['app']");
    let gatepost =
        world.setup.clone().scopes("group_mappings:\n  viewers: [read]\n  ci: [publish]\n").serve();
    let scim = Scim::new(&gatepost);
    let ada = scim.user("ada", json!({"externalId": "u-1"}));
    scim.user("bob", json!({"externalId": "u-2"}));
    let viewers = scim.group("viewers", &[&ada]);
    let claims = json!({"sub": "u-1", "groups": ["viewers", "ci"], "iat": now() - 5});
    let stale = world.token("u-1", claims.clone());
    let of_app = world.token("u-1", merge(claims.clone(), json!({"aud": "app"})));
    let bystander = world.token("u-2", json!({"preferred_username": "bob", "groups": ["viewers"]}));
    let session = Visitor::signed_in(&gatepost, &world.idp, claims);
    gatepost.allows(session.check()).with("X-Groups", "viewers ci");

    scim.patch(&viewers, remove("members"));
    let generate =
        request(GENERATE, json!({})).cookie(session.cookie()).header("Sec-Fetch-Site", "same-origin");
    let of_session = gatepost.send(&generate).gives(200)["tokens"].text_at("access_token");
    for token in [gatepost.api_token(&stale, json!({})), gatepost.app_token(&of_app), of_session] {
        assert_members(&claims_of(&token), json!({"groups": ["ci"], "scope": "publish"}));
    }
    gatepost.allows(session.check()).with("X-Groups", "ci").with("X-Scopes", "publish");
    gatepost.allows(api().bearer(gatepost.key(&stale))).with("X-Groups", "");
    gatepost.call(&stale, GENERATE, json!({"requested_scopes": ["read"]})).fails(403, FORBIDDEN);
    gatepost.allows(api().bearer(gatepost.api_token(&bystander, json!({})))).with("X-Groups", "viewers");

    scim.patch(&viewers, op("add", "members", members(&[&ada])));
    gatepost.allows(session.check()).with("X-Groups", "viewers ci");
}

#[test]
fn a_stale_token_passes_on_no_group_that_was_deleted_or_renamed() {
    let world = World::new("");
    let gatepost = world.serve();
    let scim = Scim::new(&gatepost);
    let ada = scim.user("ada", json!({"externalId": "u-1"}));
    let claims = json!({"groups": ["ops", "dev"]});
    let stale = world.token("u-1", claims.clone());
    scim.delete(&scim.group("ops", &[&ada]));
    scim.set(&scim.group("dev", &[&ada]), "displayName", "alumni");
    assert_eq!(claims_of(&gatepost.api_token(&stale, json!({})))["groups"], json!(["alumni"]));

    next_second();
    let fresh = gatepost.api_token(&world.token("u-1", claims), json!({}));
    assert_eq!(claims_of(&fresh)["groups"], json!(["ops", "dev", "alumni"]));
}

#[test]
fn a_token_loses_a_scope_that_its_groups_stop_granting() {
    let world = World::new("token_scopes = ['own']");
    let before = "group_mappings:\n  dev: [build, deploy, test]\n";
    let gatepost = world.setup.clone().scopes(before).serve();
    let signed_in = world.token("u-1", json!({"groups": ["dev"], "scope": "own"}));
    let whole = gatepost.api_token(&signed_in, json!({}));
    let narrowed = gatepost.api_token(&signed_in, json!({"requested_scopes": ["build", "deploy"]}));
    gatepost.allows(api().bearer(&narrowed)).with("X-Groups", "").with("X-Scopes", "build deploy");
    let mut unrecorded = claims_of(&narrowed);
    unrecorded["gatepost"].as_object_mut().unwrap().remove("from_groups").expect("a record");

    let after = world.setup.clone().scopes("group_mappings:\n  dev: [build, test]\n");
    for replica in [after.serve(), after.clone().env("GATEPOST_DIRECTORY__URL", "").serve()] {
        replica.allows(api().bearer(&whole)).with("X-Scopes", "build test own");
        replica.allows(api().bearer(&narrowed)).with("X-Scopes", "build");
        replica.allows(api().bearer(mint::hs256(SECRET_KEY, &unrecorded))).with("X-Scopes", "build deploy");
    }
}
