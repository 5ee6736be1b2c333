//! Reloads, and a log that nobody reads.

use std::io::{self, BufRead, BufReader};

use super::*;
use crate::support::Address;
use crate::support::process::Process;

#[test]
fn good_and_broken_reloads_in_a_loop_open_no_gap() {
    let idp = Idp::start();
    let closed = |more: &str| {
        format!("{}[[routes]]\npath = '/api/closed'\naccess = 'deny'\n{more}", idp.table("corp"))
    };
    let gatepost = serve_capped(registry().config(closed("")), 64);
    let send_mixed = mixed_round(&idp);
    let round = |client: &mut Client| {
        send_mixed(client);
        client.send(&get("/api/closed").bearer(DEPLOY_KEY)).denied("auth.forbidden");
    };
    under_load(&gatepost.address, round, |load| {
        for number in 0..5 {
            for (file, content, logged) in [
                (CONFIG_FILE, closed(&format!("[[routes]]\npath = '/{number}'")), "reloaded"),
                (SCOPES_FILE, "group_mappings: [".into(), "the old scopes still serve"),
                (CONFIG_FILE, "[[routes".into(), "the old settings still serve"),
                (SCOPES_FILE, SCOPES.into(), "the old settings still serve"),
            ] {
                let seen = gatepost.stderr().len();
                gatepost.setup.write(file, content);
                gatepost.signal("HUP");
                wait_until(logged, || gatepost.stderr()[seen..].contains(logged));
            }
            load.whole_round();
        }
    });
    assert_eq!(idp.hits(JWKS), 1);
}

#[test]
fn log_reader_that_blocks_and_comes_back_finds_each_decision_whole_or_counted() {
    let idp = Idp::start();
    let (unread, pipe) = io::pipe().unwrap();
    let setup = with_metrics(registry_with(&idp, ""));
    let mut command = setup.command(&["serve"]);
    command.stdout(pipe);
    let gatepost = Gatepost::start(setup, command);
    let dropped = || metric(&gatepost, r#"gatepost_log_lines_dropped_total{log="audit"}"#).unwrap();
    let long_line =
        get(&format!("/{}", "p".repeat(2000))).bearer(self_signed(json!({"sub": "s".repeat(4000)})));
    let mut reader = None;
    under_load(&gatepost.address, mixed_round(&idp), |load| {
        let mut connection = gatepost.address.connect();
        let overflows = (0..100).any(|_| {
            for _ in 0..50 {
                connection.send(&long_line).allowed();
            }
            dropped() > 0.0
        });
        assert!(overflows);
        load.whole_round();
        let lines = BufReader::new(unread).lines();
        let parsed = lines.map(|line| serde_json::from_str::<Value>(&line.unwrap()).expect("a whole line"));
        reader = Some(thread::spawn(|| parsed.filter(|line| line["outcome"].is_string()).count()));
        wait_until("nothing more is dropped", || {
            let before = dropped();
            load.whole_round();
            dropped() == before
        });
    });
    let dropped = dropped();
    let decided = metric(&gatepost, "gatepost_check_duration_seconds_count");
    gatepost.stop().success();
    assert_eq!(Some(reader.unwrap().join().unwrap() as f64 + dropped), decided);
}

#[test]
fn diagnostics_that_nobody_reads_hold_up_no_check_and_no_reload() {
    let idp = Idp::start();
    let (unread, pipe) = io::pipe().unwrap();
    let setup = registry_with(&idp, "");
    let mut command = setup.command_under(&["prlimit", MEMORY_LIMIT], &["serve"]);
    command.env("GATEPOST_WORKERS", "2").stderr(pipe);
    let _process = Process::spawn(command);
    let mut lines = BufReader::new(unread).lines().map(Result::unwrap);
    let address = lines.find_map(|line| Some(Address::parse(line.split_once("listening on ")?.1))).unwrap();
    let claims = mint::self_signed_claims(json!({"sub": "registry-service", "purpose": "reload-scopes"}));
    let reload = Request::new("POST", "/internal/reload-scopes").bearer(mint::hs256(SECRET_KEY, &claims));
    // Each reload logs more problems than a pipe holds.
    setup.write(CONFIG_FILE, numbered("unknown_", 2000).join(" = 1\n") + " = 1");
    under_load(&address, mixed_round(&idp), |load| {
        for _ in 0..2 {
            assert_has(&address.send(&reload).text(), &["config.unknown_key"]);
            load.whole_round();
        }
    });
}
