//! PATCH of a user.

use super::*;

fn email(kind: &str, value: &str) -> Value {
    json!({"type": kind, "value": value})
}

#[test]
fn each_operation_changes_only_what_it_names() {
    with_scim(|scim| {
        let work = email("work", "w");
        let home = email("home", "h");
        let primary = |email: &Value, is: bool| merge(email.clone(), json!({"primary": is}));
        let start = json!({
            "userName": "ada", "active": true, "name": {"givenName": "Ada", "familyName": "L"},
            "emails": [primary(&work, true), home],
        });
        let ada = scim.create("/Users", start.clone());
        let first = primary(&work, true);
        for (operation, changed) in [
            (
                op("replace", "name", json!({"givenName": "A"})),
                json!({"name": {"givenName": "A", "familyName": "L"}}),
            ),
            (op("replace", "name", json!({"givenName": null})), json!({"name": {"familyName": "L"}})),
            (op("replace", "name", Value::Null), json!({"name": null})),
            (remove("name.familyName"), json!({"name": {"givenName": "Ada"}})),
            (remove("title"), json!({})),
            (op("add", &format!("{USER}:title"), "Chief"), json!({"title": "Chief"})),
            (op("add", "emails", json!([home])), json!({})),
            (op("add", "emails", email("other", "o")), json!({"emails": [first, home, email("other", "o")]})),
            (op("replace", "emails", json!([home])), json!({"emails": [home]})),
            (
                op("replace", r#"emails[type eq "work"]"#, email("x", "y")),
                json!({"emails": [email("x", "y"), home]}),
            ),
            (
                op("replace", r#"emails[type eq "HOME"].primary"#, true),
                json!({"emails": [primary(&work, false), primary(&home, true)]}),
            ),
            (remove("emails[primary eq true]"), json!({"emails": [home]})),
            (remove(r#"emails[type eq "other"]"#), json!({})),
            (remove(r#"emails[type eq "work"].primary"#), json!({"emails": [work, home]})),
            (op("remove", "emails", json!([{"value": "H"}, {}])), json!({"emails": [first]})),
            (remove("emails"), json!({"emails": null})),
            (op("add", ENTERPRISE, json!({"division": "D"})), json!({ENTERPRISE: {"division": "D"}})),
            (json!({"op": "replace", "value": {USER: {"active": false}}}), json!({"active": false})),
        ] {
            scim.send("PUT", &ada.path, start.clone()).scim(200);
            let patched = scim.patch(&ada, operation.clone());
            let own = merge(patched, json!({"id": null, "meta": null, "schemas": null}));
            assert_eq!(own, merge(start.clone(), changed), "{operation}");
        }
    });
}

#[test]
fn a_patch_with_one_operation_that_is_not_understood_changes_nothing() {
    let world = World::new("");
    let gatepost = world.serve();
    let scim = Scim::new(&gatepost);
    let ada = scim.user("ada", json!({"externalId": "u-1", "emails": [email("work", "w")]}));
    let before = scim.get(&ada.path);
    let check = api().bearer(world.token("u-1", json!({})));
    let deactivate = op("replace", "active", false);

    for (bad, fault) in [
        (json!("replace"), "invalidSyntax"),
        (op("move", "title", "x"), "invalidSyntax"),
        (json!({"op": "remove"}), "noTarget"),
        (json!({"op": "replace", "path": "active"}), "invalidValue"),
        (json!({"op": "replace", "value": false}), "invalidValue"),
        (json!({"op": "replace", "value": {"enabled": false}}), "invalidPath"),
        (json!({"op": "replace", "value": {"id": NOBODY}}), "mutability"),
        (op("replace", "active", "disabled"), "invalidValue"),
        (op("replace", "active", 0), "invalidValue"),
        (op("replace", "active", Value::Null), "invalidValue"),
        (op("replace", "", "x"), "invalidPath"),
        (op("replace", "urn:example:User:active", false), "invalidPath"),
        (op("replace", "name", json!({"petName": "x"})), "invalidPath"),
        (op("replace", r#"title[type eq "work"]"#, "x"), "invalidPath"),
        (op("replace", r#"emails[type eq "home"].value"#, "x"), "noTarget"),
        (op("add", r#"emails[type sw "h"].value"#, "x"), "noTarget"),
        (op("add", "groups", json!([{"value": NOBODY}])), "mutability"),
        (op("replace", "meta.created", "2020-01-01T00:00:00Z"), "mutability"),
        (remove("userName"), "mutability"),
    ] {
        scim.try_patch(&ada, json!([deactivate, bad])).invalid(fault);
        assert_eq!(scim.get(&ada.path), before);
    }
    scim.try_patch(&ada, json!([])).invalid("invalidSyntax");
    scim.try_patch(&ada, json!(vec![&deactivate; 2001])).invalid("invalidValue");
    scim.send("PATCH", &ada.path, json!({"active": false})).invalid("invalidSyntax");
    gatepost.allows(check.clone());

    scim.patch(&ada, deactivate);
    gatepost.refuses(check, "user_inactive");
}

#[test]
fn remove_of_active_with_a_value_is_not_understood() {
    with_scim(|scim| {
        let ada = scim.user("ada", json!({"active": false}));
        scim.try_patch(&ada, json!([op("remove", "active", "False")])).invalid("invalidValue");
        assert_eq!(scim.get(&ada.path)["active"], false);
    });
}

#[test]
fn filter_terms_count_towards_the_work_of_a_request() {
    with_scim(|scim| {
        let ada = scim.user("ada", json!({"emails": [email("work", "w")]}));
        let path = format!("emails[{}].display", [r#"value eq "w""#; 50].join(" or "));
        let operations = |count| json!(vec![op("replace", &path, "d"); count]);
        scim.try_patch(&ada, operations(40)).scim(200);
        scim.try_patch(&ada, operations(41)).invalid("invalidValue");
    });
}
