//! A key that may only read cannot write.

use crate::kit::*;

const RAW_KEY: &str = "a-key-that-the-admin-chose-3f9a1c77e2";

fn key_with(world: &World, gatepost: &Gatepost, subject: &str, permissions: &[&str]) -> String {
    let offer = json!({"id_token": world.token(subject, json!({})), "permissions": permissions});
    gatepost.send(&request(EXCHANGE, offer)).gives(200).text_at("api_key")
}

fn registered_reader(gatepost: &Gatepost) -> String {
    let key = json!({"raw_key": RAW_KEY, "entity_uri": "agent:sync", "permissions": ["read"]});
    gatepost.call(ROOT_KEY, "POST /v1/auth/keys", key).gives(201);
    RAW_KEY.into()
}

#[test]
fn a_key_without_write_passes_only_safe_methods_unless_the_rule_names_its_permission() {
    let world = World::new(
        "exchange = true\n[[routes]]\npath = '/v1/search'\nscopes = ['read']\n\
         [[routes]]\npath = '/v1/comments'\naccess = 'optional'",
    );
    let gatepost = world.serve();
    gatepost.garden("team", &[("oidc:writer", "writer")]);
    let writing = key_with(&world, &gatepost, "writer", &["read", "write"]);
    let without_method = Request::get("/validate").header("X-Original-URL", "https://registry.test/v1/facts");

    for reading in [key_with(&world, &gatepost, "reader", &["read"]), registered_reader(&gatepost)] {
        for method in ["GET", "HEAD", "OPTIONS"] {
            gatepost.allows(original(method, "/v1/facts").bearer(&reading));
        }
        for method in ["POST", "PUT", "PATCH", "DELETE", "PURGE"] {
            gatepost.refuses(original(method, "/v1/facts").bearer(&reading), "scope_missing");
            gatepost.allows(original(method, "/v1/facts").bearer(&writing));
        }
        gatepost.refuses(without_method.clone().bearer(&reading), "target_missing");
        gatepost.refuses(original("POST", "/v1/comments").bearer(&reading), "scope_missing");
        gatepost.allows(original("POST", "/v1/search").bearer(&reading));
    }
    gatepost.allows(without_method.bearer(&writing));
}

#[test]
fn a_garden_admins_key_without_write_changes_no_garden() {
    let world = World::new("exchange = true");
    let gatepost = world.serve();
    gatepost.garden("team", &[("oidc:u-1", "admin"), ("agent:sync", "admin"), ("oidc:u-2", "reader")]);
    for key in [key_with(&world, &gatepost, "u-1", &["read"]), registered_reader(&gatepost)] {
        for route in [
            "POST /v1/gardens",
            "POST /v1/gardens/team/members",
            "PATCH /v1/gardens/team/members/oidc:u-2",
            "DELETE /v1/gardens/team/members/oidc:u-2",
            "DELETE /v1/gardens/team",
        ] {
            let body = json!({"slug": "new", "name": "New", "entity_uri": "oidc:u-3", "role": "admin"});
            gatepost.call(&key, route, body).fails(403, FORBIDDEN);
        }
        gatepost.call(&key, "GET /v1/gardens/team/members", Value::Null).gives(200);
    }
}

#[test]
fn a_key_loses_write_and_its_groups_with_its_users_last_writing_role() {
    let partner = Idp::start();
    let more = format!("exchange = true\nprimary = true\n{}exchange = true", partner.table("partner"));
    let world = World::new(&more);
    let setup = world.setup.clone().scopes("group_mappings:\n  editors: [write]\n");
    let gatepost = setup.serve();
    for (idp, entity) in [(&world.idp, "oidc:u-1"), (&partner, "oidc:partner:u-1")] {
        let [first, second] = ["first", "second"].map(|slug| {
            gatepost.garden(slug, &[(entity, "writer")]);
            format!("/v1/gardens/{slug}")
        });
        let key = gatepost.key(&idp.token(json!({"groups": ["editors"]})));
        let post = original("POST", "/v1/facts").bearer(&key);
        gatepost.call(ROOT_KEY, &format!("DELETE {first}"), Value::Null).gives(204);
        gatepost.allows(post.clone()).with("X-Groups", "editors");

        gatepost
            .call(ROOT_KEY, &format!("PATCH {second}/members/{entity}"), json!({"role": "reader"}))
            .gives(200);
        for replica in [&gatepost, &setup.serve()] {
            replica.refuses(post.clone(), "scope_missing");
            replica.allows(api().bearer(&key)).with("X-Scopes", "read").with("X-Groups", "");
        }
        gatepost.call(ROOT_KEY, &format!("DELETE {second}"), Value::Null).gives(204);
    }
}

#[test]
fn a_scope_with_a_permissions_name_gets_a_warning_unless_that_is_meant() {
    let rule = "[[routes]]\npath = '/v1/**'\nscopes = ['read']";
    let for_cookies = format!("{rule}\nauth_methods = ['cookie']");
    for (more, effect) in [
        ("exchange = true", Some("shows that scope upstream")),
        (rule, Some("passes route 1")),
        (&for_cookies, None),
        ("", None),
    ] {
        let output = World::new(more).setup.run(&["check"]);
        let printed = output.success() + &output.stderr;
        match effect {
            Some(effect) => assert_has(&printed, &["\"read\" has the name of a permission", effect]),
            None => assert_lacks(&printed, &["name of a permission"]),
        }
    }
    let accepting = World::new(rule).env("GATEPOST_ACCEPT_WARNINGS", "scopes_file:permission-read");
    let output = accepting.setup.run(&["check"]);
    assert_lacks(&(output.success() + &output.stderr), &["name of a permission"]);
}
