//! What only PostgreSQL can show. The rest of the directory's tests run on it as the target `directory`.

use tempfile::TempDir;

use crate::kit::*;
use crate::peer::{command, in_repository};
use crate::support::process::Process;

/// A server that a test may stop.
pub struct Server(pub TempDir);

impl Server {
    pub fn run(&self, action: &str) -> String {
        let mut script = command(in_repository("scripts/postgres"));
        script.arg(action).arg(self.0.path());
        Process::spawn(script).wait().success()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.run("stop");
    }
}

pub const URL: &str = "GATEPOST_DIRECTORY__URL";

pub fn on_shared_server() -> Store {
    Store::postgres(&std::env::var(POSTGRES).expect("scripts/interop starts PostgreSQL"))
}

pub fn await_listeners(store: &Store, count: usize) {
    let listeners =
        "SELECT query FROM pg_stat_activity WHERE datname = current_database() AND query LIKE 'LISTEN%'";
    wait_until("every replica listens", || store.sql(listeners).len() == count);
}

/// Logs `user` out on one replica, and sees it on the other. Gives the check that is now refused.
#[track_caller]
pub fn assert_logout_spreads(world: &World, from: &Gatepost, to: &Gatepost, user: &str) -> Request {
    let check = api().bearer(world.token(user, json!({})));
    to.allows(check.clone());
    from.call(ROOT_KEY, &format!("POST /v1/users/{user}/logout"), Value::Null).gives(204);
    agrees(to, &check, 401);
    check
}

#[test]
fn replicas_ride_out_a_crash_of_the_database_and_agree_again() {
    let server = Server(TempDir::new().expect("a temporary directory"));
    let url = server.run("start");
    let world = World::on(Store::postgres(&url), "");
    let one = world.serve();
    let other = world.serve();
    let user = api().bearer(world.token("u-0", json!({})));
    let hasty = world.setup.clone().env("GATEPOST_LIMITS__STALE_DIRECTORY_SECONDS", "1").serve();
    let revoked = assert_logout_spreads(&world, &one, &other, "u-1");

    server.run("stop");
    let late = world.serve();
    let readiness = || late.send(&Request::get("/ready")).status;
    wait_until("the view is too old", || hasty.send(&user).status != 200);
    assert_eq!((readiness(), late.send(&Request::get("/health")).status), (503, 200));
    for replica in [&hasty, &late] {
        replica.refuses(user.clone(), "directory_unavailable");
        replica.allows(api().bearer(DEPLOY_KEY));
    }
    other.allows(user.clone());
    other.refuses(revoked.clone(), "revoked");
    one.call(ROOT_KEY, "POST /v1/users/u-0/logout", Value::Null).fails(503, "auth.directory_unavailable");
    let replicas = [&one, &other, &hasty, &late];
    replicas.iter().for_each(|replica| drop(replica.log_line("the directory is unavailable")));

    server.run("start");
    let password = url::Url::parse(&url).expect("a URL").password().expect("a password").to_owned();
    for replica in replicas {
        replica.log_line("available again");
        replica.allows(user.clone());
        replica.refuses(revoked.clone(), "revoked");
        assert_lacks(&(replica.stderr() + &replica.stdout()), &[&password]);
    }
    assert_eq!(readiness(), 200);
    assert_logout_spreads(&world, &one, &other, "u-2");
    assert_logout_spreads(&world, &other, &one, "u-3");
    await_listeners(&world.store, replicas.len());
}

#[test]
fn a_hang_is_noticed_during_a_write_and_a_slow_write_is_no_hang() {
    let server = Server(TempDir::new().expect("a temporary directory"));
    let world = World::on(Store::postgres(&server.run("start")), "");
    let gatepost = world.serve();
    world.store.sql(
        "CREATE FUNCTION dawdle() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM pg_sleep(25); RETURN NEW; END'; \
         CREATE TRIGGER dawdle BEFORE INSERT ON revocations FOR EACH ROW EXECUTE FUNCTION dawdle()",
    );
    let mut waiting = gatepost.address.connect();
    waiting.write(&request("POST /v1/users/u-1/logout", Value::Null).bearer(ROOT_KEY).to_bytes());
    let slow =
        "SELECT query FROM pg_stat_activity WHERE wait_event = 'PgSleep' AND now() - query_start > '4 s'";
    wait_until("the write has outlasted a poll's patience", || !world.store.sql(slow).is_empty());
    assert_lacks(&gatepost.stderr(), &["unavailable"]);

    server.run("pause");
    let log_out = || gatepost.call(ROOT_KEY, "POST /v1/users/u-2/logout", Value::Null);
    // This one queues behind the hung write before the hang is noticed.
    log_out().fails(503, "auth.directory_unavailable");
    gatepost.log_line("the directory is unavailable");
    log_out().fails(503, "auth.directory_unavailable");
    gatepost.allows(api().bearer(world.token("u-2", json!({}))));
    server.run("resume");
}

#[test]
fn polling_repairs_a_missed_notice() {
    let world = World::on(on_shared_server(), "");
    // Takes the real function's place, and notes each notice instead of sending it.
    world.store.sql(
        "CREATE TABLE lost (channel TEXT); \
         CREATE FUNCTION public.pg_notify(TEXT, TEXT) RETURNS void LANGUAGE sql AS 'INSERT INTO lost VALUES ($1)'",
    );
    let url = format!("{}?options=-csearch_path%3Dpublic,pg_catalog", world.store.url);
    let world = world.env(URL, &url);
    let one = world.serve();
    let other = world.serve();
    await_listeners(&world.store, 2);

    assert_logout_spreads(&world, &one, &other, "u-1");
    let awaited = "SELECT channel FROM lost WHERE 'LISTEN \"' || channel || '\"' IN (SELECT query FROM pg_stat_activity)";
    assert_eq!(world.store.sql(awaited).len(), 1);
}

#[test]
fn a_wrong_password_is_logged_without_it_and_is_never_ready() {
    let world = World::on(on_shared_server(), "");
    let mut url = url::Url::parse(&world.store.url).expect("a URL");
    url.set_password(Some("hunter2")).expect("a URL with a host");
    let gatepost = world.setup.clone().env(URL, url).serve();

    assert_has(&gatepost.log_line("the directory is unavailable"), &["password authentication failed"]);
    assert_lacks(&gatepost.stderr(), &["hunter2"]);
    assert_eq!(gatepost.send(&Request::get("/ready")).status, 503);
    assert_eq!(world.serve().send(&Request::get("/ready")).status, 200);
}
