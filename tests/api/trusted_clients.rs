//! Other apps' tokens, and the userinfo look-up behind them.

use crate::kit::*;

fn provider() -> Idp {
    let idp = Idp::start();
    idp.route_json(USERINFO, json!({"sub": "u-1", "groups": ["ops"]}));
    idp
}

fn trusting(idp: &Idp, more: &str) -> Gatepost {
    registry_with(idp, &format!("trusted_clients = ['frontend']\n{more}")).serve()
}

fn frontend_token(idp: &Idp, changes: Value) -> String {
    idp.token(merge(json!({"aud": "frontend-api", "azp": "frontend"}), changes))
}

fn from_frontend(idp: &Idp, changes: Value) -> Request {
    api().bearer(frontend_token(idp, changes))
}

#[test]
fn trusted_client_is_excused_its_audience_and_nothing_else() {
    let idp = provider();
    let gatepost = trusting(&idp, "");
    gatepost
        .allows(from_frontend(&idp, json!({"groups": ["ci"]})))
        .with("X-Client-Id", "frontend")
        .with("X-Groups", "ci");
    gatepost.refuses(from_frontend(&idp, json!({"azp": "other-app"})), "wrong_audience");
    gatepost.refuses(from_frontend(&idp, json!({"exp": 1})), "expired");
    gatepost.refuses(api().bearer(tampered(&frontend_token(&idp, json!({})))), "bad_signature");
    gatepost.allows(api().bearer(idp.token(json!({})))).with("X-Groups", "");
    assert_eq!(idp.hits(USERINFO), 0);
}

#[test]
fn missing_groups_come_from_one_userinfo_call_with_that_token() {
    let idp = provider();
    let gatepost = trusting(&idp, "group_mapping = { ops = 'dev' }");
    let token = frontend_token(&idp, json!({}));
    for answer in all_at_once(&gatepost, &idp, &vec![api().bearer(&token); 8]) {
        answer.allowed().with("X-Groups", "dev").with("X-Scopes", "read build");
    }
    gatepost.allows(api().bearer(&token));
    let calls = idp.requests(USERINFO);
    assert_eq!(calls.len(), 1);
    assert_eq!(calls[0].get_header("Authorization"), Some(format!("Bearer {token}").as_str()));
}

#[test]
fn trusted_clients_own_scope_grants_nothing() {
    let idp = provider();
    let gatepost = trusting(&idp, "token_scopes = '*'");
    for audience in ["frontend-api", AUDIENCE] {
        let request = from_frontend(&idp, json!({"scope": "admin", "aud": audience}));
        gatepost.allows(request).with("X-Scopes", "read restart");
    }
    gatepost.allows(api().bearer(idp.token(json!({"scope": "admin"})))).with("X-Scopes", "admin");
}

#[test]
fn userinfo_must_be_about_the_tokens_subject() {
    let idp = provider();
    let gatepost = trusting(&idp, "");
    gatepost.allows(from_frontend(&idp, json!({})));
    gatepost.refuses(from_frontend(&idp, json!({"sub": "u-2"})), "userinfo_mismatch");
    idp.route_json(USERINFO, json!({"groups": ["ops"]}));
    gatepost.refuses(from_frontend(&idp, json!({})), "userinfo_mismatch");
}

#[test]
fn userinfo_refusal_is_401_and_its_failure_503_and_both_are_remembered() {
    let idp = provider();
    let gatepost = trusting(&idp, "");
    gatepost.allows(from_frontend(&idp, json!({})));
    let asked_once = |code| {
        let before = idp.hits(USERINFO);
        let request = from_frontend(&idp, json!({}));
        gatepost.send(&request).denied(code);
        gatepost.send(&request).denied(code);
        assert_eq!(idp.hits(USERINFO), before + 1);
    };
    for mode in [Mode::Down, Mode::Failing, Mode::Rubbish, Mode::Huge, Mode::Redirect] {
        idp.set_mode(mode);
        asked_once("auth.issuer_unavailable");
    }
    idp.set_mode(Mode::Up);
    idp.route(USERINFO, |_| json_reply(401, &json!({"error": "invalid_token"})));
    asked_once("auth.untrusted_token");
}

#[test]
fn groups_from_userinfo_url_are_kept_only_for_the_cache_time() {
    let idp = provider();
    let in_group = |group: &str| idp.route_json("/me", json!({"sub": "u-1", "groups": [group]}));
    in_group("ci");
    let gatepost = trusting(&idp, &format!("userinfo_url = '{}/me'\nlookup_cache_seconds = 1", idp.url));
    let request = from_frontend(&idp, json!({}));
    gatepost.allows(request.clone()).with("X-Groups", "ci");
    in_group("dev");
    wait_until("userinfo is asked again", || gatepost.send(&request).header("X-Groups") == Some("dev"));
    assert_eq!((idp.hits("/me"), idp.hits(USERINFO)), (2, 0));
}
