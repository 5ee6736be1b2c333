//! The Prometheus page.

use crate::kit::*;

#[test]
fn decisions_are_counted_by_method_and_code_and_timed() {
    let gatepost =
        with_metrics(registry().config("routes = [{ path = '/api/admin', scopes = 'admin' }]")).serve();
    let with_key = |path| get(path).bearer(DEPLOY_KEY);
    for request in
        [with_key("/api/a"), with_key("/api/b"), with_key("/api/admin"), api(), Request::get("/health")]
    {
        gatepost.send(&request);
    }
    for (series, count) in [
        (r#"gatepost_decisions_total{method="network-trusted",code="ok"}"#, 2.0),
        (r#"gatepost_decisions_total{method="network-trusted",code="auth.forbidden"}"#, 1.0),
        (r#"gatepost_decisions_total{method="none",code="auth.missing_credentials"}"#, 1.0),
        (r#"gatepost_check_duration_seconds_bucket{le="+Inf"}"#, 4.0),
    ] {
        assert_eq!(metric(&gatepost, series), Some(count), "{series}");
    }
    assert!(metric(&gatepost, "gatepost_check_duration_seconds_sum") > Some(0.0));
}

#[test]
fn repeated_token_is_a_cache_hit_until_a_reload() {
    let gatepost = with_metrics(registry()).serve();
    let lookups =
        |result| metric(&gatepost, &format!(r#"gatepost_token_cache_lookups_total{{result="{result}"}}"#));
    let request = api().bearer(self_signed(json!({})));
    for _ in 0..4 {
        gatepost.allows(request.clone());
    }
    assert_eq!((lookups("miss"), lookups("hit")), (Some(1.0), Some(3.0)));
    assert!(metric(&gatepost, "gatepost_token_cache_bytes") > Some(0.0));
    gatepost.reload_after(|| gatepost.signal("HUP"));
    gatepost.allows(request);
    assert_eq!((lookups("miss"), lookups("hit")), (Some(2.0), Some(3.0)));
}

#[test]
fn key_fetches_and_age_are_given_for_each_issuer() {
    let corp = Idp::start();
    let partner = Idp::start();
    partner.set_mode(Mode::Down);
    let gatepost = with_metrics(registry_with(&corp, &partner.table("partner"))).serve();
    gatepost.allows(api().bearer(corp.token(json!({}))));
    gatepost.refuses(api().bearer(partner.token(json!({}))), "keys_unavailable");
    assert_eq!(metric(&gatepost, r#"gatepost_key_fetches_total{issuer="corp",result="ok"}"#), Some(1.0));
    assert!(metric(&gatepost, r#"gatepost_key_fetches_total{issuer="partner",result="error"}"#) >= Some(1.0));
    assert!(metric(&gatepost, r#"gatepost_key_age_seconds{issuer="corp"}"#).unwrap() < 60.0);
    assert_eq!(metric(&gatepost, r#"gatepost_key_age_seconds{issuer="partner"}"#), None);
}

#[test]
fn reloads_are_counted_and_a_partial_load_shows() {
    let gatepost = with_metrics(registry()).serve();
    let is_whole = || metric(&gatepost, "gatepost_last_reload_successful");
    let reloads = |result| metric(&gatepost, &format!(r#"gatepost_reloads_total{{result="{result}"}}"#));
    assert_eq!(is_whole(), Some(1.0));
    gatepost.reload_after(|| gatepost.setup.write(SCOPES_FILE, "["));
    assert_eq!((is_whole(), reloads("error")), (Some(0.0), Some(1.0)));
    gatepost.reload_after(|| gatepost.setup.write(SCOPES_FILE, SCOPES));
    assert_eq!((is_whole(), reloads("ok")), (Some(1.0), Some(1.0)));

    let keys_off = with_metrics(registry()).env("REGISTRY_API_KEYS", "{").serve();
    assert_eq!(metric(&keys_off, "gatepost_last_reload_successful"), Some(0.0));
}

#[test]
fn no_label_holds_text_from_a_request() {
    let gatepost = with_metrics(registry()).serve();
    gatepost.allows(
        original("CHOSEN", "/chosen").bearer(self_signed(json!({"sub": "chosen", "auth_method": "chosen"}))),
    );
    gatepost.refuses(api().bearer(self_signed(json!({"iss": "chosen"}))), "unknown_issuer");
    let page = gatepost.metrics_address().send(&Request::get("/metrics")).allowed().text();
    assert_has(&page, &["self-signed", "auth.untrusted_token"]);
    assert_lacks(&page.to_lowercase(), &["chosen"]);
}

#[test]
fn metrics_listener_answers_no_check() {
    let gatepost = with_metrics(registry()).serve();
    assert_eq!(gatepost.metrics_address().send(&api().bearer(DEPLOY_KEY)).status, 404);
}
