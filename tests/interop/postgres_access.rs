//! How gatepost gets into PostgreSQL: TLS, passwords and rights.

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use tempfile::TempDir;
use url::Url;

use crate::kit::*;
use crate::postgres::{Server, URL, assert_logout_spreads, await_listeners, on_shared_server};

const CHECK: [&str; 2] = ["check", "--online"];

fn certificate_authority(name: &str) -> CertifiedIssuer<'static, KeyPair> {
    let mut params = CertificateParams::default();
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params.distinguished_name.push(DnType::CommonName, name);
    CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap()
}

/// Restarts `server` with TLS, and a certificate for `host`.
fn turn_tls_on(server: &Server, store: &Store, host: &str, authority: &CertifiedIssuer<KeyPair>) {
    let key = KeyPair::generate().unwrap();
    let certificate = CertificateParams::new([host.to_owned()]).unwrap().signed_by(&key, authority).unwrap();
    let data = server.0.path().join("data");
    for (name, pem) in [("server.crt", certificate.pem()), ("server.key", key.serialize_pem())] {
        let path = data.join(name);
        fs::write(&path, pem).unwrap();
        fs::set_permissions(&path, fs::Permissions::from_mode(0o600)).unwrap();
        chown(&path, Some(data.metadata().unwrap().uid()), None).unwrap();
    }
    store.sql("ALTER SYSTEM SET ssl = on");
    server.run("stop");
    server.run("start");
}

#[test]
fn protection_that_is_asked_for_is_given_or_nothing_connects() {
    let server = Server(TempDir::new().expect("a temporary directory"));
    let world = World::on(Store::postgres(&server.run("start")), "");
    let authority = certificate_authority("Ours");
    world.setup.write("ours.pem", authority.pem());
    world.setup.write("theirs.pem", certificate_authority("Theirs").pem());
    let with = |options: &str| world.setup.clone().env(URL, format!("{}?{options}", world.store.url));

    // The server has no TLS yet.
    with("").run(&CHECK).success();
    for setup in [with("ssl=true"), with("requiressl=1"), with("").env("PGREQUIRESSL", "1")] {
        setup.run(&CHECK).fails_with(&["directory.url", "does not support TLS"]);
    }
    for (setup, name) in [
        (with("channel_binding=require"), "channel_binding"),
        (with("sslmod=require"), "sslmod"),
        (with("sslmode=require&sslrootcert=absent.pem"), "sslrootcert"),
        (with("").env("PGSSLMODE", "required"), "PGSSLMODE"),
        (with("").env("PGCHANNELBINDING", "require"), "PGCHANNELBINDING"),
    ] {
        setup.run(&["serve"]).fails_with(&["config.directory_unusable", name]);
    }
    let copy = ["store", "copy", "--to", &format!("{}?channel_binding=require", world.store.url)];
    world.setup.run(&copy).fails_with(&["--to", "channel_binding"]);

    turn_tls_on(&server, &world.store, "db.test", &authority);
    for setup in [
        with("sslmode=require&sslrootcert=theirs.pem"),
        with("ssl=true").env("PGSSLROOTCERT", "theirs.pem"),
        with("sslmode=verify-full&sslrootcert=ours.pem"),
    ] {
        setup.run(&CHECK).fails_with(&["directory.url", "invalid peer certificate"]);
    }
    with("sslmode=require&sslrootcert=ours.pem").run(&CHECK).success();

    let gatepost = with("ssl=true&sslrootcert=ours.pem&application_name=tls&colour=hunter2").serve();
    gatepost.call(ROOT_KEY, "POST /v1/users/u-1/logout", Value::Null).gives(204);
    await_listeners(&world.store, 1);
    let encrypted = "SELECT DISTINCT CAST(ssl AS TEXT) FROM pg_stat_ssl JOIN pg_stat_activity USING (pid) \
        WHERE application_name = 'tls'";
    assert_eq!(world.store.sql(encrypted), ["true"]);
    assert_has(&gatepost.log_line("the option colour"), &["WARN", "directory.url"]);
    assert_lacks(&gatepost.stderr(), &["hunter2"]);
}

/// Makes a role with no rights in the database of `store`. Gives its name, and the store's URL for it.
fn new_role(store: &Store, password: &str) -> (String, Url) {
    let mut url = Url::parse(&store.url).expect("a URL");
    let role = format!("role_{}", &url.path()[1..]);
    store.sql(&format!(
        "SET password_encryption = md5; CREATE ROLE {role} LOGIN PASSWORD '{password}'; \
         REVOKE ALL ON SCHEMA public FROM PUBLIC"
    ));
    url.set_username(&role).expect("a URL with a host");
    url.set_password(Some(password)).expect("a URL with a host");
    (role, url)
}

/// Asserts that `check --online` fails with statements that hold `words`, and runs those statements.
#[track_caller]
fn grant_as_told(setup: &Setup, store: &Store, words: &str) {
    let output = setup.run(&CHECK);
    output.fails_with(&["config.directory_unusable", words]);
    let grants = output.stderr.lines().find_map(|line| line.split_once("have an owner run: "));
    store.sql(grants.expect("statements").1);
    setup.run(&CHECK).success();
}

#[test]
fn a_role_with_only_table_rights_serves_a_migrated_store() {
    let world = World::on(on_shared_server(), "");
    let owner = world.serve();
    let (role, url) = new_role(&world.store, "first");
    let setup = world.setup.clone().env(URL, url);

    grant_as_told(&setup, &world.store, "GRANT USAGE ON SCHEMA public");
    world.store.sql(&format!("REVOKE INSERT, DELETE ON revocations FROM {role}"));
    grant_as_told(&setup, &world.store, "ON public.revocations");
    assert_logout_spreads(&world, &setup.serve(), &owner, "u-1");
}

#[test]
fn a_role_that_cannot_create_the_store_is_told_what_to_grant() {
    let world = World::on(on_shared_server(), "");
    let (_, url) = new_role(&world.store, "first");
    let setup = world.setup.clone().env(URL, url);
    let gatepost = setup.serve();
    assert_has(&gatepost.log_line("the directory is unavailable"), &["check --online"]);

    grant_as_told(&setup, &world.store, "GRANT USAGE, CREATE ON SCHEMA public");
    wait_until("the store is created", || gatepost.send(&Request::get("/ready")).status == 200);
}

#[test]
fn a_rotated_password_is_used_and_any_other_change_of_the_url_is_left_unapplied() {
    let world = World::on(on_shared_server(), "");
    let other = world.serve();
    let (role, mut url) = new_role(&world.store, "first");
    world.store.sql(&format!("GRANT gatepost TO {role}"));
    let setup = world.setup.clone().without_env(URL).file("url", url.as_str());
    let gatepost = setup
        .envs(&[("GATEPOST_DIRECTORY__URL_FILE", "url"), ("GATEPOST_METRICS_LISTEN", "127.0.0.1:0")])
        .serve();
    let is_applied = || gauge(&gatepost, "gatepost_last_reload_successful") == 1;
    await_listeners(&world.store, 2);

    world.store.sql(&format!("SET password_encryption = md5; ALTER ROLE {role} PASSWORD 'hunter2'"));
    url.set_password(Some("hunter2")).expect("a URL with a host");
    let log = gatepost.reload_after(|| gatepost.setup.write("url", url.as_str()));
    assert_lacks(&log, &["restart"]);
    assert!(is_applied());
    world.store.sql(&format!(
        "SELECT CAST(pg_terminate_backend(pid, 10000) AS TEXT) FROM pg_stat_activity WHERE usename = '{role}'"
    ));
    await_listeners(&world.store, 2);
    assert_logout_spreads(&world, &gatepost, &other, "u-1");

    url.set_path("elsewhere");
    let log = gatepost.reload_after(|| gatepost.setup.write("url", url.as_str()));
    assert_has(&log, &["directory.url", "takes a restart"]);
    assert!(!is_applied());
    assert_logout_spreads(&world, &gatepost, &other, "u-2");
    assert_lacks(&gatepost.stderr(), &["hunter2"]);
}
