//! Clients behind real nginx, with the shipped files.

use crate::fixture::*;
use crate::proxy::{Kind, Proxy, Wiring, free_address};
use crate::support::Address;
use crate::support::load::{Client, under_load};

on_both_topologies!(database_restarts_under_load, edits_limits_and_quarantine_reach_the_client);

/// nginx, with gatepost beside it and an upstream behind it.
struct Site {
    _nginx: Proxy,
    gatepost: Gatepost,
    upstream: Mock,
    address: Address,
}

impl Site {
    fn start(registry: &Registry) -> Self {
        let gatepost = registry.serve();
        let upstream = Mock::start();
        upstream.route_json("/mcp", json!({}));
        upstream.route_json("/api/servers", json!([]));
        let wiring = Wiring {
            listen: free_address(),
            gatepost: gatepost.address.clone(),
            upstream: Address::parse(upstream.url.trim_start_matches("http://")),
            sign_in: None,
        };
        Self {
            _nginx: Proxy::start(Kind::Nginx("mcp-registry"), &wiring),
            gatepost,
            upstream,
            address: wiring.listen,
        }
    }

    #[track_caller]
    fn comes_to_answer(&self, request: &Request, code: &str) {
        wait_until(code, || self.address.send(request).header("X-Auth-Error") == Some(code));
    }
}

fn tool_call(tool: &str) -> Request {
    Request::new("POST", "/clock/mcp")
        .header("Content-Type", "application/json")
        .body(tool_message(tool).to_string())
}

fn database_restarts_under_load(topology: Topology) {
    let mut server = Mongod::start(topology, &[]);
    let registry = Registry::at(&server);
    let site = Site::start(&registry);
    let token = registry.token("ann", "ops");
    let by_cookie = Request::get("/api/servers").cookie(registry.sign_in("bob", doc! {}));
    let leaving = Request::get("/api/servers").cookie(registry.sign_in("lea", doc! {}));
    assert_eq!(site.address.send(&leaving).status, 200);

    let round = |client: &mut Client| {
        assert_eq!(client.send(&tool_call("now").bearer(&token)).status, 200);
        assert_eq!(client.send(&tool_call("reset").bearer(&token)).status, 403);
        assert_eq!(client.send(&by_cookie).status, 200);
    };
    under_load(&site.address, round, |load| {
        server.kill();
        site.gatepost.log_line("cannot read");
        load.whole_round();
        server.restart();
        registry.delete(SESSIONS, "lea");
        site.comes_to_answer(&leaving, "auth.missing_credentials");
    });

    let calls = site.upstream.hits("/mcp") as f64;
    let written = "gatepost_registry_audit_rows_total{result=\"written\"}";
    wait_until("each call has its audit row", || metric(&site.gatepost, written) == Some(calls));
    registry.delete(SCOPE_ROWS, "clock-users");
    site.comes_to_answer(&tool_call("now").bearer(&token), "auth.forbidden");
}

fn edits_limits_and_quarantine_reach_the_client(topology: Topology) {
    let registry = Registry::on(topology).with_limits();
    registry.add_limit("caller", "group", "slow", doc! {"user_max_requests": 1});
    registry.add_member("user:sam", "slow");
    let site = Site::start(&registry);

    let limited = tool_call("now").bearer(user_token(json!({}))).header("X-Real-IP", "192.0.2.1");
    assert_eq!(site.address.send(&limited).status, 200);
    let throttle = site.address.send(&limited);
    assert_eq!(throttle.status, 429, "{throttle:?}");
    assert!(
        throttle.header("Retry-After").is_some_and(|seconds| seconds.parse::<u32>().is_ok()),
        "{throttle:?}"
    );
    assert_eq!(throttle.json()["code"], "auth.rate_limited");
    assert_eq!(site.upstream.hits("/mcp"), 1);
    wait_until("the call has its audit row", || !registry.all(AUDIT_ROWS).is_empty());
    let row = serde_json::to_value(&registry.all(AUDIT_ROWS)[0]).unwrap();
    assert_eq!(row["request"]["client_ip"], "127.0.0.1");

    let ann = tool_call("now").bearer(registry.token("ann", "ops"));
    assert_eq!(site.address.send(&ann).status, 200);
    registry.add_member("server:clock", "quarantine-targets");
    site.comes_to_answer(&ann, "auth.quarantined");
    registry.put(SCOPE_ROWS, clock_scope("others"));
    site.comes_to_answer(&ann, "auth.forbidden");
    assert_eq!(site.address.send(&ann).without("Retry-After").status, 403);
}

#[test]
fn user_in_175_groups_passes() {
    let registry = Registry::new().release("1.29.0");
    let site = Site::start(&registry);
    let groups: Vec<_> = (0..175).map(|number| format!("{number:036}")).collect();
    let cookie = registry.sign_in("ann", doc! {"groups": groups});
    let answer = site.gatepost.allows(registry_api().cookie(&cookie));
    let header_bytes: usize = answer.headers.iter().map(|(name, value)| name.len() + value.len() + 4).sum();
    assert!(header_bytes < 16 << 10, "the registry's own nginx has no room for {header_bytes} bytes");
    assert_eq!(site.address.send(&Request::get("/api/servers").cookie(cookie)).status, 200);
}
