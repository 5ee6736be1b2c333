//! Stigmem's exchange of an ID token for a key.

use std::time::{Duration, UNIX_EPOCH};

use crate::kit::*;
use crate::support::Key;

const UNTRUSTED: &str = "auth.untrusted_token";

fn lasts_hours(answer: &Value, hours: i64, since: i64) -> bool {
    let end = humantime::parse_rfc3339(&answer.text_at("expires_at")).expect("RFC 3339");
    (since..=now()).any(|start| end == UNIX_EPOCH + Duration::from_secs((start + hours * 3600) as u64))
}

#[test]
fn a_key_passes_at_once_as_its_person_and_lasts_eight_hours() {
    let world = World::new("exchange = true");
    let start = now();
    let token = world.token("u-1", json!({"preferred_username": "ada", "email": "ada@example.com"}));
    let gatepost = world.serve();
    let answer = gatepost.exchange(&token).gives(200);
    let key = answer.text_at("api_key");

    assert_members(&answer, json!({"entity_uri": "oidc:u-1", "permissions": ["read"]}));
    assert!(key.starts_with("stgm_") && key.len() >= 37 && lasts_hours(&answer, 8, start), "{answer}");
    let allow = gatepost.allows(api().bearer(&key)).user("ada").with("X-Auth-Method", "exchanged-key");
    allow
        .with("X-Scopes", "read")
        .with("X-Podium-User-Sub", "u-1")
        .with("X-Podium-User-Email", "ada@example.com");
    gatepost.refuses(api().bearer(format!("{key}x")), "unknown_token");

    let brief = world.setup.clone().env("GATEPOST_EXCHANGE__TTL_HOURS", "1").serve();
    brief.allows(api().bearer(key));
    assert!(lasts_hours(&brief.exchange(&token).gives(200), 1, start));
}

#[test]
fn a_key_counts_on_every_path_but_an_mcp_servers() {
    let world = World::new("exchange = true");
    let plain = world.serve();
    let with_mcp = world.setup.clone().env("GATEPOST_MCP__ENABLED", "true").serve();
    let key = plain.key(&world.token("u-1", json!({})));
    plain.allows(original("GET", "/clock/mcp").bearer(&key));
    with_mcp.allows(api().bearer(&key));
    with_mcp.refuses(original("GET", "/clock/mcp").bearer(&key), "unknown_token");
}

#[test]
fn permissions_are_the_request_cut_down_to_the_ceiling() {
    let world = World::new("exchange = true");
    let gatepost = world.serve();
    let roles = ["admin", "writer", "reader", "quarantine:moderator"];
    let entities = roles.map(|role| format!("oidc:{role}"));
    gatepost.garden("team", &Vec::from_iter(entities.iter().map(String::as_str).zip(roles)));

    for (user, asked, granted) in [
        ("admin", Value::Null, &["read", "write"][..]),
        ("writer", json!(["write", "federate", "admin", "read", "read"]), &["read", "write"]),
        ("writer", json!(["write"]), &["write"]),
        ("writer", json!(["read"]), &["read"]),
        ("writer", json!(["federate"]), &["read"]),
        ("writer", json!([]), &["read"]),
        ("reader", Value::Null, &["read"]),
        ("quarantine:moderator", Value::Null, &["read"]),
        ("stranger", json!(["write"]), &["read"]),
    ] {
        let offer = json!({"id_token": world.token(user, json!({"groups": [ADMINS]})), "permissions": asked});
        let answer = gatepost.send(&request(EXCHANGE, offer)).gives(200);
        assert_eq!(answer["permissions"], json!(granted), "{user} asks for {asked}");
        gatepost.allows(api().bearer(answer.text_at("api_key"))).with("X-Scopes", &granted.join(" "));
    }
}

#[test]
fn a_route_can_require_write_and_a_key_gains_it_only_by_an_exchange() {
    let world =
        World::new("exchange = true\n[[routes]]\npath = '/v1/**'\nmethods = ['POST']\nscopes = ['write']");
    let gatepost = world.serve();
    let token = world.token("u-1", json!({}));
    let post = |key: &str| original("POST", "/v1/facts").bearer(key);
    let reading = gatepost.key(&token);
    gatepost.garden("team", &[("oidc:u-1", "writer")]);
    gatepost.allows(original("GET", "/v1/facts").bearer(&reading));
    gatepost.refuses(post(&reading), "scope_missing");

    let writing = gatepost.key(&token);
    gatepost.allows(post(&writing));
    gatepost.call(ROOT_KEY, "DELETE /v1/gardens/team", Value::Null).gives(204);
    gatepost.refuses(post(&writing), "scope_missing");
    gatepost.refuses(post(&gatepost.key(&token)), "scope_missing");
}

#[test]
fn a_key_carries_only_the_groups_whose_scopes_it_holds() {
    let scopes = "group_mappings:\n  viewers: [read]\n  ops: [read, restart]\n  mcp-registry-admin: [read]\n";
    let world = World::new("exchange = true");
    let gatepost = world.setup.clone().scopes(scopes).serve();
    let key = gatepost.key(&world.token("u-1", json!({"groups": ["viewers", "ops", "unmapped", ADMINS]})));
    gatepost.allows(api().bearer(key)).with("X-Groups", "viewers").with("X-Podium-User-Groups", "viewers");
}

#[test]
fn an_exchange_revokes_that_persons_earlier_key_and_nothing_else() {
    let partner = Idp::start();
    let world =
        World::new(&format!("exchange = true\nprimary = true\n{}exchange = true", partner.table("partner")));
    let gatepost = world.serve();
    let token = world.token("u-1", json!({}));
    let first = api().bearer(gatepost.key(&token));
    let id = gatepost.event("key.issued").text_at("target");
    let abroad = gatepost.exchange(&partner.token(json!({"sub": "u-1"}))).gives(200);
    assert_eq!(abroad["entity_uri"], "oidc:partner:u-1");
    let namesake = gatepost.key(&world.token("u-2", json!({"preferred_username": "u-1"})));
    let minted = gatepost.api_token(&token, json!({}));
    gatepost.allows(first.clone());

    let second = gatepost.key(&token);
    gatepost.refuses(first, "revoked");
    assert_members(&gatepost.event("key.revoked"), json!({"actor": "u-1", "target": id}));
    for bearer in [second, abroad.text_at("api_key"), namesake, minted] {
        gatepost.allows(api().bearer(bearer));
    }
}

#[test]
fn only_a_good_id_token_of_an_exchanging_issuer_is_taken() {
    let partner = Idp::start();
    let world = World::new(&format!(
        "exchange = true\nprimary = true\nclient_id = 'web'\n{}",
        partner.table("partner")
    ));
    let gatepost = world.serve();
    let key = gatepost.key(&world.token("u-1", json!({"aud": "web"})));

    let changes =
        [json!({"aud": "other"}), json!({"sub": null}), json!({"exp": null}), json!({"events": {}})];
    let forged = Key::new("ES256", "first").sign(world.idp.claims(json!({})));
    let foreign = [forged, partner.token(json!({})), self_signed(json!({})), key.clone(), String::new()];
    for token in changes.map(|changes| world.token("u-1", changes)).into_iter().chain(foreign) {
        gatepost.exchange(&token).fails(401, UNTRUSTED);
    }
    gatepost.exchange(&world.token("u-1", json!({"exp": now() - 60}))).fails(401, "auth.token_expired");
    for offer in [json!({}), json!({"id_token": 7}), json!({"id_token": "x", "permissions": "read"})] {
        let answer = gatepost.send(&request(EXCHANGE, offer));
        assert!(answer.json()["detail"].is_array(), "{answer:?}");
        answer.fails(422, INVALID);
    }
    gatepost.allows(api().bearer(key));
}

#[test]
fn with_no_exchanging_issuer_the_route_is_off() {
    let world = World::new("");
    world.serve().exchange(&world.token("u-1", json!({}))).fails(503, "registry.not_configured");
}

#[test]
fn a_list_of_domains_needs_a_verified_address_in_one() {
    let world = World::new("exchange = true\n[exchange]\nallowed_domains = ['Example.com']");
    let gatepost = world.serve();
    let exchange = |email: Value, verified: Value| {
        gatepost.exchange(&world.token("u-1", json!({"email": email, "email_verified": verified})))
    };
    exchange(json!("ada@EXAMPLE.com"), json!(true)).gives(200);

    for verified in [json!(false), json!("false"), Value::Null] {
        exchange(json!("ada@example.com"), verified).fails(403, FORBIDDEN);
    }
    for email in ["ada@sub.example.com", "ada@notexample.com", "ada@other.test@example.com", "example.com"] {
        exchange(json!(email), json!(true)).fails(403, FORBIDDEN);
    }
    exchange(Value::Null, json!(true)).fails(403, FORBIDDEN);
}

#[test]
fn a_person_gets_only_so_many_keys_an_hour_and_keeps_the_last() {
    let world = World::new("exchange = true").env("GATEPOST_TOKENS__PER_USER_PER_HOUR", "1");
    let gatepost = world.serve();
    let token = world.token("u-1", json!({}));
    let key = gatepost.key(&token);
    assert_has(&gatepost.exchange(&token).fails(429, "request.rate_limited"), &["tokens.per_user_per_hour"]);
    gatepost.allows(api().bearer(key));
    gatepost.key(&world.token("u-2", json!({})));
    gatepost.api_token(&token, json!({}));
}

#[test]
fn each_route_that_needs_no_credential_has_its_own_rate_limit() {
    let world = World::new("exchange = true").env("GATEPOST_LIMITS__ANONYMOUS_REQUESTS_PER_SECOND", "2");
    let gatepost = world.serve();
    for (route, refusal) in [(EXCHANGE, 422), ("POST /oauth2/token-exchange", 400)] {
        let send = || gatepost.send(&request(route, Value::Null));
        assert_eq!(send().status, refusal);
        let limited = poll(|| Some(send()).filter(|answer| answer.status != refusal)).expect("a limit");
        assert_has(&limited.text(), &["limits.anonymous_requests_per_second"]);
        limited.with("Retry-After", "1").with("X-Auth-Error", "request.rate_limited").gives(429);
    }
    gatepost.call(ROOT_KEY, "GET /v1/me", Value::Null).gives(200);
}

#[test]
fn a_read_only_key_writes_only_if_each_reading_of_the_path_lets_it() {
    let routes =
        "[[routes]]\npath = '/v1/search/saved'\n[[routes]]\npath = '/v1/search/**'\nscopes = ['read']";
    let world = World::new(&format!("exchange = true\n{routes}"));
    let gatepost = world.serve();
    let key = gatepost.key(&world.token("u-1", json!({})));
    gatepost.allows(original("POST", "/v1/search/Facts").bearer(&key));
    gatepost.refuses(original("POST", "/v1/search/Saved").bearer(&key), "scope_missing");
}
