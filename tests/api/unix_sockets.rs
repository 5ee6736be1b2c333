//! Listening on Unix sockets.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use crate::kit::*;

fn on_sockets() -> Setup {
    ["LISTEN", "GRPC_LISTEN", "METRICS_LISTEN"].iter().fold(registry(), |setup, key| {
        let address = format!("unix:{}", setup.path(key).display());
        setup.env(&format!("GATEPOST_{key}"), address)
    })
}

#[test]
fn every_listener_works_on_a_socket_which_is_removed_at_exit() {
    let setup = on_sockets();
    let gatepost = setup.serve();
    for protocol in Protocol::ALL {
        protocol.check(&gatepost, Request::get("/api/servers").bearer(DEPLOY_KEY)).allowed().user("deploy");
        protocol.check(&gatepost, Request::get("/api/servers")).denied("auth.missing_credentials");
    }
    assert_eq!(metric(&gatepost, "gatepost_check_duration_seconds_count"), Some(8.0));
    gatepost.stop().success();
    assert!(!setup.path("LISTEN").exists() && !setup.path("GRPC_LISTEN").exists());
}

#[test]
fn socket_has_the_configured_mode() {
    for (configured, mode) in [("", 0o660), ("600", 0o600), ("0666", 0o666)] {
        let gatepost = on_sockets().env("GATEPOST_SOCKET_MODE", configured).serve();
        assert_eq!(fs::metadata(gatepost.setup.path("LISTEN")).unwrap().permissions().mode() & 0o777, mode);
    }
}

#[test]
fn socket_of_a_killed_service_is_taken_over_but_a_live_one_is_not() {
    let setup = on_sockets();
    let first = setup.serve();
    setup.run(&["serve"]).fails_with(&["config.listen_failed"]);
    first.allows(api().bearer(DEPLOY_KEY));
    drop(first);
    assert!(setup.path("LISTEN").exists());
    setup.serve().allows(api().bearer(DEPLOY_KEY));
}

#[test]
fn ordinary_file_at_the_sockets_path_is_left_alone() {
    let setup = on_sockets().file("LISTEN", "notes");
    setup.run(&["serve"]).fails_with(&["config.listen_failed"]);
    assert_eq!(fs::read_to_string(setup.path("LISTEN")).unwrap(), "notes");
}
