//! Which SCIM user a caller is, and what they gain by it.

use super::*;

fn named(world: &World, subject: &str, username: &str) -> Request {
    api().bearer(world.token(subject, json!({"preferred_username": username})))
}

/// A user who alone is in `group`, so that a check shows who was matched.
fn marked(scim: &Scim, name: &str, more: Value, group: &str) -> Resource {
    let user = scim.user(name, more);
    scim.group(group, &[&user]);
    user
}

#[test]
fn a_caller_matches_by_exact_external_id_and_else_by_name_in_any_case() {
    let world = World::new("");
    let gatepost = world.serve();
    let scim = Scim::new(&gatepost);
    marked(&scim, "ada", json!({"externalId": "u-1"}), "by-id");
    marked(&scim, "Bob", json!({}), "by-name");

    gatepost.allows(named(&world, "U-1", "nobody")).with("X-Groups", "");
    gatepost.allows(named(&world, "u-1", "bob")).with("X-Groups", "by-id");
    gatepost.allows(named(&world, "u-2", "BOB")).with("X-Groups", "by-name");
}

#[test]
fn the_first_match_binds_for_good_so_a_rename_gains_and_escapes_nothing() {
    let world = World::new("");
    let gatepost = world.serve();
    let scim = Scim::new(&gatepost);
    let ada = marked(&scim, "ada", json!({}), "ops");
    marked(&scim, "boss", json!({}), ADMINS);
    gatepost.allows(named(&world, "u-1", "ada")).with("X-Groups", "ops");
    let holds = |gatepost: &Gatepost| {
        gatepost.allows(named(&world, "u-2", "ada")).with("X-Groups", "");
        gatepost.allows(named(&world, "u-1", "boss")).with("X-Groups", "ops");
    };
    holds(&gatepost);

    wait_until("the binding is stored", || {
        world.store.sql("SELECT id FROM users WHERE person_handle IS NOT NULL") == [ada.id.as_str()]
    });
    scim.set(&ada, "userName", "countess");
    scim.send("PUT", &ada.path, json!({"userName": "ada", "externalId": "u-2"})).scim(200);
    holds(&gatepost);
    holds(&world.serve());

    scim.set(&ada, "active", false);
    gatepost.refuses(named(&world, "u-1", "someone-new"), "user_inactive");
}

#[test]
fn of_users_with_one_external_id_the_name_decides_and_else_the_inactive_one() {
    let world = World::new("");
    let gatepost = world.serve();
    let scim = Scim::new(&gatepost);
    for subject in ["u-1", "u-2"] {
        scim.user(&format!("left-{subject}"), json!({"externalId": subject, "active": false}));
        scim.user(&format!("back-{subject}"), json!({"externalId": subject}));
    }
    next_second();
    gatepost.allows(named(&world, "u-1", "back-u-1"));
    gatepost.refuses(named(&world, "u-2", "neither"), "user_inactive");
}

#[test]
fn the_registrys_credentials_match_by_name_and_bind_nothing_and_static_keys_never_match() {
    let world = World::new("");
    let gatepost = world.serve();
    let scim = Scim::new(&gatepost);
    marked(&scim, "ada", json!({}), "ops");
    scim.user("deploy", json!({"externalId": "key:deploy", "active": false}));
    let session = api().cookie(cookie(json!({"username": "Ada"})));

    gatepost.allows(session.clone()).with("X-Groups", "ops");
    gatepost.allows(named(&world, "u-1", "ada")).with("X-Groups", "ops");
    gatepost.allows(session).with("X-Groups", "ops");
    gatepost.allows(api().bearer(DEPLOY_KEY)).with("X-Groups", "ci");
}

#[test]
fn of_several_issuers_only_the_one_that_scim_describes_matches() {
    let partner = Idp::start();
    for (corp_keys, partner_keys, is_corp) in
        [("primary = true", "", true), ("primary = true", "scim = true", false)]
    {
        let world = World::new(&format!("{corp_keys}\n{}{partner_keys}", partner.table("partner")));
        let gatepost = world.serve();
        let scim = Scim::new(&gatepost);
        let ada = marked(&scim, "ada", json!({"externalId": "u-1"}), "ops");
        let (described, other) = if is_corp { (&world.idp, &partner) } else { (&partner, &world.idp) };
        let check =
            |idp: &Idp| api().bearer(idp.token(json!({"preferred_username": "ada", "iat": now() - 5})));

        gatepost.allows(check(other)).with("X-Groups", "");
        gatepost.allows(check(described)).with("X-Groups", "ops");
        scim.delete(&ada);
        gatepost.allows(check(other));
        gatepost.refuses(check(described), "revoked");
    }
}

#[test]
fn an_issuer_pinned_to_a_tenant_is_the_one_that_its_scim_describes() {
    let own = Idp::start();
    let world = World::new(&format!("primary = true\n{}tenant = 'acme'", own.table("own"))).multi_tenant();
    let gatepost = world.serve();
    gatepost.create_tenant("acme");
    marked(&Scim::of(&gatepost, "acme"), "ada", json!({"externalId": "u-1"}), "ops");

    gatepost.allows(api().bearer(world.token("u-1", json!({"org_id": "acme"})))).with("X-Groups", "");
    gatepost.allows(api().bearer(own.token(json!({})))).with("X-Groups", "ops");
}

#[test]
fn groups_join_the_tokens_before_scopes_are_mapped_and_follow_each_change() {
    let world = World::new("");
    let gatepost = world.serve();
    let scim = Scim::new(&gatepost);
    let check = api().bearer(world.token("u-1", json!({"groups": ["ci"]})));
    let has = |groups, scopes| {
        drop(gatepost.allows(check.clone()).with("X-Groups", groups).with("X-Scopes", scopes))
    };
    has("ci", "publish");

    let ada = scim.user("ada", json!({"externalId": "u-1"}));
    let team = scim.group("ops", &[&ada]);
    let _ = scim.group("ci", &[&ada]);
    has("ci ops", "publish read restart");
    scim.set(&team, "displayName", "dev");
    has("ci dev", "publish read build");
    scim.patch(&team, remove("members"));
    has("ci", "publish");
    scim.patch(&team, op("add", "members", members(&[&ada])));
    has("ci dev", "publish read build");
    world.serve().allows(check.clone()).with("X-Groups", "ci dev");
    scim.delete(&team);
    has("ci", "publish");
}

#[test]
fn a_token_with_scopes_of_its_own_gains_only_groups_that_it_covers() {
    let world = World::new("");
    let gatepost = world.serve();
    let scim = Scim::new(&gatepost);
    let ada = marked(&scim, "ada", json!({"externalId": "u-1"}), "ops");
    scim.group("dev", &[&ada]);
    scim.group(ADMINS, &[&ada]);
    let token = world.token("u-1", json!({}));
    let narrow = gatepost.api_token(&token, json!({"requested_scopes": ["read", "restart"]}));

    gatepost.allows(api().bearer(&narrow)).with("X-Groups", "ops").with("X-Scopes", "read restart");
    gatepost.call(&narrow, "GET /v1/system/scim/tokens", Value::Null).fails(403, "auth.forbidden");
    gatepost.call(&token, "GET /v1/system/scim/tokens", Value::Null).gives(200);
}

#[test]
fn unknown_users_pass_just_in_time_but_not_where_scim_provisions() {
    let world = World::new("").multi_tenant().env("GATEPOST_DIRECTORY__PROVISIONING", "scim");
    let gatepost = world.serve();
    let open = json!({"name": "open", "provisioning": "jit"});
    gatepost.call(ROOT_KEY, "POST /v1/admin/tenants", open).gives(201);
    let scim = Scim::new(&gatepost);
    let checks = || [named(&world, "u-1", "ada"), api().cookie(cookie(json!({"username": "ada"})))];

    gatepost.allows(api().bearer(world.token("u-1", json!({"org_id": "open"}))));
    gatepost.allows(api().bearer(DEPLOY_KEY));
    let held = checks();
    held.iter().for_each(|check| drop(gatepost.refuses(check.clone(), "not_provisioned")));
    let ada = scim.user("ada", json!({}));
    held.into_iter().for_each(|check| drop(gatepost.allows(check)));
    gatepost.refuses(named(&world, "u-2", "ada"), "not_provisioned");

    scim.delete(&ada);
    next_second();
    checks().into_iter().for_each(|check| drop(gatepost.refuses(check, "not_provisioned")));
}

#[test]
fn a_sign_that_lower_cases_to_a_letter_is_not_that_letter() {
    let world = World::new("");
    let gatepost = world.serve();
    marked(&Scim::new(&gatepost), "kate", json!({}), "ops");
    let named = |subject, name: &str| api().bearer(world.token(subject, json!({"preferred_username": name})));
    gatepost.allows(named("u-1", "\u{212A}ate")).with("X-Groups", "");
    gatepost.allows(named("u-2", "Kate")).with("X-Groups", "ops");
}

#[test]
fn a_registry_username_is_nobodys_external_id() {
    let world = World::new("");
    let gatepost = world.serve();
    let scim = Scim::new(&gatepost);
    let admin = marked(&scim, "hal@corp.test", json!({"externalId": "hal"}), ADMINS);
    let check = api().bearer(self_signed(json!({"sub": "hal"})));
    gatepost.allows(check.clone()).with("X-Groups", "");
    marked(&scim, "hal", json!({}), "ops");
    gatepost.allows(check.clone()).with("X-Groups", "ops");
    scim.set(&admin, "active", false);
    gatepost.send(&check).denied("auth.revoked");
}

#[test]
fn among_tenants_the_registrys_credentials_gain_no_namesakes_groups() {
    let world = World::new("").multi_tenant();
    let gatepost = world.serve();
    let scim = Scim::new(&gatepost);
    let ada = marked(&scim, "ada", json!({}), "ops");
    let session = api().cookie(cookie(json!({"username": "ada"})));
    gatepost.allows(named(&world, "u-1", "ada")).with("X-Groups", "ops");
    gatepost.allows(session.clone()).with("X-Groups", "");
    scim.set(&ada, "active", false);
    gatepost.refuses(session, "user_inactive");
}

#[test]
fn a_sigma_is_one_letter_wherever_it_stands() {
    with_scim(|scim| {
        scim.user("ΝΙΚΟΣ.P", json!({}));
        scim.send("POST", "/Users", json!({"userName": "νικος.p"})).taken();
    });
}

#[test]
fn a_prefixed_subject_is_an_external_id_only_at_the_issuer_that_scim_describes() {
    let partner = Idp::start();
    let world = World::new(&format!("primary = true\n{}scim = true", partner.table("partner")));
    let gatepost = world.serve();
    Scim::new(&gatepost).user("never-seen", json!({"externalId": "u-2"}));
    let log_out =
        |user| gatepost.call(ROOT_KEY, &format!("POST /v1/users/{user}/logout"), Value::Null).gives(204);
    let check = |idp: &Idp, subject| api().bearer(idp.token(json!({"sub": subject, "iat": now() - 5})));
    let session = api().cookie(cookie(json!({"username": "never-seen"})));

    for subject in ["u-2", "u-3"] {
        log_out(format!("corp:{subject}"));
        gatepost.refuses(check(&world.idp, subject), "revoked");
    }
    gatepost.allows(check(&partner, "u-3"));
    gatepost.allows(session.clone());

    log_out("partner:u-2".into());
    gatepost.refuses(session, "revoked");
}
