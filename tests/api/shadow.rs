//! Shadow mode and its report. A mock plays the auth server, so that it can differ in any way.

use crate::kit::*;
use crate::support::Output;

const REGISTRY_TOKEN: &str = "X-Internal-Token-Registry";

/// gatepost in the shadow of an auth server, and a plain gatepost whose answers that server starts from.
struct Shadowed {
    gatepost: Gatepost,
    auth_server: Mock,
    plain: Gatepost,
}

impl Shadowed {
    fn start() -> Self {
        let auth_server = Mock::start();
        let shadow = [("GATEPOST_REGISTRY__SHADOW", "true"), ("AUTH_SERVER_URL", auth_server.url.as_str())];
        let gatepost = with_metrics(registry()).envs(&shadow).serve();
        Self { gatepost, auth_server, plain: registry().serve() }
    }

    /// Has the auth server give gatepost's own answer to `request` after `change`, and gives the difference lines.
    #[track_caller]
    fn differences(&self, request: Request, change: impl FnOnce(&mut Response)) -> Vec<Value> {
        let mut theirs = self.plain.send(&request);
        theirs.headers.retain(|(name, _)| name.to_lowercase().starts_with("x-"));
        change(&mut theirs);
        let status = theirs.status;
        self.auth_server.route("/validate", move |_| theirs.clone());
        let seen = self.gatepost.audit().len();
        assert_eq!(self.gatepost.audited(request).0.status, status);
        // Lines are written in order, so those of the request are out once a later one is.
        self.gatepost.audited(Request::get("/forward-auth"));
        let mut lines = self.gatepost.audit().split_off(seen);
        lines.retain(|line| line["event"] == "shadow_difference");
        lines
    }

    #[track_caller]
    fn only_difference(&self, request: Request, change: impl FnOnce(&mut Response)) -> Value {
        let mut lines = self.differences(request, change);
        assert_eq!(lines.len(), 1, "{lines:#?}");
        lines.remove(0)
    }

    fn comparisons(&self, result: &str) -> Option<f64> {
        metric(&self.gatepost, &format!("gatepost_registry_shadow_comparisons_total{{result=\"{result}\"}}"))
    }
}

fn set_header(answer: &mut Response, name: &str, value: &str) {
    answer.headers.retain(|(own, _)| !own.eq_ignore_ascii_case(name));
    answer.headers.push((name.into(), value.into()));
}

fn status(code: u16) -> impl FnOnce(&mut Response) {
    move |answer| *answer = Response { status: code, headers: Vec::new(), body: Vec::new() }
}

/// Signs the registry's token anew with `key`, after `changes` to its claims.
fn token_with(key: &str, changes: Value) -> impl FnOnce(&mut Response) {
    move |answer| {
        let claims = merge(claims_of(answer.header(REGISTRY_TOKEN).expect("a token")), changes);
        set_header(answer, REGISTRY_TOKEN, &mint::hs256(key, &claims));
    }
}

fn with_key() -> Request {
    api().header("X-Registry-Api-Auth", "1").bearer(DEPLOY_KEY)
}

fn report(log: impl AsRef<[u8]>, flags: &[&str]) -> Output {
    Setup::new().file("gatepost.log", log).flags(flags).run(&["shadow", "report", "gatepost.log"])
}

#[test]
fn auth_servers_answer_is_returned_whole() {
    let shadowed = Shadowed::start();
    shadowed.auth_server.route("/validate", |_| {
        let mut answer = json_reply(200, &json!({"valid": true}));
        set_header(&mut answer, "X-User", "theirs");
        answer
    });
    let (answer, line) =
        shadowed.gatepost.audited(api().bearer("unknown to gatepost").header("X-Body", "{}"));
    assert_eq!(answer.json(), json!({"valid": true}));
    answer.allowed().user("theirs").without("X-Scopes");
    assert_eq!(line["relayed"], "shadow");
    let relayed = &shadowed.auth_server.requests("/validate")[0];
    assert_eq!(relayed.get_header("Authorization"), Some("Bearer unknown to gatepost"));
    assert_eq!(relayed.get_header("X-Original-URL"), Some("https://registry.test/api/servers"));
    assert_eq!(relayed.get_header("X-Body"), Some("{}"));

    shadowed.auth_server.route("/validate", |_| json_reply(403, &json!({"detail": "no"})));
    let answer = shadowed.gatepost.send(&with_key()).without("X-User").without(REGISTRY_TOKEN);
    assert_eq!((answer.status, answer.json()), (403, json!({"detail": "no"})));
}

#[test]
fn same_answers_are_counted_and_not_logged() {
    let shadowed = Shadowed::start();
    let later = json!({"iat": now() + 5, "exp": now() + 35});
    assert_eq!(shadowed.differences(with_key(), token_with(SECRET_KEY, later)), [] as [Value; 0]);
    assert_eq!(shadowed.differences(api(), |_| {}), [] as [Value; 0]);
    let user = api().bearer(self_signed(json!({"groups": ["ops"]})));
    let reordered = |answer: &mut Response| set_header(answer, "X-Scopes", "restart read");
    assert_eq!(shadowed.differences(user, reordered), [] as [Value; 0]);
    let counts = ["same", "documented", "unexpected"].map(|result| shadowed.comparisons(result));
    assert_eq!(counts, [Some(3.0), Some(0.0), Some(0.0)]);
}

#[test]
fn difference_in_status_header_or_claim_is_logged_and_counted() {
    let shadowed = Shadowed::start();
    assert_members(
        &shadowed.only_difference(with_key(), status(403)),
        json!({"cause": "status: gatepost allows, the auth server answers 403", "documented": false,
            "gatepost": "200", "auth_server": "403", "path": "/api/servers"}),
    );
    assert_members(
        &shadowed.only_difference(api(), status(200)),
        json!({"cause": "status: gatepost answers 401 (no_credential), the auth server 200", "documented": false}),
    );
    assert_members(
        &shadowed.only_difference(with_key(), |answer| set_header(answer, "X-Scopes", "admin")),
        json!({"cause": "header: x-scopes", "gatepost": "publish", "auth_server": "admin"}),
    );
    assert_members(
        &shadowed.only_difference(with_key(), token_with(SECRET_KEY, json!({"client_id": "other"}))),
        json!({"cause": "claim: client_id in x-internal-token-registry", "auth_server": "\"other\""}),
    );
    assert_members(
        &shadowed.only_difference(with_key(), token_with(OTHER_SECRET, json!({}))),
        json!({"cause": "signature: x-internal-token-registry"}),
    );
    assert_eq!(shadowed.comparisons("unexpected"), Some(5.0));
}

#[test]
fn value_that_may_be_a_secret_is_not_logged() {
    let shadowed = Shadowed::start();
    let secret_claims = json!({"session_id": OTHER_SECRET, "added_later": OTHER_SECRET});
    assert_eq!(shadowed.differences(with_key(), token_with(SECRET_KEY, secret_claims)).len(), 2);
    let line =
        shadowed.only_difference(with_key(), |answer| set_header(answer, "X-Added-Later", OTHER_SECRET));
    assert_eq!(line["cause"], "header: x-added-later");
    let output = shadowed.gatepost.stop();
    assert_lacks(&(output.stdout + &output.stderr), &[OTHER_SECRET, DEPLOY_KEY]);
}

#[test]
fn documented_difference_is_named_only_where_the_request_shows_its_reason() {
    let shadowed = Shadowed::start();
    let user = |claims| api().bearer(self_signed(claims));
    let lower_case = api().header("Authorization", format!("bearer {}", self_signed(json!({}))));
    let cases = [
        (user(json!({"exp": now() - 5})), 401, "clock_leeway"),
        (lower_case, 401, "bearer_spelling"),
        (user(json!({"sub": "李"})), 500, "non_latin_name"),
        (api().bearer(DEPLOY_KEY).cookie("stale"), 401, "key_beside_cookie"),
        (api(), 500, "refusal_status"),
        (user(json!({"exp": null})), 200, "missing_claim"),
        (get("/api/peersX").bearer(FEDERATION_TOKEN), 200, "federation_path"),
        (get("/api/../x").bearer(DEPLOY_KEY), 200, "ambiguous_path"),
    ];
    for (request, their_status, name) in cases {
        let line = shadowed.only_difference(request, status(their_status));
        assert_members(&line, json!({"cause": name, "documented": true}));
    }
    let renamed = |answer: &mut Response| set_header(answer, "X-Auth-Method", "self_signed");
    assert_eq!(shadowed.only_difference(user(json!({})), renamed)["cause"], "auth_method_name");
    assert_eq!(shadowed.comparisons("documented"), Some(9.0));

    // The same pairs of answers, to requests that show no such reason.
    for (request, their_status) in [(user(json!({})), 401), (user(json!({})), 500), (api().bearer("x"), 200)]
    {
        assert_eq!(shadowed.only_difference(request, status(their_status))["documented"], false);
    }
}

#[test]
fn request_with_a_documented_reason_excuses_no_other_answer() {
    let shadowed = Shadowed::start();
    let user = |claims| api().bearer(self_signed(claims));
    let lower_case = api().header("Authorization", format!("bearer {}", self_signed(json!({}))));
    let session = cookie(json!({"username": "ann", "groups": ["ops"], "auth_method": "oauth2"}));
    let cases = [
        (user(json!({"exp": now() - 5})), 500),
        (user(json!({"exp": now() - 5})).cookie(&session), 401),
        (lower_case.clone(), 500),
        (lower_case.cookie(&session), 401),
        (user(json!({"sub": "李"})), 401),
        (api().bearer(DEPLOY_KEY).cookie("stale"), 503),
        (api(), 204),
        (api(), 404),
        (get("/api/peersX").bearer("not the federation token"), 200),
    ];
    for (number, (request, their_status)) in cases.into_iter().enumerate() {
        let line = shadowed.only_difference(request, status(their_status));
        assert_eq!(line["documented"], false, "case {number}");
    }
}

#[test]
fn auth_server_that_does_not_answer_refuses_every_check() {
    let shadowed = Shadowed::start();
    shadowed.auth_server.route_json("/validate", json!({}));
    for mode in [Mode::Down, Mode::Huge] {
        shadowed.auth_server.set_mode(mode);
        shadowed.gatepost.refuses(with_key(), "auth_server_unavailable");
    }
    // The caller's credentials follow no redirect.
    shadowed.auth_server.set_mode(Mode::Redirect);
    let hits = shadowed.auth_server.all_hits();
    assert_eq!(shadowed.gatepost.send(&with_key()).status, 307);
    assert_eq!(shadowed.auth_server.all_hits(), hits + 1);
}

#[test]
fn auth_server_that_is_another_shadow_does_not_relay_again() {
    let inner = Shadowed::start();
    let url = format!("http://{}", inner.gatepost.address);
    let outer = registry().envs(&[("GATEPOST_REGISTRY__SHADOW", "true"), ("AUTH_SERVER_URL", &url)]).serve();
    outer.send(&with_key().header("X-Request-Id", "loop")).denied("auth.auth_server_unavailable");
    assert_has(&inner.gatepost.audit_line("loop").to_string(), &["leads back to gatepost"]);
    assert_eq!(inner.auth_server.all_hits(), 0);
}

#[test]
fn report_groups_a_real_log_by_cause_and_sets_the_documented_apart() {
    let shadowed = Shadowed::start();
    shadowed.differences(with_key(), |_| {});
    shadowed.only_difference(api(), status(500));
    let harmless = shadowed.gatepost.stdout();
    let text = report(&harmless, &[]).success();
    assert_has(&text, &["Requests compared: 2", "1  refusal_status", "shadow mode can be turned off"]);

    for _ in 0..2 {
        shadowed.only_difference(with_key(), |answer| set_header(answer, "X-Scopes", "admin"));
    }
    let log = shadowed.gatepost.stdout();
    let output = report(&log, &[]);
    assert_eq!(output.code, Some(1));
    let (unexpected, documented) = output.stdout.split_once("Documented differences").unwrap();
    assert_has(unexpected, &["2  header: x-scopes", "publish", "admin", "/api/servers"]);
    assert_has(documented, &["refusal_status", "Keep shadow mode on"]);

    let as_json = |log: &str| report(log, &["--json"]).stdout.parse::<Value>().unwrap();
    let plain = as_json(&log);
    assert_members(&plain, json!({"compared": 4, "damaged_lines": 0}));
    assert_members(&plain["unexpected"][0], json!({"cause": "header: x-scopes", "count": 2}));
    let through_compose: String =
        log.lines().map(|line| format!("gatepost-1  | {line}\r\nregistry-1  | GET {{x}} 200\n")).collect();
    assert_eq!(as_json(&through_compose), plain);
    let dockers_file: String = log.lines().map(|line| format!("{}\n", json!({"log": line}))).collect();
    assert_eq!(as_json(&dockers_file), plain);
}

#[test]
fn report_approves_no_log_that_could_hide_a_difference() {
    let compared = r#"{"time":"2026-01-01T00:00:00Z","relayed":"shadow"}"#;
    report(compared, &[]).success();
    let cut_short = report(format!("{compared}\n{}", &compared[..30]), &[]);
    assert_eq!(cut_short.code, Some(1));
    assert_has(&cut_short.stdout, &["cut short or damaged: 1"]);
    for log in [&b""[..], b"\xff\xfe{\0", br#"{"time":"2026-01-01T00:00:00Z","user":"ann"}"#] {
        report(log, &[]).fails_with(&["no request that shadow mode compared"]);
    }
    Setup::new().run(&["shadow", "report", "absent.log"]).fails_with(&["cannot read absent.log"]);
}

#[test]
fn report_keeps_a_callers_text_from_the_terminal() {
    let line = json!({"event": "shadow_difference", "cause": "header: x-user", "user": "\u{1b}[2Jeve\nfake"});
    let text = report(line.to_string(), &[]).stdout;
    assert_has(&text, &[r"\u{1b}[2Jeve\nfake"]);
    assert_lacks(&text, &["\u{1b}"]);
}
