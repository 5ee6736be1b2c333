//! `gatepost admin`.

use crate::kit::*;
use crate::support::Output;

fn run(gatepost: &Gatepost, token: &str, line: &str) -> Output {
    let setup = gatepost.setup.clone().env("GATEPOST_LISTEN", gatepost.address.to_string());
    let words: Vec<_> = ["admin"].into_iter().chain(line.split(' ')).collect();
    setup.env("GATEPOST_ADMIN_TOKEN", token).run(&words)
}

/// What the command prints for `root`.
#[track_caller]
fn admin(gatepost: &Gatepost, line: &str) -> Value {
    match run(gatepost, ROOT_KEY, line).success().as_str() {
        "" => Value::Null,
        printed => serde_json::from_str(printed).expect("JSON"),
    }
}

#[test]
fn it_manages_tenants_and_their_scim_tokens() {
    let gatepost = World::new("").multi_tenant().serve();
    let acme = admin(&gatepost, "tenant create acme --quota search_qps=50 --provisioning scim");
    let updated = admin(&gatepost, "tenant update acme --quota storage_bytes=9");
    assert_members(&updated, json!({"id": acme["id"], "provisioning": "scim", "active": true}));
    assert_members(&updated["quota"], json!({"search_qps": 50, "storage_bytes": 9}));

    let token = admin(&gatepost, "scim-token create --tenant acme --ttl-seconds 60");
    assert!(token["time_expires"].is_string() && token["bearer_token"].is_string(), "{token}");
    assert_eq!(admin(&gatepost, "scim-token list"), json!([]));
    assert_eq!(admin(&gatepost, "scim-token list --tenant acme").each("id"), [token.text_at("id")]);
    admin(&gatepost, &format!("scim-token delete {} --tenant acme", token.text_at("id")));
    assert_eq!(admin(&gatepost, "scim-token list --tenant acme"), json!([]));

    admin(&gatepost, &format!("tenant deactivate {}", acme.text_at("id")));
    let listed = admin(&gatepost, "tenant list");
    assert!(listed["tenants"].as_array().unwrap().contains(&merge(updated, json!({"active": false}))));
    assert_eq!(admin(&gatepost, "tenant update acme --active true")["active"], true);
}

#[test]
fn it_lists_and_ends_what_a_user_holds() {
    const USER: &str = "auth0|a/b?c#%41";
    let world = World::new("");
    let gatepost = world.serve();
    let token = world.token(USER, json!({}));
    let minted = gatepost.api_token(&token, json!({}));
    let id = claims_of(&minted).text_at("jti");

    assert_eq!(admin(&gatepost, &format!("user tokens {USER}"))["items"].each("id"), [&*id]);
    assert_eq!(admin(&gatepost, &format!("user sessions {USER}"))["items"], json!([]));
    admin(&gatepost, &format!("user revoke {USER} {id}"));
    gatepost.refuses(api().bearer(minted), "revoked");
    gatepost.allows(api().bearer(&token));
    admin(&gatepost, &format!("user logout {USER}"));
    gatepost.refuses(api().bearer(token), "revoked");
}

#[test]
fn it_manages_gardens() {
    let gatepost = World::new("").serve();
    assert_eq!(admin(&gatepost, "garden create team --name Team")["name"], "Team");
    assert_eq!(admin(&gatepost, "garden add team stigmem://node/agent/a")["role"], "reader");
    admin(&gatepost, "garden set-role team stigmem://node/agent/a writer");
    assert_eq!(admin(&gatepost, "garden members team").each("role"), ["admin", "writer"]);
    admin(&gatepost, "garden remove team stigmem://node/agent/a");
    assert_eq!(admin(&gatepost, "garden show team")["members"].each("role"), ["admin"]);
    admin(&gatepost, "garden delete team");
    assert_eq!(admin(&gatepost, "garden list"), json!([]));
}

#[test]
fn it_takes_a_url_a_socket_and_a_token_from_a_file() {
    let world = World::new("");
    let gatepost = world.serve();
    let elsewhere =
        Setup::new().file("token", format!("{ROOT_KEY}\n")).env("GATEPOST_ADMIN_TOKEN_FILE", "token");
    let url = format!("http://{}", gatepost.address);
    assert_eq!(elsewhere.run(&["admin", "garden", "list", "--url", &url]).success(), "[]");

    let socket = format!("unix:{}", world.setup.path("gatepost.sock").display());
    let on_socket = world.setup.clone().env("GATEPOST_LISTEN", socket).serve();
    assert_eq!(on_socket.setup.run(&["admin", "garden", "list", "--token", ROOT_KEY]).success(), "[]");
    let setup = on_socket.setup.clone();
    on_socket.stop();
    setup.run(&["admin", "garden", "list", "--token", ROOT_KEY]).fails_with(&["no answer"]);
}

#[test]
fn it_fails_with_the_cause() {
    let gatepost = World::new("").multi_tenant().serve();
    run(&gatepost, DEPLOY_KEY, "tenant list").fails_with(&["403", FORBIDDEN, "operator"]);
    run(&gatepost, "", "tenant list").fails_with(&["config.missing_value", "GATEPOST_ADMIN_TOKEN"]);
    run(&gatepost, ROOT_KEY, "tenant deactivate acme").fails_with(&["404", "registry.tenant_not_found"]);
    run(&gatepost, ROOT_KEY, "tenant create acme --quota qps=5").fails_with(&["--quota", "search_qps"]);
}
