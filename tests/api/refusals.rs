//! Who was refused and why: what an audit line says of the user and the client, and `gatepost audit refusals`.

use crate::kit::*;

#[test]
fn refusal_of_a_correctly_signed_token_names_its_user() {
    let idp = Idp::start();
    let gatepost = registry_with(&idp, "conditions = ['{{ jwt:employee }}']").serve();
    let ada = json!({"sub": "u-1", "preferred_username": "ada", "employee": "yes"});
    for (fault, reason) in [
        (json!({"exp": 1000}), "expired"),
        (json!({"aud": "another"}), "wrong_audience"),
        (json!({"employee": null}), "condition_failed"),
    ] {
        let token = idp.token(merge(ada.clone(), fault));
        let (_, line) = gatepost.audited(api().bearer(&token));
        assert_members(&line, json!({"reason": reason, "user": "ada", "subject": "u-1", "issuer": "corp"}));
        let (_, line) = gatepost.audited(api().bearer(tampered(&token)));
        assert_members(
            &line,
            json!({"reason": "bad_signature", "user": null, "subject": null, "issuer": null}),
        );
    }
    for (fault, reason) in [(json!({"exp": 1000}), "expired"), (json!({"aud": "another"}), "wrong_audience")]
    {
        let (_, line) = gatepost.audited(api().bearer(self_signed(merge(json!({"sub": "sam"}), fault))));
        assert_members(&line, json!({"reason": reason, "user": "sam", "subject": "sam"}));
    }
}

#[test]
fn refused_token_is_never_logged_under_another_callers_subject() {
    let idp = Idp::start();
    let gatepost = registry_with(&idp, "").serve();
    let (_, line) = gatepost.audited(api().bearer(idp.token(json!({"sub": "key:deploy"}))));
    assert_members(&line, json!({"reason": "reserved_subject", "subject": null, "issuer": "corp"}));
}

#[test]
fn each_protocol_reads_the_clients_address_from_its_own_place_alone() {
    let gatepost = registry().serve();
    let real = |request: Request, value: &str| request.header("X-Real-IP", value);
    let forwarded = |request: Request, value: &str| request.header("X-Forwarded-For", value);
    let forward_auth = || Request::get("/forward-auth");
    for (request, expected) in [
        (real(forwarded(api(), "198.51.100.1"), "192.0.2.1").bearer(DEPLOY_KEY), json!("192.0.2.1")),
        (real(api(), "::ffff:192.0.2.1"), json!("192.0.2.1")),
        (forwarded(api(), "198.51.100.1"), Value::Null),
        (real(real(api(), "192.0.2.1"), "198.51.100.1"), Value::Null),
        (real(api(), "unix:"), Value::Null),
        (forwarded(forward_auth(), "198.51.100.1, 2001:DB8::1"), json!("2001:db8::1")),
        (forwarded(forwarded(Request::get("/ext-authz/a"), "198.51.100.1"), "192.0.2.1"), json!("192.0.2.1")),
        (forwarded(forward_auth(), "198.51.100.1, \"rubbish"), Value::Null),
        (real(forward_auth(), "198.51.100.1"), Value::Null),
    ] {
        assert_eq!(gatepost.audited(request.clone()).1["client_address"], expected, "{request:?}");
    }
}

#[test]
fn hidden_characters_are_escaped_in_both_logs_and_on_a_terminal() {
    const NAME: &str = "Zoë\u{202e}\u{9b}2J\u{7f}\u{2028}\u{e0041}";
    let raw = ["\u{202e}", "\u{9b}", "\u{7f}", "\u{2028}", "\u{e0041}"];
    let setup = registry();
    let gatepost = setup.serve();
    let expired = self_signed(json!({"sub": NAME, "exp": 1000}));
    assert_eq!(gatepost.audited(api().bearer(expired)).1["user"], NAME);
    let log = gatepost.stop().success();
    assert_has(&log, &[r"Zoë\u202e\u009b2J"]);

    let reader = Setup::new().file("audit.log", log.replace(r"\u202e", "\u{202e}"));
    let table = reader.run_on_terminal("audit refusals audit.log");
    assert_has(&table, &[r"Zoë\u202e\u009b2J"]);
    let piped = reader.run(&["audit", "refusals", "audit.log"]).success();
    assert_eq!(piped.parse::<Value>().unwrap()["user"], NAME);
    assert_lacks(&(log + &table + &piped), &raw);

    let socket = setup.path("a\u{202e}\u{9b}.sock");
    let listening = setup.env("GATEPOST_METRICS_LISTEN", format!("unix:{}", socket.display())).serve();
    assert_has(&listening.log_line("metrics on"), &[r"a\u202e"]);
    assert_lacks(&listening.stop().stderr, &raw);
}

/// A log with one allow and three refusals, as Compose shows it.
fn log_of_some_traffic() -> Setup {
    let gatepost = registry().serve();
    for (token, address) in [
        (self_signed(json!({"sub": "ada"})), "192.0.2.1"),
        (self_signed(json!({"sub": "ada", "exp": 1000})), "192.0.2.1"),
        (self_signed(json!({"sub": "bob", "aud": "another"})), "192.0.2.2"),
        ("rubbish".into(), "192.0.2.2"),
    ] {
        gatepost.send(&api().bearer(token).header("X-Real-IP", address));
    }
    let output = gatepost.stop();
    let lines = output.stderr.lines().chain(output.stdout.lines());
    Setup::new().file("audit.log", lines.map(|line| format!("gatepost-1  | {line}\n")).collect::<String>())
}

#[test]
fn command_filters_the_refusals_of_a_log() {
    let reader = log_of_some_traffic();
    for (filter, expected) in [
        ("--since 1h", &["expired", "wrong_audience", "unknown_token"][..]),
        ("--user ADA", &["expired"]),
        ("--reason wrong_audience", &["wrong_audience"]),
        ("--reason auth.untrusted_token", &["wrong_audience", "unknown_token"]),
        ("--address 192.0.2.2 --user bob", &["wrong_audience"]),
        ("--address 192.0.2.1", &["expired"]),
        ("--since 2999-01-01T00:00:00Z", &[]),
    ] {
        let words: Vec<_> = ["audit", "refusals", "audit.log"].into_iter().chain(filter.split(' ')).collect();
        let printed = reader.run(&words).success();
        let reasons: Vec<_> =
            printed.lines().map(|line| line.parse::<Value>().unwrap()["reason"].take()).collect();
        assert_eq!(reasons, expected, "{filter}");
    }
}

#[test]
fn command_shows_a_table_on_a_terminal_and_reads_stdin() {
    let reader = log_of_some_traffic();
    let table = reader.run_on_terminal("audit refusals < audit.log");
    let row = |user| table.lines().find(|line| line.contains(user)).expect(user).split_whitespace();
    assert_eq!(Vec::from_iter(row("TIME")), ["TIME", "USER", "ADDRESS", "PATH", "REASON", "CAUSE"]);
    assert_eq!(Vec::from_iter(row(" ada ").skip(1).take(4)), ["ada", "192.0.2.1", "/api/servers", "expired"]);
    assert_has(&table, &["Refusals that match: 3. Decisions in the log: 4."]);
    assert!(reader.run_on_terminal("audit refusals --json audit.log").starts_with(r#"{"time":"#));
}

#[test]
fn command_does_not_take_an_unreadable_log_for_one_without_refusals() {
    let reader = Setup::new().file("other.log", "{\"level\":\"info\"}\n");
    reader.run(&["audit", "refusals", "other.log"]).fails_with(&["no decision", "audit.log"]);
    reader.run(&["audit", "refusals", "absent.log"]).fails_with(&["cannot read absent.log"]);
    let damaged = Setup::new().file("cut.log", "{\"outcome\":\"allow\"}\n{\"time\":\"2026-");
    assert_has(&damaged.run(&["audit", "refusals", "cut.log"]).stderr, &["cannot be read: 1"]);
}
