//! Stopping on a signal.

use tonic_health::pb::health_check_response::ServingStatus;

use crate::kit::*;
use crate::support::Connection;

const DELAY: &str = "GATEPOST_SHUTDOWN__DELAY_SECONDS";

#[test]
fn sigterm_turns_readiness_off_but_serves_checks_for_the_delay() {
    // The delay would outlast the test, so SIGINT ends it.
    let mut gatepost = with_grpc(registry()).env(DELAY, "60").serve();
    gatepost.signal("TERM");
    wait_until("readiness is off", || gatepost.send(&Request::get("/ready")).status == 503);
    assert_eq!(grpc::health(&gatepost.grpc_address(), ""), Ok(ServingStatus::NotServing));
    gatepost.send(&Request::get("/health")).allowed();
    for protocol in Protocol::ALL {
        protocol.check(&gatepost, Request::get("/api/a").bearer(DEPLOY_KEY)).allowed();
    }
    let probe = gatepost.setup.clone().env("GATEPOST_LISTEN", gatepost.address.to_string());
    assert_eq!(probe.run(&["health"]).code, Some(0));
    assert_eq!(probe.run(&["health", "--ready"]).code, Some(1));
    gatepost.signal("INT");
    assert_eq!(gatepost.wait().success().lines().count(), 4);
}

#[test]
fn sigint_skips_the_delay_and_idle_connections_hold_nothing_up() {
    // Either wait would outlast the test.
    let mut gatepost = registry().env(DELAY, "60").env("GATEPOST_SHUTDOWN__TIMEOUT_SECONDS", "60").serve();
    let mut used = gatepost.address.connect();
    let mut unused = gatepost.address.connect();
    used.send(&api().bearer(DEPLOY_KEY)).allowed();
    gatepost.allows(api().bearer(DEPLOY_KEY));
    gatepost.signal("INT");
    gatepost.wait().success();
    assert!(used.closes() && unused.closes());
}

/// A service with one check that waits for `idp`.
fn with_open_check(idp: &Idp, timeout_seconds: u32) -> (Gatepost, Connection) {
    idp.route_json(USERINFO, json!({"sub": "u-1"}));
    let more = format!(
        "trusted_clients = 'app'\n[limits]\nprovider_seconds = 60\n[shutdown]\ntimeout_seconds = {timeout_seconds}"
    );
    let setup = registry_with(idp, &more);
    let gatepost =
        setup.clone().env("GATEPOST_LISTEN", format!("unix:{}", setup.path("socket").display())).serve();
    gatepost.allows(api().bearer(idp.token(json!({}))));
    idp.set_mode(Mode::Slow);
    let mut connection = gatepost.address.connect();
    connection.write(api().bearer(idp.token(json!({"aud": "app", "azp": "app"}))).to_bytes());
    wait_until("the check waits", || idp.hits(USERINFO) == 1);
    (gatepost, connection)
}

#[test]
fn open_check_is_answered_and_logged_after_listening_stops() {
    let idp = Idp::start();
    let (mut gatepost, mut open) = with_open_check(&idp, 20);
    gatepost.signal("TERM");
    wait_until("listening stops", || gatepost.address.try_connect().is_err());
    idp.set_mode(Mode::Up);
    open.read().allowed().user("u-1");
    assert_eq!(gatepost.wait().success().lines().count(), 2);
}

#[test]
fn check_that_never_ends_is_dropped_at_the_timeout() {
    let idp = Idp::start();
    let (gatepost, mut open) = with_open_check(&idp, 1);
    gatepost.stop().success();
    assert!(open.closes());
}
