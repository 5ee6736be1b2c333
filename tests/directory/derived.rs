//! A credential that was derived from another creates nothing that outlives it.

use crate::kit::*;
use crate::support::idp::INTROSPECTION;

const SETTINGS: &str = "exchange = true\ntrusted_clients = ['app']\n\
    introspection = true\nclient_id = 'gatepost'\nclient_secret = 'secret-of-the-tests'";

fn admin(world: &World, changes: Value) -> String {
    world.token("u-1", merge(json!({"groups": [ADMINS]}), changes))
}

/// A token that names the app only among its audiences.
fn without_client(world: &World) -> String {
    let own_audience = world.idp.claims(json!({}))["aud"].take();
    admin(world, json!({"aud": ["app", own_audience], "azp": null, "client_id": null}))
}

/// An API token, a token-exchange token, and a trusted app's JWTs and opaque token, all of the admin `u-1`.
fn derived_tokens(world: &World, gatepost: &Gatepost) -> Vec<String> {
    let of_app = json!({"active": true, "client_id": "app", "azp": "app", "groups": [ADMINS]});
    world.idp.route_json(INTROSPECTION, world.idp.claims(of_app));
    vec![
        gatepost.api_token(&admin(world, json!({})), json!({})),
        gatepost.app_token(&admin(world, json!({"aud": "app"}))),
        admin(world, json!({"azp": "app"})),
        without_client(world),
        "an-opaque-token-of-the-app".into(),
    ]
}

/// Each of `derived` is refused the route for being derived, and then `own` gets `status`.
#[track_caller]
fn only_own(gatepost: &Gatepost, derived: &[String], own: &str, route: &str, body: Value, status: u16) {
    for bearer in derived {
        assert_has(&gatepost.call(bearer, route, body.clone()).fails(403, FORBIDDEN), &["outlive"]);
    }
    gatepost.call(own, route, body).gives(status);
}

#[test]
fn an_admins_derived_token_creates_no_key_scim_token_garden_or_role() {
    let world = World::new(SETTINGS);
    let gatepost = world.serve();
    let mut derived = derived_tokens(&world, &gatepost);
    derived.push(self_signed(json!({"groups": [ADMINS]})));
    let key = json!({"raw_key": "a-key-that-the-admin-chose-3f9a1c77e2", "entity_uri": "agent:sync"});
    for (route, body, status) in [
        ("POST /v1/auth/keys", key, 201),
        ("POST /v1/system/scim/tokens", Value::Null, 201),
        ("POST /v1/gardens", json!({"slug": "team", "name": "Team"}), 201),
        ("POST /v1/gardens/team/members", json!({"entity_uri": "oidc:u-2"}), 201),
        ("PATCH /v1/gardens/team/members/oidc:u-2", json!({"role": "admin"}), 200),
    ] {
        only_own(&gatepost, &derived, &admin(&world, json!({})), route, body, status);
    }
    for bearer in &derived {
        gatepost.call(bearer, "GET /v1/system/scim/tokens", Value::Null).gives(200);
        gatepost.call(bearer, "POST /v1/users/u-2/logout", Value::Null).gives(204);
    }
}

#[test]
fn a_token_from_the_command_line_is_derived_from_nothing() {
    let world = World::new("");
    let gatepost = world.serve();
    let from_command = world.setup.run(&["token", "ann", "--group", ADMINS]).success();
    let from_registry = self_signed(json!({"sub": "ann", "groups": [ADMINS]}));
    only_own(
        &gatepost,
        &[from_registry],
        from_command.trim(),
        "POST /v1/system/scim/tokens",
        Value::Null,
        201,
    );
}

#[test]
fn an_operators_derived_token_neither_creates_nor_reactivates_a_tenant() {
    let world = World::new(SETTINGS).multi_tenant().env("PODIUM_OPERATOR_ADMINS", "key:root,u-1");
    let gatepost = world.serve();
    let derived = derived_tokens(&world, &gatepost);
    let own = admin(&world, json!({}));
    only_own(&gatepost, &derived, &own, "POST /v1/admin/tenants", json!({"name": "acme"}), 201);

    let tenant = format!("/v1/admin/tenants/{}", gatepost.create_tenant("globex"));
    gatepost.call(&derived[0], &format!("DELETE {tenant}"), Value::Null).gives(204);
    only_own(&gatepost, &derived, &own, &format!("PATCH {tenant}"), json!({"active": true}), 200);
}

#[test]
fn a_trusted_apps_token_is_not_exchanged_for_a_key() {
    let world = World::new(SETTINGS);
    let gatepost = world.serve();
    for token in [admin(&world, json!({"azp": "app"})), without_client(&world)] {
        assert_has(&gatepost.exchange(&token).fails(403, FORBIDDEN), &["trusted_clients"]);
    }
    gatepost.key(&admin(&world, json!({"azp": "gatepost"})));
}

#[test]
fn a_trusted_audience_alone_admits_no_token() {
    let world = World::new(SETTINGS);
    let token = admin(&world, json!({"aud": "app", "azp": null, "client_id": null}));
    world.serve().refuses(api().bearer(token), "wrong_audience");
}
