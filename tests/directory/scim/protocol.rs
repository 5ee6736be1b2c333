//! Resources, paging, attribute selection, discovery and errors.

use super::*;

#[test]
fn a_user_is_created_read_replaced_and_deleted() {
    let world = World::new("").env("GATEPOST_PUBLIC_URL", "https://auth.test");
    let gatepost = world.serve();
    let scim = Scim::new(&gatepost);
    let sent = json!({
        "schemas": [USER, ENTERPRISE], "userName": " Zoë'); --", "externalId": "E-1", "active": true,
        "emails": [{"value": "Zoe@Example.com", "type": "Work"}], ENTERPRISE: {"department": "R&D <1>"},
    });

    let answer = scim.send("POST", "/Users", sent.clone());
    let id = answer.json().text_at("id");
    let path = format!("/Users/{id}");
    let location = format!("https://auth.test/scim/v2/Users/{id}");
    let created = answer.with("Location", &location).scim(201);
    assert_members(&created, sent);
    assert_members(&created["meta"], json!({"resourceType": "User", "location": location}));
    assert_eq!(scim.get(&path), created);

    let replaced = scim.send("PUT", &path, json!({"USERNAME": "zoe", "Title": "Chief"})).scim(200);
    let expected = json!({"id": id, "schemas": [USER], "userName": "zoe", "title": "Chief", "emails": null, "active": true});
    assert_members(&replaced, expected);
    assert_eq!(replaced["meta"]["created"], created["meta"]["created"]);

    scim.send("DELETE", &path, Value::Null).gives(204);
    scim.send("GET", &path, Value::Null).missing();
    scim.send("DELETE", &path, Value::Null).missing();
    for event in ["user.created", "user.updated", "user.deleted"] {
        let line = gatepost.event(event);
        assert!(line["target"] == id && line.text_at("actor").starts_with("scim:"), "{line}");
    }
}

#[test]
fn names_are_unique_ignoring_case_and_free_again_once_given_up() {
    with_scim(|scim| {
        for (endpoint, name) in [("/Users", "userName"), ("/Groups", "displayName")] {
            let [first, second] = ["Éva", "bob"].map(|text| scim.create(endpoint, json!({name: text})));
            scim.send("POST", endpoint, json!({name: "éVA"})).taken();
            scim.send("PUT", &second.path, json!({name: "éva"})).taken();
            scim.try_patch(&second, json!([op("replace", name, "ÉVA")])).taken();

            assert_eq!(scim.set(&first, name, "ÉVA")[name], "ÉVA");
            scim.delete(&first);
            assert_eq!(scim.set(&second, name, "éva")[name], "éva");
        }
    });
}

#[test]
fn of_racing_creations_on_two_replicas_one_wins() {
    let world = World::new("");
    let replicas = [world.serve(), world.serve()];
    let clients = replicas.each_ref().map(Scim::new);
    let answers = race(6, |number| clients[number % 2].send("POST", "/Users", json!({"userName": "ada"})));
    assert_eq!(statuses(&answers), [201, 409, 409, 409, 409, 409]);
}

#[test]
fn a_bad_resource_is_refused_with_its_kind_of_fault() {
    with_scim(|scim| {
        let long = |length| "x".repeat(length);
        for (more, fault) in [
            (json!({"userName": null}), "invalidValue"),
            (json!({"userName": " "}), "invalidValue"),
            (json!({"userName": 7}), "invalidValue"),
            (json!({"userName": long(1025)}), "invalidValue"),
            (json!({"active": "no"}), "invalidValue"),
            (json!({"name": "Ada"}), "invalidValue"),
            (json!({"title": long(16_385)}), "invalidValue"),
            (json!({"emails": vec![json!({"value": "a"}); 1001]}), "invalidValue"),
            (json!({"emails": vec![json!({"value": long(10_000)}); 7]}), "invalidValue"),
            (json!({"active": false, "Active": true}), "invalidSyntax"),
            (json!({"title": "a\0b"}), "invalidSyntax"),
        ] {
            scim.send("POST", "/Users", merge(json!({"userName": "ada"}), more)).invalid(fault);
        }
        scim.send("POST", "/Users", json!(["ada"])).invalid("invalidSyntax");
        scim.send("POST", "/Groups", json!({"members": []})).invalid("invalidValue");
        assert_eq!(scim.get("/Users")["totalResults"], 0);

        let user = scim.user(&long(1024), json!({"shoeSize": 9, "name": {"givenName": "A", "pet": "B"}}));
        assert_members(&scim.get(&user.path), json!({"shoeSize": null, "name": {"givenName": "A"}}));
    });
}

#[test]
fn a_body_has_its_own_limit() {
    let world = World::new("").env("GATEPOST_LIMITS__SCIM_BODY_BYTES", "2KiB");
    let gatepost = world.serve();
    let scim = Scim::new(&gatepost);
    let create =
        |length| scim.send("POST", "/Users", json!({"userName": "ada", "title": "x".repeat(length)}));
    create(2048).scim_error(413, "request.body_too_large");
    create(2000).scim(201);
}

#[test]
fn pages_keep_the_order_of_creation_with_and_without_a_filter() {
    with_scim(|scim| {
        // More than a search reads at once.
        let names: Vec<_> = (0..205).rev().map(|number| format!("user-{number}")).collect();
        let users: Vec<_> = names.iter().map(|name| scim.user(name, json!({}))).collect();
        scim.set(&users[0], "title", "changed last");

        for filter in ["", "&filter=userName+sw+%22user%22"] {
            for (query, start, range) in [
                ("", 1, 0..100),
                ("startIndex=199&count=4", 199, 198..202),
                ("startIndex=204&count=5000", 204, 203..205),
                ("startIndex=-3&count=1", 1, 0..1),
                ("count=0", 1, 0..0),
                ("count=-1", 1, 0..0),
                ("startIndex=9223372036854775807", i64::MAX, 0..0),
            ] {
                let page = scim.get(&format!("/Users?{query}{filter}"));
                assert_members(
                    &page,
                    json!({"totalResults": 205, "startIndex": start, "itemsPerPage": range.len()}),
                );
                assert_eq!(page["Resources"].each("userName"), names[range], "{query}{filter}");
            }
        }
        scim.send("GET", "/Users?count=many", Value::Null).invalid("invalidValue");
    });
}

#[test]
fn attributes_are_selected_and_excluded_but_id_and_schemas_stay() {
    with_scim(|scim| {
        let more = json!({
            "name": {"givenName": "Ada", "familyName": "L"}, "emails": [{"value": "a@x.test", "type": "work"}],
            ENTERPRISE: {"department": "R", "division": "D"},
        });
        let ada = scim.user("ada", more);
        scim.group("ops", &[&ada]);
        let always = json!({"schemas": [USER, ENTERPRISE], "id": ada.id});
        for (query, shown) in [
            ("attributes=USERNAME,members".to_owned(), json!({"userName": "ada"})),
            (
                format!("attributes=name.givenName,emails.value,{ENTERPRISE}:division,groups.display"),
                json!({"name": {"givenName": "Ada"}, "emails": [{"value": "a@x.test"}],
                    ENTERPRISE: {"division": "D"}, "groups": [{"display": "ops"}]}),
            ),
            (
                format!("excludedAttributes=id,meta,groups,emails,active,name.givenName,{ENTERPRISE}"),
                json!({"userName": "ada", "name": {"familyName": "L"}}),
            ),
        ] {
            let expected = merge(always.clone(), shown);
            assert_eq!(scim.get(&format!("{}?{query}", ada.path)), expected);
            assert_eq!(scim.get(&format!("/Users?{query}"))["Resources"], json!([expected]));
        }
        scim.send("POST", "/Users?attributes=a..b", json!({"userName": "bob"})).invalid("invalidPath");
        assert_eq!(scim.get("/Users")["totalResults"], 1);
    });
}

#[test]
fn a_search_by_post_covers_one_kind_or_both() {
    with_scim(|scim| {
        let users = ["a", "b"].map(|name| scim.user(name, json!({"displayName": "Ops"})).id);
        let group = scim.group("ops", &[]).id;
        let ids = |path, search| scim.send("POST", path, search).scim(200)["Resources"].each("id");
        let ops = json!({"filter": "displayName eq \"ops\"", "attributes": ["displayName"]});

        assert_eq!(ids("/Users/.search", ops.clone()), users);
        assert_eq!(ids("/Groups/.search", ops.clone()), [group.as_str()]);
        assert_eq!(
            ids("/.search", merge(ops, json!({"startIndex": 2, "count": 2}))),
            [users[1].as_str(), &group]
        );
        assert_eq!(ids("/.search", json!({"startIndex": 3})), [group.as_str()]);
        assert_eq!(ids("/.search", json!({"filter": "userName eq \"a\""})), users[..1]);
    });
}

#[test]
fn discovery_says_what_is_served_and_all_else_is_an_error_in_scims_form() {
    with_scim(|scim| {
        let configuration = scim.get("/ServiceProviderConfig");
        let supported =
            ["patch", "filter", "bulk", "sort", "etag"].map(|name| &configuration[name]["supported"]);
        assert_eq!(json!(supported), json!([true, true, false, false, false]));
        assert_eq!(scim.get("/ResourceTypes")["Resources"].each("endpoint"), ["/Users", "/Groups"]);
        assert_eq!(scim.get("/ResourceTypes/User")["schemaExtensions"].each("schema"), [ENTERPRISE]);
        assert_eq!(scim.get("/Schemas")["totalResults"], 3);
        assert_eq!(scim.get(&format!("/Schemas/{USER}"))["attributes"][0]["name"], "userName");

        scim.send("GET", "/Schemas/urn:other", Value::Null).missing();
        scim.send("GET", "/Users/not-an-id", Value::Null).missing();
        scim.search("/Schemas", "id pr").scim_error(403, "auth.forbidden");
        for (method, path, status) in
            [("GET", "/Pets", 404), ("DELETE", "/Users", 405), ("POST", "/Bulk", 501)]
        {
            scim.send(method, path, Value::Null).scim_error(status, "request.unknown_route");
        }
    });
}

#[test]
fn only_a_scim_token_opens_any_endpoint() {
    with_scim(|scim| {
        let admin = Scim { gatepost: scim.gatepost, token: ROOT_KEY.into() };
        for path in ["/Users", "/Groups", "/Schemas", "/ServiceProviderConfig"] {
            let anonymous = scim.gatepost.send(&Request::get(&format!("/scim/v2{path}")));
            assert!(anonymous.header("WWW-Authenticate").is_some_and(|value| value.starts_with("Bearer")));
            anonymous.scim_error(401, "auth.missing_credentials");
            admin.send("GET", path, Value::Null).scim_error(401, "auth.untrusted_token");
            scim.get(path);
        }
    });
}

#[test]
fn nothing_of_one_tenant_is_read_or_changed_from_another() {
    let world = World::new("").multi_tenant();
    let gatepost = world.serve();
    gatepost.create_tenant("acme");
    let acme = Scim::of(&gatepost, "acme");
    let other = Scim::new(&gatepost);
    let ada = acme.user("ada", json!({"externalId": "u-1", "displayName": "ops"}));
    let ops = acme.group("ops", &[&ada]);
    let before = [acme.get(&ada.path), acme.get(&ops.path)];

    for (endpoint, resource, link) in [
        ("/Users", &ada, format!("groups eq \"{}\"", ops.id)),
        ("/Groups", &ops, format!("members eq \"{}\"", ada.id)),
    ] {
        other.send("GET", &resource.path, Value::Null).missing();
        other.send("PUT", &resource.path, json!({"userName": "x", "displayName": "x"})).missing();
        other.try_patch(resource, json!([op("replace", "displayName", "x")])).missing();
        other.send("DELETE", &resource.path, Value::Null).missing();
        assert_members(&other.get(endpoint), json!({"totalResults": 0, "Resources": []}));
        for filter in [&format!("id eq \"{}\"", resource.id), &link, "displayName eq \"ops\"", "id pr"] {
            assert_eq!((other.found(endpoint, filter).len(), acme.found(endpoint, filter).len()), (0, 1));
        }
    }
    let own = other.group("ops", &[]);
    other.try_patch(&own, json!([op("add", "members", members(&[&ada]))])).invalid("invalidValue");
    other.user("ada", json!({"externalId": "u-1", "active": false}));

    assert_eq!([acme.get(&ada.path), acme.get(&ops.path)], before);
    let check = |claims| api().bearer(world.token("u-1", claims));
    gatepost.allows(check(json!({"org_id": "acme"}))).with("X-Groups", "ops");
    gatepost.refuses(check(json!({})), "user_inactive");
}
