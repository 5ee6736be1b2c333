//! Connections that use up seats, descriptors or memory.

use super::*;
use crate::limits::head_of;
use crate::support::{Address, Connection};

/// So that no time-out can be what makes room.
const PATIENT: &str = "[limits]\nrequest_head_seconds = 600\n";
/// Heads of 1 MiB that do not fit into [`short_of_memory`] together.
const HEADS: usize = 40;

fn short_of_memory(idp: &Idp) -> Gatepost {
    let setup = registry_with(idp, &format!("{PATIENT}large_requests = 8"));
    // As in the image. Else each worker keeps freed buffers, and the peak depends on which gets the heads.
    let gatepost = capped(setup.env("MALLOC_MMAP_THRESHOLD_", "131072"), 1024);
    set_limit(gatepost.id(), &format!("--data={}", 48 << 20));
    gatepost
}

/// The tests' own end of the connections needs descriptors too.
fn raise_own_descriptor_limit() {
    let limits = std::fs::read_to_string("/proc/self/limits").unwrap();
    let values = limits.lines().find_map(|line| line.strip_prefix("Max open files")).unwrap();
    set_limit(std::process::id(), &format!("--nofile={}:", values.split_whitespace().nth(1).unwrap()));
}

fn silent(address: &Address, count: usize) -> Vec<Connection> {
    raise_own_descriptor_limit();
    (0..count).map(|_| address.connect()).collect()
}

#[test]
fn thousands_of_idle_or_trickling_connections_stay_until_their_seats_are_needed() {
    let idp = Idp::start();
    let gatepost = capped(registry_with(&idp, &format!("{PATIENT}connections = 2400")), 4096);
    let health = Request::get("/health").to_bytes();
    under_load(&gatepost.address, mixed(&idp), |load| {
        let mut idle = silent(&gatepost.address, 2000);
        // Long enough for two sweeps.
        pause(1100);
        for connection in &mut idle {
            connection.write(&health);
        }
        idle.iter_mut().for_each(|connection| assert_eq!(connection.read().status, 200));

        let mut trickling = silent(&gatepost.address, 500);
        let mut first = trickling.remove(0);
        thread::scope(|scope| {
            let closed = scope.spawn(|| idle.iter_mut().all(Connection::closes));
            while !closed.is_finished() {
                for connection in trickling.iter_mut().chain([&mut first]) {
                    connection.write("G");
                }
                pause(400);
            }
            assert!(closed.join().unwrap());
        });
        load.whole_round();
        assert!(first.closes());
    });
    gatepost.log_line("of the 2400 that limits.connections");
}

#[test]
fn idle_connections_leave_descriptors_for_the_proxy_a_key_fetch_and_a_reload() {
    let (idp, next) = (Idp::start(), Key::new("ES256", "next"));
    let gatepost = capped(with_grpc(registry_with(&idp, PATIENT)), 128);
    let of_next = api().bearer(next.sign(idp.claims(json!({}))));
    under_load(&gatepost.address, mixed(&idp), |load| {
        idp.publish(&[idp.key.jwk(), next.jwk()]);
        let mut proxy = gatepost.address.connect();
        let _idle = [&gatepost.address, &gatepost.grpc_address()].map(|address| silent(address, 130));
        wait_until("the seats are taken", || {
            proxy.send(&api().bearer(DEPLOY_KEY)).allowed();
            gatepost.stderr().contains("96 are open, of the 96")
        });
        proxy.send(&of_next).allowed().user("u-1");
        assert_has(&gatepost.reload_after(|| gatepost.signal("HUP")), &["reloaded"]);
        load.whole_round();
        Dialect::Grpc.check(&gatepost, Request::get("/api/x").bearer(DEPLOY_KEY)).allowed().user("deploy");
    });
    assert_lacks(&gatepost.stderr(), &["Too many open files"]);
}

#[test]
fn descriptors_that_run_out_all_the_same_are_taken_back_from_idle_connections() {
    let idp = Idp::start();
    let gatepost = capped(registry_with(&idp, PATIENT), 1024);
    under_load(&gatepost.address, mixed(&idp), |load| {
        set_limit(gatepost.id(), "--nofile=100");
        let mut idle = silent(&gatepost.address, 130);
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
    under_load(&gatepost.address, mixed(&idp), |_| {
        let _stalled = together(HEADS, || {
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
    under_load(&gatepost.address, mixed(&idp), |_| {
        together(HEADS, || {
            let mut connection = gatepost.address.connect();
            connection.write(&head).read().allowed().user("deploy").with("Connection", "close");
            connection
        });
    });
    gatepost.allows(head_of(48 << 10)).without("Connection");
}

#[test]
fn large_request_that_gets_no_place_in_time_is_told_to_retry() {
    let idp = Idp::start();
    idp.set_mode(Mode::Slow);
    let limits = "[limits]\nlarge_requests = 1\nrequest_head_seconds = 2\nprovider_seconds = 60";
    let gatepost = capped(registry_with(&idp, limits), 1024);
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
