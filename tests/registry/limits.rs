//! Quarantine, and rate limits on counters that several servers share.

use std::thread;

use crate::fixture::*;

on_both_topologies!(
    quarantine_stops_a_caller_a_server_and_an_agent,
    replicas_and_the_auth_server_share_one_counter
);

fn quarantine_stops_a_caller_a_server_and_an_agent(topology: Topology) {
    let registry = Registry::on(topology).with_limits();
    let gatepost = registry.serve();
    let ann = registry.token("ann", "ops");
    let admin = registry.token("rob", "root");

    registry.add_member("user:ann", "quarantine-callers");
    gatepost.comes_to_refuse(call("now").bearer(&ann), "quarantined").without("X-RateLimit-Throttled");
    gatepost.refuses(agent_call(&ann), "quarantined");
    gatepost.allows(api().bearer(&ann));
    gatepost.allows(call("now").bearer(&admin));
    registry.delete(MEMBERSHIPS, "user:ann");
    gatepost.comes_to_allow(agent_call(&ann));

    registry.add_member("agent:/helper", "quarantine-targets");
    gatepost.comes_to_refuse(agent_call(&ann), "quarantined");

    registry.add_member("server:clock", "quarantine-targets");
    gatepost.comes_to_refuse(call("now").bearer(&admin), "quarantined");
    for path in ["/clock//mcp", "/clock/x/mcp", "/%63lock/sse"] {
        gatepost.refuses(post(path, message("ping")).bearer(&admin), "quarantined");
    }
    gatepost.allows(post("/wiki/mcp", message("ping")).bearer(&admin));

    registry.add_limit("quarantine", "group", "quarantine-targets", doc! {"enabled": false});
    gatepost.comes_to_allow(call("now").bearer(&admin));
}

fn replicas_and_the_auth_server_share_one_counter(topology: Topology) {
    let registry = Registry::on(topology).with_limits();
    registry.add_limit("target", "mcp_server", "clock", doc! {"max_requests": 30});
    // The auth server has counted five calls.
    let id = format!("tgt:mcp_server:clock:{DAY}:{}", now() / DAY);
    registry.put(COUNTERS, doc! {"_id": &id, "count": 5});
    let replicas = [registry.serve(), registry.serve()];
    let request = call("now").bearer(registry.token("ann", "ops"));

    let allowed: usize = thread::scope(|scope| {
        let ten_calls = |replica: &Gatepost| (0..10).filter(|_| replica.send(&request).status == 200).count();
        let clients: Vec<_> =
            replicas.iter().cycle().take(8).map(|replica| scope.spawn(move || ten_calls(replica))).collect();
        clients.into_iter().map(|client| client.join().unwrap()).sum()
    });
    assert_eq!(allowed, 25);
    assert_eq!(registry.all(COUNTERS), [doc! {"_id": &id, "count": 30}]);

    let reset_at = (now() / DAY + 1) * DAY;
    let throttle = replicas[0]
        .refuses(request.clone(), "rate_limited")
        .with("X-RateLimit-Throttled", "1")
        .with("X-RateLimit-Limit", "30")
        .with("X-RateLimit-Remaining", "0")
        .with("X-RateLimit-Reset", &reset_at.to_string());
    let retry_after: i64 = throttle.header("Retry-After").unwrap().parse().unwrap();
    assert!((reset_at - now()..=DAY).contains(&retry_after), "{throttle:?}");

    registry.delete(COUNTERS, &id);
    replicas[0].comes_to_allow(request).without("X-RateLimit-Limit");
}

#[test]
fn each_axis_counts_under_the_registrys_key() {
    let registry = Registry::new().with_limits();
    let both = doc! {"user_max_requests": 9, "agent_max_requests": 9};
    registry.add_limit("caller", "group", "slow", both.clone());
    registry.add_limit("caller_target", "group", "slow", both);
    registry.add_limit("target", "server_group", "core", doc! {"members": ["clock"], "max_requests": 9});
    registry.add_limit("target", "a2a_agent", "/helper", doc! {"max_requests": 9});
    registry.add_limit("target", "mcp_server", "clock", doc! {"max_requests": 9, "enabled": false});
    registry.add_member("user:a|b", "slow");
    registry.add_member("client:robot", "slow");
    let gatepost = registry.serve();

    gatepost.allows(call("now").bearer(registry.token("a|b", "ops")));
    gatepost.allows(agent_call(&registry.idp.token(json!({"client_id": "robot", "groups": ["ops"]}))));
    gatepost.allows(api().bearer(registry.token("a|b", "ops")));
    gatepost.refuses(call("reset").bearer(registry.token("a|b", "ops")), "mcp_not_granted");

    let start = now() / DAY * DAY;
    let expected = [
        "clr:group:a|b",
        "ctg:group:a_b|mcp_server:clock",
        "tgt:server_group:clock",
        "clr:group:robot",
        "ctg:group:robot|a2a_agent:/helper",
        "tgt:a2a_agent:/helper",
    ];
    let counters = registry.all(COUNTERS);
    assert_eq!(counters.len(), expected.len(), "{counters:?}");
    for key in expected {
        let counter = doc! {"_id": format!("{key}:{DAY}:{}", start / DAY), "count": 1,
        "window_start": DateTime::from_millis(start * 1000), "expire_at": DateTime::from_millis((start + 2 * DAY) * 1000)};
        assert!(counters.contains(&counter), "{counter} is not in {counters:?}");
    }
    wait_until("old counters expire", || {
        block_on(registry.collection(COUNTERS).list_index_names()).contains(&"ttl_expire_at".to_owned())
    });
}

#[test]
fn person_and_machine_each_have_their_own_limit() {
    let registry = Registry::new().with_limits();
    registry.add_limit("caller", "group", "slow", doc! {"user_max_requests": 1, "agent_max_requests": 2});
    registry.add_member("user:ann", "slow");
    registry.add_member("client:robot", "slow");
    let gatepost = registry.serve();
    let machine = registry.idp.token(json!({"client_id": "robot", "groups": ["ops"]}));
    for (token, limit) in [(registry.token("ann", "ops"), 1), (machine, 2)] {
        for _ in 0..limit {
            gatepost.allows(call("now").bearer(&token));
        }
        gatepost.refuses(call("now").bearer(&token), "rate_limited");
    }
    gatepost.allows(call("now").bearer(registry.token("bob", "ops")));
}

#[test]
fn nothing_is_limited_while_the_registry_has_limits_off() {
    let registry = Registry::new();
    registry.add_member("user:ann", "quarantine-callers");
    registry.add_limit("target", "mcp_server", "clock", doc! {"max_requests": 1});
    let gatepost = registry.serve();
    for _ in 0..2 {
        gatepost.allows(call("now").bearer(registry.token("ann", "ops")));
    }
    assert_eq!(registry.all(COUNTERS), []);
}

#[test]
fn silent_counter_lets_a_call_pass_only_where_that_is_chosen_and_says_so() {
    let server = Mongod::start(Topology::Standalone, &[]);
    let registry = Registry::at(&server).env("RATE_LIMITING_ENABLED", "true");
    registry.add_limit("target", "mcp_server", "clock", doc! {"max_requests": 9});
    registry.add_limit("target", "mcp_server", "vault", doc! {"max_requests": 9, "fail_closed": true});
    registry.add_member("user:eve", "quarantine-callers");
    let admin = registry.token("rob", "root");
    let eve = registry.token("eve", "root");
    let lenient = registry.serve();
    let registry = registry.env("RATE_LIMIT_FAIL_OPEN", "false");
    let strict = registry.serve();
    assert_has(&lenient.stderr(), &["RATE_LIMIT_FAIL_OPEN=false"]);
    assert_lacks(&strict.stderr(), &["RATE_LIMIT_FAIL_OPEN=false"]);

    server.signal("STOP");
    lenient.allows(call("now").bearer(&admin));
    assert_has(&lenient.log_line("could not be counted"), &["tgt:mcp_server:clock", "allowed"]);
    lenient.refuses(post("/vault/mcp", message("ping")).bearer(&admin), "rate_limited");
    lenient.refuses(call("now").bearer(&eve), "quarantined");
    for outcome in ["allowed", "refused"] {
        let series = format!("gatepost_registry_counter_failures_total{{outcome=\"{outcome}\"}}");
        assert_eq!(metric(&lenient, &series), Some(1.0));
    }
    strict.refuses(call("now").bearer(&admin), "rate_limited");
}

/// How many of `count` copies of `request`, all sent before any is answered, are allowed.
fn allowed_in_burst(gatepost: &Gatepost, request: &Request, count: usize) -> usize {
    let mut connections: Vec<_> = (0..count).map(|_| gatepost.address.connect()).collect();
    for connection in &mut connections {
        connection.write(request.to_bytes());
    }
    connections.iter_mut().map(|connection| connection.read().status).filter(|status| *status == 200).count()
}

#[test]
fn replica_lets_no_more_than_the_limit_through_while_its_counter_is_silent() {
    let server = Mongod::start(Topology::Standalone, &[]);
    let registry = Registry::at(&server).env("RATE_LIMITING_ENABLED", "true");
    registry.add_limit("target", "mcp_server", "clock", doc! {"max_requests": 5});
    let gatepost = registry.serve();
    let request = call("now").bearer(registry.token("ann", "ops"));
    assert_eq!(allowed_in_burst(&gatepost, &request, 2), 2);

    server.signal("STOP");
    assert_eq!(allowed_in_burst(&gatepost, &request, 100), 3);
    gatepost.refuses(request, "rate_limited");
}

#[test]
fn call_that_passed_uncounted_still_uses_up_the_limit() {
    let registry = Registry::new().with_limits();
    registry.add_limit("target", "mcp_server", "clock", doc! {"max_requests": 1});
    // No counter fits this validator, so each update fails.
    block_on(registry.database.create_collection(COUNTERS).validator(doc! {"count": -1}));
    let gatepost = registry.serve();
    let request = call("now").bearer(registry.token("ann", "ops"));
    gatepost.allows(request.clone());
    gatepost.log_line("could not be counted");

    block_on(registry.collection(COUNTERS).drop());
    gatepost.refuses(request, "rate_limited");
}

#[test]
fn calls_that_queue_for_a_full_counter_make_no_query() {
    let server = Mongod::start(Topology::Standalone, &[]);
    let registry = Registry::at(&server).with_limits();
    registry.add_limit("target", "mcp_server", "clock", doc! {"max_requests": 5});
    registry.put(COUNTERS, doc! {"_id": format!("tgt:mcp_server:clock:{DAY}:{}", now() / DAY), "count": 5});
    let gatepost = registry.serve();
    let request = call("now").bearer(registry.token("ann", "ops"));

    server.signal("STOP");
    thread::scope(|scope| {
        let burst = scope.spawn(|| allowed_in_burst(&gatepost, &request, 200));
        pause(1000);
        server.signal("CONT");
        assert_eq!(burst.join().unwrap(), 0);
    });
    let status = server.admin(doc! {"serverStatus": 1});
    let updates = status.get_document("opcounters").unwrap().get_i64("update").unwrap();
    assert!(updates < 100, "200 calls made {updates} updates");
}

#[test]
fn path_below_an_agent_counts_as_that_agent() {
    let registry = Registry::new().with_limits();
    registry.add_limit("target", "a2a_agent", "/helper", doc! {"max_requests": 1});
    registry.add_limit("caller_target", "group", "slow", doc! {"user_max_requests": 1});
    registry.add_member("user:sue", "slow");
    for agent in ["/team/planner/", "/helper/apprentice"] {
        registry.put(AGENTS, doc! {"_id": agent});
    }
    let gatepost = registry.serve();
    let call_as = |user, path| {
        let token = registry.token(user, "registry-admins");
        original("POST", path).header("X-Authorization", format!("Bearer {token}"))
    };

    gatepost.allows(call_as("rob", "/agent/helper/a"));
    gatepost.refuses(call_as("rob", "/agent/helper/b/c"), "rate_limited");
    gatepost.refuses(call_as("rob", "/agent/helper/"), "rate_limited");
    gatepost.allows(call_as("rob", "/agent/helper/apprentice/a"));

    gatepost.allows(call_as("sue", "/agent/team/planner/a"));
    gatepost.refuses(call_as("sue", "/agent/team/planner/b"), "rate_limited");
}

#[test]
fn quarantine_that_fails_closed_refuses_calls_while_the_database_is_down() {
    let mut server = Mongod::start(Topology::Standalone, &[]);
    let registry = Registry::at(&server).with_limits();
    let token = registry.token("ann", "ops");
    let lenient = registry.serve();
    let registry = registry.env("RATE_LIMIT_QUARANTINE_FAIL_CLOSED", "true");
    let strict = registry.serve();
    strict.allows(call("now").bearer(&token));

    server.kill();
    strict.comes_to_refuse(call("now").bearer(&token), "registry_unavailable");
    strict.allows(api().bearer(&token));
    lenient.log_line("cannot read");
    lenient.allows(call("now").bearer(&token));
}

#[test]
fn cognito_token_is_a_machines_only_without_a_username() {
    let registry = Registry::new().with_limits().preset("cognito");
    registry.add_limit("caller", "group", "slow", doc! {"user_max_requests": 1, "agent_max_requests": 2});
    registry.add_member("user:ann", "slow");
    registry.add_member("client:portal", "slow");
    let gatepost = registry.serve();
    let machine = json!({"token_use": "access", "client_id": "portal", "cognito:groups": ["ops"]});
    let person = merge(machine.clone(), json!({"username": "ann"}));
    for (claims, limit) in [(person, 1), (machine, 2)] {
        let request = call("now").bearer(registry.idp.token(claims));
        for _ in 0..limit {
            gatepost.allows(request.clone());
        }
        gatepost.refuses(request, "rate_limited");
    }
}
