//! Several processes on one store. On SQLite they have only polling to go by.

use crate::kit::*;

fn pair(world: &World) -> [Gatepost; 2] {
    [world.serve(), world.serve()]
}

#[test]
fn replicas_that_start_together_migrate_once() {
    let world = World::new("").multi_tenant();
    let replicas = race(4, |_| world.serve());
    for replica in &replicas {
        assert_eq!(replica.send(&Request::get("/ready")).status, 200);
        assert_lacks(&replica.stderr(), &["unavailable"]);
    }
    let create =
        |number: usize| replicas[number].call(ROOT_KEY, "POST /v1/admin/tenants", json!({"name": "acme"}));
    assert_eq!(statuses(&race(4, create)), [200, 200, 200, 201]);
    assert_eq!(world.store.sql("SELECT id FROM tenants").len(), 2);
}

#[test]
fn a_change_holds_here_at_once_and_elsewhere_within_a_second() {
    let world = World::new("").multi_tenant();
    let [one, other] = pair(&world);
    let check = api().bearer(world.token("u-1", json!({"org_id": "acme"})));
    let admin = world.token("u-admin", json!({"org_id": "acme", "groups": [ADMINS]}));

    one.create_tenant("acme");
    one.allows(check.clone());
    agrees(&other, &check, 200);

    other.call(&admin, "POST /v1/users/u-1/logout", Value::Null).gives(204);
    other.refuses(check.clone(), "revoked");
    agrees(&one, &check, 401);
}

#[test]
fn a_new_key_passes_on_every_replica_at_once() {
    let world = World::new("exchange = true");
    let [one, other] = pair(&world);
    let token = world.token("u-1", json!({}));
    let first = api().bearer(one.key(&token));
    other.allows(first.clone());

    other.allows(api().bearer(one.key(&token)));
    other.refuses(first, "revoked");
}

#[test]
fn of_racing_exchanges_exactly_one_key_survives() {
    let world = World::new("exchange = true");
    let replicas = pair(&world);
    let token = world.token("u-1", json!({}));
    for count in [1, 2] {
        let keys = race(16, |number| replicas[number % count].key(&token));
        // A replica that has met every key has met every revocation too.
        let survivors = |replica: &Gatepost| {
            let passing =
                || Vec::from_iter(keys.iter().filter(|key| replica.send(&api().bearer(key)).status == 200));
            passing();
            passing()
        };
        assert_eq!(survivors(&replicas[0]).len(), 1);
        assert_eq!(survivors(&replicas[0]), survivors(&replicas[1]));
        assert_eq!(replicas[1].call(&token, "GET /v1/auth/keys", Value::Null).gives(200).each("id").len(), 1);
    }
}

#[test]
fn racing_requests_cannot_remove_the_last_admin() {
    let replicas = pair(&World::new(""));
    for round in 0..6 {
        let slug = format!("g{round}");
        let admins = ["oidc:key:root", "oidc:u-1"];
        replicas[0].garden(&slug, &[(admins[1], "admin")]);
        let answers = race(2, |number| {
            let method = if round % 2 == 0 { "DELETE" } else { "PATCH" };
            let route = format!("{method} /v1/gardens/{slug}/members/{}", admins[number]);
            replicas[number * (round % 3).min(1)].call(ROOT_KEY, &route, json!({"role": "reader"}))
        });
        assert_eq!(statuses(&answers), [if round % 2 == 0 { 204 } else { 200 }, 403]);
        let members = replicas[1].call(ROOT_KEY, &format!("GET /v1/gardens/{slug}/members"), Value::Null);
        assert_eq!(members.gives(200).each("role").iter().filter(|role| *role == "admin").count(), 1);
    }
}

#[test]
fn the_hourly_limit_is_shared_even_in_a_race() {
    let world = World::new("").env("GATEPOST_TOKENS__PER_USER_PER_HOUR", "3");
    let replicas = pair(&world);
    let token = world.token("u-1", json!({}));
    let answers = race(6, |number| replicas[number % 2].call(&token, GENERATE, json!({})));
    assert_eq!(statuses(&answers), [200, 200, 200, 429, 429, 429]);
}

#[test]
fn a_replica_loads_afresh_when_the_log_does_not_go_on_from_its_view() {
    let world = World::new("");
    let gatepost = world.serve();
    let check = api().bearer(world.token("u-1", json!({})));
    gatepost.call(ROOT_KEY, "POST /v1/users/u-1/logout", Value::Null).gives(204);
    gatepost.refuses(check.clone(), "revoked");

    // What a restore from before the logout leaves.
    world.store.sql("BEGIN; DELETE FROM revocations; DELETE FROM changes WHERE version > 0; COMMIT");
    agrees(&gatepost, &check, 200);
    assert_has(&gatepost.log_line("the store has lost changes"), &["ERROR", "repeat the latest revocations"]);
    gatepost.call(ROOT_KEY, "POST /v1/users/u-1/logout", Value::Null).gives(204);
    gatepost.refuses(check, "revoked");
}
