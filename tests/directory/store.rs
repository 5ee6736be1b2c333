//! The store: its start, its faults, its upkeep and its copies.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;
use std::sync::Mutex;

use crate::kit::*;

const URL: &str = "GATEPOST_DIRECTORY__URL";

#[test]
fn a_newer_schema_is_refused_and_left_alone() {
    let world = World::new("");
    drop(world.serve());
    world.store.sql("INSERT INTO schema_versions (version) VALUES (999)");
    for command in [&["serve"][..], &["store", "copy", "--to", "sqlite://copy.db"]] {
        world.setup.run(command).fails_with(&["config.directory_too_new", "directory.url", "999"]);
    }
    world.store.sql("DELETE FROM schema_versions WHERE version = 999");
    world.serve().allows(api().bearer(world.token("u-1", json!({}))));
}

#[test]
fn a_store_that_can_never_work_stops_start_up() {
    for (url, code) in [
        ("mysql://gatepost:hunter2@127.0.0.1:0/gatepost", "config.invalid_value"),
        ("sqlite::memory:", "config.invalid_value"),
        ("sqlite://no-such-folder/gatepost.db", "config.directory_unusable"),
        ("sqlite://notes.txt", "config.directory_unusable"),
        ("postgres://gatepost:hunter2@127.0.0.1:0/gatepost?sslmode=maybe", "config.directory_unusable"),
    ] {
        let output = Setup::new().file("notes.txt", "no database\n".repeat(99)).env(URL, url).run(&["serve"]);
        output.fails_with(&[code]);
        assert_lacks(&output.stderr, &["hunter2"]);
    }
}

#[test]
fn without_a_store_its_routes_say_what_to_set() {
    let gatepost = World::new("").setup.without_env(URL).serve();
    for route in ["GET /v1/gardens", "POST /v1/users/u-1/logout", "POST /v1/system/scim/tokens"] {
        let message = gatepost.call(ROOT_KEY, route, Value::Null).fails(503, "registry.not_configured");
        assert_has(&message, &["directory.url"]);
    }
}

#[test]
fn with_the_store_down_checks_go_on_up_to_the_limit_and_then_fail_closed() {
    let world = World::new("[[routes]]\npath = '/open'\naccess = 'optional'");
    let patient = world.serve();
    let token = world.token("u-1", json!({}));
    let hasty = world.setup.clone().env("GATEPOST_LIMITS__STALE_DIRECTORY_SECONDS", "1").serve();
    let check = api().bearer(&token);
    let open = original("GET", "/open").bearer(&token);
    let revoked = api().bearer(world.token("u-2", json!({})));
    patient.call(ROOT_KEY, "POST /v1/users/u-2/logout", Value::Null).gives(204);
    hasty.allows(open.clone()).user("u-1");

    world.store.sql("ALTER TABLE changes RENAME TO out_of_reach");
    wait_until("the view is too old", || hasty.send(&check).status != 200);
    hasty.refuses(check.clone(), "directory_unavailable");
    hasty.allows(open).anonymous();
    hasty.allows(api().bearer(DEPLOY_KEY));

    patient.log_line("the directory is unavailable");
    patient.allows(check.clone());
    patient.refuses(revoked, "revoked");
    patient.call(ROOT_KEY, "POST /v1/users/u-1/logout", Value::Null).fails(503, "auth.directory_unavailable");

    world.store.sql("ALTER TABLE out_of_reach RENAME TO changes");
    hasty.log_line("available again");
    hasty.allows(check);
}

/// Unlike the tests' usual client, it takes a dead server for an answer.
fn is_acknowledged(address: &str, request: Request) -> bool {
    let mut status_line = [0; 12];
    let sent = TcpStream::connect(address).and_then(|mut stream| {
        stream.write_all(&request.to_bytes())?;
        stream.read_exact(&mut status_line)
    });
    assert!(sent.is_err() || status_line == *b"HTTP/1.1 204", "{}", status_line.escape_ascii());
    sent.is_ok()
}

#[test]
fn a_kill_during_a_stream_of_writes_loses_none_that_was_acknowledged() {
    let world = World::new("");
    let issued = now();
    let acknowledged = Mutex::new(Vec::new());
    for round in 1..=3 {
        let gatepost = world.serve();
        let enough = acknowledged.lock().unwrap().len() + 30;
        race(5, |runner| {
            if runner == 0 {
                wait_until("writes flow", || acknowledged.lock().unwrap().len() >= enough);
                return gatepost.signal("KILL");
            }
            for user in (0..).map(|number| format!("u-{round}-{runner}-{number}")) {
                let logout = request(&format!("POST /v1/users/{user}/logout"), Value::Null).bearer(ROOT_KEY);
                if !is_acknowledged(&gatepost.address.to_string(), logout) {
                    break;
                }
                acknowledged.lock().unwrap().push(user);
            }
        });
    }
    let gatepost = world.serve();
    let check = |user: &str| gatepost.send(&api().bearer(world.token(user, json!({"iat": issued}))));
    acknowledged.lock().unwrap().iter().for_each(|user| drop(check(user).denied("auth.revoked")));
    check("u-never-logged-out").allowed();
}

#[test]
fn sqlites_files_are_private_and_hold_no_secret() {
    let world = World::on(Store::sqlite(), "exchange = true");
    let gatepost = world.serve();
    let token = world.token("u-findable", json!({}));
    let raw_key = "a-key-that-the-admin-chose-3f9a1c77e2";
    gatepost
        .call(ROOT_KEY, "POST /v1/auth/keys", json!({"raw_key": raw_key, "entity_uri": "agent:a"}))
        .gives(201);
    let issued =
        [gatepost.key(&token), gatepost.api_token(&token, json!({})), gatepost.scim_token("default")];
    gatepost.event("scim_token.issued");

    let mut written = String::new();
    for suffix in ["", "-wal"] {
        let file = world.store.url.replace("sqlite://", "") + suffix;
        assert_eq!(std::fs::metadata(&file).unwrap().permissions().mode() & 0o777, 0o600);
        written += &String::from_utf8_lossy(&std::fs::read(file).unwrap());
    }
    assert!(written.contains("u-findable"));
    written += &(gatepost.stdout() + &gatepost.stderr());
    for secret in issued.iter().map(String::as_str).chain([raw_key]) {
        assert!(!written.contains(&secret[secret.len() - 20..]), "{secret} is written down");
    }
}

#[test]
fn what_has_expired_is_refused_and_later_swept() {
    let world = World::new("exchange = true");
    let gatepost = world.serve();
    let [live, expired, forgotten] =
        ["u-1", "u-2", "u-3"].map(|user| gatepost.key(&world.token(user, json!({}))));
    gatepost.scim_token("default");
    drop(gatepost);
    world.store.sql(&format!(
        "UPDATE grants SET expires = {} WHERE holder LIKE '%u-2%'; \
         UPDATE grants SET expires = 1 WHERE holder LIKE '%u-3%'; \
         UPDATE scim_tokens SET expires = 1; UPDATE changes SET created = 1",
        now() - 1
    ));

    let gatepost = world.serve();
    let rows = |table| world.store.sql(&format!("SELECT CAST('' AS TEXT) FROM {table}")).len();
    wait_until("the sweep", || rows("scim_tokens") == 0);
    assert_eq!((rows("grants"), rows("changes")), (2, 1));
    gatepost.allows(api().bearer(live));
    gatepost.refuses(api().bearer(expired), "expired");
    wait_until("the view is swept", || {
        gatepost.send(&api().bearer(&forgotten)).header("X-Auth-Error") == Some("auth.untrusted_token")
    });
}

/// Under `scripts/interop` the first copy leaves PostgreSQL, and the second returns to it.
#[test]
fn a_backup_and_its_restore_keep_everything() {
    let world = World::new("exchange = true").multi_tenant();
    let gatepost = world.serve();
    gatepost.create_tenant("zoë's");
    gatepost.garden("team", &[("oidc:u-1", "writer")]);
    let scim = gatepost.scim_token("default");
    let token = world.token("u-1", json!({}));
    let scim_create = |kind, body| gatepost.call(&scim, &format!("POST /scim/v2/{kind}"), body).gives(201);
    let schemas = |kind| json!([format!("urn:ietf:params:scim:schemas:core:2.0:{kind}")]);
    let user = scim_create("Users", json!({"schemas": schemas("User"), "userName": "u-1"}));
    let members = json!([{"value": user["id"]}]);
    scim_create("Groups", json!({"schemas": schemas("Group"), "displayName": "ops", "members": members}));
    let replaced = gatepost.key(&token);
    let key = gatepost.key(&token);
    // More rows than one batch of the copy.
    let logged_out = world.token("u-out-69", json!({}));
    for number in 0..70 {
        gatepost.call(ROOT_KEY, &format!("POST /v1/users/u-out-{number}/logout"), Value::Null).gives(204);
    }
    let listings = |gatepost: &Gatepost| {
        ["admin/tenants", "gardens/team", "system/scim/tokens", "users/u-1/access-tokens"]
            .map(|path| gatepost.call(ROOT_KEY, &format!("GET /v1/{path}"), Value::Null).gives(200))
    };

    let mut setup = world.setup.clone();
    let stores = [Store::sqlite(), Store::fresh()];
    for target in &stores {
        let counts = setup.run(&["store", "copy", "--to", &target.url]).success();
        assert_has(&counts, &["tenants: 2", "memberships: 1", "revocations: 210"]);
        setup = setup.env(URL, &target.url);
        let copy = setup.serve();
        assert_eq!(listings(&copy), listings(&gatepost));
        copy.allows(api().bearer(&token)).with("X-Groups", "ops");
        copy.allows(api().bearer(&key)).with("X-Scopes", "read write");
        copy.refuses(api().bearer(&replaced), "revoked");
        copy.refuses(api().bearer(&logged_out), "revoked");
        copy.call(&scim, "GET /scim/v2/Users", Value::Null).gives(200);
    }
    setup.serve().create_tenant("made-after-the-restore");
}

#[test]
fn a_copy_needs_a_source_and_overwrites_nothing() {
    let world = World::new("");
    let other = World::new("");
    let copy = |to: &str| world.setup.run(&["store", "copy", "--to", to]);
    copy("sqlite://copy.db").fails_with(&["config.directory_unusable", "directory.url"]);
    assert!(!world.setup.path("copy.db").exists());

    let _running = (world.serve(), other.serve());
    for taken in [&other.store.url, &world.store.url] {
        copy(taken).fails_with(&["config.directory_unusable", "--to", "already holds a directory"]);
    }
    copy("copy.db").fails_with(&["config.invalid_value", "--to"]);
    copy("sqlite://copy.db").success();
}
