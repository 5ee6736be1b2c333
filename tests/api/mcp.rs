//! MCP paths: servers, methods and tools, and the body that names them.

use crate::kit::*;

const RULES: &str = "
UI-Scopes:
  reader: {list_service: [clock]}
group_mappings:
  readers: [reader]
reader:
  - server: /clock
    methods: [initialize, notifications/initialized, tools/list, tools/call]
    tools: [now, resources/list]
  - agents: {actions: [{action: get_agent, resources: [all]}]}
  - {server: peer/notes, methods: [initialize]}
one-string: [{server: clock, tools: set_time}]
any-method: [{server: clock, methods: [all]}]
any-tool: [{server: clock, tools: '*'}]
ping-anywhere: [{server: '*', methods: [ping]}]
server-named-all: [{server: all, tools: [all]}]
";

fn setup() -> Setup {
    registry().scopes(RULES).env("GATEPOST_MCP__TRUST_BODY_HEADER", "true")
}

fn holding(scope: &str) -> String {
    self_signed(json!({"scope": scope}))
}

fn call(method: &str) -> Value {
    json!({"jsonrpc": "2.0", "id": 1, "method": method})
}

fn tool(name: &str) -> Value {
    merge(call("tools/call"), json!({"params": {"name": name, "arguments": {}}}))
}

fn post_to(path: &str, scope: &str, body: impl ToString) -> Request {
    original("POST", path).bearer(holding(scope)).header("X-Body", body.to_string())
}

fn post(scope: &str, body: impl ToString) -> Request {
    post_to("/clock/mcp", scope, body)
}

#[test]
fn scope_must_grant_the_server_the_method_and_the_tool() {
    let gatepost = setup().serve();
    let answer = gatepost.allows(post("reader", tool("now")));
    assert_members(&answer.json(), json!({"server_name": "clock", "tool_name": "tools/call"}));
    answer.with("X-Server-Name", "clock").with("X-Tool-Name", "tools/call");
    for method in ["initialize", "tools/list", "resources/list"] {
        gatepost.allows(post("reader", call(method))).with("X-Tool-Name", method);
    }
    gatepost.allows(post("reader", merge(call("notifications/initialized"), json!({"id": null}))));
    for body in
        [tool("set_time"), tool("Now"), tool("initialize"), tool("*"), call("prompts/list"), call("all")]
    {
        gatepost.refuses(post("reader", body), "mcp_not_granted");
    }
    gatepost.refuses(post_to("/calendar/mcp", "reader", tool("now")), "mcp_not_granted");
    gatepost.refuses(post("", tool("now")), "mcp_not_granted");
}

#[test]
fn tools_as_one_string_matches_whole() {
    let gatepost = setup().serve();
    gatepost.allows(post("one-string", tool("set_time")));
    for part in ["set", "time", "e"] {
        gatepost.refuses(post("one-string", tool(part)), "mcp_not_granted");
    }
}

#[test]
fn wildcards_reach_as_far_as_documented() {
    let gatepost = setup().serve();
    gatepost.allows(post("any-method", call("prompts/list")));
    gatepost.refuses(post("any-method", tool("now")), "mcp_not_granted");
    gatepost.allows(post("any-tool", tool("anything")));
    gatepost.allows(post("any-tool", call("prompts/list")));
    gatepost.refuses(post_to("/calendar/mcp", "any-tool", tool("anything")), "mcp_not_granted");
    gatepost
        .allows(post_to("/calendar/mcp", "ping-anywhere", call("ping")))
        .with("X-Server-Name", "calendar");
    gatepost.refuses(post("server-named-all", call("ping")), "mcp_not_granted");
    gatepost.allows(post_to("/all/mcp", "server-named-all", call("ping")));
}

#[test]
fn server_is_the_path_under_the_root_less_its_endpoint() {
    let gatepost = setup().env("ROOT_PATH", "/gw").serve();
    let session = cookie(json!({"username": "alice", "groups": ["readers"]}));
    for (path, server) in [
        ("/gw/clock", "clock"),
        ("/gw/clock/mcp/", "clock"),
        ("/gw/clock/sse", "clock"),
        ("/gw/clock/messages?session_id=1", "clock"),
        ("/gw/peer/notes/mcp", "peer/notes"),
        ("/gw/api/clock/mcp", ""),
        ("/gw/v0.1/servers", ""),
    ] {
        gatepost.allows(get(path).cookie(&session)).with("X-Server-Name", server);
    }
    for path in
        ["/gw/clock/admin", "/gw/clock/mcp/mcp", "/gw/clock2/mcp", "/gw/peer/mcp", "/gwclock/mcp", "/gw", "/"]
    {
        gatepost.refuses(get(path).cookie(&session), "mcp_not_granted");
    }
}

#[test]
fn each_call_of_a_batch_is_checked() {
    let gatepost = setup().serve();
    gatepost.allows(post("reader", json!([call("tools/list"), tool("now")]))).with("X-Tool-Name", "");
    let mixed = json!([tool("now"), tool("set_time"), tool("now")]);
    gatepost.refuses(post("reader", &mixed), "mcp_not_granted");
    gatepost.allows(post("reader one-string", &mixed));
}

#[test]
fn bodiless_methods_and_responses_need_initialize() {
    let gatepost = setup().serve();
    for method in ["GET", "HEAD", "OPTIONS", "DELETE"] {
        gatepost.allows(original(method, "/clock/mcp").bearer(holding("reader")));
        gatepost.refuses(original(method, "/clock/mcp").bearer(holding("one-string")), "mcp_not_granted");
    }
    for response in
        [json!({"jsonrpc": "2.0", "id": 1, "result": {}}), json!({"jsonrpc": "2.0", "id": 1, "error": {}})]
    {
        gatepost.allows(post("reader", &response));
        gatepost.refuses(post("one-string", &response), "mcp_not_granted");
    }
    gatepost.refuses(post("reader", merge(tool("set_time"), json!({"result": {}}))), "mcp_not_granted");
    gatepost.refuses(original("PUT", "/clock/mcp").bearer(holding("reader")), "body_unavailable");
}

#[test]
fn body_that_parsers_could_disagree_on_passes_only_with_every_tool() {
    let gatepost = setup().serve();
    let good = r#"{"jsonrpc":"2.0","id":1,"method":"tools/call","params":{"name":"now"}}"#;
    gatepost.allows(post("reader", good));
    gatepost.allows(post("reader", good.replace("now", r"\u006eow")));
    for body in [
        good.replace("}}", "}"),
        format!("{good}{good}"),
        good.replace(r#""name""#, r#""name":"set_time","name""#),
        good.replace(r#""name""#, r#""n\u0061me":"set_time","name""#),
        good.replace(r#""now""#, r#""now","Name":"set_time""#),
        good.replace(r#""method""#, r#""METHOD":"shutdown","method""#),
        good.replace(r#""params""#, r#""paramſ":{"name":"set_time"},"params""#),
        good.replace(r#""now""#, r#"["now"]"#),
        good.replace(r#""tools/call""#, "7"),
        call("tools/call").to_string(),
        format!("[[{good}]]"),
        format!("[{good},7]"),
        "[".repeat(100_000),
        "[]".into(),
        "{}".into(),
        "null".into(),
    ] {
        gatepost.refuses(post("reader", &body), "body_invalid");
        gatepost.allows(post("any-tool", &body));
    }
}

#[test]
fn body_in_another_charset_is_uninspectable() {
    let gatepost = setup().serve();
    let typed = |content_type| post("reader", tool("now")).header("Content-Type", content_type);
    gatepost.allows(typed("application/json"));
    gatepost.allows(typed("application/json; Charset=\"UTF-8\""));
    gatepost.send(&typed("application/json; charset=utf-7")).denied("request.body_uninspectable");
}

#[test]
fn x_body_counts_only_when_the_operator_trusts_it() {
    let gatepost = registry().scopes(RULES).serve();
    gatepost.refuses(post("reader", tool("now")), "body_unavailable");
    gatepost.allows(post("any-tool", tool("now"))).with("X-Tool-Name", "");
}

fn client_post(scope: &str) -> Request {
    Request::new("POST", "/clock/mcp").bearer(holding(scope))
}

#[test]
fn every_protocol_hands_over_its_own_body() {
    let gatepost = with_grpc(setup()).serve();
    for protocol in Protocol::ALL {
        let check = |request| protocol.check(&gatepost, request);
        check(client_post("reader").body(tool("now").to_string())).allowed().with("X-Server-Name", "clock");
        check(client_post("reader").body(tool("set_time").to_string())).denied("auth.forbidden");
        check(client_post("reader")).denied("request.body_uninspectable");
        check(client_post("any-tool")).allowed();
        if protocol != Protocol::Validate {
            check(client_post("reader").header("X-Body", tool("now").to_string()))
                .denied("request.body_uninspectable");
        }
    }
    let repeated = post("reader", tool("now")).header("X-Body", tool("now").to_string());
    gatepost.send(&repeated).denied("request.body_uninspectable");
}

#[test]
fn body_that_the_proxy_cut_short_is_uninspectable() {
    let gatepost = with_grpc(setup()).serve();
    let marked = |name, value| client_post("reader").body(tool("now").to_string()).header(name, value);
    for protocol in [Protocol::ExtAuthz, Protocol::Grpc] {
        protocol.check(&gatepost, marked("x-envoy-auth-partial-body", "false")).allowed();
        protocol
            .check(&gatepost, marked("x-envoy-auth-partial-body", "true"))
            .denied("request.body_uninspectable");
    }
    Protocol::Validate
        .check(&gatepost, marked("X-Body-Uninspectable", "1"))
        .denied("request.body_uninspectable");
}

#[test]
fn body_may_come_in_chunks_but_a_stalled_one_is_given_up() {
    let gatepost = setup().serve();
    let head = Request::new("POST", "/ext-authz/clock/mcp").bearer(holding("reader"));
    let body = tool("now").to_string();
    let chunks: String =
        [&body[..9], &body[9..], ""].map(|chunk| format!("{:x}\r\n{chunk}\r\n", chunk.len())).concat();
    let chunked = head.clone().header("Transfer-Encoding", "chunked").to_bytes();
    gatepost.address.connect().write(chunked).write(chunks).read().allowed();
    let stalled = head.header("Content-Length", (body.len() + 1).to_string()).body(body);
    gatepost.refuses(stalled, "body_unavailable").naming_limit("request_body_pause_milliseconds", 500);
}

#[test]
fn body_is_read_up_to_its_limit() {
    let gatepost = with_grpc(setup().env("GATEPOST_LIMITS__REQUEST_BODY_BYTES", "4KiB")).serve();
    let body = tool("now").to_string();
    // Padded inside, since a header loses the white space at its ends.
    let sized = |scope, bytes: usize| client_post(scope).body(format!("{{{:>1$}", &body[1..], bytes - 1));
    for protocol in Protocol::ALL {
        protocol.check(&gatepost, sized("reader", 4096)).allowed();
        for bytes in [4097, 60_000] {
            let answer = protocol.check(&gatepost, sized("reader", bytes));
            answer.denied("request.body_uninspectable").naming_limit("request_body_bytes", 4096);
        }
        protocol.check(&gatepost, sized("any-tool", 4097)).allowed();
    }
}

#[test]
fn static_keys_do_not_count_on_mcp_paths() {
    let gatepost =
        registry().scopes("mcp-servers-unrestricted/execute: [{server: '*', tools: [all]}]").serve();
    gatepost.allows(get("/clock/mcp").bearer(holding("mcp-servers-unrestricted/execute")));
    gatepost.refuses(get("/clock/mcp").bearer(LEGACY_TOKEN), "unknown_token");
}

#[test]
fn only_a_public_or_optional_rule_opens_an_mcp_path() {
    let routes = "routes = [{ path = '/a', access = 'public' }, { path = '/b', access = 'optional' }, { path = '/c' }]";
    let gatepost = setup().config(routes).serve();
    gatepost.allows(get("/a").bearer(holding(""))).anonymous();
    gatepost.allows(get("/b").bearer(holding(""))).user("sam").with("X-Server-Name", "");
    gatepost.refuses(get("/c").bearer(holding("")), "mcp_not_granted");
}

#[test]
fn mcp_rules_need_the_original_url_and_method() {
    let gatepost = setup().serve();
    let bare = Request::get("/validate").bearer(holding("reader"));
    gatepost.refuses(bare.clone(), "target_missing");
    let with_url = bare.header("X-Original-URI", "/clock/mcp");
    gatepost.refuses(with_url.clone(), "target_missing");
    gatepost.allows(with_url.header("X-Original-Method", "GET"));
}

#[test]
fn mcp_paths_are_on_with_server_rules_or_auth_provider_unless_overridden() {
    let idp = Idp::start();
    let keycloak = [("AUTH_PROVIDER", "keycloak"), ("KEYCLOAK_URL", &idp.url), ("KEYCLOAK_CLIENT_ID", "web")];
    let request = get("/clock/mcp").bearer(holding(""));
    for on in [setup(), registry().envs(&keycloak), registry().env("GATEPOST_MCP__ENABLED", "true")] {
        on.serve().refuses(request.clone(), "mcp_not_granted");
    }
    for off in [registry(), setup().envs(&keycloak).env("GATEPOST_MCP__ENABLED", "false")] {
        off.serve().allows(request.clone()).with("X-Server-Name", "");
    }
}

#[test]
fn body_declared_as_compressed_is_uninspectable() {
    let gatepost = setup().serve();
    let coded = |coding| post("reader", tool("now")).header("Content-Encoding", coding);
    gatepost.allows(coded("Identity"));
    gatepost.refuses(coded("br"), "body_invalid");
}

#[test]
fn wildcard_method_does_not_cover_another_spelling_of_tools_call() {
    let gatepost = setup().serve();
    gatepost.allows(post("any-method", call("tools/calls")));
    for method in ["Tools/Call", " tools/call", "tools/call\0"] {
        gatepost.refuses(post("any-method", call(method)), "body_invalid");
    }
}

#[test]
fn caller_with_no_grant_on_the_server_is_refused_whatever_the_body() {
    let gatepost = setup().serve();
    gatepost.refuses(post_to("/clock/mcp", "reader", "{"), "body_invalid");
    gatepost.refuses(post_to("/calendar/mcp", "reader", "{"), "mcp_not_granted");
}

#[test]
fn call_must_be_granted_under_each_reading_of_the_servers_name() {
    let gatepost = setup().serve();
    let ping = |scope| post_to("/clock;v=1/mcp", scope, call("ping"));
    gatepost.allows(ping("ping-anywhere"));
    gatepost.refuses(ping("any-method"), "ambiguous_path");
    gatepost.refuses(ping("any-tool"), "ambiguous_path");
}
