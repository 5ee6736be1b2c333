//! Where each kind of caller gets its groups and scopes, and which audiences count.

use crate::fixture::*;

#[test]
fn providers_token_keeps_its_own_scopes_only_without_groups() {
    let registry = Registry::new();
    let gatepost = registry.serve();
    let scopes_of = |claims| gatepost.allows(api().bearer(registry.idp.token(claims)));
    scopes_of(json!({"scope": "everything"})).with("X-Scopes", "everything");
    scopes_of(json!({"scope": "everything", "groups": ["ops"]})).with("X-Scopes", "clock-users");
    scopes_of(json!({"scope": "everything", "groups": ["unmapped"]})).with("X-Scopes", "");
}

#[test]
fn self_signed_token_gets_no_scope_from_its_groups() {
    let gatepost = Registry::new().serve();
    gatepost.allows(call("now").bearer(user_token(json!({"groups": ["other"]}))));
    gatepost.refuses(
        call("now").bearer(user_token(json!({"scope": null, "groups": ["ops"]}))),
        "mcp_not_granted",
    );
}

#[test]
fn stored_user_groups_count_only_for_the_listed_providers() {
    let registry = Registry::new();
    registry.put(USER_GROUPS, doc! {"_id": "1", "username": "ann", "groups": ["ops"]});
    registry.put(USER_GROUPS, doc! {"_id": "2", "username": "bob", "groups": ["ops"]});
    let gatepost = registry.serve();
    let without_groups = |user, provider| {
        let cookie = registry.sign_in(user, doc! {"groups": [], "provider": provider});
        call("now").cookie(cookie).header("Origin", ORIGIN)
    };
    let ann = without_groups("ann", "pingfederate");
    gatepost.allows(ann.clone());
    gatepost.refuses(without_groups("bob", "keycloak"), "mcp_not_granted");

    registry.delete(USER_GROUPS, "1");
    gatepost.comes_to_refuse(ann, "mcp_not_granted");
}

#[test]
fn another_issuer_gets_neither_a_clients_groups_nor_a_users_saved_credentials() {
    let other = Idp::start();
    let mut registry = Registry::new();
    let issuers = registry.idp.table("corp") + "primary = true\n" + &other.table("partner");
    registry.setup = registry.setup.config(issuers);
    registry.put(CLIENT_GROUPS, doc! {"_id": "1", "client_id": "robot", "groups": ["ops"]});
    let gatepost = registry.serve();

    let claims = json!({"sub": "id-ann", "client_id": "robot"});
    let egress_user = |token: &str| {
        let answer = gatepost.allows(registry_api().bearer(token));
        internal_claims(&answer, "X-Internal-Token-Registry")["egress_user"].clone()
    };
    let own = registry.idp.token(claims.clone());
    gatepost.allows(call("now").bearer(&own));
    assert_eq!(egress_user(&own), "id-ann");

    let foreign = other.token(claims);
    gatepost.refuses(call("now").bearer(&foreign), "mcp_not_granted");
    assert_ne!(egress_user(&foreign), "id-ann");
}

#[test]
fn entra_token_for_one_server_opens_nothing_else() {
    let registry = Registry::new().preset("entra").env("AUTH_SERVER_EXTERNAL_URL", "https://auth.test/");
    let gatepost = registry.serve();
    let token = |audience: &str| registry.idp.token(json!({"aud": audience, "groups": ["root"]}));
    for audience in
        ["https://registry.test/clock", "https://registry.test/clock/mcp", "https://auth.test/clock"]
    {
        let token = token(audience);
        gatepost.allows(call("now").bearer(&token));
        // The token is in the cache by now.
        for elsewhere in [post("/wiki/mcp", message("ping")), post("/clock2/mcp", message("ping")), api()] {
            gatepost.refuses(elsewhere.bearer(&token), "wrong_audience");
        }
    }
    for audience in ["https://elsewhere.test/clock", "https://registry.test.example/clock", ORIGIN] {
        gatepost.refuses(call("now").bearer(token(audience)), "wrong_audience");
    }
}

#[test]
fn other_providers_have_no_audience_for_each_server() {
    let registry = Registry::new().preset("keycloak");
    let token = registry.idp.token(json!({"aud": "https://registry.test/clock", "groups": ["root"]}));
    registry.serve().refuses(call("now").bearer(token), "wrong_audience");
}

#[test]
fn only_the_registrys_headers_are_sent_unless_upstreams_says_otherwise() {
    let registry = Registry::new();
    let request = api().bearer(registry.token("ann", "ops"));
    registry.serve().allows(request.clone()).user("ann").without("X-Podium-User-Sub");
    let registry = registry.env("GATEPOST_UPSTREAMS", "mcp-registry,podium");
    registry.serve().allows(request).with("X-Podium-User-Sub", "id-ann");
}

#[test]
fn okta_token_has_its_own_scopes_in_scp() {
    let registry = Registry::new().preset("okta");
    let gatepost = registry.serve();
    let scopes_of = |claims| gatepost.allows(api().bearer(registry.idp.token(claims)));
    scopes_of(json!({"scp": ["everything", "openid"]})).with("X-Scopes", "everything openid");
    scopes_of(json!({"scp": ["everything"], "groups": ["ops"]})).with("X-Scopes", "clock-users");
}
