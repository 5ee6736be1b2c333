//! Which differences on MCP and generic routes shadow mode sets apart as documented. A mock plays the auth server.

use crate::fixture::*;

/// gatepost in the shadow of a mock.
struct Shadowed {
    gatepost: Gatepost,
    auth_server: Mock,
}

impl Shadowed {
    fn start(registry: &Registry) -> Self {
        let auth_server = Mock::start();
        let shadow = [("GATEPOST_REGISTRY__SHADOW", "true"), ("AUTH_SERVER_URL", auth_server.url.as_str())];
        let gatepost = registry.setup.clone().envs(&shadow).serve();
        wait_until("gatepost is ready", || is_ready(&gatepost));
        Self { gatepost, auth_server }
    }

    /// The name of each difference when the auth server answers `theirs`, or `unexpected`.
    fn differences(&self, request: Request, theirs: Response) -> Vec<String> {
        self.auth_server.route("/validate", move |_| theirs.clone());
        let seen = self.gatepost.audit().len();
        self.gatepost.audited(request);
        // Lines are written in order, so those of the request are out once a later one is.
        self.gatepost.audited(Request::get("/forward-auth"));
        let mut lines = self.gatepost.audit().split_off(seen);
        lines.retain(|line| line["event"] == "shadow_difference");
        let name = |line: &Value| {
            if line["documented"] == true { line["cause"].as_str().unwrap() } else { "unexpected" }.to_owned()
        };
        lines.iter().map(name).collect()
    }
}

#[test]
fn allow_is_excused_only_where_the_auth_server_refuses_for_the_documented_reason() {
    let registry = Registry::new();
    let rule = doc! {"server": "skill/demo", "methods": ["GET"]};
    registry.put(SCOPE_ROWS, doc! {"_id": "skills", "group_mappings": ["root"], "server_access": [rule]});
    let shadowed = Shadowed::start(&registry);
    let skill = get("/skill/demo/mcp")
        .header("X-Generic-Proxy-Kind", "skill")
        .header("X-Entity-Path", "demo")
        .header("X-Validate-Source-Secret", MARKER_SECRET);
    let ping = |path| post(path, message("ping"));
    let reply = json!({"jsonrpc": "2.0", "id": 7, "result": {}});
    let batch = json!([message("ping")]);
    let cases = [
        (get("/clock/mcp"), "Access denied to clock.mcp", "stream_request"),
        (post("/clock/mcp", &reply), "Access denied to clock.mcp", "stream_request"),
        (post("/clock/mcp", &batch), "Access denied to clock.mcp", "batch"),
        (ping("/%63lock/mcp"), "Access denied to %63lock.ping", "server_name"),
        (ping("/clock//mcp"), "Access denied to clock/.ping", "server_name"),
        (get("/v0.1/servers"), "Access denied to v0.1/servers.initialize", "api_path"),
        (
            get("/v0.1/servers"),
            "Access denied to v0.1/servers.initialize - user has no scopes configured",
            "api_path",
        ),
        (skill, "Access denied to skill/demo.mcp", "unexpected"),
        (original("HEAD", "/clock/mcp"), "Access denied to clock.mcp", "unexpected"),
        (get("/clock/mcp"), "Access denied to clock.mcp - user has no scopes configured", "unexpected"),
        (get("/clock/mcp"), "Rate limit exceeded", "unexpected"),
        (post("/clock/mcp", &batch), "Rate limit exceeded", "unexpected"),
        (ping("/clock/mcp"), "Access denied to clock.ping", "unexpected"),
        (ping("/%63lock/mcp"), "Access denied to clock.ping", "unexpected"),
        (ping("/%63lock/mcp"), "Rate limit exceeded", "unexpected"),
        (get("/v0.1/servers"), "Token is missing the required token_kind claim.", "unexpected"),
        (get("/api//servers"), "Access denied to api//servers.initialize", "unexpected"),
    ];
    for (number, (request, detail, expected)) in cases.into_iter().enumerate() {
        let request = request.bearer(registry.token("rob", "root"));
        let theirs = json_reply(403, &json!({"detail": detail}));
        assert_eq!(shadowed.differences(request, theirs), [expected], "case {number}");
    }
}

#[test]
fn quarantine_is_excused_only_for_a_server_whose_name_the_auth_server_misreads() {
    let registry = Registry::new().with_limits();
    registry.add_member("server:clock", "quarantine-targets");
    registry.add_member("user:eve", "quarantine-callers");
    let shadowed = Shadowed::start(&registry);
    for (user, path, expected) in [
        ("rob", "/clock//mcp", "server_name"),
        ("rob", "/%63lock/mcp", "server_name"),
        ("rob", "/clock/mcp//", "unexpected"),
        ("eve", "/wiki//mcp", "unexpected"),
    ] {
        let request = post(path, message("ping")).bearer(registry.token(user, "root"));
        assert_eq!(shadowed.differences(request, json_reply(200, &json!({}))), [expected], "{path}");
    }
}

#[test]
fn only_the_claim_that_holds_the_connector_url_may_be_missing() {
    let registry = Registry::new();
    let url = "https://registry.test/clock/mcp";
    let request =
        call("now").header("X-Mcp-Connector-URL", url).header("X-Mcp-Connector-Binding", MARKER_SECRET);
    let request = request.bearer(registry.token("ann", "ops"));
    let mut theirs = registry.serve().allows(request.clone());
    let added = json!({"any_name": url, "other_name": "https://registry.test/"});
    let claims = merge(internal_claims(&theirs, "X-Internal-Token"), added);
    theirs.headers.retain(|(name, _)| {
        name.to_lowercase().starts_with("x-") && !name.eq_ignore_ascii_case("X-Internal-Token")
    });
    theirs.headers.push(("X-Internal-Token".into(), mint::hs256(SECRET_KEY, &claims)));
    assert_eq!(Shadowed::start(&registry).differences(request, theirs), ["connector_url", "unexpected"]);
}
