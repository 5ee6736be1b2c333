//! What the registry's nginx says of a route: its binding to a server, virtual servers, and the generic proxy.

use crate::fixture::*;

/// The check of a POST that nginx has bound to the registered server `server`.
fn bound(path: &str, body: Value, server: &str, mode: &str) -> Request {
    post(path, body)
        .header("X-Validate-Binding-Secret", MARKER_SECRET)
        .header("X-Registered-Server-Path", server)
        .header("X-Registered-Route-Mode", mode)
}

/// The check of a request to the skill `skills/demo`.
fn skill(method: &str) -> Request {
    original(method, "/gateway/skill/demo/run")
        .header("X-Generic-Proxy-Kind", "skill")
        .header("X-Entity-Path", "skills/demo")
        .header("X-Resolved-Generic-Upstream", "http://skill.internal/")
        .header("X-Validate-Source-Secret", MARKER_SECRET)
}

fn grant(registry: &Registry, group: &str, server: &str, methods: &[&str]) {
    let rule = doc! {"server": server, "methods": methods, "tools": ["find"]};
    registry.put(SCOPE_ROWS, doc! {"_id": group, "group_mappings": [group], "server_access": [rule]});
}

#[test]
fn binding_names_the_server_whatever_release_is_set() {
    let registry = Registry::new().release("1.29.0");
    grant(&registry, "wiki", "peer/wiki", &[]);
    let gatepost = registry.serve();
    let token = registry.token("ann", "wiki");
    let request = bound("/peer/wiki/v2/mcp", tool_message("find"), "/peer/wiki", "direct").bearer(&token);

    let answer = gatepost
        .allows(request.clone().header("X-Resolved-Version", "v2"))
        .with("X-Server-Name", "peer/wiki");
    assert_members(
        &internal_claims(&answer, "X-Internal-Token"),
        json!({"server": "peer/wiki", "version_id": "v2", "virtual_backend": false}),
    );
    assert_has(&gatepost.log_line("registry.release"), &["1.29.0", "1.33.0"]);
    gatepost.allows(request.header("X-Resolved-Version", "__invalid_version__")).without("X-Internal-Token");
}

#[test]
fn binding_without_its_secret_is_the_clients_own() {
    let registry = Registry::new();
    let gatepost = registry.serve();
    let forged = post("/clock/private/mcp", tool_message("now"))
        .header("X-Registered-Server-Path", "/clock")
        .header("X-Registered-Route-Mode", "direct")
        .bearer(registry.token("ann", "ops"));
    gatepost.refuses(forged.clone(), "mcp_not_granted");
    gatepost.refuses(forged.clone().header("X-Validate-Binding-Secret", OTHER_SECRET), "mcp_not_granted");
    gatepost.allows(forged.header("X-Validate-Binding-Secret", MARKER_SECRET));
}

#[test]
fn binding_that_does_not_fit_the_url_is_refused() {
    let registry = Registry::new();
    let gatepost = registry.serve();
    for (path, server, mode) in [
        ("/wiki/mcp", "/clock", "direct"),
        ("/clock2/mcp", "/clock", "direct"),
        ("/clock/x/mcp", "/clock", "virtual"),
        ("/clock/mcp", "/clock", "other"),
        ("/clock/mcp", "/", "direct"),
    ] {
        let request = bound(path, message("ping"), server, mode).bearer(registry.token("rob", "root"));
        gatepost.refuses(request, "invalid_binding");
    }
}

#[test]
fn virtual_server_and_its_backend_each_need_a_grant() {
    let registry = Registry::new().preset("entra");
    grant(&registry, "bundle", "virtual/bundle", &[]);
    let gatepost = registry.serve();
    let front = post("/virtual/bundle/mcp", tool_message("find"));
    let backend = bound("/clock/mcp", tool_message("now"), "/clock", "virtual")
        .header("X-Virtual-Original-URL", "https://registry.test/virtual/bundle/mcp");

    let only_bundle = registry.token("ann", "bundle");
    gatepost.allows(front.clone().bearer(&only_bundle)).with("X-Server-Name", "virtual/bundle");
    gatepost.refuses(backend.clone().bearer(&only_bundle), "mcp_not_granted");
    gatepost.refuses(front.bearer(registry.token("bob", "ops")), "mcp_not_granted");

    let audience = "https://registry.test/virtual/bundle/mcp";
    let for_bundle = registry.idp.token(json!({"aud": audience, "groups": ["bundle", "ops"]}));
    let answer = gatepost.allows(backend.bearer(&for_bundle));
    assert_eq!(internal_claims(&answer, "X-Internal-Token")["virtual_backend"], true);
    gatepost.refuses(call("now").bearer(&for_bundle), "wrong_audience");
}

#[test]
fn connect_tool_is_judged_as_a_listing_on_a_direct_route() {
    let registry = Registry::new();
    let gatepost = registry.serve();
    let calling = |tool, mode| {
        bound("/clock/mcp", tool_message(tool), "/clock", mode).bearer(registry.token("ann", "ops"))
    };
    gatepost.allows(calling("connect_mcpgw_clock", "direct"));
    gatepost.refuses(calling("connect_mcpgw_wiki", "direct"), "mcp_not_granted");
    gatepost.refuses(calling("connect_mcpgw_clock", "virtual"), "mcp_not_granted");
}

#[test]
fn generic_route_is_granted_by_its_http_method_alone() {
    let registry = Registry::new().env("GENERIC_PROXY_TOKEN_TTL_SECONDS", "90");
    grant(&registry, "readers", "skill/skills/demo", &["get"]);
    grant(&registry, "writers", "skill/skills/demo", &["http:*"]);
    let gatepost = registry.serve();
    let reader = registry.token("ann", "readers");

    let answer = gatepost.allows(skill("GET").header("X-Generic-Streaming", "1").bearer(&reader));
    let claims = internal_claims(&answer, "X-Internal-Token-Generic");
    assert_members(
        &claims,
        json!({"aud": "generic-proxy", "entity_type": "skill", "server": "skills/demo", "method": "GET",
            "upstream_url": "http://skill.internal/", "streaming": true, "has_upstream_auth": false}),
    );
    assert_eq!(claims["exp"].as_i64().unwrap() - claims["iat"].as_i64().unwrap(), 90);
    gatepost.refuses(skill("DELETE").bearer(&reader), "mcp_not_granted");
    gatepost.refuses(skill("GET").bearer(registry.token("rob", "root")), "mcp_not_granted");
    gatepost.allows(skill("DELETE").bearer(registry.token("wes", "writers")));

    let cookie = registry.sign_in("wes", doc! {"groups": ["writers"]});
    gatepost.allows(skill("GET").cookie(&cookie));
    gatepost.refuses(skill("POST").cookie(&cookie).header("Origin", ORIGIN), "cookie_write");
}

/// An nginx before 1.30 passes these headers on from the client.
#[test]
fn client_cannot_have_a_tool_call_judged_as_a_generic_route() {
    let registry = Registry::new();
    grant(&registry, "writers", "skill/skills/demo", &["http:*"]);
    let disguised = |request: Request| {
        let request = request.header("X-Generic-Proxy-Kind", "skill").header("X-Entity-Path", "skills/demo");
        request.bearer(registry.token("wes", "writers"))
    };
    let direct = disguised(call("reset"));
    let to_virtual_server = original("POST", "/virtual/bundle/mcp")
        .header("X-Body", tool_message("reset").to_string())
        .header("X-Validate-Source-Secret", MARKER_SECRET);
    let requests = [direct, disguised(to_virtual_server)];

    let newest = registry.serve();
    let older = registry.release("1.29.0").serve();
    for request in requests {
        newest.refuses(request.clone(), "invalid_binding");
        older.refuses(request, "mcp_not_granted");
    }
}
