//! Edits in the database reach the checks, and checks do not reach the database.

use crate::fixture::*;

on_both_topologies!(
    unmapped_group_loses_its_tools,
    edited_deleted_and_dropped_rules_stop_granting,
    machine_clients_groups_follow_their_row,
    blocked_tool_is_refused_for_everyone,
    malformed_document_grants_nothing_and_fails_no_other,
);

fn unmapped_group_loses_its_tools(topology: Topology) {
    let registry = Registry::on(topology);
    let gatepost = registry.serve();
    let by_token = call("now").bearer(registry.token("ann", "ops"));
    let by_cookie = call("now").cookie(registry.sign_in("bob", doc! {})).header("Origin", ORIGIN);
    for request in [&by_token, &by_cookie] {
        gatepost.allows(request.clone()).with("X-Scopes", "clock-users");
    }
    gatepost.allows(api().bearer(DEPLOY_KEY)).with("X-Scopes", "");

    registry.put(SCOPE_ROWS, clock_scope("ci"));
    gatepost.comes_to_refuse(by_token.clone(), "mcp_not_granted");
    gatepost.refuses(by_cookie, "mcp_not_granted");
    gatepost.allows(api().bearer(DEPLOY_KEY)).with("X-Scopes", "clock-users");

    registry.put(SCOPE_ROWS, clock_scope("ops"));
    gatepost.comes_to_allow(by_token);
}

fn edited_deleted_and_dropped_rules_stop_granting(topology: Topology) {
    let registry = Registry::on(topology);
    let gatepost = registry.serve();
    // This token names its scope, so only the scope's rules can take a tool away.
    let token = user_token(json!({}));
    let calling = |tool| call(tool).bearer(&token);
    gatepost.allows(calling("now"));
    gatepost.refuses(calling("reset"), "mcp_not_granted");

    let edit = doc! {"$set": {"server_access.0.tools": ["reset"]}};
    block_on(registry.collection(SCOPE_ROWS).update_one(doc! {"_id": "clock-users"}, edit));
    gatepost.comes_to_allow(calling("reset"));
    gatepost.refuses(calling("now"), "mcp_not_granted");

    registry.delete(SCOPE_ROWS, "clock-users");
    gatepost.comes_to_refuse(calling("reset"), "mcp_not_granted");

    registry.put(SCOPE_ROWS, clock_scope("ops"));
    gatepost.comes_to_allow(calling("now"));
    block_on(registry.collection(SCOPE_ROWS).drop());
    gatepost.comes_to_refuse(calling("now"), "mcp_not_granted");

    registry.put(SCOPE_ROWS, clock_scope("ops"));
    gatepost.comes_to_allow(calling("now"));
    block_on(registry.database.drop());
    gatepost.comes_to_refuse(calling("now"), "mcp_not_granted");
}

fn machine_clients_groups_follow_their_row(topology: Topology) {
    let registry = Registry::on(topology).preset("keycloak");
    let gatepost = registry.serve();
    let token = registry.idp.token(json!({"azp": "robot"}));
    let row = |enabled| doc! {"_id": "1", "client_id": "robot", "groups": ["ops"], "enabled": enabled};
    gatepost.refuses(call("now").bearer(&token), "mcp_not_granted");

    registry.put(CLIENT_GROUPS, row(true));
    gatepost.comes_to_allow(call("now").bearer(&token)).with("X-Client-Id", "robot");
    let with_own_groups = registry.idp.token(json!({"azp": "robot", "groups": ["other"]}));
    gatepost.refuses(call("now").bearer(with_own_groups), "mcp_not_granted");
    let self_signed = user_token(json!({"scope": null, "client_id": "robot"}));
    gatepost.refuses(call("now").bearer(self_signed), "mcp_not_granted");

    registry.put(CLIENT_GROUPS, row(false));
    gatepost.comes_to_refuse(call("now").bearer(&token), "mcp_not_granted");
    gatepost.allows(api().bearer(&token)).with("X-Scopes", "");
}

fn blocked_tool_is_refused_for_everyone(topology: Topology) {
    let registry = Registry::on(topology);
    let gatepost = registry.serve();
    let admin = registry.token("ann", "root");
    gatepost.allows(call("reset").bearer(&admin));

    let overrides = doc! {"reset": {"blocked": true}, "now": {"blocked": false}};
    registry.put(SERVERS, doc! {"_id": "/clock/", "tool_overrides": overrides});
    gatepost.comes_to_refuse(call("reset").bearer(&admin), "tool_blocked");
    gatepost.allows(call("now").bearer(&admin));
    gatepost.allows(post("/wiki/mcp", tool_message("reset")).bearer(&admin));
    for path in ["/clock//mcp", "/clock/x/mcp", "/%63lock/mcp"] {
        gatepost.refuses(post(path, tool_message("reset")).bearer(&admin), "tool_blocked");
    }
    let batch = json!([tool_message("now"), tool_message("reset")]);
    gatepost.refuses(post("/clock/mcp", batch).bearer(&admin), "tool_blocked");

    registry.put(SERVERS, doc! {"_id": "/clock/"});
    gatepost.comes_to_allow(call("reset").bearer(&admin));
}

fn malformed_document_grants_nothing_and_fails_no_other(topology: Topology) {
    let registry = Registry::on(topology);
    let broken_rule = [doc! {"server": "clock", "tools": "*"}, doc! {"server": 7}].to_vec();
    registry.put(SCOPE_ROWS, doc! {"_id": "broken", "group_mappings": ["dev"], "server_access": broken_rule});
    registry.put(SCOPE_ROWS, doc! {"_id": 12, "group_mappings": ["dev"]});
    registry.put(CLIENT_GROUPS, doc! {"_id": "odd\nclient", "client_id": "robot", "groups": 3});
    registry.put(SERVERS, doc! {"_id": "/wiki", "tool_overrides": "none"});
    let gatepost = registry.serve();

    assert_has(&gatepost.log_line("\"broken\""), &[SCOPE_ROWS, "malformed", "server"]);
    assert_has(&gatepost.log_line("odd\\nclient"), &[CLIENT_GROUPS, "groups"]);
    assert_eq!(metric(&gatepost, "gatepost_registry_malformed_documents"), Some(4.0));
    gatepost.refuses(call("now").bearer(registry.token("dan", "dev")), "mcp_not_granted");
    gatepost.refuses(
        post("/wiki/mcp", tool_message("find")).bearer(registry.token("rob", "root")),
        "tool_blocked",
    );
    let ann = call("now").bearer(registry.token("ann", "ops"));
    gatepost.allows(ann.clone());

    // What a document granted while it was whole must not outlive it.
    registry.put(SCOPE_ROWS, doc! {"_id": "clock-users", "group_mappings": ["ops"], "server_access": "all"});
    gatepost.comes_to_refuse(ann, "mcp_not_granted");
}

#[test]
fn rules_count_in_each_shape_that_the_registry_stores() {
    let registry = Registry::new();
    registry.put(
        SCOPE_ROWS,
        doc! {"_id": "team/read", "group_mappings": ["team"], "ui_permissions": {}, "server_access": [
            {"scope_name": "team/read", "access_rules": [{"server": "wiki", "methods": ["ping"], "tools": ["find"]}]},
            {"server": "clock", "methods": ["ping"], "tools": null},
            {"agents": {"actions": []}},
        ]},
    );
    let gatepost = registry.serve();
    let token = registry.token("ann", "team");
    gatepost.allows(post("/wiki/mcp", tool_message("find")).bearer(&token)).with("X-Scopes", "team/read");
    gatepost.allows(post("/clock/mcp", message("ping")).bearer(&token));
    gatepost.refuses(call("find").bearer(&token), "mcp_not_granted");
    assert_eq!(metric(&gatepost, "gatepost_registry_malformed_documents"), Some(0.0));
}

#[test]
fn reload_keeps_the_databases_scopes() {
    let registry = Registry::new();
    let gatepost = registry.serve();
    let request = call("now").bearer(registry.token("ann", "ops"));
    assert_has(&gatepost.reload_after(|| gatepost.signal("HUP")), &["reloaded"]);
    gatepost.allows(request.clone());
    registry.delete(SCOPE_ROWS, "clock-users");
    gatepost.comes_to_refuse(request, "mcp_not_granted");
}

/// The database is frozen, so a check that made a query could not be answered.
#[test]
fn checks_need_no_query_with_10_000_scopes_and_50_000_sessions() {
    const SCOPE_COUNT: usize = 10_000;
    const SESSION_COUNT: usize = 50_000;
    let server = Mongod::start(Topology::ReplicaSet, &[]);
    let registry = Registry::at(&server).env("GATEPOST_AUDIT__LOG", "denied");
    let scopes = (0..SCOPE_COUNT).map(|number| {
        let mut scope = clock_scope(&format!("group-{number}"));
        scope.insert("_id", format!("scope-{number}"));
        scope
    });
    block_on(registry.collection(SCOPE_ROWS).insert_many(scopes));
    let users = numbered("user", SESSION_COUNT);
    let sessions = users.iter().enumerate().map(|(number, user)| {
        let mut row = session_row(user);
        row.insert("groups", vec![format!("group-{}", number % SCOPE_COUNT)]);
        row
    });
    block_on(registry.collection(SESSIONS).insert_many(sessions));
    let by_session = mongodb::IndexModel::builder().keys(doc! {"session_id": 1}).build();
    block_on(registry.collection(SESSIONS).create_index(by_session));
    let gatepost = registry.serve();

    let requests: Vec<_> = users.iter().map(|user| api().cookie(session_cookie(user)).to_bytes()).collect();
    let check_every_session = || {
        let mut connections: Vec<_> = (0..200).map(|_| gatepost.address.connect()).collect();
        let mut number = 0;
        for wave in requests.chunks(connections.len()) {
            for (connection, request) in connections.iter_mut().zip(wave) {
                connection.write(request);
            }
            for connection in &mut connections {
                connection.read().allowed().with("X-Scopes", &format!("scope-{}", number % SCOPE_COUNT));
                number += 1;
            }
        }
    };
    check_every_session();
    assert_eq!(metric(&gatepost, "gatepost_registry_sessions"), Some(SESSION_COUNT as f64));
    let queries = metric(&gatepost, "gatepost_registry_session_queries_total").unwrap();

    server.signal("STOP");
    check_every_session();
    gatepost.allows(call("now").bearer(registry.token("ann", "group-9999"))).with("X-Scopes", "scope-9999");
    assert_eq!(metric(&gatepost, "gatepost_registry_session_queries_total"), Some(queries));
}
