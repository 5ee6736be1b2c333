//! A2A agents, which receive the request's `Authorization`.

use crate::fixture::*;

#[test]
fn agent_needs_a_rule_of_its_own_or_an_admin() {
    let registry = Registry::new();
    let rule = |agent, action| vec![doc! {"agent": agent, "actions": [action]}];
    registry
        .put(SCOPE_ROWS, doc! {"_id": "any", "group_mappings": ["any"], "server_access": rule("*", "all")});
    registry.put(
        SCOPE_ROWS,
        doc! {"_id": "see", "group_mappings": ["see"], "server_access": rule("/helper", "get_agent")},
    );
    let gatepost = registry.serve();
    let asking = |group, path: &str| {
        original("POST", path).header("X-Authorization", format!("Bearer {}", registry.token("ann", group)))
    };
    for group in ["ops", "any", "registry-admins", "mcp-registry-admin"] {
        gatepost
            .allows(asking(group, "/agent/helper/"))
            .with("X-Server-Name", "")
            .without("X-Internal-Token");
        gatepost.allows(asking(group, "/agent/helper/.well-known/agent-card.json"));
    }
    // `root` has every MCP server.
    for group in ["root", "see"] {
        gatepost.refuses(asking(group, "/agent/helper/"), "agent_not_granted");
    }
    for path in ["/agent/other/", "/agent/helper/tasks", "/%61gent/other"] {
        gatepost.refuses(asking("ops", path), "agent_not_granted");
    }
    gatepost.refuses(asking("root", "/agent//helper/"), "ambiguous_path");
}

#[test]
fn callers_token_never_travels_to_the_agent() {
    let registry = Registry::new();
    let gatepost = registry.serve();
    let token = registry.token("ann", "ops");
    gatepost.allows(agent_call(&token).bearer("the-agents-own-token")).user("ann");
    gatepost.refuses(original("POST", "/agent/helper/").bearer(&token), "no_credential");
    for copy in [format!("Bearer {token}"), format!("bearer   {token}"), token.clone()] {
        gatepost.refuses(agent_call(&token).header("Authorization", copy), "token_sent_to_agent");
    }
    gatepost.send(&agent_call(LEGACY_TOKEN)).denied("auth.untrusted_token");

    let cookie = registry.sign_in("bob", doc! {});
    let by_cookie = original("POST", "/agent/helper/").cookie(cookie).bearer("the-agents-own-token");
    gatepost.allows(by_cookie.clone().header("Origin", ORIGIN)).user("bob");
    gatepost.refuses(by_cookie.header("Origin", "https://elsewhere.test"), "foreign_origin");
}
