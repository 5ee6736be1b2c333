//! Cookies that hold only a session id, checked at the registry's auth server.

use crate::kit::*;

const VALIDATE: &str = "/validate";

fn session_cookie(number: u64) -> String {
    cookie(json!(format!("{number:064x}")))
}

fn auth_server() -> (Mock, Setup) {
    let mock = Mock::start();
    let identity = json!({
        "valid": true, "username": "alice", "client_id": "", "scopes": ["from-mongo"], "method": "session_cookie",
        "groups": ["ops"],
    });
    mock.route_json(VALIDATE, identity);
    let setup = registry().env("GATEPOST_SESSION__REMOTE_URL", format!("{}{VALIDATE}", mock.url));
    (mock, setup)
}

fn sign_everyone_out(server: &Mock) {
    server.route(VALIDATE, |_| json_reply(401, &json!({"detail": "no session"})));
}

#[test]
fn auth_server_is_asked_once_and_sees_only_that_cookie() {
    let (server, setup) = auth_server();
    let gatepost = setup.serve();
    let session = session_cookie(1);
    let request =
        api().header("Cookie", format!("other=private; mcp_gateway_session={session}")).bearer(DEPLOY_KEY);
    for answer in all_at_once(&gatepost, &server, &vec![request.clone(); 8]) {
        let answer = answer.allowed().user("alice").with("X-Auth-Method", "oauth2");
        answer.with("X-Groups", "ops").with("X-Scopes", "from-mongo");
    }
    gatepost.allows(request);
    let [call] = &server.requests(VALIDATE)[..] else { panic!("not exactly one call") };
    assert_eq!(call.get_header("Cookie"), Some(format!("mcp_gateway_session={session}").as_str()));
    assert_lacks(&format!("{call:?}"), &[DEPLOY_KEY, "private"]);
}

#[test]
fn forged_expired_or_self_contained_cookie_is_settled_here() {
    let (server, setup) = auth_server();
    let gatepost = setup.serve();
    let expired = mint::cookie_at(SECRET_KEY, &json!("0".repeat(64)), now() - 86_400);
    gatepost.refuses(api().cookie(tampered(&session_cookie(1))), "bad_cookie");
    gatepost.refuses(api().cookie(expired), "bad_cookie");
    gatepost.allows(api().cookie(cookie(json!({"username": "bob"})))).user("bob");
    assert_eq!(server.hits(VALIDATE), 0);
}

#[test]
fn session_id_without_the_setting_is_refused_with_the_remedy_in_the_log() {
    let (answer, line) = registry().serve().audited(api().cookie(session_cookie(1)));
    answer.denied("auth.missing_credentials");
    assert_has(line["cause"].as_str().unwrap(), &["session.remote_url"]);
}

#[test]
fn ended_session_stops_after_the_cache_time_and_falls_through() {
    let (server, setup) = auth_server();
    let gatepost = setup.env("GATEPOST_SESSION__REMOTE_CACHE_SECONDS", "1").serve();
    let request = api().cookie(session_cookie(1));
    gatepost.allows(request.clone());
    sign_everyone_out(&server);
    wait_until("the server is asked again", || gatepost.send(&request).status != 200);
    gatepost.refuses(request.clone(), "bad_cookie");
    gatepost.allows(request.bearer(DEPLOY_KEY)).user("deploy");
}

#[test]
fn auth_server_that_fails_is_503_not_a_sign_out() {
    let (server, setup) = auth_server();
    let gatepost = setup.serve();
    gatepost.allows(api().cookie(session_cookie(0)));
    for (mode, number) in
        [Mode::Down, Mode::Failing, Mode::Rubbish, Mode::Huge, Mode::Redirect].into_iter().zip(1..)
    {
        server.set_mode(mode);
        gatepost.refuses(api().cookie(session_cookie(number)), "lookup_failed");
    }
}

#[test]
fn reply_that_names_nobody_is_no_identity() {
    let (server, setup) = auth_server();
    let gatepost = setup.serve();
    for (reply, number) in
        [json!({"status": "healthy"}), json!({"valid": false, "username": "alice"})].into_iter().zip(1..)
    {
        server.route_json(VALIDATE, reply);
        let answer = gatepost.send(&api().cookie(session_cookie(number)));
        assert!(matches!(answer.status, 401 | 503), "{answer:?}");
    }
}

#[test]
fn outage_does_not_let_a_bad_token_through_an_optional_route() {
    let (server, setup) = auth_server();
    server.set_mode(Mode::Down);
    let gatepost = setup.config("routes = [{ access = 'optional' }]").serve();
    gatepost.allows(api().cookie(session_cookie(1))).anonymous();
    gatepost.refuses(api().cookie(session_cookie(1)).bearer("rubbish"), "unknown_token");
}

#[test]
fn cookies_own_age_ends_a_session_before_the_cache_time() {
    let (_server, setup) = auth_server();
    let lives = [("SESSION_MAX_AGE_SECONDS", "3"), ("GATEPOST_SESSION__REMOTE_CACHE_SECONDS", "300")];
    let gatepost = setup.envs(&lives).serve();
    let request = api().cookie(session_cookie(1));
    gatepost.allows(request.clone()).user("alice");
    wait_until("the cookie expires", || gatepost.send(&request).status != 200);
    gatepost.refuses(request, "bad_cookie");
}
