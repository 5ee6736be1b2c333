//! The rows that the registry's audit pages read.

use crate::fixture::*;

const WRITTEN: &str = "gatepost_registry_audit_rows_total{result=\"written\"}";
const DROPPED: &str = "gatepost_registry_audit_rows_total{result=\"dropped\"}";

on_both_topologies!(only_an_allowed_call_to_a_server_leaves_a_row);

fn only_an_allowed_call_to_a_server_leaves_a_row(topology: Topology) {
    let registry = Registry::on(topology).release("1.29.0");
    let gatepost = registry.serve();
    let token = registry.token("ann", "ops");
    gatepost.allows(api().bearer(&token));
    gatepost.allows(agent_call(&token));
    gatepost.refuses(call("reset").bearer(&token), "mcp_not_granted");
    let request = post("/clock/mcp?key=hidden", tool_message("now"))
        .header("X-Real-IP", "192.0.2.7")
        .header("Mcp-Session-Id", "s-1")
        .header("User-Agent", "client/1");
    gatepost.allows(request.bearer(&token));
    // The exit waits for the rows.
    gatepost.stop();

    let [stored] = &registry.all(AUDIT_ROWS)[..] else { panic!("{:?}", registry.all(AUDIT_ROWS)) };
    assert!(stored.get_datetime("timestamp").is_ok(), "{stored}");
    assert_lacks(&stored.to_string(), &["hidden", &token]);
    let row = serde_json::to_value(stored).unwrap();
    assert_members(&row, json!({"log_type": "mcp_server_access", "version": "1.0"}));
    assert_members(
        &row["identity"],
        json!({"username": "ann", "groups": ["ops"], "scopes": ["clock-users"], "credential_type": "bearer_token"}),
    );
    assert_members(
        &row["mcp_server"],
        json!({"name": "clock", "path": "/clock", "proxy_target": "https://registry.test/clock/mcp"}),
    );
    assert_members(
        &row["mcp_request"],
        json!({"method": "tools/call", "tool_name": "now", "jsonrpc_id": "7", "mcp_session_id": "s-1"}),
    );
    assert_members(&row["mcp_response"], json!({"status": "success"}));
    assert_members(&row["request"], json!({"client_ip": "192.0.2.7", "user_agent": "client/1"}));
}

#[test]
fn proxy_token_names_the_row_of_its_call() {
    let registry = Registry::new();
    let gatepost = registry.serve();
    let answer =
        gatepost.allows(call("now").bearer(registry.token("ann", "ops")).header("X-Request-Id", "mine"));
    gatepost.stop();
    let row = serde_json::to_value(&registry.all(AUDIT_ROWS)[0]).unwrap();
    assert_ne!(row["request_id"], "mine");
    assert_members(&row["identity"], json!({"subject": "id-ann", "principal_name": "ann"}));
    assert_members(
        &internal_claims(&answer, "X-Internal-Token")["audit_identity"],
        json!({"rid": row["request_id"], "display": "ann", "subject": "id-ann"}),
    );
}

#[test]
fn either_of_the_registrys_switches_turns_rows_off() {
    for switch in ["AUDIT_LOG_ENABLED", "AUDIT_LOG_MONGODB_ENABLED"] {
        let registry = Registry::new().env(switch, "false");
        let gatepost = registry.serve();
        gatepost.allows(call("now").bearer(registry.token("ann", "ops")));
        gatepost.stop();
        assert_eq!(registry.all(AUDIT_ROWS), [], "{switch}");
    }
}

#[test]
fn rows_wait_out_an_outage_and_those_that_do_not_fit_are_counted() {
    const CALLS: usize = 2500;
    let mut server = Mongod::start(Topology::Standalone, &[]);
    let registry = Registry::at(&server).env("GATEPOST_AUDIT__LOG", "denied");
    let gatepost = registry.serve();
    let long = "x".repeat(2000);
    let request = post(&format!("/{long}/mcp"), message("ping"))
        .header("User-Agent", &long)
        .bearer(registry.token("rob", "root"));

    server.kill();
    let mut connection = gatepost.address.connect();
    for _ in 0..CALLS {
        connection.send(&request).allowed();
    }
    gatepost.log_line("audit rows are being dropped");
    let dropped = metric(&gatepost, DROPPED).unwrap();
    let kept = CALLS as f64 - dropped;
    assert!(dropped > 0.0 && kept > 1000.0, "{dropped} were dropped");

    server.restart();
    wait_until("the waiting rows are written", || metric(&gatepost, WRITTEN) == Some(kept));
    assert_eq!(block_on(registry.collection(AUDIT_ROWS).count_documents(doc! {})) as f64, kept);
}

#[test]
fn row_that_the_database_refuses_is_counted_and_holds_up_no_other() {
    let registry = Registry::new();
    let only_ann = doc! {"identity.username": "ann"};
    block_on(registry.database.create_collection(AUDIT_ROWS).validator(only_ann));
    let gatepost = registry.serve();
    for user in ["bob", "ann"] {
        gatepost.allows(call("now").bearer(registry.token(user, "ops")));
    }
    wait_until("both rows are counted", || {
        [WRITTEN, DROPPED].map(|series| metric(&gatepost, series)) == [Some(1.0); 2]
    });
    assert_eq!(registry.all(AUDIT_ROWS).len(), 1);
}

#[test]
fn canonical_id_is_the_object_in_its_tenant_or_else_the_subject() {
    let registry = Registry::new().preset("entra");
    let gatepost = registry.serve();
    for ids in [json!({"oid": "object-1", "tid": "tenant-1"}), json!({"oid": "object-1"})] {
        let claims = merge(json!({"sub": "id-ann", "groups": ["ops"]}), ids);
        gatepost.allows(call("now").bearer(registry.idp.token(claims)));
    }
    gatepost.allows(call("now").cookie(registry.sign_in("bob", doc! {})).header("Origin", ORIGIN));
    gatepost.stop();
    let rows = serde_json::to_value(registry.all(AUDIT_ROWS)).unwrap();
    let ids: Vec<_> = rows.as_array().unwrap().iter().map(|row| &row["identity"]["canonical_id"]).collect();
    assert_eq!(ids, ["object-1@tenant-1", "id-ann", "id-bob"]);
}
