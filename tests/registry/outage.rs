//! The database is down, or silent.

use crate::fixture::*;

const VIEW_AGE: &str = "gatepost_registry_view_age_seconds";

on_both_topologies!(silent_database_is_outlived_for_the_stated_time);

#[test]
fn nothing_is_answered_before_the_first_view() {
    let mut server = Mongod::start(Topology::Standalone, &[]);
    let registry = Registry::at(&server);
    server.kill();
    let gatepost = registry.setup.serve();
    gatepost.log_line("cannot read");
    assert!(!is_ready(&gatepost));
    assert_eq!(gatepost.send(&Request::get("/health")).status, 200);
    let by_token = call("now").bearer(registry.token("ann", "ops"));
    for request in [by_token.clone(), api().bearer(DEPLOY_KEY), api().bearer(user_token(json!({})))] {
        gatepost.refuses(request, "registry_unavailable");
    }
    registry.setup.run(&["check", "--online"]).fails_with(&["config.registry_unreachable"]);
    registry.setup.run(&["explain", ORIGIN]).fails_with(&["config.registry_unreachable"]);

    server.restart();
    wait_until("gatepost is ready", || is_ready(&gatepost));
    gatepost.allows(by_token);
}

fn silent_database_is_outlived_for_the_stated_time(topology: Topology) {
    let server = Mongod::start(topology, &[]);
    let registry = Registry::at(&server);
    let seen = api().cookie(registry.sign_in("ann", doc! {}));
    let unseen = api().cookie(registry.sign_in("bob", doc! {}));
    let by_token = call("now").bearer(registry.token("ann", "ops"));
    let patient = registry.serve();
    let registry = registry.env("GATEPOST_LIMITS__STALE_REGISTRY_SECONDS", "5");
    let impatient = registry.serve();
    for gatepost in [&patient, &impatient] {
        gatepost.comes_to_allow(seen.clone());
        gatepost.comes_to_allow(by_token.clone());
    }

    server.signal("STOP");
    impatient
        .comes_to_refuse(by_token.clone(), "registry_unavailable")
        .naming_limit("stale_registry_seconds", 5);
    impatient.refuses(seen.clone(), "registry_unavailable");
    // A replica that left the load balancer would give clients a bare error in place of the coded one.
    assert!(is_ready(&impatient));
    wait_until("the view's age shows the outage", || metric(&patient, VIEW_AGE) > Some(5.0));
    patient.allows(by_token.clone());
    patient.allows(seen.clone());
    patient.refuses(unseen.clone(), "registry_unavailable");
    assert!(is_ready(&patient));

    server.signal("CONT");
    registry.delete(SESSIONS, "ann");
    impatient.comes_to_allow(by_token);
    patient.comes_to_allow(unseen);
    patient.comes_to_refuse(seen, "bad_cookie");
    wait_until("the view is fresh", || metric(&patient, VIEW_AGE) < Some(2.0));
}
