//! A store that is lost is never taken for a new one.

use std::fs;

use crate::kit::*;

const CREATE: &str = "GATEPOST_DIRECTORY__CREATE";
const CREATED: &str = "created a new store";
const CHECK: [&str; 2] = ["check", "--online"];

/// Deletes SQLite's files, or empties PostgreSQL's database.
fn lose(store: &Store) {
    match store.url.strip_prefix("sqlite://") {
        Some(path) => {
            for suffix in ["", "-wal", "-shm"] {
                fs::remove_file(format!("{path}{suffix}")).unwrap();
            }
        }
        None => drop(store.sql("DROP SCHEMA public CASCADE; CREATE SCHEMA public")),
    }
}

#[test]
fn creating_a_store_is_a_warning_and_opening_one_is_not() {
    let world = World::new("");
    let check = world.setup.run(&CHECK);
    check.success();
    assert_has(&check.stderr, &["holds no store", "directory.create"]);
    assert_has(&world.serve().log_line(CREATED), &["WARN", "directory.create = false"]);

    assert_lacks(&world.setup.run(&CHECK).stderr, &["holds no store"]);
    assert_lacks(&world.env(CREATE, "false").serve().stderr(), &[CREATED]);
}

#[test]
fn create_false_refuses_a_missing_store_and_an_empty_file() {
    let empty_file = World::on(Store::sqlite(), "");
    fs::write(empty_file.store.url.replace("sqlite://", ""), "").unwrap();
    for world in [World::new(""), empty_file] {
        let world = world.env(CREATE, "false");
        // The second start finds whatever the first has left.
        for command in [&["serve"][..], &["serve"], &CHECK] {
            world.setup.run(command).fails_with(&["config.directory_unusable", "holds no store"]);
        }
    }
}

#[test]
fn under_strict_a_store_is_created_only_where_that_is_meant() {
    let store = Store::fresh();
    let setup = World::on(store, "").env("GATEPOST_STRICT", "true").setup;
    setup.run(&["serve"]).fails_with(&["config.directory_unusable", "directory.create = true"]);
    setup.clone().env(CREATE, "true").serve().log_line(CREATED);
    assert_eq!(setup.serve().send(&Request::get("/ready")).status, 200);
}

#[test]
fn a_running_replica_never_follows_a_different_store() {
    let world = World::new("").env("GATEPOST_METRICS_LISTEN", "127.0.0.1:0");
    let patient = world.serve();
    let revoked = api().bearer(world.token("u-1", json!({})));
    let bystander = api().bearer(world.token("u-2", json!({})));
    patient.call(ROOT_KEY, "POST /v1/users/u-1/logout", Value::Null).gives(204);
    let hasty = world.setup.clone().env("GATEPOST_LIMITS__STALE_DIRECTORY_SECONDS", "1").serve();

    lose(&world.store);
    let _newcomer = world.serve();
    for replica in [&patient, &hasty] {
        assert_has(&replica.log_line("deleted or replaced by another"), &["ERROR"]);
    }
    wait_until("the view ages", || gauge(&patient, "gatepost_directory_age_seconds") >= 2);
    patient.refuses(revoked, "revoked");
    patient.call(ROOT_KEY, "POST /v1/users/u-2/logout", Value::Null).fails(503, "auth.directory_unavailable");
    patient
        .call(ROOT_KEY, "GET /v1/users/access-tokens", Value::Null)
        .fails(503, "auth.directory_unavailable");
    patient.call("gatepost-scim-0", "GET /scim/v2/Users", Value::Null).gives(503);
    wait_until("the view is too old", || hasty.send(&bystander).status != 200);
    hasty.refuses(bystander, "directory_unavailable");
}

#[test]
fn a_running_replica_never_follows_another_store_that_is_restored_in_place() {
    let world = World::new("");
    let gatepost = world.serve();
    let revoked = api().bearer(world.token("u-1", json!({})));
    gatepost.call(ROOT_KEY, "POST /v1/users/u-1/logout", Value::Null).gives(204);

    // SQLite's file stays the same one, so only the store's id shows the difference.
    world.store.sql(
        "BEGIN; UPDATE spent SET digest = 'store:other' WHERE digest LIKE 'store:%'; \
         DELETE FROM revocations; DELETE FROM changes WHERE version > 0; COMMIT",
    );
    assert_has(&gatepost.log_line("deleted or replaced by another"), &["ERROR"]);
    gatepost.refuses(revoked, "revoked");
}

#[test]
fn a_copy_is_the_same_store() {
    let world = World::new("");
    let id = "SELECT digest FROM spent WHERE digest LIKE 'store:%'";
    drop(world.serve());
    let backup = Store::sqlite();
    world.setup.run(&["store", "copy", "--to", &backup.url]).success();
    drop(World::on(backup.clone(), "").serve());
    assert_eq!(backup.sql(id).len(), 1);
    assert_eq!(backup.sql(id), world.store.sql(id));
}

#[test]
fn a_copy_appears_only_when_it_is_whole() {
    let world = World::new("");
    drop(world.serve());
    let backups = world.setup.path("backups");
    fs::create_dir(&backups).unwrap();
    let copy = || world.setup.run(&["store", "copy", "--to", "sqlite://backups/copy.db"]);
    let files = || Vec::from_iter(fs::read_dir(&backups).unwrap().map(|file| file.unwrap().file_name()));

    world.store.sql("ALTER TABLE garden_members RENAME TO out_of_reach");
    copy().fails_with(&["config.directory_unusable", "garden_members"]);
    assert_eq!(files(), [""; 0]);

    world.store.sql("ALTER TABLE out_of_reach RENAME TO garden_members");
    copy().success();
    assert_eq!(files(), ["copy.db"]);
}
