//! The registry's two routes for API tokens.

use crate::kit::*;

const FOR_REGISTRY: &str = "POST /internal/tokens";

fn ada(world: &World) -> String {
    world.token("u-1", json!({"preferred_username": "ada", "groups": ["ops", "ci", "unmapped"]}))
}

fn life(token: &str) -> i64 {
    let claims = claims_of(token);
    claims["exp"].as_i64().unwrap() - claims["iat"].as_i64().unwrap()
}

/// With a directory, and with none.
fn both_ways(world: &World) -> [Gatepost; 2] {
    [world.serve(), world.setup.clone().without_env("GATEPOST_DIRECTORY__URL").serve()]
}

fn service_token() -> String {
    self_signed(json!({"sub": "registry-service", "purpose": "generate-token"}))
}

fn for_ada(changes: Value) -> Value {
    let user =
        json!({"username": "ada", "scopes": ["read", "restart"], "groups": ["ops"], "auth_method": "oauth2"});
    merge(json!({"user_context": user}), changes)
}

#[test]
fn a_token_has_the_registrys_form_and_passes_as_its_user() {
    let world = World::new("");
    for gatepost in both_ways(&world) {
        let answer = gatepost.call(&ada(&world), GENERATE, json!({"description": "sync"})).gives(200);
        let token = answer["tokens"].text_at("access_token");
        let all = ["read", "restart", "publish"];
        let outer = json!({"success": true, "client_id": "user-generated", "user_scopes": all, "requested_scopes": all});
        assert_members(&answer, outer);
        assert_members(
            &answer["tokens"],
            json!({"token_type": "Bearer", "expires_in": 28_800, "scope": all.join(" ")}),
        );
        assert_members(&answer["token_data"], json!({"access_token": token, "description": "sync"}));
        assert_eq!(life(&token), 28_800);

        let allow = gatepost.allows(api().bearer(&token)).user("ada").with("X-Auth-Method", "self-signed");
        allow
            .with("X-Podium-User-Sub", "u-1")
            .with("X-Groups", "ops ci unmapped")
            .with("X-Scopes", &all.join(" "));
        let audited = json!({"actor": "u-1", "target": claims_of(&token).text_at("jti")});
        assert_members(&gatepost.event("api_token.issued"), audited);
    }
}

#[test]
fn a_token_has_some_of_the_callers_scopes_and_only_the_groups_within_them() {
    let world = World::new("");
    let gatepost = world.serve();
    let token = ada(&world);
    let narrowed = gatepost.api_token(&token, json!({"requested_scopes": ["read", "publish"]}));
    gatepost.allows(api().bearer(narrowed)).with("X-Scopes", "read publish").with("X-Groups", "ci");
    for scopes in [json!(["read", "build"]), json!(["read restart"]), json!([""])] {
        gatepost.call(&token, GENERATE, json!({"requested_scopes": scopes})).fails(403, FORBIDDEN);
    }
}

#[test]
fn the_lifetime_is_honoured_within_the_maximum() {
    let world = World::new("").env("GATEPOST_TOKENS__MAX_TTL_HOURS", "48");
    let gatepost = world.serve();
    let token = ada(&world);
    for hours in [1, 48] {
        assert_eq!(life(&gatepost.api_token(&token, json!({"expires_in_hours": hours}))), hours * 3600);
    }
    for hours in [json!(0), json!(-1), json!(49), json!(i64::MAX), json!(1.5), json!("2")] {
        gatepost.call(&token, GENERATE, json!({"expires_in_hours": hours})).fails(400, INVALID);
    }
}

#[test]
fn only_a_signed_in_user_mints() {
    let world = World::new("exchange = true\ntrusted_clients = ['app']");
    let gatepost = world.serve();
    let token = ada(&world);
    let by_cookie = request(GENERATE, json!({})).cookie(cookie(json!({"username": "ada"})));
    gatepost.send(&by_cookie.clone().header("Sec-Fetch-Site", "same-origin")).gives(200);
    gatepost.send(&by_cookie.header("Sec-Fetch-Site", "cross-site")).fails(403, FORBIDDEN);

    let minted = gatepost.api_token(&token, json!({}));
    let of_app = world.token("u-1", json!({"azp": "app", "groups": ["ops"]}));
    for bearer in [&minted, &self_signed(json!({})), &gatepost.key(&token), ROOT_KEY, &of_app] {
        gatepost.call(bearer, GENERATE, json!({})).fails(403, FORBIDDEN);
    }
    gatepost.send(&request(GENERATE, json!({}))).fails(401, "auth.missing_credentials");
    let keyless = world.setup.clone().without_env("SECRET_KEY").serve();
    assert_has(
        &keyless.call(&token, GENERATE, json!({})).fails(503, "registry.not_configured"),
        &["SECRET_KEY"],
    );
}

#[test]
fn each_user_has_a_limit_an_hour() {
    let world = World::new("").env("GATEPOST_TOKENS__PER_USER_PER_HOUR", "2");
    for gatepost in both_ways(&world) {
        let generate = |user| gatepost.call(&world.token(user, json!({})), GENERATE, json!({}));
        generate("u-1").gives(200);
        generate("u-1").gives(200);
        assert_has(&generate("u-1").fails(429, "request.rate_limited"), &["tokens.per_user_per_hour"]);
        generate("u-2").gives(200);
    }
}

#[test]
fn its_owner_lists_a_token_and_revokes_it_singly() {
    let world = World::new("");
    let gatepost = world.serve();
    let token = ada(&world);
    let [kept, ended] =
        ["kept", "ended"].map(|text| gatepost.api_token(&token, json!({"description": text})));
    let listed =
        || gatepost.call(&token, "GET /v1/users/me/access-tokens", Value::Null).gives(200)["items"].clone();
    let id = claims_of(&ended).text_at("jti");
    let delete = |bearer, user| {
        gatepost.call(bearer, &format!("DELETE /v1/users/{user}/access-tokens/{id}"), Value::Null)
    };
    assert_eq!(listed().each("description"), ["ended", "kept"]);
    assert_members(&listed()[0], json!({"id": id, "kind": "api-token"}));

    let stranger = world.token("u-2", json!({"preferred_username": "ada"}));
    delete(&stranger, "ada").fails(404, NOT_FOUND);
    delete(&stranger, "u-1").fails(403, FORBIDDEN);
    gatepost.allows(api().bearer(&ended));
    delete(&token, "me").gives(204);
    assert_eq!(listed().each("description"), ["kept"]);
    assert_eq!(gatepost.event("api_token.revoked")["target"], id);
    for replica in [&gatepost, &world.serve()] {
        replica.refuses(api().bearer(&ended), "revoked");
        replica.allows(api().bearer(&kept));
    }
}

#[test]
fn a_bound_token_opens_its_resource_and_no_management_route() {
    let world = World::new("");
    let gatepost = world.serve();
    let token = ada(&world);
    let bound = gatepost.api_token(&token, json!({"resource": {"type": "agent", "id": "helper"}}));
    gatepost.allows(original("GET", "/api/agents/helper").bearer(&bound));
    gatepost.refuses(original("GET", "/api/agents/other").bearer(&bound), "outside_resource");
    gatepost.call(&bound, "GET /v1/me", Value::Null).fails(403, FORBIDDEN);
    for resource in [json!({"type": "planet", "id": "a"}), json!({"type": "agent", "id": "/"})] {
        gatepost.call(&token, GENERATE, json!({"resource": resource})).fails(400, INVALID);
    }
}

#[test]
fn the_registry_mints_for_a_user_within_their_scopes() {
    for gatepost in both_ways(&World::new("")) {
        let mint = |changes| gatepost.call(&service_token(), FOR_REGISTRY, for_ada(changes));
        let answer = mint(json!({"requested_scopes": ["read"], "expires_in_hours": 999})).gives(200);
        assert_members(&answer, json!({"token_type": "Bearer", "expires_in": 86_400, "scope": "read"}));
        assert_eq!(life(&answer.text_at("access_token")), 86_400);
        let allow = gatepost.allows(api().bearer(answer.text_at("access_token")));
        allow.user("ada").with("X-Scopes", "read").with("X-Groups", "");

        mint(json!({"requested_scopes": ["publish"]})).fails(403, FORBIDDEN);
        mint(json!({"user_context": {"username": "ada", "auth_method": "self_signed"}}))
            .fails(403, FORBIDDEN);
        mint(json!({"user_context": {}})).fails(400, INVALID);
    }
}

#[test]
fn only_the_registrys_service_token_opens_its_route() {
    let world = World::new("");
    let gatepost = world.serve();
    let other_purpose = json!({"purpose": "reload-scopes"});
    let admin = json!({"groups": [ADMINS]});
    for bearer in
        [&self_signed(other_purpose), &self_signed(admin.clone()), &world.token("u-1", admin), ROOT_KEY]
    {
        gatepost.call(bearer, FOR_REGISTRY, for_ada(json!({}))).fails(401, "auth.untrusted_token");
    }
    gatepost.send(&request(FOR_REGISTRY, for_ada(json!({})))).fails(401, "auth.missing_credentials");

    let claims = json!({"aud": "mcp-internal", "token_kind": "internal-service", "purpose": "generate-token", "jti": "1"});
    let single_use = mint::hs256(
        mint::hmac_sha256(SECRET_KEY, b"mcp-internal-token-v1"),
        &mint::self_signed_claims(claims),
    );
    let minted =
        gatepost.call(&single_use, FOR_REGISTRY, for_ada(json!({}))).gives(200).text_at("access_token");
    gatepost.call(&single_use, FOR_REGISTRY, for_ada(json!({}))).fails(401, "auth.untrusted_token");

    gatepost.call(ROOT_KEY, "POST /v1/users/ada/logout", Value::Null).gives(204);
    gatepost.refuses(api().bearer(minted), "revoked");
}

#[test]
fn a_token_that_names_no_tenant_is_an_admins_only_where_there_is_one_tenant() {
    let token = self_signed(json!({"groups": [ADMINS]}));
    let route = "GET /v1/system/scim/tokens";
    World::new("").serve().call(&token, route, Value::Null).gives(200);
    World::new("").multi_tenant().serve().call(&token, route, Value::Null).fails(403, FORBIDDEN);
}

#[test]
fn the_registry_cannot_mint_among_several_tenants() {
    let mint = |world: World| world.serve().call(&service_token(), FOR_REGISTRY, for_ada(json!({})));
    mint(World::new("")).gives(200);
    mint(World::new("").multi_tenant()).fails(403, FORBIDDEN);
}
