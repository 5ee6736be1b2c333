//! Groups and their members.

use super::*;

#[test]
fn members_are_set_by_post_put_and_patch_in_the_order_given() {
    with_scim(|scim| {
        let [a, b, c] = &["a", "b", "c"].map(|name| scim.user(name, json!({})));
        let ops = scim.group("ops", &[a, a]);
        assert_group_has(&scim.get(&ops.path), &[a]);
        let put = |body| scim.send("PUT", &ops.path, merge(json!({"displayName": "ops"}), body)).scim(200);
        assert_group_has(&put(json!({"members": members(&[b, c])})), &[b, c]);

        let change = |name, users: &[&Resource]| op(name, "members", members(users));
        let either = remove(&format!(r#"members[value eq "{}" or value eq "{}"]"#, a.id, c.id));
        for (operations, expected) in [
            (json!([change("add", &[a, b])]), &[a, b, c][..]),
            (json!([either]), &[b]),
            (json!([change("add", &[a]), change("remove", &[a, c])]), &[b]),
            (json!([change("remove", &[b]), change("add", &[b])]), &[b]),
            (json!([change("remove", &[]), remove(&format!(r#"members[value eq "{NOBODY}"]"#))]), &[b]),
            (json!([change("add", &[a]), remove("members"), change("add", &[c])]), &[c]),
            (json!([{"op": "add", "value": {"members": members(&[a])}}]), &[a, c]),
        ] {
            assert_group_has(&scim.patch(&ops, operations), expected);
        }
        assert_group_has(&put(json!({})), &[]);
    });
}

#[test]
fn a_member_is_a_user_and_one_who_is_not_undoes_the_whole_request() {
    with_scim(|scim| {
        let [a, b] = &["a", "b"].map(|name| scim.user(name, json!({})));
        let ops = scim.group("ops", &[a]);
        let dev = scim.group("dev", &[]);
        let before = scim.get(&ops.path);
        for (bad, fault) in [
            (op("add", "members", json!([{"value": NOBODY}])), "invalidValue"),
            (op("add", "members", json!([{"value": dev.id, "type": "Group"}])), "invalidValue"),
            (op("remove", "members", json!([{"display": "a"}])), "invalidValue"),
            (json!({"op": "remove", "path": "members", "values": members(&[a])}), "invalidSyntax"),
            (remove(r#"members[type eq "User"]"#), "invalidFilter"),
            (op("replace", &format!(r#"members[value eq "{}"].value"#, a.id), b.id.as_str()), "mutability"),
        ] {
            let operations =
                json!([op("replace", "displayName", "new"), op("add", "members", members(&[b])), bad]);
            scim.try_patch(&ops, operations).invalid(fault);
            assert_eq!(scim.get(&ops.path), before);
        }
        scim.send("POST", "/Groups", json!({"displayName": "qa", "members": [{"value": "x"}]}))
            .invalid("invalidValue");
        scim.group("qa", &[b]);
    });
}

#[test]
fn deleting_either_end_ends_a_membership() {
    with_scim(|scim| {
        let [a, b] = &["a", "b"].map(|name| scim.user(name, json!({})));
        let ops = scim.group("ops", &[a, b]);
        let dev = scim.group("dev", &[b]);
        scim.delete(a);
        assert_group_has(&scim.get(&ops.path), &[b]);
        scim.delete(&ops);
        assert_members(&scim.get(&b.path)["groups"][0], json!({"value": dev.id, "display": "dev"}));
        assert_eq!(scim.get(&b.path)["groups"].each("display"), ["dev"]);
    });
}

#[test]
fn one_member_is_added_probed_and_removed_without_reading_the_others() {
    let world = World::new("");
    let gatepost = world.serve();
    let scim = Scim::new(&gatepost);
    let ada = scim.user("ada", json!({}));
    let ops = scim.group("ops", &[]);
    // Whatever reads this row fails.
    world.store.sql(&format!("INSERT INTO memberships (group_id, user_id) VALUES ('{}', 'damaged')", ops.id));
    let probe = format!(
        "/Groups?excludedAttributes=members&filter=id+eq+%22{}%22+and+members+eq+%22{}%22",
        ops.id, ada.id
    );

    for (operation, found) in [("add", 1), ("remove", 0)] {
        scim.try_patch(&ops, json!([op(operation, "members", members(&[&ada]))])).gives(204);
        assert_eq!(scim.get(&probe)["totalResults"], found);
    }
    scim.send("GET", &ops.path, Value::Null).scim_error(503, "auth.directory_unavailable");
}

#[test]
fn a_group_larger_than_one_statement_is_written_whole() {
    with_scim(|scim| {
        let users: Vec<_> = (0..502).map(|number| scim.user(&format!("u{number}"), json!({}))).collect();
        let users: Vec<_> = users.iter().collect();
        let all = scim.group("all", &users);
        assert_group_has(&scim.get(&all.path), &users);
        let listed = scim.get(&format!("/Users?count=0&filter=groups+eq+%22{}%22", all.id));
        assert_eq!(listed["totalResults"], 502);
        assert_group_has(&scim.set(&all, "members", members(&users[..1])), &users[..1]);
    });
}

#[test]
fn a_removal_that_could_remove_nothing_is_no_success() {
    with_scim(|scim| {
        let ada = scim.user("ada", json!({}));
        let ops = scim.group("ops", &[&ada]);
        for by_name in
            [op("remove", "members", json!([{"value": "ada"}])), remove(r#"members[value eq "ada"]"#)]
        {
            scim.try_patch(&ops, json!([by_name])).invalid("invalidValue");
        }
        scim.try_patch(&ada, json!([{"op": "replace", "value": {"groups": []}}])).invalid("mutability");
        assert_group_has(&scim.patch(&ops, op("remove", "members", json!([{"value": NOBODY}]))), &[&ada]);
    });
}
