//! Connections that use up permits, descriptors or memory.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use super::*;
use crate::limits::head_of;
use crate::support::{Address, Connection};

/// Settings under which no timeout can be what frees a permit.
const NO_HEAD_TIMEOUT: &str = "[limits]\nrequest_head_seconds = 600\n";
/// This many heads of 1 MiB do not fit into [`short_of_memory`] together.
const HEADS: usize = 40;

fn short_of_memory(idp: &Idp) -> Gatepost {
    let setup = registry_with(idp, &format!("{NO_HEAD_TIMEOUT}large_requests = 8"));
    // As in the image. Else each worker keeps freed buffers, and the peak depends on which gets the heads.
    let gatepost = serve_capped(setup.env("MALLOC_MMAP_THRESHOLD_", "131072"), 1024);
    set_limit(gatepost.id(), &format!("--data={}", 48 << 20));
    gatepost
}

/// The tests' own end of the connections needs descriptors too.
fn raise_own_descriptor_limit() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).unwrap();
}

fn open_silent(address: &Address, count: usize) -> Vec<Connection> {
    raise_own_descriptor_limit();
    (0..count).map(|_| address.connect()).collect()
}

fn assert_all_are_served(connections: &mut [Connection]) {
    let health = Request::get("/health").to_bytes();
    for connection in connections.iter_mut() {
        connection.write(&health);
    }
    for connection in connections {
        assert_eq!(connection.read().status, 200);
    }
}

#[test]
fn thousands_of_idle_connections_outlast_sweeps_while_permits_are_left() {
    let idp = Idp::start();
    let limits = format!("{NO_HEAD_TIMEOUT}connections = 2400\nlarge_requests = 1");
    let gatepost = serve_capped(registry_with(&idp, &limits), 4096);
    let large_head = head_of(200_000).to_bytes();
    under_load(&gatepost.address, mixed_round(&idp), |_| {
        let mut idle = open_silent(&gatepost.address, 2000);
        // A stalled large request is closed at its second sweep, which proves that the others have seen two.
        let mut witness = gatepost.address.connect();
        assert!(witness.write(&large_head[..large_head.len() - 4]).closes());
        assert_all_are_served(&mut idle);
    });
}

#[test]
fn thousands_of_stalled_connections_are_closed_when_trickling_ones_need_their_permits() {
    let idp = Idp::start();
    let gatepost = serve_capped(registry_with(&idp, &format!("{NO_HEAD_TIMEOUT}connections = 2400")), 4096);
    under_load(&gatepost.address, mixed_round(&idp), |load| {
        let mut idle = open_silent(&gatepost.address, 2000);
        assert_all_are_served(&mut idle);

        let mut with_half_a_head = gatepost.address.connect();
        with_half_a_head.write("GET /hea");
        idle.push(with_half_a_head);

        // Sweeps stop once permits are free again, so more connections keep coming until all those have closed.
        let mut trickling = open_silent(&gatepost.address, 300);
        thread::scope(|scope| {
            let closed = scope.spawn(|| idle.iter_mut().all(Connection::closes));
            while !closed.is_finished() {
                trickling.extend(open_silent(&gatepost.address, 200));
                for connection in &mut trickling {
                    connection.write("G");
                }
                pause(400);
            }
            assert!(closed.join().unwrap());
        });
        load.whole_round();
    });
    gatepost.log_line("of the 2400 that limits.connections");
}

#[test]
fn idle_connections_leave_descriptors_for_the_proxy_a_key_fetch_and_a_reload() {
    let idp = Idp::start();
    let next = Key::new("ES256", "next");
    let gatepost = serve_capped(with_grpc(registry_with(&idp, NO_HEAD_TIMEOUT)), 128);
    let of_next = api().bearer(next.sign(idp.claims(json!({}))));
    under_load(&gatepost.address, mixed_round(&idp), |load| {
        idp.publish(&[idp.key.jwk(), next.jwk()]);
        let mut proxy = gatepost.address.connect();
        let _idle = [&gatepost.address, &gatepost.grpc_address()].map(|address| open_silent(address, 130));
        wait_until("all connection permits are taken", || {
            proxy.send(&api().bearer(DEPLOY_KEY)).allowed();
            gatepost.stderr().contains("96 are open, of the 96")
        });
        proxy.send(&of_next).allowed().user("u-1");
        assert_has(&gatepost.reload_after(|| gatepost.signal("HUP")), &["reloaded"]);
        load.whole_round();
        Protocol::Grpc.check(&gatepost, Request::get("/api/x").bearer(DEPLOY_KEY)).allowed().user("deploy");
    });
    assert_lacks(&gatepost.stderr(), &["Too many open files"]);
}

#[test]
fn descriptors_that_run_out_all_the_same_are_taken_back_from_idle_connections() {
    let idp = Idp::start();
    let gatepost = serve_capped(registry_with(&idp, NO_HEAD_TIMEOUT), 1024);
    under_load(&gatepost.address, mixed_round(&idp), |load| {
        set_limit(gatepost.id(), "--nofile=100");
        let mut idle = open_silent(&gatepost.address, 130);
        gatepost.log_line("Too many open files");
        load.whole_round();
        assert!(idle[0].closes());
    });
}

#[test]
fn unfinished_heads_of_more_than_all_memory_hold_up_no_small_check_and_give_way_to_a_large_one() {
    let idp = Idp::start();
    let gatepost = short_of_memory(&idp);
    let head = head_of(1 << 20).to_bytes();
    under_load(&gatepost.address, mixed_round(&idp), |_| {
        let _stalled = in_parallel(HEADS, || {
            let mut connection = gatepost.address.connect();
            connection.write(&head[..head.len() - 4]);
            connection
        });
        gatepost.log_line("limits.large_requests (8) is reached");
        gatepost.address.connect().write(&head).read().allowed().user("deploy");
    });
}

#[test]
fn whole_heads_of_more_than_all_memory_are_served_in_turn_and_leave_nothing_behind() {
    let idp = Idp::start();
    let gatepost = short_of_memory(&idp);
    let head = head_of(1 << 20).to_bytes();
    under_load(&gatepost.address, mixed_round(&idp), |_| {
        in_parallel(HEADS, || {
            let mut connection = gatepost.address.connect();
            connection.write(&head).read().allowed().user("deploy").with("Connection", "close");
            connection
        });
    });
    gatepost.allows(head_of(48 << 10)).without("Connection");
}

#[test]
fn large_request_that_gets_no_permit_in_time_is_told_to_retry() {
    let idp = Idp::start();
    idp.set_mode(Mode::Slow);
    let limits = "[limits]\nlarge_requests = 1\nrequest_head_seconds = 2\nprovider_seconds = 60";
    let gatepost = serve_capped(registry_with(&idp, limits), 1024);
    let large = api().bearer(idp.token(json!({}))).header("X-Padding", "p".repeat(200_000));
    let mut waiting_for_keys = gatepost.address.connect();
    waiting_for_keys.write(large.to_bytes());
    gatepost.log_line("limits.large_requests (1) is reached");

    gatepost.send(&large).denied("request.overloaded").naming_limit("large_requests", 1);
    gatepost.allows(api().bearer(DEPLOY_KEY));
    idp.set_mode(Mode::Up);
    waiting_for_keys.read().allowed().user("u-1");
    gatepost.allows(large);
}
