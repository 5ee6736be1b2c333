//! Replicas and the database go away and come back, under load.

use std::net::SocketAddr;

use serde_json::json;
use tempfile::TempDir;

use crate::postgres::Server;
use crate::proxy::{Kind, free_address};
use crate::site::{NAMED_KEY, Site};
use crate::support::load::{Client, under_load};
use crate::support::mint::now;
use crate::support::mock::json_reply;
use crate::support::{Address, Gatepost, Idp, Key, Request, Response, Setup, wait_until};

fn trusting(idp: &Idp) -> Setup {
    Setup::new().config(idp.table("corp")).envs(&[
        ("REGISTRY_STATIC_TOKEN_AUTH_ENABLED", "true"),
        ("REGISTRY_API_KEYS", &json!({"deploy": {"key": NAMED_KEY, "groups": ["ci"]}}).to_string()),
    ])
}

fn forged(idp: &Idp) -> String {
    Key::new("ES256", &idp.key.kid).sign(idp.claims(json!({})))
}

#[track_caller]
fn assert_refused(answer: &Response, status: u16, code: &str) {
    assert_eq!((answer.status, answer.header("X-Auth-Error")), (status, Some(code)), "{answer:?}");
}

#[test]
fn a_rolling_restart_behind_nginx_loses_no_request() {
    let idp = Idp::start();
    let first = free_address();
    let second = free_address();
    let setup = trusting(&idp).env("GATEPOST_SHUTDOWN__DELAY_SECONDS", "1");
    let replica = |address: &Address| setup.clone().env("GATEPOST_LISTEN", address.to_string()).serve();
    let kind = Kind::NginxWithReplica(second.to_string().parse::<SocketAddr>().unwrap());
    let mut other = replica(&second);
    let Site { proxy: _proxy, mut gatepost, upstream, address } =
        Site::wire(kind, replica(&first), first, free_address());
    upstream.route("/api/x", |request| json_reply(200, &json!(request.get_header("X-Podium-User-Sub"))));

    let token = idp.token(json!({}));
    let forged = forged(&idp);
    let round = |client: &mut Client| {
        for request in [Request::get("/api/x"), Request::new("POST", "/api/x").body("{}")] {
            for (bearer, subject) in [(&*token, "u-1"), (NAMED_KEY, "key:deploy")] {
                let answer = client.send(&request.clone().bearer(bearer));
                assert_eq!((answer.status, answer.json()), (200, json!(subject)), "{answer:?}");
            }
            assert_refused(&client.send(&request.bearer(&forged)), 401, "auth.untrusted_token");
        }
    };
    under_load(&address, round, |load| {
        // With the drain, without it, and as a crash.
        for (signal, code) in [("TERM", Some(0)), ("INT", Some(0)), ("KILL", None)] {
            for running in [&mut gatepost, &mut other] {
                running.signal(signal);
                assert_eq!(running.wait().code, code);
                load.whole_round();
                *running = replica(&running.address);
                wait_until("nginx asks the new replica", || !running.stdout().is_empty());
            }
        }
    });
}

#[test]
fn a_crash_of_the_database_costs_no_check_and_no_revocation() {
    outlast("stop", "start");
}

#[test]
fn a_database_that_hangs_costs_no_check_and_no_revocation() {
    outlast("pause", "resume");
}

/// Each is a command of `scripts/postgres`.
fn outlast(fault: &str, repair: &str) {
    let idp = Idp::start();
    let server = Server(TempDir::new().expect("a temporary directory"));
    let setup = trusting(&idp).env("GATEPOST_DIRECTORY__URL", server.run("start") + "/postgres");
    let writer = setup.serve();
    let checker = setup.serve();
    for replica in [&writer, &checker] {
        wait_until("it has a view", || replica.send(&Request::get("/ready")).status == 200);
    }
    let token_of = |subject: &str| idp.token(json!({"sub": subject, "iat": now()}));
    let check = |bearer: &str| Request::get("/validate").header("X-Original-URI", "/api/x").bearer(bearer);
    let log_out =
        |on: &Gatepost, token: &str| on.send(&Request::new("POST", "/v1/users/me/logout").bearer(token));
    let await_refusal =
        |token: &str| wait_until("it is revoked", || checker.send(&check(token)).status == 401);
    let good = token_of("u-1");
    let revoked = token_of("u-2");
    let later = token_of("u-3");
    let forged = forged(&idp);
    assert_eq!(log_out(&writer, &revoked).status, 204);
    await_refusal(&revoked);

    let round = |client: &mut Client| {
        for (bearer, user) in [(&*good, "u-1"), (&token_of("u-4"), "u-4"), (NAMED_KEY, "deploy")] {
            let answer = client.send(&check(bearer));
            assert_eq!((answer.status, answer.header("X-User")), (200, Some(user)), "{answer:?}");
        }
        assert_refused(&client.send(&check(&revoked)), 401, "auth.revoked");
        assert_refused(&client.send(&check(&forged)), 401, "auth.untrusted_token");
    };
    under_load(&checker.address, round, |load| {
        server.run(fault);
        for replica in [&writer, &checker] {
            replica.log_line("the directory is unavailable");
        }
        assert_refused(&log_out(&checker, &later), 503, "auth.directory_unavailable");
        load.whole_round();

        server.run(repair);
        for replica in [&writer, &checker] {
            replica.log_line("available again");
        }
        assert_eq!(checker.send(&check(&later)).status, 200);
        assert_eq!(log_out(&writer, &later).status, 204);
        await_refusal(&later);
    });
}
