//! Each rule begins with the release that brought it: the same request, in that release and the one before.

use crate::fixture::*;

/// gatepost with the rules of two releases, on one database.
struct Change {
    before: Gatepost,
    after: Gatepost,
}

impl Change {
    fn between(registry: &Registry, before: &str, after: &str) -> Self {
        let [before, after] = [before, after].map(|release| {
            let gatepost = registry.setup.clone().env("GATEPOST_REGISTRY__RELEASE", release).serve();
            wait_until("gatepost is ready", || is_ready(&gatepost));
            gatepost
        });
        Self { before, after }
    }

    #[track_caller]
    fn begins_to_refuse(&self, request: Request, reason: &str) -> Response {
        self.before.allows(request.clone());
        self.after.refuses(request, reason)
    }

    #[track_caller]
    fn begins_to_allow(&self, request: Request, reason: &str) {
        self.before.refuses(request.clone(), reason);
        self.after.allows(request);
    }

    /// One claim of the internal token in `header`, before and after.
    #[track_caller]
    fn claim(&self, request: Request, header: &str, claim: &str) -> Value {
        let read =
            |gatepost: &Gatepost| internal_claims(&gatepost.allows(request.clone()), header)[claim].clone();
        json!([read(&self.before), read(&self.after)])
    }
}

#[test]
fn release_1_24_wants_a_token_kind_and_a_stored_session() {
    let registry = Registry::new();
    let change = Change::between(&registry, "1.0.20", "1.24.1");
    change.begins_to_refuse(api().bearer(self_signed(json!({}))), "token_kind_missing");
    let user_in_cookie = cookie(json!({"username": "ann", "groups": ["ops"], "auth_method": "oauth2"}));
    change.before.allows(api().cookie(&user_in_cookie)).with("X-Scopes", "clock-users");
    change.after.refuses(api().cookie(&user_in_cookie), "bad_cookie");
}

#[test]
fn release_1_26_trusts_the_body_header_and_wants_the_marker() {
    let mut registry = Registry::new();
    let change = Change::between(&registry, "1.25.0", "1.26.0");
    let admin = registry.token("rob", "root");
    change.begins_to_allow(call("now").bearer(registry.token("ann", "ops")), "body_unavailable");
    change.begins_to_refuse(post("/clock/mcp", "{not json").bearer(&admin), "body_invalid");
    let spilled = original("POST", "/clock/mcp").header("X-Body-Uninspectable", "1");
    change.begins_to_refuse(spilled.bearer(&admin), "body_unavailable");

    registry.setup = registry.setup.without_env("AUTH_SERVER_NGINX_MARKER_SECRET");
    let change = Change::between(&registry, "1.25.0", "1.26.0");
    let stream = get("/clock/mcp").header("X-Resolved-Upstream", UPSTREAM).bearer(&admin);
    assert!(change.before.allows(stream.clone()).header("X-Internal-Token").is_some());
    change.after.allows(stream).without("X-Internal-Token");
}

/// An nginx before 1.26 sends no marker, and can pass on the client's own `X-Body`.
#[test]
fn body_header_needs_the_marker_unless_the_operator_trusts_it() {
    let mut registry = Registry::new();
    let token = registry.token("ann", "ops");
    let unmarked = original("POST", "/clock/mcp").header("X-Body", tool_message("now").to_string());
    let unmarked = unmarked.bearer(&token);
    let gatepost = registry.serve();
    gatepost.refuses(unmarked.clone(), "body_unavailable");
    gatepost.refuses(unmarked.clone().header("X-Validate-Source-Secret", OTHER_SECRET), "body_unavailable");
    gatepost.allows(unmarked.clone().header("X-Validate-Source-Secret", MARKER_SECRET));

    registry.setup = registry.setup.without_env("AUTH_SERVER_NGINX_MARKER_SECRET");
    let without_secret = registry.serve();
    without_secret.refuses(unmarked.clone(), "body_unavailable");
    without_secret.log_line("X-Body is not read");
    registry.env("GATEPOST_MCP__TRUST_BODY_HEADER", "true").serve().allows(unmarked);
}

#[test]
fn release_1_27_wants_an_okta_tokens_own_audience() {
    let registry = Registry::new().preset("okta");
    let change = Change::between(&registry, "1.26.0", "1.27.0");
    let by_client = registry.idp.token(json!({"aud": "api://default", "cid": AUDIENCE}));
    change.begins_to_refuse(api().bearer(by_client), "wrong_audience");
    change.after.allows(api().bearer(registry.idp.token(json!({"cid": "another"}))));
}

#[test]
fn release_1_27_has_agents_an_egress_user_and_a_federation_token_that_only_reads() {
    let registry = Registry::new();
    let change = Change::between(&registry, "1.26.0", "1.27.0");
    let ann = registry.token("ann", "ops");
    change.begins_to_allow(agent_call(&ann), "body_unavailable");
    assert_eq!(
        change.claim(call("now").bearer(&ann), "X-Internal-Token", "egress_user"),
        json!([null, "id-ann"])
    );
    let peer = get("/api/federation/servers").bearer(FEDERATION_TOKEN);
    change.before.allows(peer.clone()).with("X-Scopes", "federation/read federation/peers");
    change.after.allows(peer).with("X-Scopes", "federation/read");
}

#[test]
fn release_1_28_refuses_keycloaks_account_audience() {
    let registry = Registry::new().preset("keycloak");
    let token = registry.idp.token(json!({"aud": "account", "azp": AUDIENCE}));
    Change::between(&registry, "1.27.0", "1.28.0").begins_to_refuse(api().bearer(token), "wrong_audience");
}

#[test]
fn release_1_32_has_no_egress_user_for_a_token_that_states_none() {
    let change = Change::between(&Registry::new(), "1.31.0", "1.32.0");
    let egress_user =
        |claims| change.claim(call("now").bearer(user_token(claims)), "X-Internal-Token", "egress_user");
    assert_eq!(egress_user(json!({})), json!(["sam", ""]));
    assert_eq!(egress_user(json!({"egress_user": "id-sam"})), json!(["id-sam", "id-sam"]));
}

#[test]
fn release_1_33_wants_groups_as_a_list_of_strings() {
    let registry = Registry::new();
    let change = Change::between(&registry, "1.32.0", "1.33.0");
    change.begins_to_refuse(api().bearer(registry.idp.token(json!({"groups": "ops"}))), "invalid_claim");
    change.begins_to_refuse(api().bearer(user_token(json!({"groups": "ops"}))), "invalid_claim");
}

#[test]
fn release_1_34_reads_an_entra_tokens_own_scopes_from_scp() {
    let registry = Registry::new().preset("entra");
    let change = Change::between(&registry, "1.33.0", "1.34.0");
    let token = |claims| call("reset").bearer(registry.idp.token(claims));
    change.begins_to_allow(token(json!({"scp": "openid everything"})), "mcp_not_granted");
    change.after.refuses(token(json!({"scp": "everything", "groups": ["ops"]})), "mcp_not_granted");
}

#[test]
fn release_1_35_sends_no_groups_and_wants_the_marker_for_the_registrys_token() {
    let registry = Registry::new();
    let change = Change::between(&registry, "1.34.0", "1.35.0");
    let cookie = registry.sign_in("ann", doc! {});
    change.before.allows(api().cookie(&cookie)).with("X-Groups", "ops");
    change.after.allows(api().cookie(&cookie)).without("X-Groups");

    let groups = |request| change.claim(request, "X-Internal-Token-Registry", "groups");
    assert_eq!(groups(registry_api().cookie(&cookie)), json!([["ops"], []]));
    assert_eq!(groups(registry_api().bearer(registry.token("ann", "ops"))), json!([["ops"], ["ops"]]));

    let unmarked = api().header("X-Registry-Api-Auth", "1").cookie(&cookie);
    assert!(change.before.allows(unmarked.clone()).header("X-Internal-Token-Registry").is_some());
    change.after.allows(unmarked).without("X-Internal-Token-Registry");
}

#[test]
fn release_1_36_binds_the_proxy_token_to_the_bearer() {
    let registry = Registry::new().preset("keycloak");
    let change = Change::between(&registry, "1.35.0", "1.36.0");
    let token = registry.token("ann", "ops");
    let digest = aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, token.as_bytes());
    let digest: String = digest.as_ref().iter().map(|byte| format!("{byte:02x}")).collect();
    let bound = |token| change.claim(call("now").bearer(token), "X-Internal-Token", "obo_subject_sha256");
    assert_eq!(bound(token), json!([null, digest]));
    assert_eq!(bound(user_token(json!({}))), json!([null, null]));
}

#[test]
fn release_1_37_narrows_the_tools_wildcard_and_grants_housekeeping() {
    let registry = Registry::new();
    let rule = doc! {"server": "clock", "methods": ["initialize"], "tools": ["*"]};
    registry.put(SCOPE_ROWS, doc! {"_id": "all-tools", "group_mappings": ["dev"], "server_access": [rule]});
    let change = Change::between(&registry, "1.36.0", "1.37.0");
    let dev = registry.token("dan", "dev");
    change.after.allows(call("reset").bearer(&dev));
    change.begins_to_refuse(post("/clock/mcp", message("prompts/list")).bearer(&dev), "mcp_not_granted");

    let ann = registry.token("ann", "ops");
    for method in ["server/discover", "notifications/cancelled"] {
        change.begins_to_allow(post("/clock/mcp", message(method)).bearer(&ann), "mcp_not_granted");
        change.after.refuses(post("/wiki/mcp", message(method)).bearer(&ann), "mcp_not_granted");
    }
}

#[test]
fn release_1_37_is_strict_about_cookies() {
    let registry = Registry::new();
    let change = Change::between(&registry, "1.36.0", "1.37.0");
    let cookie = registry.sign_in("ann", doc! {});
    let by_cookie = call("now").cookie(&cookie);
    change.begins_to_refuse(by_cookie.clone(), "foreign_origin");
    for origin in ["https://elsewhere.test", "http://registry.test", "https://registry.test:8443", "null"] {
        change.begins_to_refuse(by_cookie.clone().header("Origin", origin), "foreign_origin");
    }
    change.after.allows(by_cookie.header("Origin", ORIGIN));
    change.after.allows(get("/clock/mcp").cookie(&cookie));
    change.begins_to_refuse(api().cookie(&cookie).cookie(&cookie), "bad_cookie");
}

#[test]
fn release_1_37_takes_a_sessions_egress_user_from_that_field_alone() {
    let registry = Registry::new();
    let change = Change::between(&registry, "1.36.0", "1.37.0");
    let egress_user = |user, row| {
        let request = registry_api().cookie(registry.sign_in(user, row));
        change.claim(request, "X-Internal-Token-Registry", "egress_user")
    };
    assert_eq!(egress_user("ann", doc! {}), json!(["id-ann", ""]));
    assert_eq!(egress_user("bob", doc! {"subject": null}), json!(["bob", ""]));
    assert_eq!(egress_user("cat", doc! {"egress_user": "00u-cat"}), json!(["00u-cat", "00u-cat"]));
}

#[test]
fn release_1_37_files_an_okta_user_under_uid() {
    let registry = Registry::new().preset("okta");
    let change = Change::between(&registry, "1.36.0", "1.37.0");
    let egress_user = |claims| {
        let request = registry_api().bearer(registry.idp.token(claims));
        change.claim(request, "X-Internal-Token-Registry", "egress_user")
    };
    assert_eq!(egress_user(json!({"sub": "ann", "uid": "00u-ann"})), json!(["ann", "00u-ann"]));
    assert_eq!(egress_user(json!({"sub": "robot", "cid": "robot"})), json!(["robot", "robot"]));
    assert_eq!(egress_user(json!({"sub": "ann", "cid": "portal"})), json!(["ann", ""]));
}

#[test]
fn release_1_37_gives_a_refused_call_a_json_rpc_error() {
    let registry = Registry::new();
    let change = Change::between(&registry, "1.36.0", "1.37.0");
    let error_of = |request: Request, reason| -> Value {
        change.after.refuses(request, reason).header("X-Mcp-Error-Body").expect("an error").parse().unwrap()
    };
    let ann = call("résumé\r\n").bearer(registry.token("ann", "ops"));
    change.before.refuses(ann.clone(), "mcp_not_granted").without("X-Mcp-Error-Body");
    let reply = error_of(ann, "mcp_not_granted");
    assert_members(&reply, json!({"jsonrpc": "2.0", "id": 7}));
    assert_eq!(reply["error"]["code"], -32003);
    assert_members(&reply["error"]["data"], json!({"reason": "not_permitted", "tool": "résumé\r\n"}));

    let stranger = error_of(call("now").bearer(registry.token("sue", "unmapped")), "mcp_not_granted");
    assert_eq!(stranger["error"]["data"]["reason"], "no_scopes");
    let browser = error_of(call("now").cookie(registry.sign_in("bob", doc! {})), "foreign_origin");
    assert_eq!(browser["error"]["data"]["reason"], "origin_refused");
}

#[test]
fn release_1_38_refuses_keys_that_differ_only_in_case() {
    let registry = Registry::new();
    let twins =
        merge(message("tools/call"), json!({"params": {"name": "now", "arguments": {}, "Arguments": {}}}));
    let request = post("/clock/mcp", twins).bearer(registry.token("ann", "ops"));
    Change::between(&registry, "1.37.0", "1.38.0").begins_to_refuse(request, "body_invalid");
}

#[test]
fn newest_release_is_the_default_and_takes_a_body_of_1_mb() {
    let registry = Registry::new();
    let gatepost = registry.serve();
    let large = merge(
        message("tools/call"),
        json!({"params": {"name": "now", "arguments": {"text": "x".repeat(1_000_000)}}}),
    );
    let answer = gatepost.allows(post("/clock/mcp", large).bearer(registry.token("ann", "ops")));
    answer.with("X-Tool-Name", "tools/call").without("X-Groups");
}
