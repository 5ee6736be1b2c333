//! What an admin can see: who has access, what they hold, and whom an offboarding reached.

use super::visitor::*;
use crate::kit::*;
use crate::support::Output;

fn scim_user(gatepost: &Gatepost, name: &str, more: Value) -> String {
    let user = merge(json!({"userName": name}), more);
    gatepost.call(&gatepost.scim_token("default"), "POST /scim/v2/Users", user).gives(201).text_at("id")
}

fn deactivate(gatepost: &Gatepost, id: &str) {
    let patch = json!({
        "schemas": ["urn:ietf:params:scim:api:messages:2.0:PatchOp"],
        "Operations": [{"op": "replace", "path": "active", "value": false}],
    });
    gatepost.call(&gatepost.scim_token("default"), &format!("PATCH /scim/v2/Users/{id}"), patch).gives(200);
}

/// The items of every page of a list, read `limit` at a time.
fn all_pages(gatepost: &Gatepost, path: &str, limit: usize) -> Vec<Value> {
    let mut items = Vec::new();
    let mut page_token = String::new();
    loop {
        let route = format!("GET {path}?limit={limit}&page_token={page_token}");
        let page = gatepost.call(ROOT_KEY, &route, Value::Null).gives(200);
        let on_page = page["items"].as_array().unwrap();
        assert!(on_page.len() <= limit, "{page}");
        items.extend(on_page.iter().cloned());
        let Some(next) = page["next_page"].as_str() else { return items };
        page_token = next.to_owned();
    }
}

fn named<'a>(items: &'a [Value], user: &str) -> &'a Value {
    items.iter().find(|item| item["user"] == user).unwrap_or_else(|| panic!("no {user} in {items:#?}"))
}

fn admin_setup(gatepost: &Gatepost) -> Setup {
    let setup = gatepost.setup.clone().env("GATEPOST_LISTEN", gatepost.address.to_string());
    setup.env("GATEPOST_ADMIN_TOKEN", ROOT_KEY)
}

fn log_out(gatepost: &Gatepost, user: &str) -> Output {
    admin_setup(gatepost).run(&["admin", "user", "logout", user])
}

/// `ada` is provisioned and signed in, `bob` has only a session, `cy` only a token, and `dee` only a SCIM record.
fn populate(world: &World, gatepost: &Gatepost) {
    let emails = json!([{"value": "old@example.com"}, {"value": "ada@example.com", "primary": true}]);
    let ada = scim_user(gatepost, "ada", json!({"externalId": "u-1", "emails": emails}));
    let group = json!({"displayName": "ops", "members": [{"value": ada}]});
    gatepost.call(&gatepost.scim_token("default"), "POST /scim/v2/Groups", group).gives(201);
    deactivate(gatepost, &scim_user(gatepost, "dee", json!({})));
    Visitor::signed_in(gatepost, &world.idp, json!({"sub": "u-1", "preferred_username": "ada"}));
    Visitor::signed_in(
        gatepost,
        &world.idp,
        json!({"sub": "u-2", "preferred_username": "bob", "groups": ["dev"]}),
    );
    for (subject, name) in [("u-1", "ada"), ("u-3", "cy"), ("u-3", "cy")] {
        gatepost.api_token(
            &world.token(subject, json!({"preferred_username": name})),
            json!({"description": "CI"}),
        );
    }
}

#[test]
fn the_lists_have_everyone_who_is_known_once_at_any_page_size() {
    let world = world("");
    let gatepost = world.serve();
    populate(&world, &gatepost);
    for limit in [1, 2, 3, 100] {
        let users = all_pages(&gatepost, "/v1/users", limit);
        assert_eq!(users.len(), 4, "{users:#?}");
        let ada = json!({
            "source": "directory", "subject": "u-1", "email": "ada@example.com", "active": true, "matched": true,
            "groups": ["ops"], "sessions": 1, "tokens": 1,
        });
        assert_members(named(&users, "ada"), ada);
        let bob =
            json!({"source": "credential", "subject": "u-2", "groups": ["dev"], "sessions": 1, "tokens": 0});
        assert_members(named(&users, "bob"), bob);
        assert_members(named(&users, "cy"), json!({"source": "credential", "sessions": 0, "tokens": 2}));
        assert_members(named(&users, "dee"), json!({"active": false, "matched": false}));

        for (path, expected) in
            [("/v1/users/sessions", &["u-1", "u-2"][..]), ("/v1/users/access-tokens", &["u-1", "u-3", "u-3"])]
        {
            let mut subjects = json!(all_pages(&gatepost, path, limit)).each("subject");
            subjects.sort();
            assert_eq!(subjects, expected);
        }
    }
    log_out(&gatepost, "cy").success();
    assert_eq!(all_pages(&gatepost, "/v1/users", 100).len(), 3);
    assert_eq!(json!(all_pages(&gatepost, "/v1/users/access-tokens", 100)).each("user"), ["ada"]);
}

#[test]
fn the_lists_are_for_managers_of_the_tenant_and_show_no_other() {
    let world = world("").multi_tenant();
    let gatepost = world.serve();
    gatepost.create_tenant("acme");
    populate(&world, &gatepost);
    let acme_admin = world.token("u-9", json!({"org_id": "acme", "groups": [ADMINS]}));
    for path in ["/v1/users", "/v1/users/sessions", "/v1/users/access-tokens"] {
        let get =
            |bearer: &str, query: &str| gatepost.call(bearer, &format!("GET {path}?{query}"), Value::Null);
        assert_eq!(get(&acme_admin, "").gives(200)["items"], json!([]));
        assert_eq!(get(ROOT_KEY, "tenant=acme").gives(200)["items"], json!([]));
        get(&acme_admin, "tenant=default").fails(403, FORBIDDEN);
        get(&world.token("u-2", json!({})), "").fails(403, FORBIDDEN);
        for query in ["limit=0", "limit=1001", "limit=x", "page_token=x", "page_token=owner.'"] {
            get(ROOT_KEY, query).fails(400, INVALID);
        }
    }
    let logout = gatepost.call(&acme_admin, "POST /v1/users/ada@example.com/logout", Value::Null);
    logout.with("X-Matched-Users", "0").gives(204);
}

#[test]
fn the_commands_show_tables_on_a_terminal() {
    let world = world("");
    let gatepost = world.serve();
    populate(&world, &gatepost);
    scim_user(&gatepost, "eve\u{202e}\u{9b}\u{1b}[2J", json!({}));
    let setup = admin_setup(&gatepost);
    let words =
        |table: &str, row| table.lines().nth(row).unwrap().split_whitespace().collect::<Vec<_>>().join(" ");

    let users = setup.run_on_terminal("admin user list");
    assert_eq!(words(&users, 0), "USER SUBJECT EMAIL SOURCE ACTIVE MATCHED SESSIONS TOKENS GROUPS");
    assert_eq!(words(&users, 1), "ada u-1 ada@example.com directory yes yes 1 1 ops");
    assert_has(
        &users,
        &[r"eve\u202e\u009b\u001b[2J", "never matched to a caller: \"dee\"", "Not listed: static keys"],
    );
    assert!(words(&setup.run_on_terminal("admin token list"), 1).starts_with("ada u-1 api-token 20"));
    assert!(words(&setup.run_on_terminal("admin session list"), 2).starts_with("bob u-2 20"));
    assert!(setup.run_on_terminal("admin user list --json").starts_with('{'));
}

#[test]
fn the_command_follows_the_pages() {
    let gatepost = world("").serve();
    let token = gatepost.scim_token("default");
    let names: Vec<_> = (0..205).map(|number| format!("user-{number}")).collect();
    for name in &names {
        gatepost.call(&token, "POST /scim/v2/Users", json!({"userName": name})).gives(201);
    }
    let list: Value = admin_setup(&gatepost).run(&["admin", "user", "list"]).success().parse().unwrap();
    assert_eq!(list["items"].each("user"), names);
    assert_eq!(list["next_page"], Value::Null);
}

#[test]
fn a_logout_by_a_known_email_reaches_its_user_and_says_so() {
    let (world, partner) = two_providers("");
    let gatepost = world.serve();
    scim_user(&gatepost, "ada", json!({"externalId": "u-1", "emails": [{"value": "Åda_l@example.com"}]}));
    let ada = world.token("u-1", json!({}));
    let with_email = |email| json!({"preferred_username": "bob", "email": email, "email_verified": true});
    let bob = Visitor::signed_in(
        &gatepost,
        &world.idp,
        merge(with_email("bob@example.com"), json!({"sub": "u-2", "groups": ["dev"]})),
    );
    let of_partner = partner.token(with_email("bob@partner.example"));
    let minted = gatepost.api_token(&of_partner, json!({}));

    for near_miss in ["åda.l@example.com", "%25@example.com", "bob@example.co"] {
        let route = format!("POST /v1/users/{}/logout", encoded(near_miss));
        gatepost.call(ROOT_KEY, &route, Value::Null).with("X-Matched-Users", "0").gives(204);
    }
    for (email, name, checks) in [
        ("åda_L@example.com", "ada", vec![api().bearer(ada)]),
        ("BOB@example.com", "bob", vec![bob.check()]),
        ("bob@partner.example", "bob", vec![api().bearer(of_partner), api().bearer(minted)]),
    ] {
        checks.iter().for_each(|check| drop(gatepost.allows(check.clone())));
        let output = log_out(&gatepost, email);
        assert_eq!(
            (output.success(), output.stderr),
            (String::new(), format!("Logged out 1 user: {name:?}\n"))
        );
        for check in checks {
            let line = gatepost.audited(check).1;
            assert!(
                line["reason"] == "revoked" && line["user"].is_string() && line["subject"].is_string(),
                "{line}"
            );
        }
    }
    let logged_out = gatepost.audit().into_iter().find(|line| line["target"] == "BOB@example.com");
    assert_members(&logged_out.unwrap(), json!({"match": "matched", "reached": "bob"}));
}

#[test]
fn a_logout_that_reaches_no_known_user_warns_and_still_revokes_the_name() {
    let world = world("");
    let gatepost = world.serve();
    // This is also the name of a list's route.
    let token = world.token("sessions", json!({}));
    let output = log_out(&gatepost, "sessions");
    output.success();
    assert_has(&output.stderr, &["warning", "knows no user \"sessions\""]);
    assert_members(&gatepost.event("user.logged_out"), json!({"match": "unmatched", "reached": null}));
    gatepost.refuses(api().bearer(token), "revoked");
}

#[test]
fn the_logout_of_a_scim_user_who_was_never_matched_warns() {
    let gatepost = world("").serve();
    scim_user(&gatepost, "ana@corp.example", json!({"externalId": "00u1"}));
    let output = log_out(&gatepost, "ana@corp.example");
    output.success();
    assert_has(&output.stderr, &["warning", "may have logged out nobody"]);
    assert_members(&gatepost.event("user.logged_out"), json!({"match": "unmatched", "reached": null}));
}

#[test]
fn a_scim_offboarding_says_whether_the_user_was_ever_matched() {
    let world = world("");
    let gatepost = world.serve();
    let seen = scim_user(&gatepost, "ada", json!({"externalId": "u-1"}));
    let unseen = scim_user(&gatepost, "bob", json!({}));
    gatepost.allows(api().bearer(world.token("u-1", json!({}))));
    for (id, expected) in [(seen, "matched"), (unseen, "unmatched")] {
        deactivate(&gatepost, &id);
        gatepost
            .call(&gatepost.scim_token("default"), &format!("DELETE /scim/v2/Users/{id}"), Value::Null)
            .gives(204);
        for event in ["user.deactivated", "user.deleted"] {
            let line = poll(|| {
                gatepost.audit().into_iter().find(|line| line["event"] == event && line["target"] == id)
            });
            assert_eq!(line.expect(event)["match"], expected);
        }
    }
}

#[test]
fn sign_in_and_management_lines_name_the_user_and_the_clients_address() {
    let world = world("conditions = ['{{ jwt:employee }}']");
    let gatepost = world.serve();
    deactivate(&gatepost, &scim_user(&gatepost, "dee", json!({})));
    let from = |address: &str, request: Request| {
        request.header("X-Forwarded-For", format!("198.51.100.1, {address}"))
    };
    let line_of = |address: &str| {
        let is_result = |line: &Value| line["client_address"] == address && line["event"] != "user.bound";
        poll(|| gatepost.audit().into_iter().find(is_result)).expect(address)
    };

    for (address, name, employee, expected) in [
        ("192.0.2.1", "ada", json!("yes"), json!({"event": "session.issued", "actor": "u-ada"})),
        (
            "192.0.2.2",
            "bob",
            Value::Null,
            json!({"code": "login.not_admitted", "user": "bob", "subject": "u-bob"}),
        ),
        (
            "192.0.2.3",
            "dee",
            json!("yes"),
            json!({"code": "login.not_admitted", "user": "dee", "subject": "u-dee"}),
        ),
    ] {
        let mut visitor = Visitor::of(&gatepost);
        let claims = json!({"sub": format!("u-{name}"), "preferred_username": name, "employee": employee});
        let callback =
            world.idp.approve(&visitor.begin("corp", "/"), merge(claims, json!({"groups": ["dev"]})));
        visitor.send(from(address, Request::get(callback.strip_prefix(SITE).unwrap())));
        assert_members(&line_of(address), expected);
    }

    let create_token = || request("POST /v1/system/scim/tokens", Value::Null);
    gatepost.send(&from("192.0.2.4", create_token().bearer(ROOT_KEY))).gives(201);
    assert_eq!(line_of("192.0.2.4")["event"], "scim_token.issued");
    gatepost.send(&from("192.0.2.5", create_token().bearer(DEPLOY_KEY))).fails(403, FORBIDDEN);
    assert_members(&line_of("192.0.2.5"), json!({"reason": "not_permitted", "subject": "key:deploy"}));
}

#[test]
fn one_client_that_floods_sign_in_does_not_lock_another_out() {
    let world = world("").env("GATEPOST_LIMITS__ANONYMOUS_REQUESTS_PER_SECOND", "10");
    let gatepost = world.serve();
    let begin =
        |address: &str| gatepost.send(&Request::get("/oauth2/login/corp").header("X-Forwarded-For", address));
    for visitor in ["192.0.2.1", "192.0.2.2", "2001:db8:0:2::1"] {
        let is_limited = (1..2000).any(|host| begin(&format!("2001:db8:0:1::{host:x}")).status == 429);
        assert!(is_limited, "the flood is never limited");
        assert_eq!(begin(visitor).status, 302);
    }
}
