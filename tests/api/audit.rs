//! The audit log, and what no log may hold.

use crate::kit::*;
use crate::support::process::Process;

#[test]
fn denial_line_says_who_what_and_why() {
    let gatepost =
        registry().config("routes = [{ path = '/a' }, { path = '/api/admin/**', scopes = 'admin' }]").serve();
    let (_, line) = gatepost.audited(original("POST", "/api/admin/users?invite=private").bearer(DEPLOY_KEY));
    let expected = json!({
        "outcome": "deny", "status": 403, "code": "auth.forbidden", "reason": "scope_missing",
        "cause": "route 2 needs one of the scopes \"admin\"; the caller has \"publish\"", "credential": "static-key",
        "auth_method": "network-trusted", "user": "deploy", "subject": "key:deploy", "key": "deploy",
        "method": "POST", "host": "registry.test", "path": "/api/admin/users", "proxy": "validate",
    });
    assert_eq!(merge(line.clone(), json!({"time": null, "request_id": null})), expected);
    let time = humantime::parse_rfc3339(line["time"].as_str().unwrap()).unwrap();
    assert!(time.elapsed().unwrap().as_secs() < 60);
}

#[test]
fn allow_line_names_the_credential_and_leaves_out_what_has_no_value() {
    let idp = Idp::start();
    let gatepost = registry_with(&idp, "").scopes("s: [{server: clock, tools: [all]}]").serve();
    for (request, expected) in [
        (
            api().cookie(cookie(json!({"username": "alice"}))),
            json!({"credential": "cookie", "user": "alice"}),
        ),
        (get("/api/peers").bearer(FEDERATION_TOKEN), json!({"credential": "federation-token"})),
        (api().bearer(LEGACY_TOKEN), json!({"credential": "static-key", "key": "legacy"})),
        (api().bearer(idp.token(json!({}))), json!({"credential": "idp-jwt", "issuer": "corp", "key": null})),
        (
            get("/clock/mcp").bearer(self_signed(json!({"scope": "s"}))),
            json!({"credential": "self-signed", "server": "clock"}),
        ),
    ] {
        let (_, line) = gatepost.audited(request);
        assert_members(&line, merge(expected, json!({"outcome": "allow", "status": 200})));
        assert_members(&line, json!({"code": null, "reason": null}));
        assert!(line.as_object().unwrap().values().all(|value| !value.is_null() && value != ""), "{line}");
    }
}

#[test]
fn unverified_token_names_nobody() {
    let (_, line) = registry().serve().audited(api().bearer(tampered(&self_signed(json!({})))));
    assert_members(&line, json!({"reason": "bad_signature", "user": null, "subject": null}));
}

#[test]
fn each_decision_is_one_line_that_names_its_protocol() {
    let gatepost = with_grpc(registry()).serve();
    gatepost.send(&Request::get("/health"));
    for protocol in Protocol::ALL {
        protocol.check(&gatepost, Request::new("PUT", "/api/a?b=c").header("X-Request-Id", "r-1"));
    }
    let log = gatepost.stop().success();
    assert_eq!(log.lines().count(), 4, "{log}");
    for (line, proxy) in log.lines().zip(["validate", "forward-auth", "ext-authz", "grpc"]) {
        let expected = json!({"proxy": proxy, "method": "PUT", "host": "registry.test", "path": "/api/a", "request_id": "r-1"});
        assert_members(&line.parse().unwrap(), expected);
    }
}

#[test]
fn audit_setting_chooses_which_decisions_are_written() {
    for (setting, lines) in [("all", 3), ("denied", 1), ("none", 0)] {
        let gatepost = registry().env("GATEPOST_AUDIT__LOG", setting).serve();
        for request in [api().bearer(DEPLOY_KEY), api(), api().bearer(DEPLOY_KEY)] {
            gatepost.send(&request);
        }
        assert_eq!(gatepost.stop().success().lines().count(), lines, "{setting}");
    }
}

#[test]
fn callers_text_stays_text_and_cannot_flood_a_line() {
    let gatepost = registry().serve();
    let name = "a\"}\n{\"outcome\":\"allow\u{1b}[2J";
    assert_eq!(gatepost.audited(api().bearer(self_signed(json!({"sub": name})))).1["user"], name);
    let (_, line) = gatepost.audited(get(&format!("/x{}", "é".repeat(5000))));
    assert!((2040..=2048).contains(&line["path"].as_str().unwrap().len()), "{line}");
    let long = "l".repeat(10_000);
    let flood = Request::get("/validate")
        .header("X-Original-URL", format!("https://{long}/"))
        .header("X-Original-Method", &long)
        .header("X-Request-Id", &long);
    gatepost.send(&flood);
    gatepost.send(&api().bearer(self_signed(json!({"iss": long}))));
    let log = gatepost.stop().success();
    assert_eq!(log.lines().count(), 4);
    assert!(log.lines().all(|line| line.len() < 8192) && !log.contains('\u{1b}'));
}

#[test]
fn no_secret_reaches_a_log_or_an_answer_even_at_debug_level() {
    let idp = Idp::start();
    let setup = registry_with(&idp, "introspection = true\nclient_id = 'gatepost'")
        .env("GATEPOST_LOG__LEVEL", "debug");
    let gatepost = setup.env("GATEPOST_ISSUERS__CORP__CLIENT_SECRET", OTHER_SECRET).serve();
    let session = cookie(json!({"username": "a"}));
    let own = self_signed(json!({}));
    let foreign = idp.token(json!({"aud": "x"}));
    let secrets = [
        DEPLOY_KEY,
        LEGACY_TOKEN,
        FEDERATION_TOKEN,
        SECRET_KEY,
        OTHER_SECRET,
        &session,
        &own,
        &foreign,
        "opaque-7d1f",
    ];
    let mut seen = String::new();
    for secret in secrets {
        for request in [
            api().bearer(secret),
            get("/elsewhere").bearer(secret),
            api().cookie(secret),
            api().header("Authorization", secret),
            get(&format!("/api/a?token={secret}")),
            get(&format!("/api/../a?token={secret}")),
            get(&format!("/api/a#token={secret}")),
            api().header("X-Original-URI", format!("/api/servers?token={secret}")),
            Request::get("/validate")
                .header("X-Original-URL", format!("https://user:{secret}@registry.test/")),
            api().header("Bad Name", secret),
        ] {
            seen += &format!("{:?}", gatepost.send(&request));
        }
    }
    let output = gatepost.stop();
    assert_lacks(&(seen + &output.stdout + &output.stderr), &secrets);
}

#[test]
fn log_level_error_keeps_warnings_off_stderr() {
    for (level, is_warned) in [("warn", true), ("error", false)] {
        let setup = registry().envs(&[("GATEPOST_LOG__LEVEL", level), ("REGISTRY_API_TOKEN", "short")]);
        // These levels do not log the address, so the process is awaited by its error.
        let setup = setup.env("REGISTRY_API_KEYS", "{");
        let mut process = Process::spawn(setup.command(&["serve"]));
        process.log_line("config.invalid_static_keys");
        process.signal("TERM");
        let output = process.wait();
        assert_eq!(output.stderr.contains("shorter than 32"), is_warned, "{output:#?}");
    }
}

#[test]
fn stalled_log_reader_costs_counted_lines_but_no_check() {
    let (unread, pipe) = std::io::pipe().unwrap();
    let setup = with_metrics(registry());
    let mut command = setup.command(&["serve"]);
    command.stdout(pipe);
    let gatepost = Gatepost::start(setup, command);
    // The name is both user and subject, so about 1,000 lines fill the 4 MiB that may wait.
    let request = Request::get("/forward-auth").bearer(self_signed(json!({"sub": "s".repeat(2000)})));
    let mut connection = gatepost.address.connect();
    let mut dropped_after = |checks: usize| {
        for _ in 0..checks {
            connection.send(&request).allowed();
        }
        metric(&gatepost, r#"gatepost_log_lines_dropped_total{log="audit"}"#).unwrap_or(0.0)
    };
    assert_eq!(dropped_after(800), 0.0);
    assert!(dropped_after(400) > 0.0);
    drop(unread);
    gatepost.send(&request).allowed();
    gatepost.stop().success();
}

#[test]
fn refused_path_is_logged_as_sent_without_its_query_or_authority() {
    let gatepost = registry().serve();
    let by_url = Request::get("/validate").header("X-Original-Method", "POST");
    let forwarded = Request::get("/forward-auth").header("X-Forwarded-Method", "POST");
    for request in [
        original("POST", "/api/%2e%2e/x?private"),
        by_url.header("X-Original-URL", "https://user:private@registry.test/api/%2e%2e/x"),
        forwarded.header("X-Forwarded-Uri", "/api/%2e%2e/x#private"),
        Request::new("POST", "/ext-authz/api/%2e%2e/x?private"),
    ] {
        let (_, line) = gatepost.audited(request);
        assert_members(&line, json!({"reason": "ambiguous_path", "method": "POST", "path": "/api/%2e%2e/x"}));
        assert_lacks(&line.to_string(), &["private"]);
    }
}
