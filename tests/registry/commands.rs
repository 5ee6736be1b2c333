//! `gatepost check --online`, `explain` and `token`, on the database.

use crate::fixture::*;

#[test]
fn check_online_describes_the_database_and_names_what_is_malformed() {
    for (topology, method) in [(Topology::ReplicaSet, "change stream"), (Topology::Standalone, "polling")] {
        let registry = Registry::on(topology);
        registry.put(SCOPE_ROWS, doc! {"_id": "broken", "group_mappings": 7});
        let output = registry.setup.run(&["check", "--online"]);
        let text = output.success() + &output.stderr;
        assert_has(&text, &["scopes: 2", method, "\"broken\"", "group_mappings"]);
        assert_lacks(&text, &[ROOT_PASSWORD]);
    }
}

#[test]
fn check_online_warns_of_a_database_without_scopes() {
    let output = Registry::new().env("DOCUMENTDB_NAMESPACE", "mistyped").setup.run(&["check", "--online"]);
    assert_has(
        &(output.success() + &output.stderr),
        &["mcp_scopes_mistyped has no scope", "DOCUMENTDB_NAMESPACE"],
    );
}

#[test]
fn explain_judges_a_body_as_validate_does_and_writes_nothing() {
    let registry = Registry::new().with_limits();
    registry.add_limit("target", "mcp_server", "clock", doc! {"max_requests": 99});
    registry.put(SERVERS, doc! {"_id": "/clock", "tool_overrides": {"wipe": {"blocked": true}}});
    registry.add_member("user:eve", "quarantine-callers");
    let bearer = |user, group| ("Authorization", format!("Bearer {}", registry.token(user, group)));
    let session = ("Cookie", format!("mcp_gateway_session={}", registry.sign_in("bob", doc! {})));
    let cases = [
        (bearer("ann", "ops"), tool_message("now").to_string(), None),
        (bearer("ann", "ops"), tool_message("reset").to_string(), Some("mcp_not_granted")),
        (bearer("rob", "root"), tool_message("wipe").to_string(), Some("tool_blocked")),
        (bearer("rob", "root"), "{not json".to_owned(), Some("body_invalid")),
        (bearer("eve", "ops"), tool_message("now").to_string(), Some("quarantined")),
        (session, tool_message("now").to_string(), Some("foreign_origin")),
    ];
    for ((name, value), body, reason) in &cases {
        let header = format!("{name}: {value}");
        let arguments = ["explain", "--json", "https://registry.test/clock/mcp", "-H", &header, "-d", body];
        let output = registry.setup.run(&arguments);
        let report: Value = output.stdout.parse().unwrap_or_else(|_| panic!("{output:#?}"));
        assert_members(&report, json!({"allowed": reason.is_none(), "reason": reason}));
    }
    assert_eq!(registry.all(COUNTERS), []);
    assert_eq!(registry.all(AUDIT_ROWS), []);

    let gatepost = registry.serve();
    for ((name, value), body, reason) in cases {
        let (_, line) = gatepost.audited(post("/clock/mcp", body).header(name, value));
        assert_eq!(line["reason"], json!(reason));
    }
}

#[test]
fn minted_token_passes_the_registrys_rules() {
    let registry = Registry::new();
    let token = registry.setup.run(&["token", "ann", "--group", "ops"]).success();
    registry.serve().allows(call("now").bearer(token)).with("X-Scopes", "clock-users");
}
