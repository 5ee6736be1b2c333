//! `gatepost explain`.

use crate::kit::*;

const URL: &str = "https://registry.test/api/servers";

fn authorization(token: &str) -> String {
    format!("Authorization: Bearer {token}")
}

/// The `--json` report, whose verdict the exit code must follow.
#[track_caller]
fn report(setup: &Setup, arguments: &[&str]) -> Value {
    let output = setup.run(&[&["explain", "--json"], arguments].concat());
    let report: Value = output.stdout.parse().unwrap_or_else(|_| panic!("{output:#?}"));
    assert_eq!(output.code, Some(if report["allowed"] == true { 0 } else { 1 }), "{output:#?}");
    report
}

#[test]
fn allow_shows_each_step_and_the_headers_that_serve_would_send() {
    let setup = registry().config("routes = [{ path = '/other' }, { path = '/api/**', scopes = 'publish' }]");
    let arguments = [URL, "-H", &authorization(DEPLOY_KEY)];
    let report = report(&setup, &arguments);
    assert_members(&report, json!({"allowed": true, "status": 200, "code": null}));
    for step in report["steps"].as_array().unwrap() {
        assert!(["step", "outcome", "detail"].iter().all(|member| step[member].is_string()), "{step}");
    }
    let served = setup.serve().allows(api().bearer(DEPLOY_KEY));
    for (name, value) in served.headers.iter().filter(|(name, _)| name.starts_with("x-")) {
        assert_eq!(report["headers"][name], *value, "{name}");
    }
    let text = setup.run(&[&["explain"], &arguments[..]].concat()).success();
    assert_has(&text, &["cookie", "deploy", "/api/**", "publish", "200"]);
    assert_lacks(&text, &[DEPLOY_KEY, "\u{1b}"]);
}

#[test]
fn wrong_audience_is_explained_with_both_values() {
    let idp = Idp::start();
    let setup = registry_with(&idp, "");
    let token = idp.token(json!({"aud": "billing"}));
    let report = report(&setup, &[URL, "-H", &authorization(&token)]);
    assert_members(
        &report,
        json!({"allowed": false, "status": 401, "code": "auth.untrusted_token", "reason": "wrong_audience"}),
    );
    assert_has(report["cause"].as_str().unwrap(), &["\"billing\"", "\"registry\""]);
    let output = setup.run(&["explain", URL, "-H", &authorization(&token)]);
    assert_eq!(output.code, Some(1));
    assert_has(&output.stdout, &["\"billing\"", "\"registry\"", "auth.untrusted_token"]);
    assert_lacks(&output.stdout, &[&token]);
}

#[test]
fn key_on_the_wrong_path_and_group_overage_are_named() {
    let idp = Idp::start();
    let setup = registry_with(&idp, "preset = 'entra'");
    let misplaced = report(&setup, &["https://registry.test/clock", "-H", &authorization(DEPLOY_KEY)]);
    assert_has(&misplaced.to_string(), &["deploy", "paths.api"]);
    let overage = idp.token(json!({"_claim_names": {"groups": "src1"}}));
    assert_eq!(report(&setup, &[URL, "-H", &authorization(&overage)])["reason"], "groups_overage");
}

#[test]
fn curls_method_cookie_and_body_flags_are_understood() {
    let scopes = "group_mappings: {ops: [s]}\ns: [{server: clock, methods: [initialize], tools: [now]}]";
    let setup = registry().scopes(scopes).config("routes = [{ methods = 'DELETE', access = 'deny' }]");
    let session = format!("mcp_gateway_session={}", cookie(json!({"username": "alice", "groups": ["ops"]})));
    let explain = |more: &[&str]| {
        report(&setup, &[&["https://registry.test/clock/mcp", "-b", &session], more].concat())
    };
    let call = |tool| {
        json!({"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": {"name": tool}}).to_string()
    };
    assert_eq!(explain(&[])["headers"]["x-user"], "alice");
    assert_eq!(explain(&["-X", "DELETE"])["reason"], "route_denied");
    assert_eq!(explain(&["--compressed", "-d", &call("now")])["allowed"], true);
    let refused = explain(&["-d", &call("set_time")]);
    assert_eq!(refused["reason"], "mcp_not_granted");
    assert_has(refused["cause"].as_str().unwrap(), &["set_time", "clock"]);
}

#[test]
fn url_is_checked_as_typed() {
    let report =
        report(&registry(), &["https://registry.test/x/../api/servers", "-H", &authorization(DEPLOY_KEY)]);
    assert_members(&report, json!({"status": 403, "code": "request.ambiguous_path"}));
}

#[test]
fn signed_tokens_in_the_answer_are_masked() {
    let setup =
        registry().config("[assertion]\nkey_file = 'key.pem'\nissuer = 'https://a.test'\naudience = 'a'");
    let setup = setup.file("key.pem", Setup::new().run(&["keygen", "--assertion"]).success());
    for form in [&["explain"][..], &["explain", "--json"]] {
        let request = [URL, "-H", &authorization(DEPLOY_KEY), "-H", "X-Registry-Api-Auth: 1"];
        let text = setup.run(&[form, &request].concat()).success();
        assert_has(&text, &["x-gatepost-assertion", "x-internal-token-registry"]);
        assert_lacks(&text, &["eyJ"]);
    }
}

#[test]
fn tokens_text_cannot_drive_the_terminal() {
    let token = self_signed(json!({"sub": "a\u{1b}[2J\u{9b}b", "groups": ["\u{1b}]0;x\u{7}"]}));
    let text =
        registry().env("CLICOLOR_FORCE", "1").run(&["explain", URL, "-H", &authorization(&token)]).success();
    assert_lacks(&text, &["\u{1b}[2J", "\u{9b}", "\u{7}"]);
}

#[test]
fn bad_header_argument_is_an_error_that_does_not_echo_it() {
    let output = registry().run(&["explain", URL, "-H", &format!("Bearer {DEPLOY_KEY}")]);
    assert!(matches!(output.code, Some(1 | 2)) && output.stdout.is_empty(), "{output:#?}");
    assert_has(&output.stderr, &["Name: value"]);
    assert_lacks(&output.stderr, &[DEPLOY_KEY]);
}

#[test]
fn body_that_nginx_could_not_hand_over_is_pointed_out() {
    let setup = registry().scopes("s: [{server: clock, tools: [now]}]");
    let token = authorization(&self_signed(json!({"scope": "s"})));
    let arguments =
        ["explain", "/clock/mcp", "-H", &token, "-d", r#"{"method":"tools/call","params":{"name":"now"}}"#];
    assert_has(&setup.run(&arguments).success(), &["mcp.trust_body_header is off"]);
    assert_lacks(
        &setup.env("GATEPOST_MCP__TRUST_BODY_HEADER", "true").run(&arguments).success(),
        &["trust_body_header"],
    );
}

#[test]
fn url_may_lack_a_scheme_or_a_path() {
    let setup = registry().config("routes = [{ host = 'open.test', path = '/', access = 'public' }]");
    for url in ["open.test", "https://open.test?x=1", "open.test?to=https://other.test/a"] {
        assert_members(&report(&setup, &[url]), json!({"allowed": true}));
    }
    assert_members(&report(&setup, &["open.test/a"]), json!({"reason": "no_credential"}));
}
