//! Large bodies that have to wait for their turn.

use crate::kit::*;
use crate::support::Mode;

#[test]
fn an_upload_that_gets_no_turn_in_time_is_told_to_retry() {
    let world = World::new("[limits]\nlarge_requests = 1\nrequest_head_seconds = 3\nprovider_seconds = 60");
    let setup = world.setup.clone().scopes(format!("{SCOPES}ping: [{{server: clock, methods: [ping]}}]"));
    world.idp.set_mode(Mode::Slow);
    let gatepost = setup.serve();
    // It keeps the only turn for as long as the provider withholds its keys.
    let large_check = api().bearer(world.token("u-1", json!({}))).header("X-Padding", "p".repeat(200_000));
    let mut holder = gatepost.address.connect();
    holder.write(large_check.to_bytes());
    gatepost.log_line("limits.large_requests (1) is reached");

    let body = json!({"jsonrpc": "2.0", "id": 1, "method": "ping", "params": {"file": "f".repeat(900_000)}});
    let token = self_signed(json!({"scope": "ping"}));
    let upload = Request::new("POST", "/ext-authz/clock/mcp").bearer(token).body(body.to_string());
    for answer in race(40, |_| gatepost.send(&upload)) {
        answer.denied("request.overloaded").naming_limit("large_requests", 1);
    }
    gatepost.call(ROOT_KEY, "POST /v1/gardens", body).fails(503, "request.overloaded");

    world.idp.set_mode(Mode::Up);
    holder.read().allowed();
    drop(holder);
    gatepost.allows(upload);
}
