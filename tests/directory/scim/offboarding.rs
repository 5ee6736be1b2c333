//! Deactivation, deletion and reactivation.

use super::*;

/// A JWT, an exchanged key, an API token, and the registry's own token and cookie. Each has passed, so is cached.
fn credentials(world: &World, gatepost: &Gatepost, subject: &str, username: &str) -> Vec<Request> {
    let token = world.token(subject, json!({"preferred_username": username}));
    let issued = [gatepost.key(&token), gatepost.api_token(&token, json!({}))];
    let bearers = [token, self_signed(json!({"sub": username}))].into_iter().chain(issued);
    let session = api().cookie(cookie(json!({"username": username})));
    let checks: Vec<_> = bearers.map(|bearer| api().bearer(bearer)).chain([session]).collect();
    all_pass(gatepost, &checks);
    checks
}

#[track_caller]
fn all_pass(gatepost: &Gatepost, checks: &[Request]) {
    for check in checks {
        gatepost.allows(check.clone());
    }
}

#[track_caller]
fn all_revoked(gatepost: &Gatepost, checks: &[Request]) {
    for check in checks {
        gatepost.send(check).denied("auth.revoked");
    }
}

#[test]
fn every_form_of_deactivation_refuses_every_cached_credential_on_the_next_check() {
    let world = World::new("exchange = true");
    let gatepost = world.serve();
    let scim = Scim::new(&gatepost);
    scim.user("bystander", json!({}));
    let bystander = credentials(&world, &gatepost, "u-b", "bystander");
    let patch = |operation| ("PATCH", json!({"Operations": [operation]}));
    let forms = [
        patch(op("Replace", "active", "False")),
        patch(op("Replace", "active", false)),
        patch(op("replace", "active", false)),
        patch(op("Add", "Active", "false")),
        patch(json!({"op": "replace", "value": {"active": false}})),
        ("PUT", json!({"userName": "renamed-as-well", "active": false})),
        ("DELETE", Value::Null),
    ];
    for (number, (method, body)) in forms.into_iter().enumerate() {
        let name = format!("user-{number}");
        let user = scim.user(&name, json!({}));
        let held = credentials(&world, &gatepost, &format!("u-{number}"), &name);

        let answer = scim.send(method, &user.path, body);
        all_revoked(&gatepost, &held);
        match method {
            "DELETE" => assert_eq!(answer.gives(204), Value::Null),
            _ => {
                assert_eq!(answer.scim(200)["active"], false);
                // No revocation covers a token that the provider issues afterwards.
                let later = world.token(&format!("u-{number}"), json!({"iat": now() + 20}));
                gatepost.refuses(api().bearer(later), "user_inactive");
            }
        }
    }
    all_pass(&gatepost, &bystander);
}

#[test]
fn reactivating_restores_memberships_but_not_the_old_credentials() {
    let world = World::new("exchange = true");
    let gatepost = world.serve();
    let scim = Scim::new(&gatepost);
    let ada = scim.user("ada", json!({}));
    scim.group("ops", &[&ada]);
    let old = credentials(&world, &gatepost, "u-1", "ada");

    scim.set(&ada, "active", false);
    next_second();
    let fresh = api().bearer(world.token("u-1", json!({})));
    gatepost.refuses(fresh.clone(), "user_inactive");
    assert_eq!(scim.send("PUT", &ada.path, json!({"userName": "ada"})).scim(200)["active"], false);
    gatepost.refuses(fresh.clone(), "user_inactive");

    scim.patch(&ada, op("Replace", "active", "True"));
    gatepost.allows(fresh).with("X-Groups", "ops");
    let new = credentials(&world, &gatepost, "u-1", "ada");
    for replica in [&gatepost, &world.serve()] {
        all_revoked(replica, &old);
        all_pass(replica, &new);
    }
    for event in ["user.deactivated", "user.reactivated"] {
        assert_eq!(gatepost.event(event)["target"], ada.id);
    }
}

#[test]
fn a_user_who_is_deleted_and_created_again_has_neither_groups_nor_credentials() {
    let world = World::new("exchange = true");
    let gatepost = world.serve();
    let scim = Scim::new(&gatepost);
    let ada = scim.user("ada", json!({}));
    scim.group("ops", &[&ada]);
    let old = credentials(&world, &gatepost, "u-1", "ada");

    scim.delete(&ada);
    scim.user("ada", json!({}));
    next_second();
    all_revoked(&gatepost, &old);
    gatepost
        .allows(api().bearer(world.token("u-1", json!({"preferred_username": "ada"}))))
        .with("X-Groups", "");
}

#[test]
fn what_was_issued_before_scim_knew_the_user_is_revoked_too() {
    let world = World::new("exchange = true");
    let gatepost = world.serve();
    let scim = Scim::new(&gatepost);
    let held =
        [("u-1", "ada"), ("u-2", "bob")].map(|(subject, name)| credentials(&world, &gatepost, subject, name));

    scim.set(&scim.user("ada", json!({"active": false})), "active", true);
    all_revoked(&gatepost, &held[0]);
    all_pass(&gatepost, &held[1]);
    scim.delete(&scim.user("bob", json!({})));
    all_revoked(&gatepost, &held[1]);
}

#[test]
fn a_rename_ends_the_credentials_that_have_only_the_old_name() {
    let world = World::new("");
    let gatepost = world.serve();
    let scim = Scim::new(&gatepost);
    let ada = scim.user("ada", json!({}));
    let token = api().bearer(world.token("u-1", json!({"preferred_username": "ada"})));
    let held = [token, api().cookie(cookie(json!({"username": "ada"})))];
    all_pass(&gatepost, &held);
    scim.set(&ada, "userName", "ADA");
    all_pass(&gatepost, &held);

    scim.set(&ada, "userName", "countess");
    scim.group(ADMINS, &[&scim.user("ada", json!({}))]);
    gatepost.allows(held[0].clone()).with("X-Groups", "");
    gatepost.refuses(held[1].clone(), "revoked");
}

#[test]
fn a_logout_by_scim_id_revokes_and_leaves_the_user_active() {
    let world = World::new("exchange = true");
    let gatepost = world.serve();
    let scim = Scim::new(&gatepost);
    let ada = scim.user("ada", json!({}));
    let held = credentials(&world, &gatepost, "u-1", "ada");

    gatepost.call(ROOT_KEY, &format!("POST /v1/users/{}/logout", ada.id), Value::Null).gives(204);
    all_revoked(&gatepost, &held);
    assert_eq!(scim.get(&ada.path)["active"], true);
}

#[test]
fn another_replica_follows_within_a_second() {
    let world = World::new("").env("GATEPOST_DIRECTORY__PROVISIONING", "scim");
    let one = world.serve();
    let other = world.serve();
    let scim = Scim::new(&one);
    let check = api().bearer(world.token("u-1", json!({})));

    let ada = scim.user("ada", json!({"externalId": "u-1"}));
    agrees(&other, &check, 200);
    scim.set(&ada, "active", false);
    agrees(&other, &check, 401);
}

#[test]
fn a_binding_to_another_user_gets_nobody_past_a_deactivation_of_their_subject() {
    let world = World::new("");
    let gatepost = world.serve();
    let scim = Scim::new(&gatepost);
    let check = api().bearer(world.token("u-1", json!({"preferred_username": "ada"})));
    scim.user("ada", json!({}));
    gatepost.allows(check.clone());
    let by_subject = scim.user("ada@corp.test", json!({"externalId": "u-1"}));
    gatepost.allows(check.clone());
    scim.set(&by_subject, "active", false);
    gatepost.refuses(check, "user_inactive");
}

#[test]
fn with_no_issuer_chosen_there_is_a_warning_and_a_deactivated_name_is_refused() {
    let partner = Idp::start();
    let world = World::new(&partner.table("partner"));
    let gatepost = world.serve();
    gatepost.log_line("scim = true");
    let scim = Scim::new(&gatepost);
    let check = api().bearer(world.token("u-1", json!({"preferred_username": "ada"})));
    let ada = scim.user("ada", json!({}));
    gatepost.allows(check.clone());
    scim.set(&ada, "active", false);
    gatepost.refuses(check, "user_inactive");
}

#[test]
fn a_renamed_issuer_readmits_nobody() {
    let world = World::new("");
    let gatepost = world.serve();
    let scim = Scim::new(&gatepost);
    let named = |name: &str| world.token(&format!("u-{name}"), json!({"preferred_username": name}));
    let [inactive, deleted, later, _] = ["ada", "bob", "cy", "dee"].map(|name| scim.user(name, json!({})));
    let tokens = ["ada", "bob", "cy", "dee", "eve"].map(named);
    let checks = tokens.each_ref().map(|token| api().bearer(token));
    all_pass(&gatepost, &checks);
    wait_until("all are bound", || {
        world.store.sql("SELECT id FROM users WHERE person_handle IS NULL").is_empty()
    });
    scim.set(&inactive, "active", false);
    scim.delete(&deleted);
    gatepost.call(&tokens[4], "POST /v1/users/me/logout", Value::Null).gives(204);
    drop(gatepost);

    let renamed = world.setup.clone().config(world.idp.table("company")).serve();
    Scim::new(&renamed).set(&later, "active", false);
    all_revoked(&renamed, &[&checks[..3], &checks[4..]].concat());
    renamed.allows(checks[3].clone());
    next_second();
    let (answer, line) = renamed.audited(api().bearer(named("cy")));
    answer.denied("auth.revoked");
    assert_has(&line.text_at("cause"), &["deactivated", "\"cy\"", "\"u-cy\""]);
}

#[test]
fn a_deactivation_reaches_what_was_issued_under_another_name() {
    let world = World::new("exchange = true");
    let gatepost = world.serve();
    let scim = Scim::new(&gatepost);
    let by_subject = scim.user("gil@corp.test", json!({"externalId": "u-1"}));
    let held = credentials(&world, &gatepost, "u-1", "gil");
    wait_until("it is bound", || {
        world.store.sql("SELECT id FROM users WHERE alias_handle IS NULL").is_empty()
    });
    let restarted = world.serve();
    Scim::new(&restarted).set(&by_subject, "active", false);
    all_revoked(&restarted, &held);

    let never_seen = scim.user("ada", json!({}));
    let token = world.token("u-2", json!({"preferred_username": "ada"}));
    scim.set(&never_seen, "userName", "deleted-ada");
    scim.set(&never_seen, "active", false);
    gatepost.refuses(api().bearer(token), "revoked");
}

#[test]
fn only_active_true_reactivates() {
    let world = World::new("");
    let gatepost = world.serve();
    let scim = Scim::new(&gatepost);
    let ada = scim.user("ada", json!({"externalId": "u-1", "active": false}));
    next_second();
    let check = api().bearer(world.token("u-1", json!({})));

    scim.patch(&ada, remove("active"));
    gatepost.refuses(check.clone(), "user_inactive");
    scim.send("PUT", &ada.path, json!({"userName": "ada", "externalId": "u-1"})).scim(200);
    world.serve().refuses(check.clone(), "user_inactive");
    scim.set(&ada, "active", true);
    scim.patch(&ada, remove("active"));
    gatepost.allows(check);
}

#[test]
fn an_inactive_user_is_refused_under_the_name_that_the_registry_knows() {
    let world = World::new("");
    let gatepost = world.serve();
    let scim = Scim::new(&gatepost);
    let gil = scim.user("gil@corp.test", json!({"externalId": "u-1"}));
    gatepost.allows(api().bearer(world.token("u-1", json!({"preferred_username": "gil"}))));
    wait_until("it is bound", || {
        world.store.sql("SELECT id FROM users WHERE alias_handle IS NULL").is_empty()
    });
    scim.set(&gil, "active", false);
    next_second();
    let session = api().cookie(cookie(json!({"username": "gil"})));

    gatepost.refuses(session.clone(), "user_inactive");
    world.serve().refuses(session.clone(), "user_inactive");
    let successor = scim.user("gil", json!({}));
    gatepost.allows(session.clone());
    scim.delete(&successor);
    scim.set(&gil, "active", true);
    next_second();
    gatepost.allows(api().cookie(cookie(json!({"username": "gil"}))));
}

#[test]
fn a_new_external_id_ends_what_only_the_old_one_would_have_reached() {
    let world = World::new("");
    let gatepost = world.serve();
    let scim = Scim::new(&gatepost);
    let [unseen, bound, shared] = ["u-1", "u-2", "u-3"].map(|id| api().bearer(world.token(id, json!({}))));
    let users = ["u-1", "u-2", "u-3"].map(|id| scim.user(&format!("of-{id}"), json!({"externalId": id})));
    scim.user("also-of-u-3", json!({"externalId": "u-3"}));
    gatepost.allows(bound.clone());

    users.iter().for_each(|user| drop(scim.set(user, "externalId", "another")));
    gatepost.refuses(unseen, "revoked");
    all_pass(&gatepost, &[bound, shared]);
}

#[test]
fn with_no_issuer_chosen_a_binding_gets_nobody_past_a_deactivated_name() {
    let world = World::new("");
    let partner = Idp::start();
    let gatepost = world.serve();
    let scim = Scim::new(&gatepost);
    let with_new_token = || api().bearer(world.token("u-1", json!({"preferred_username": "ada"})));
    scim.user("corp:ada", json!({"externalId": "u-1"}));
    gatepost.allows(with_new_token());
    wait_until("it is bound", || {
        world.store.sql("SELECT id FROM users WHERE person_handle IS NULL").is_empty()
    });
    scim.user("ada", json!({"active": false}));
    next_second();
    let check = with_new_token();
    gatepost.allows(check.clone());

    let undecided = world.setup.clone().config(world.idp.table("corp") + &partner.table("partner"));
    undecided.serve().refuses(check, "user_inactive");
}

#[test]
fn a_user_reaches_nothing_under_a_name_that_someone_else_goes_by() {
    let world = World::new("exchange = true");
    let gatepost = world.serve();
    let scim = Scim::new(&gatepost);
    let named = |subject, name: &str| world.token(subject, json!({"preferred_username": name}));
    let ada = scim.user("ada", json!({"externalId": "u-1"}));
    gatepost.allows(api().bearer(named("u-1", "ada")));
    scim.set(&ada, "userName", "countess");
    for (name, subject) in [("ada", "u-2"), ("bob", "u-3"), ("bob2", "u-4")] {
        scim.user(name, json!({"externalId": subject}));
    }
    next_second();
    let others = [("u-2", "ada"), ("u-4", "bob")].map(|(id, name)| credentials(&world, &gatepost, id, name));
    let minting = request(GENERATE, json!({})).header("Sec-Fetch-Site", "same-origin");
    gatepost.send(&minting.cookie(cookie(json!({"username": "ada"})))).gives(200);
    let own = api().cookie(cookie(json!({"username": "countess"})));

    for token in [named("u-1", "lovelace"), named("u-3", "robert")] {
        let listed = gatepost.call(&token, "GET /v1/users/me/access-tokens", Value::Null).gives(200);
        assert_eq!(listed["items"], json!([]));
        gatepost.call(&token, "POST /v1/users/me/logout", Value::Null).gives(204);
        gatepost.refuses(api().bearer(token), "revoked");
    }
    all_pass(&gatepost, &others.concat());
    gatepost.refuses(own, "revoked");
}

#[test]
fn a_logout_finds_the_user_by_a_prefixed_subject_or_the_name_at_their_first_match() {
    let world = World::new("");
    let gatepost = world.serve();
    let scim = Scim::new(&gatepost);
    let named = |name: &str| api().bearer(world.token("u-1", json!({"preferred_username": name})));
    scim.user("gil@corp.test", json!({"externalId": "u-1"}));
    scim.user("never-seen", json!({"externalId": "u-2"}));
    gatepost.allows(named("gil"));

    for (user, held) in
        [("gil", named("renamed")), ("corp:u-2", api().cookie(cookie(json!({"username": "never-seen"}))))]
    {
        gatepost.allows(held.clone());
        gatepost.call(ROOT_KEY, &format!("POST /v1/users/{user}/logout"), Value::Null).gives(204);
        gatepost.refuses(held, "revoked");
    }
}
