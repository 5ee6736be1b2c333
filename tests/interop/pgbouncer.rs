//! The store behind PgBouncer, with its default settings.

use std::fs;
use std::net::TcpListener;
use std::os::unix::fs::PermissionsExt;

use tempfile::TempDir;
use url::Url;

use crate::kit::*;
use crate::peer::command;
use crate::postgres::{URL, assert_logout_spreads, on_shared_server};
use crate::relay::with_port;
use crate::support::process::Process;

/// Gives a world whose store is reached through a PgBouncer in `pool_mode`, and that PgBouncer.
fn behind_pgbouncer(pool_mode: &str) -> (World, Process) {
    let world = World::on(on_shared_server(), "");
    let server = Url::parse(&world.store.url).expect("a URL");
    let port = TcpListener::bind("127.0.0.1:0").and_then(|free| free.local_addr()).expect("a port").port();
    let folder = TempDir::new().expect("a temporary directory");
    fs::set_permissions(&folder, fs::Permissions::from_mode(0o755)).unwrap();
    let users = format!("\"{}\" \"{}\"\n", server.username(), server.password().expect("a password"));
    let settings = format!(
        "[databases]\n* = host=127.0.0.1 port={}\n\
         [pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\n\
         auth_file = users.txt\npool_mode = {pool_mode}\n",
        server.port().expect("a port")
    );
    fs::write(folder.path().join("users.txt"), users).unwrap();
    fs::write(folder.path().join("pgbouncer.ini"), settings).unwrap();

    let mut pgbouncer = command("pgbouncer");
    // It refuses to run as root.
    if rustix::process::geteuid().is_root() {
        pgbouncer.arg("--user=nobody");
    }
    pgbouncer.arg("pgbouncer.ini").current_dir(&folder);
    let process = Process::spawn(pgbouncer);
    process.log_line("process up");
    let url = with_port(&world.store.url, port);
    (World { setup: world.setup.env(URL, url).keeping(folder), ..world }, process)
}

#[test]
fn session_mode_works() {
    let (world, _pgbouncer) = behind_pgbouncer("session");
    let one = world.serve();
    let other = world.serve();
    assert_logout_spreads(&world, &one, &other, "u-1");
    let log_out = |number| one.call(ROOT_KEY, &format!("POST /v1/users/v-{number}/logout"), Value::Null);
    assert_eq!(statuses(&race(8, log_out)), [204; 8]);
    world.setup.run(&["check", "--online"]).success();
    assert_lacks(&(one.stderr() + &other.stderr()), &["ERROR"]);
}

/// The mode is refused only where PgBouncer does not track prepared statements. Debian 12's 1.18 cannot.
#[test]
fn transaction_mode_is_named_as_the_cause_and_is_never_ready() {
    let (world, _pgbouncer) = behind_pgbouncer("transaction");
    let cause = ["transaction mode", "pool_mode = session"];
    world.setup.run(&["check", "--online"]).fails_with(&cause);
    let gatepost = world.serve();
    assert_has(&gatepost.log_line("the directory is unavailable"), &cause);
    assert_eq!(gatepost.send(&Request::get("/ready")).status, 503);
}
