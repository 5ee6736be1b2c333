//! The relay to the auth server, beside a database. A mock plays that server, as it is not packaged.

use crate::fixture::*;

/// A registry whose auth server allows everyone as `theirs`.
fn with_auth_server(registry: Registry) -> (Registry, Mock) {
    let auth_server = Mock::start();
    auth_server.route("/validate", |_| Response {
        status: 200,
        headers: vec![("X-User".into(), "theirs".into())],
        body: Vec::new(),
    });
    (registry.env("AUTH_SERVER_URL", &auth_server.url), auth_server)
}

#[track_caller]
fn assert_handed_over(gatepost: &Gatepost, request: Request, kind: &str) {
    let series = format!("gatepost_registry_relayed_total{{kind=\"{kind}\"}}");
    let before = metric(gatepost, &series).unwrap_or(0.0);
    let (answer, line) = gatepost.audited(request);
    answer.allowed().user("theirs");
    assert_eq!(line["relayed"], kind);
    assert_eq!(metric(gatepost, &series), Some(before + 1.0));
}

#[test]
fn only_what_gatepost_cannot_answer_is_handed_over() {
    let (registry, auth_server) = with_auth_server(Registry::new().preset("entra"));
    let gatepost = registry.serve();
    gatepost.allows(call("now").bearer(registry.token("ann", "ops"))).user("ann");
    let overage = registry.idp.token(json!({"_claim_names": {"groups": "src1"}}));
    gatepost.refuses(call("now").bearer(tampered(&overage)), "bad_signature");
    assert_eq!(auth_server.all_hits(), 0);

    assert_handed_over(&gatepost, call("now").bearer(&overage), "entra_groups");
    let relayed = &auth_server.requests("/validate")[0];
    assert_eq!(relayed.get_header("Authorization"), Some(format!("Bearer {overage}").as_str()));
    assert_eq!(relayed.get_header("X-Body"), Some(tool_message("now").to_string().as_str()));

    let without_groups = registry.idp.token(json!({"scp": "user_impersonation"}));
    assert_handed_over(&gatepost, call("now").bearer(without_groups), "entra_groups");
    assert_handed_over(&gatepost, call("now").bearer(registry.token("ann", "/ops")), "group_spelling");
    let for_skill =
        user_token(json!({"token_kind": "resource", "resource_type": "skill", "resource_id": "demo"}));
    assert_handed_over(&gatepost, get("/api/skills/demo").bearer(for_skill), "skill_token");

    // The auth server writes the rows of the calls that it answers.
    gatepost.stop();
    assert_eq!(registry.all(AUDIT_ROWS).len(), 1);
}

#[test]
fn request_that_cannot_be_handed_over_is_refused() {
    let alone = Registry::new().preset("entra");
    let overage = alone.idp.token(json!({"_claim_names": {"groups": "src1"}}));
    let gatepost = alone.serve();
    gatepost.refuses(call("now").bearer(&overage), "groups_overage");
    gatepost.refuses(call("now").bearer(alone.token("ann", "/ops")), "mcp_not_granted");

    let (registry, auth_server) = with_auth_server(alone);
    let gatepost = registry.serve();
    let through_envoy = Protocol::ExtAuthz.check(&gatepost, Request::get("/api/servers").bearer(&overage));
    through_envoy.denied("auth.auth_server_unavailable");
    auth_server.set_mode(Mode::Down);
    gatepost.refuses(call("now").bearer(&overage), "auth_server_unavailable");
    gatepost.allows(call("now").bearer(registry.token("ann", "ops")));
}

#[test]
fn registry_with_a_signing_key_of_its_own_answers_everything() {
    let (registry, _auth_server) =
        with_auth_server(Registry::new().env("INTERNAL_SIGNING_KEY_PATH", "/keys/es256.pem"));
    assert_handed_over(&registry.serve(), api().bearer("a token of its own"), "all");
    registry.setup.without_env("AUTH_SERVER_URL").run(&["check"]).fails_with(&["AUTH_SERVER_URL"]);
}

#[test]
fn federation_token_is_the_auth_servers_to_judge() {
    let peer = || get("/api/federation/servers");
    let mut registry = Registry::new();
    let alone = registry.serve();
    alone.allows(peer().bearer(FEDERATION_TOKEN)).user("federation-peer");
    alone.log_line("/admin/federation-token");

    let rule = "[[routes]]\npath = '/api/peers/**'\nscopes = ['federation/read']\n";
    registry.setup = registry.setup.config(registry.idp.table("corp") + rule);
    let (registry, auth_server) = with_auth_server(registry);
    let gatepost = registry.serve();
    let rotated = "a-token-that-only-the-auth-server-has";
    assert_handed_over(&gatepost, peer().bearer(rotated), "federation_token");
    assert_handed_over(&gatepost, peer().bearer(FEDERATION_TOKEN), "federation_token");

    // Nothing else that gatepost refuses gets a second chance.
    let foreign = Idp::start().token(json!({}));
    for request in [
        api().bearer(rotated),
        get("/api/peers/one").bearer(rotated),
        peer().bearer(rotated).cookie("stale"),
        peer().bearer(&foreign),
        peer().header("X-Authorization", format!("Bearer {rotated}")).bearer(&foreign),
    ] {
        assert_eq!(gatepost.send(&request).status, 401);
    }
    gatepost.allows(peer().bearer(DEPLOY_KEY));
    assert_eq!(auth_server.all_hits(), 2);

    auth_server.route("/validate", |_| json_reply(401, &json!({"detail": "revoked"})));
    assert_eq!(gatepost.send(&peer().bearer(FEDERATION_TOKEN)).status, 401);
}

#[test]
fn entra_token_whose_scp_may_add_a_scope_is_handed_over_until_1_39() {
    let (registry, _auth_server) = with_auth_server(Registry::new().preset("entra").release("1.38.2"));
    let with_scp = |scp| call("reset").bearer(registry.idp.token(json!({"scp": scp, "groups": ["ops"]})));
    let gaining = with_scp("everything");
    let gatepost = registry.serve();
    assert_handed_over(&gatepost, gaining.clone(), "entra_scopes");
    gatepost.refuses(with_scp("user_impersonation clock-users"), "mcp_not_granted");
    registry.release("1.39.0").serve().refuses(gaining, "mcp_not_granted");
}

#[test]
fn call_that_needs_the_connector_url_is_handed_over_uncounted() {
    let (mut registry, _auth_server) = with_auth_server(Registry::new().with_limits());
    registry.add_limit("target", "mcp_server", "clock", doc! {"max_requests": 99});
    let admin = registry.token("rob", "root");
    let url = "https://registry.test/clock/mcp";
    let request = |method, url: &str, secret| {
        let request = post("/clock/mcp", message(method)).header("X-Mcp-Connector-URL", url);
        request.header("X-Mcp-Connector-Binding", secret).bearer(&admin)
    };
    let gatepost = registry.serve();
    assert_handed_over(&gatepost, request("resources/read", url, MARKER_SECRET), "mcp_app");
    assert_eq!(registry.all(COUNTERS), []);
    gatepost.allows(request("resources/read", url, OTHER_SECRET)).user("rob");
    gatepost.allows(request("resources/read", &format!("{url}#top"), MARKER_SECRET)).user("rob");
    let answer = gatepost.allows(request("tools/list", url, MARKER_SECRET)).user("rob");
    assert_lacks(&internal_claims(&answer, "X-Internal-Token").to_string(), &[url]);

    registry.setup = registry.setup.without_env("AUTH_SERVER_URL");
    registry.serve().allows(request("resources/read", url, MARKER_SECRET)).user("rob");
}

#[test]
fn shadow_mode_reads_the_counters_and_writes_nothing() {
    let (registry, _auth_server) =
        with_auth_server(Registry::new().with_limits().env("GATEPOST_REGISTRY__SHADOW", "true"));
    registry.add_limit("target", "mcp_server", "clock", doc! {"max_requests": 1});
    let collections = || block_on(registry.database.list_collection_names()).len();
    let before = collections();
    let gatepost = registry.serve();
    let request = call("now").bearer(registry.token("ann", "ops"));
    for _ in 0..3 {
        assert_handed_over(&gatepost, request.clone(), "shadow");
    }
    assert_lacks(&gatepost.stop().stdout, &["rate_limited"]);
    assert_eq!(collections(), before);

    let full = doc! {"_id": format!("tgt:mcp_server:clock:{DAY}:{}", now() / DAY), "count": 1};
    registry.put(COUNTERS, full.clone());
    let gatepost = registry.serve();
    assert_handed_over(&gatepost, request, "shadow");
    assert_has(&gatepost.stop().stdout, &["shadow_difference", "rate_limited"]);
    assert_eq!(registry.all(COUNTERS), [full]);
    assert_eq!(registry.all(AUDIT_ROWS), []);
}

/// The cause of each difference in status or `X-Tool-Name` that a gatepost in shadow mode logged.
fn logged_causes(gatepost: Gatepost) -> Vec<String> {
    let log = gatepost.stop().stdout;
    let lines = log.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
    let differences = lines.filter(|line| line["event"] == "shadow_difference");
    let causes = differences.map(|line| line["cause"].as_str().unwrap().to_owned());
    causes.filter(|cause| !cause.starts_with("header: ") || cause.contains("x-tool-name")).collect()
}

#[test]
fn shadow_mode_excuses_a_quarantine_only_just_after_an_edit() {
    let (registry, auth_server) =
        with_auth_server(Registry::new().with_limits().env("GATEPOST_REGISTRY__SHADOW", "true"));
    let request = call("now").bearer(registry.token("ann", "ops"));
    registry.add_member("user:ann", "quarantine-callers");
    let gatepost = registry.serve();
    gatepost.audited(request.clone());
    assert_eq!(logged_causes(gatepost), ["status: gatepost answers 403 (quarantined), the auth server 200"]);

    let body = json!({"detail": {"error": "quarantined", "axis": "quarantine"}}).to_string();
    auth_server.route("/validate", move |_| Response {
        status: 403,
        headers: Vec::new(),
        body: body.clone().into(),
    });
    let gatepost = registry.serve();
    registry.delete(MEMBERSHIPS, "user:ann");
    wait_until("gatepost has lifted the quarantine", || {
        gatepost.audited(request.clone());
        metric(&gatepost, "gatepost_registry_shadow_comparisons_total{result=\"documented\"}") > Some(0.0)
    });
    assert_eq!(logged_causes(gatepost), ["quarantine_delay"]);

    let gatepost = registry.serve();
    gatepost.audited(request);
    assert_eq!(logged_causes(gatepost), ["status: gatepost allows, the auth server answers 403"]);
}

#[test]
fn shadow_mode_excuses_an_empty_tool_name_only_for_an_agent() {
    let (registry, auth_server) = with_auth_server(Registry::new().env("GATEPOST_REGISTRY__SHADOW", "true"));
    let headers = vec![("X-Tool-Name".to_owned(), "message/send".to_owned())];
    auth_server.route("/validate", move |_| Response {
        status: 200,
        headers: headers.clone(),
        body: Vec::new(),
    });
    let bearer = format!("Bearer {}", registry.token("ann", "ops"));
    let gatepost = registry.serve();
    for path in ["/agent/helper/", "/api/servers"] {
        gatepost.audited(original("POST", path).header("X-Authorization", &bearer));
    }
    assert_eq!(logged_causes(gatepost), ["agent_method", "header: x-tool-name"]);
}

#[test]
fn shadow_mode_passes_the_auth_servers_answer_on_while_the_database_is_down() {
    let mut server = Mongod::start(Topology::Standalone, &[]);
    let (registry, _auth_server) =
        with_auth_server(Registry::at(&server).env("GATEPOST_REGISTRY__SHADOW", "true"));
    server.kill();
    let gatepost = registry.serve();
    assert_handed_over(&gatepost, call("now").bearer(registry.token("ann", "ops")), "shadow");
}
