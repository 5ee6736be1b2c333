//! The way to PostgreSQL goes wrong, while the server itself stays sound.

use tempfile::TempDir;

use crate::kit::*;
use crate::peer::{command, in_repository};
use crate::postgres::{Server, URL, assert_logout_spreads, on_shared_server};
use crate::relay::{Relay, with_port};
use crate::support::process::Process;

/// Starts a standby of the server at `primary`, and gives its URL.
fn start_standby(primary: &str) -> (Server, String) {
    let standby = Server(TempDir::new().expect("a temporary directory"));
    let mut clone = command(in_repository("scripts/postgres"));
    clone.arg("clone").arg(standby.0.path()).arg(primary);
    Process::spawn(clone).wait().success();
    let url = standby.run("start");
    (standby, url)
}

#[test]
fn a_standby_behind_the_writers_address_is_dropped_and_does_not_count_as_current() {
    let primary = Server(TempDir::new().expect("a temporary directory"));
    let primary_url = primary.run("start");
    let world = World::on(Store::postgres(&primary_url), "");
    let direct = world.serve();
    let (_standby, standby_url) = start_standby(&primary_url);
    let mut standby_store = world.store.clone();
    standby_store.url = with_port(&world.store.url, url::Url::parse(&standby_url).unwrap().port().unwrap());
    standby_store.sql("SELECT CAST(pg_wal_replay_pause() AS TEXT)");

    let writer = Relay::to(&primary_url);
    let setup = world.setup.clone().env(URL, writer.url(&world.store.url));
    let gatepost = setup.clone().env("GATEPOST_LIMITS__STALE_DIRECTORY_SECONDS", "2").serve();
    let check = api().bearer(world.token("u-1", json!({})));
    gatepost.allows(check.clone());

    writer.switch_to(&standby_url);
    direct.call(ROOT_KEY, "POST /v1/users/u-1/logout", Value::Null).gives(204);
    assert_has(&gatepost.log_line("the server is read-only"), &["ERROR", "the directory is unavailable"]);
    wait_until("the view is too old", || gatepost.send(&check).status != 200);
    gatepost.refuses(check.clone(), "directory_unavailable");
    setup.run(&["check", "--online"]).fails_with(&["directory.url", "read-only"]);
    // A backup only reads.
    setup.run(&["store", "copy", "--to", "sqlite://backup.db"]).success();

    writer.lead_new_connections_to(&primary_url);
    wait_until("the primary is found again", || gatepost.send(&check).status == 401);
    assert_logout_spreads(&world, &gatepost, &direct, "u-2");
}

#[test]
fn a_connection_that_goes_silent_during_a_write_holds_up_nothing_else() {
    let world = World::on(on_shared_server(), "");
    let other = world.serve();
    let network = Relay::to(&world.store.url);
    let gatepost = world.setup.clone().env(URL, network.url(&world.store.url)).serve();

    // By then the write holds the lock that all replicas share.
    network.go_silent_at("INSERT INTO revocations");
    let mut lost = gatepost.address.connect();
    lost.write(request("POST /v1/users/u-0/logout", Value::Null).bearer(ROOT_KEY).to_bytes());
    wait_until("the write is cut off", || network.has_gone_silent());

    assert_logout_spreads(&world, &other, &gatepost, "u-1");
    assert_logout_spreads(&world, &gatepost, &other, "u-2");
    gatepost.log_line("a write to the store has not ended");
    gatepost.allows(api().bearer(world.token("u-0", json!({}))));
}

#[test]
fn a_failover_that_silences_two_writes_holds_up_no_third() {
    let world = World::on(on_shared_server(), "");
    let network = Relay::to(&world.store.url);
    let gatepost = world.setup.clone().env(URL, network.url(&world.store.url)).serve();
    let log_out = |user: &str| {
        let mut connection = gatepost.address.connect();
        connection.write(
            request(&format!("POST /v1/users/{user}/logout"), Value::Null).bearer(ROOT_KEY).to_bytes(),
        );
        connection
    };

    network.go_silent_at("INSERT INTO revocations");
    let _holding_the_lock = log_out("u-0");
    wait_until("the first write is cut off", || network.has_gone_silent());
    network.go_silent_at("SET LOCAL idle_in_transaction_session_timeout");
    let mut waiting_for_the_lock = log_out("u-1");

    assert_eq!(waiting_for_the_lock.read().status, 503);
    gatepost.call(ROOT_KEY, "POST /v1/users/u-2/logout", Value::Null).gives(204);
    gatepost.refuses(api().bearer(world.token("u-2", json!({}))), "revoked");
}
