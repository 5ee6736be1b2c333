//! The forms that Entra and Okta are documented or reported to send. Their deactivations are in `offboarding`.

use super::*;

#[test]
fn entra_tests_the_connection_with_a_filter_that_finds_nothing() {
    with_scim(|scim| {
        scim.user("ada", json!({}));
        for (endpoint, name) in [("/Users", "userName"), ("/Groups", "displayName")] {
            let list = scim.get(&format!("{endpoint}?aadOptscim062020&filter={name}+eq+%22{NOBODY}%22"));
            let schemas = ["urn:ietf:params:scim:api:messages:2.0:ListResponse"];
            let empty = json!({"schemas": schemas, "totalResults": 0, "startIndex": 1, "itemsPerPage": 0, "Resources": []});
            assert_eq!(list, empty);
        }
    });
}

#[test]
fn entra_creates_with_nulls_text_for_booleans_and_a_schema_of_its_own() {
    with_scim(|scim| {
        let body = json!({
            "schemas": [USER, ENTERPRISE], "userName": "Ada@Corp.test", "active": "True", "title": null,
            "addresses": null, "manager": null, "department": null, "name": {"givenName": "Ada", "formatted": null},
            "roles": [{"Primary": "True", "Value": "Reader"}], "meta": {"resourceType": "User"},
        });
        let user = merge(scim.send("POST", "/Users", body).scim(201), json!({"id": null, "meta": null}));
        let expected = json!({
            "schemas": [USER], "userName": "Ada@Corp.test", "active": true, "name": {"givenName": "Ada"},
            "roles": [{"primary": true, "value": "Reader"}],
        });
        assert_eq!(user, expected);

        let group = "urn:ietf:params:scim:schemas:core:2.0:Group";
        let schemas = [group, "http://schemas.microsoft.com/2006/11/ResourceManagement/ADSCIM/2.0/Group"];
        let body = json!({"schemas": schemas, "displayName": "Ops", "externalId": NOBODY, "members": []});
        let created = scim.send("POST", "/Groups", body).scim(201);
        assert_members(&created, json!({"schemas": [group], "externalId": NOBODY, "members": null}));
    });
}

#[test]
fn entra_adds_to_single_values_and_to_items_that_are_not_there_yet() {
    with_scim(|scim| {
        let ada = scim.user("ada", json!({"nickName": "old", "emails": [{"type": "work", "value": "old"}]}));
        let operations = json!([
            op("Add", "nickName", "new"),
            op("Replace", r#"emails[type eq "work"].Value"#, "new"),
            op("Add", r#"addresses[type eq "work"].locality"#, "Oslo"),
            op("Add", r#"addresses[type eq "work"].country"#, "NO"),
            op("Add", r#"roles[primary eq "True"].value"#, "Reader"),
        ]);
        let expected = json!({
            "nickName": "new", "emails": [{"type": "work", "value": "new"}],
            "addresses": [{"type": "work", "locality": "Oslo", "country": "NO"}],
            "roles": [{"primary": true, "value": "Reader"}],
        });
        assert_members(&scim.patch(&ada, operations), expected);
    });
}

#[test]
fn entra_with_its_flag_replaces_by_keys_that_are_paths() {
    with_scim(|scim| {
        let ada = scim.user("ada", json!({"name": {"givenName": "A", "familyName": "L"}}));
        let value = json!({"name.givenName": "Ada", format!("{ENTERPRISE}:employeeNumber"): "007"});
        let expected = json!({
            "schemas": [USER, ENTERPRISE], "name": {"givenName": "Ada", "familyName": "L"},
            ENTERPRISE: {"employeeNumber": "007"},
        });
        assert_members(&scim.patch(&ada, json!({"op": "replace", "value": value})), expected);
    });
}

#[test]
fn entra_sets_probes_and_removes_a_manager_with_or_without_its_urn() {
    with_scim(|scim| {
        let ada = scim.user("ada", json!({}));
        let qualified = format!("{ENTERPRISE}:manager");
        let listed = json!({"$ref": "https://corp.test/Users/m-1", "value": "m-1"});
        assert_eq!(scim.patch(&ada, op("Add", "manager", json!([listed])))[ENTERPRISE]["manager"], listed);
        let probe =
            |manager| scim.found("/Users", &format!(r#"id eq "{}" and manager eq "{manager}""#, ada.id));
        assert_eq!((probe("m-1").len(), probe("m-2").len()), (1, 0));

        assert_eq!(
            scim.patch(&ada, op("Add", &qualified, "m-2"))[ENTERPRISE]["manager"],
            json!({"value": "m-2"})
        );
        let removed = scim.patch(&ada, json!({"op": "Remove", "path": qualified}));
        assert_members(&removed, json!({"schemas": [USER], ENTERPRISE: null}));
    });
}

#[test]
fn entra_finds_even_an_inactive_user_by_filters_outside_the_grammar() {
    with_scim(|scim| {
        let emails =
            json!([{"type": "work", "value": "a@corp.test"}, {"type": "home", "value": "a@home.test"}]);
        scim.user("ada", json!({"externalId": "alovelace", "emails": emails, "active": false}));
        scim.user("bob", json!({"externalId": "42"}));
        for (filter, expected) in [
            (r#"emails[type eq "work"].value eq "A@corp.test""#, &["ada"][..]),
            (r#"emails[type eq "work"].value eq "a@home.test""#, &[]),
            (r#"emails[type eq "work"].value eq a@corp.test and userName eq "ada""#, &["ada"]),
            ("externalId eq alovelace", &["ada"]),
            ("externalId eq 42", &["bob"]),
        ] {
            assert_eq!(scim.found("/Users", filter), expected, "{filter}");
        }
    });
}

#[test]
fn entra_removes_only_the_members_that_it_names_and_probes_for_them() {
    with_scim(|scim| {
        let [a, b, c] = &["a", "b", "c"].map(|name| scim.user(name, json!({})));
        let ops = scim.group("ops", &[]);
        let listed = |user: &Resource| json!([{"$ref": null, "value": user.id}]);
        scim.group("dev", &[a]);
        scim.patch(&ops, [a, b, c].iter().map(|user| op("Add", "members", listed(user))).collect());

        assert_group_has(&scim.patch(&ops, op("Remove", "members", listed(a))), &[b, c]);
        assert_group_has(&scim.patch(&ops, remove(&format!(r#"members[value eq "{}"]"#, b.id))), &[c]);
        for probe in [r#"members eq "ID""#, r#"members[value eq "ID"]"#] {
            let count = |user: &Resource| {
                scim.found("/Groups", &format!(r#"id eq "{}" and {}"#, ops.id, probe.replace("ID", &user.id)))
                    .len()
            };
            assert_eq!((count(a), count(c)), (0, 1), "{probe}");
        }
    });
}

#[test]
fn entra_reads_groups_without_their_members() {
    with_scim(|scim| {
        let ops = scim.group("ops", &[&scim.user("ada", json!({}))]);
        let whole = scim.get(&ops.path);
        assert_eq!(whole["members"].each("type"), ["User"]);
        let lean = merge(whole, json!({"members": null}));
        assert_eq!(scim.get(&format!("{}?excludedAttributes=members", ops.path)), lean);
        let found = scim.get("/Groups?excludedAttributes=members&filter=displayName+eq+%22ops%22");
        assert_eq!(found["Resources"], json!([lean]));
    });
}

#[test]
fn okta_looks_creates_with_a_password_and_puts_back_what_it_read() {
    let world = World::new("");
    let gatepost = world.serve();
    let scim = Scim::new(&gatepost);
    let look = || scim.get("/Users?filter=userName%20eq%20%22ada%40corp.test%22&startIndex=1&count=100");
    assert_members(&look(), json!({"totalResults": 0, "startIndex": 1, "itemsPerPage": 0}));

    let body = json!({"schemas": [USER], "userName": "ada@corp.test", "password": "dummy-1", "groups": []});
    let ada = scim.create("/Users", body.clone());
    scim.send("POST", "/Users", body).taken();
    scim.group("ops", &[&ada]);

    let read = look()["Resources"][0].clone();
    let echoed =
        merge(read.clone(), json!({"title": "Chief", "password": "dummy-2", "groups": [{"value": NOBODY}]}));
    let replaced = scim.send("PUT", &ada.path, echoed).scim(200);
    assert_members(
        &replaced,
        json!({"id": ada.id, "title": "Chief", "groups": read["groups"], "password": null}),
    );
    scim.patch(&ada, json!({"op": "replace", "value": {"password": "dummy-3"}}));
    assert_lacks(&world.store.sql("SELECT document FROM users").concat(), &["dummy"]);
}

#[test]
fn okta_pushes_a_group_by_patch_or_by_put() {
    with_scim(|scim| {
        let [a, b] = &["a", "b"].map(|name| scim.user(name, json!({})));
        let ops = scim.group("ops", &[a]);
        let shown = |user: &Resource| json!({"value": user.id, "display": "x"});
        let rename = json!({"op": "replace", "value": {"id": ops.id, "displayName": "Operations"}});
        let renamed = scim.patch(&ops, rename.clone());
        assert_eq!(renamed["displayName"], "Operations");
        assert_group_has(&renamed, &[a]);

        let leave = remove(&format!(r#"members[value eq "{}"]"#, a.id));
        assert_group_has(
            &scim.patch(&ops, json!([rename, leave, op("add", "members", json!([shown(b)]))])),
            &[b],
        );
        assert_group_has(&scim.set(&ops, "members", json!([shown(a)])), &[a]);
        let emptied = scim.set(&ops, "members", json!([]));
        assert_group_has(&emptied, &[]);
        let put = scim.send("PUT", &ops.path, merge(emptied, json!({"members": [shown(a), shown(b)]})));
        assert_group_has(&put.scim(200), &[a, b]);
    });
}
