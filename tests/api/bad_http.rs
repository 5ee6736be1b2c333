//! Broken, slow and unusual HTTP.

use crate::kit::*;

/// An allowed check, as text, with `lines` added to its head.
fn check_with(lines: &str) -> String {
    let head = String::from_utf8(api().bearer(DEPLOY_KEY).to_bytes()).unwrap();
    head.replace("\r\n\r\n", &format!("\r\n{lines}\r\n"))
}

#[test]
fn invalid_http_gets_a_coded_403_and_a_closed_connection() {
    let gatepost = registry().serve();
    for bytes in [
        "rubbish\r\n\r\n".to_owned(),
        "\u{16}\u{3}\u{1}\u{2}\0\u{1}\0\r\n\r\n".into(),
        "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n".into(),
        check_with("").replace("HTTP/1.1", "HTTP/9.9"),
        check_with("").replace("/validate", "/val idate"),
        check_with("No colon\r\n"),
        check_with("Space : before\r\n"),
        check_with("X-Folded: a\r\n b\r\n"),
        check_with("X-Nul: a\0b\r\n"),
        check_with("X-Control: a\u{1}b\r\n"),
        check_with("Content-Length: -1\r\n"),
        check_with("Content-Length: 99999999999999999999999\r\n"),
        check_with("Content-Length: 1\r\nContent-Length: 2\r\n"),
        check_with("Transfer-Encoding: gzip\r\n"),
    ] {
        println!("{bytes:?}");
        let mut connection = gatepost.address.connect();
        connection.write(bytes).read().denied("request.malformed");
        assert!(connection.closes());
    }
    gatepost.address.connect().write(check_with("")).read().allowed();
}

#[test]
fn invalid_http_after_a_good_request_is_coded_too() {
    let gatepost = registry().serve();
    let mut connection = gatepost.address.connect();
    connection.write(check_with("")).read().allowed();
    connection.write(check_with("No colon\r\n")).read().denied("request.malformed");
}

#[test]
fn bytes_that_are_not_utf8_never_pass_as_a_credential_or_path() {
    let gatepost = registry().serve();
    let send = |request: Request| {
        let bytes: Vec<_> =
            request.to_bytes().into_iter().map(|byte| if byte == b'~' { 0xff } else { byte }).collect();
        gatepost.address.connect().write(bytes).read()
    };
    send(
        api()
            .bearer(DEPLOY_KEY)
            .header("User-Agent", "~")
            .header("Cookie", "a=~")
            .header("X-Request-Id", "~"),
    )
    .allowed();
    send(api().bearer(format!("{DEPLOY_KEY}~"))).denied("auth.untrusted_token");
    send(api().cookie("~.~.~")).denied("auth.missing_credentials");
    send(get("/api/~").bearer(DEPLOY_KEY)).denied("request.ambiguous_path");
    let session = cookie(json!({"username": "alice"}));
    send(api().header("Cookie", format!("a=~; mcp_gateway_session={session}"))).allowed().user("alice");
}

#[test]
fn no_route_waits_for_a_body_that_was_announced_but_not_sent() {
    // Were the body awaited, this pause would outlast the test.
    let gatepost = registry().env("GATEPOST_LIMITS__REQUEST_BODY_PAUSE_MILLISECONDS", "600000").serve();
    for protocol in [Protocol::Validate, Protocol::ForwardAuth, Protocol::ExtAuthz] {
        for (name, value) in [("Content-Length", "500"), ("Transfer-Encoding", "chunked")] {
            let announced = Request::new("POST", "/api/servers").header(name, value);
            protocol.check(&gatepost, announced.clone().bearer(DEPLOY_KEY)).allowed().user("deploy");
            protocol.check(&gatepost, announced).denied("auth.missing_credentials");
        }
    }
}

#[test]
fn http_1_0_is_answered_and_closed() {
    let gatepost = registry().serve();
    let mut connection = gatepost.address.connect();
    connection
        .write(check_with("").replace("HTTP/1.1\r\nHost: localhost", "HTTP/1.0"))
        .read()
        .allowed()
        .user("deploy");
    assert!(connection.closes());
}

#[test]
fn one_connection_serves_many_callers_without_mixing_them() {
    let gatepost = registry().serve();
    let mut connection = gatepost.address.connect();
    let head = Request { method: "HEAD".into(), ..api() };
    connection.send(&head.clone().bearer(LEGACY_TOKEN)).allowed().user("network-user");
    assert_eq!(connection.send(&head).status, 401);
    connection.write(
        [api().bearer(DEPLOY_KEY), api(), api().bearer(LEGACY_TOKEN)]
            .map(|request| request.to_bytes())
            .concat(),
    );
    connection.read().allowed().user("deploy");
    connection.read().denied("auth.missing_credentials");
    connection.read().allowed().user("network-user");
}

#[test]
fn body_that_is_not_read_is_never_taken_for_a_request() {
    let gatepost = registry().serve();
    for route in ["/validate", "/forward-auth", "/ext-authz/api/servers"] {
        let mut connection = gatepost.address.connect();
        let answer = connection.send(&Request::new("POST", route).body(check_with("")));
        if answer.denied("auth.missing_credentials").header("Connection") == Some("close") {
            assert!(connection.closes());
        } else {
            connection.send(&api()).denied("auth.missing_credentials");
        }
    }
}

#[test]
fn fragment_in_envoys_request_line_is_refused_however_it_arrives() {
    let gatepost = registry().env("GATEPOST_WORKERS", "1").serve();
    let rest = format!(" HTTP/1.1\r\nAuthorization: Bearer {DEPLOY_KEY}\r\nX-Note: #\r\n\r\n");
    let mut connection = gatepost.address.connect();
    for piece in ["GET /ext-authz/api/a", "#/../../admin"] {
        connection.write(piece);
        // The only worker polls every ready socket before it polls for new events. So once it has served two
        // later connections in turn, it has read this piece by itself.
        for _ in 0..2 {
            gatepost.allows(api().bearer(DEPLOY_KEY));
        }
    }
    connection.write(&rest).read().denied("request.ambiguous_path");
    connection.write(format!("GET /ext-authz/api/a{rest}")).read().allowed();
    connection.write(format!("GET /ext-authz/api/a?b#{rest}")).read().denied("request.ambiguous_path");
}

#[test]
fn fragment_is_refused_after_an_empty_line_and_behind_another_request() {
    let gatepost = registry().serve();
    let request =
        |path| format!("GET /ext-authz{path} HTTP/1.1\r\nAuthorization: Bearer {DEPLOY_KEY}\r\n\r\n");
    let good = request("/api/a");
    let bad = request("/api/a#/../../admin");
    gatepost.address.connect().write(format!("\r\n{bad}")).read().denied("request.ambiguous_path");

    let mut connection = gatepost.address.connect();
    connection.write(format!("{good}{bad}{good}")).read().allowed();
    connection.read().denied("request.ambiguous_path");
    connection.read().allowed();
}

#[test]
fn slow_head_is_refused_while_an_idle_connection_outlasts_that_limit() {
    let gatepost = registry().config("[limits]\nrequest_head_seconds = 1\nidle_seconds = 600").serve();
    let mut kept = gatepost.address.connect();
    kept.write(check_with("")).read().allowed();
    let mut silent = gatepost.address.connect();
    let mut slow = gatepost.address.connect();
    slow.write("GET /validate HTTP/1.1\r\nX-Slow: ");
    slow.read().denied("request.malformed").naming_limit("request_head_seconds", 1);
    assert!(silent.closes());
    kept.write(check_with("")).read().allowed();
}

#[test]
fn idle_connection_is_closed_at_its_own_limit() {
    let gatepost = registry().config("[limits]\nrequest_head_seconds = 600\nidle_seconds = 1").serve();
    let mut forgotten = gatepost.address.connect();
    forgotten.write(check_with("")).read().allowed();
    assert!(forgotten.closes());
}

#[test]
fn stalled_and_abandoned_connections_hold_up_nobody() {
    let gatepost = registry().env("GATEPOST_WORKERS", "1").serve();
    let mut stalled: Vec<_> = (0..200).map(|_| gatepost.address.connect()).collect();
    for connection in &mut stalled {
        connection.write("GET /validate HTTP/1.1\r\nX-");
    }
    gatepost.allows(api().bearer(DEPLOY_KEY));
    drop(stalled);
    gatepost.allows(api().bearer(DEPLOY_KEY));
}

#[test]
fn body_that_trickles_is_refused_once_its_whole_time_is_up() {
    let limits = "[limits]\nrequest_head_seconds = 1\nrequest_body_pause_milliseconds = 60000";
    let gatepost = registry().config(limits).scopes("ping: [{server: clock, methods: [ping]}]").serve();
    let call = Request::new("POST", "/ext-authz/clock/mcp").bearer(self_signed(json!({"scope": "ping"})));
    let call = call.body(r#"{"method":"ping"}"#);
    gatepost.allows(call.clone());
    let bytes = call.to_bytes();
    let mut slow = gatepost.address.connect();
    let answer = slow.write(&bytes[..bytes.len() - 1]).read();
    answer.denied("request.body_uninspectable").naming_limit("request_head_seconds", 1);
}
