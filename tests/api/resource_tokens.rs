//! Self-signed tokens that are bound to one resource.

use crate::kit::*;

const EVERY_SERVER: &str = "all-servers:\n  - {server: '*', methods: [all], tools: [all]}\n";

fn bound_to(kind: &str, id: &str, changes: Value) -> String {
    let claims =
        json!({"token_kind": "resource", "resource_type": kind, "resource_id": id, "scope": "all-servers"});
    self_signed(merge(claims, changes))
}

#[test]
fn resource_token_opens_only_its_resource() {
    let gatepost = registry().scopes(EVERY_SERVER).serve();
    let resources: [(&str, &str, &[&str]); 4] = [
        ("server", "clock", &["/clock/mcp", "/clock", "/api/servers/clock", "/api/servers/clock/rating"]),
        ("virtual_server", "virtual/clock", &["/virtual/clock/mcp"]),
        ("agent", "clock", &["/api/agents/clock", "/api/agents/clock/card"]),
        ("skill", "clock", &["/api/skills/clock/content"]),
    ];
    for (kind, id, _) in resources {
        let token = bound_to(kind, id, json!({}));
        gatepost.allows(get("/api/auth/me").bearer(&token)).user("sam");
        for (owner, _, paths) in resources {
            for request in paths.iter().map(|path| get(path).bearer(&token)) {
                if owner == kind {
                    gatepost.allows(request).user("sam");
                } else {
                    gatepost.refuses(request, "outside_resource");
                }
            }
        }
    }
}

#[test]
fn resource_token_is_barred_from_look_alikes_and_the_rest_of_the_api() {
    let gatepost = registry().scopes(EVERY_SERVER).serve();
    let bound = bound_to("server", "/clock", json!({}));
    let unbound = self_signed(json!({"scope": "all-servers"}));
    gatepost.allows(get("/clock/mcp").bearer(&bound));
    for path in [
        "/clock2/mcp",
        "/clock/inner/mcp",
        "/api/servers",
        "/api/servers/clock2",
        "/api/servers/clock%2Fother",
        "/api/tokens/generate",
        "/api/admin/clock",
        "/api/auth/logout",
        "/api/auth/me/more",
    ] {
        gatepost.allows(get(path).bearer(&unbound));
        gatepost.refuses(get(path).bearer(&bound), "outside_resource");
    }
}

#[test]
fn binding_grants_nothing_that_the_scopes_do_not() {
    let gatepost = registry().scopes(EVERY_SERVER).serve();
    gatepost.allows(get("/clock/mcp").bearer(bound_to("server", "clock", json!({}))));
    gatepost.refuses(
        get("/clock/mcp").bearer(bound_to("server", "clock", json!({"scope": ""}))),
        "mcp_not_granted",
    );
}

#[test]
fn resource_token_needs_a_whole_binding_and_the_original_url() {
    let gatepost = registry().serve();
    let token = |changes| bound_to("agent", "clock", changes);
    gatepost.allows(get("/api/agents/clock").bearer(token(json!({}))));
    gatepost.refuses(Request::get("/validate").bearer(token(json!({}))), "target_missing");
    for changes in [
        json!({"resource_type": null}),
        json!({"resource_type": "garden"}),
        json!({"resource_id": null}),
        json!({"resource_id": "/"}),
    ] {
        gatepost.refuses(get("/api/agents/clock").bearer(token(changes)), "invalid_claim");
    }
}

#[test]
fn resource_paths_lie_under_the_root_path() {
    let gatepost = registry().env("ROOT_PATH", "/registry").serve();
    let token = bound_to("agent", "clock", json!({}));
    gatepost.allows(get("/registry/api/agents/clock").bearer(&token));
    gatepost.refuses(get("/api/agents/clock").bearer(&token), "outside_resource");
}

#[test]
fn server_that_is_named_like_an_api_path_does_not_open_it() {
    let gatepost = registry().scopes(EVERY_SERVER).config("paths.api = '/v1/'").serve();
    let named = |id: &str| get(&format!("/{id}")).bearer(bound_to("server", id, json!({})));
    gatepost.allows(named("peer/admin")).user("sam");
    gatepost.refuses(named("v1/admin"), "outside_resource");
    gatepost.refuses(named("api/admin"), "outside_resource");
}
