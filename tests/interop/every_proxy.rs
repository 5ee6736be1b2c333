//! One table of cases, run through each of the six set-ups.

use std::io;
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, LazyLock};
use std::thread;

use serde_json::json;

use crate::peer::python_text;
use crate::provider::PROVIDER;
use crate::proxy::{Kind, PROXY_SECRET, free_address};
use crate::site::{AUDIENCE, FEDERATION_TOKEN, LEGACY_TOKEN, NAMED_KEY, Received, Site};
use crate::site::{all_credentials, forge, serve_for, with_key, with_routes};
use crate::support::mint::{SECRET_KEY, now, self_signed, self_signed_claims};
use crate::support::{Address, Idp, Mode, Request};

for_every_proxy![
    each_credential_reaches_the_upstream_as_its_identity,
    a_denial_reaches_the_client_with_its_status_and_code,
    the_method_query_and_body_arrive_unchanged,
    the_upstream_sees_no_identity_that_the_client_chose,
    only_websocket_may_upgrade,
    three_hundred_groups_arrive_whole,
    gateposts_limits_are_met_before_the_proxys,
    a_group_with_a_separator_stays_one_group,
    an_issuer_outage_is_503,
    nothing_passes_while_gatepost_is_stopped,
    checks_share_connections,
];

// Traefik cannot ask a Unix socket.
for_proxies!(a_unix_socket_works_like_tcp: nginx = Kind::Nginx("podium"), envoy_http = Kind::EnvoyHttp,
    envoy_grpc = Kind::EnvoyGrpc, caddy = Kind::Caddy, haproxy = Kind::Haproxy);

// The other files list each header by name. The Ditto example shows that for nginx.
for_proxies!(an_issuers_own_header_replaces_the_clients: envoy_http = Kind::EnvoyHttp,
    envoy_grpc = Kind::EnvoyGrpc, haproxy = Kind::Haproxy);

static COOKIE: LazyLock<String> = LazyLock::new(|| {
    python_text("make_cookie", json!([SECRET_KEY, {"username": "carol", "groups": ["clock-users"]}]))
});
static SELF_SIGNED: LazyLock<String> = LazyLock::new(|| {
    python_text("make_token", json!([SECRET_KEY, self_signed_claims(json!({"scope": "publish"}))]))
});

fn each_credential_reaches_the_upstream_as_its_identity(kind: Kind) {
    let site = Site::start(kind, with_routes().env("GATEPOST_UPSTREAMS", "mcp-registry,podium,ditto"));
    let get = || Request::get("/api/peers/1");
    let jwt = PROVIDER.jwt("u-ada", AUDIENCE);
    let admin = "mcp-registry-admin mcp-servers-unrestricted/read mcp-servers-unrestricted/execute";
    let federation = "federation/read federation/peers";

    for (request, user, method, scopes, subject) in [
        (get().cookie(&*COOKIE), "carol", "oauth2", "clock-read", "carol"),
        (
            get().bearer(FEDERATION_TOKEN),
            "federation-peer",
            "federation-static",
            federation,
            "key:federation.peer",
        ),
        (get().bearer(LEGACY_TOKEN), "network-user", "network-trusted", admin, "key:legacy"),
        (get().bearer(NAMED_KEY), "deploy", "network-trusted", "publish", "key:deploy"),
        (get().bearer(&jwt), "ada", "oauth2", "clock-read", "u-ada"),
        (get().bearer(&*SELF_SIGNED), "sam", "self-signed", "publish", "sam"),
    ] {
        site.passes(request).has(&[
            ("X-User", user),
            ("X-Username", user),
            ("X-Auth-Method", method),
            ("X-Scopes", scopes),
            ("X-Podium-User-Sub", subject),
            ("X-Podium-Proxy-Secret", PROXY_SECRET),
        ]);
    }
    site.passes(get().header("X-Authorization", format!("Bearer {jwt}"))).has(&[
        ("X-Client-Id", "mcp-gateway-web"),
        ("X-Groups", "clock-users 00g9 Plant-7"),
        ("X-Podium-User-Groups", "clock-users,00g9,Plant-7"),
        ("X-Podium-User-Email", "ada@example.com"),
        ("X-Podium-User-Org", "acme"),
        ("X-Ditto-Pre-Authenticated", "corp:u-ada"),
    ]);
    site.passes(get().bearer(self_signed(json!({"sub": "Zoë {env.HOME} $host %"})))).has(&[
        ("X-User", "Zo%C3%AB {env.HOME} $host %25"),
        ("X-Podium-User-Sub", "Zoë {env.HOME} $host %25"),
    ]);
}

fn a_denial_reaches_the_client_with_its_status_and_code(kind: Kind) {
    let site = Site::start(kind, with_routes());
    let get = || Request::get("/api/admin/users.html");
    let expired = self_signed(json!({"exp": now() - 600}));

    for (request, code) in [
        (get(), "auth.missing_credentials"),
        (Request::new("POST", "/api/admin/users").body("{}"), "auth.missing_credentials"),
        (get().bearer("not-a-key"), "auth.untrusted_token"),
        (get().bearer(expired), "auth.token_expired"),
    ] {
        let response = site.refuses(request, 401, code);
        assert!(response.header("www-authenticate").is_some_and(|value| value.starts_with("Bearer ")));
    }
    site.refuses(get().bearer(NAMED_KEY), 403, "auth.forbidden");
    site.passes(get().bearer(LEGACY_TOKEN));
}

fn the_method_query_and_body_arrive_unchanged(kind: Kind) {
    let site = Site::start(kind, with_routes());
    let target = "/v0.1/servers/io.example%2Fclock?tag=a%20b&next=/../x";

    for (method, size) in [("POST", 20), ("PUT", 2 << 20)] {
        let body: Vec<u8> = (0..=u8::MAX).cycle().take(size).collect();
        let received = site.passes(Request::new(method, target).bearer(NAMED_KEY).body(&body));
        received.has(&[("X-User", "deploy")]);
        assert_eq!((&*received.0.method, &*received.0.target), (method, target));
        assert!(received.0.body == Some(body), "the body of {size} bytes changed");
    }
    for method in ["HEAD", "DELETE", "PROPFIND"] {
        assert_eq!(site.blocks(Request::new(method, target)).status, 401, "{method}");
        assert_eq!(
            site.address.send(&Request::new(method, target).bearer(NAMED_KEY)).status,
            200,
            "{method}"
        );
    }
}

fn the_upstream_sees_no_identity_that_the_client_chose(kind: Kind) {
    let site = Site::start(kind, with_routes());

    for separator in ["-", "_", "."] {
        for (request, user) in [(with_key("/api/servers"), "deploy"), (Request::get("/open"), "")] {
            let received = site.passes(forge(request, separator).header("X-Own", "kept"));
            received.has_nothing_forged();
            received.has(&[("X-User", user), ("X-Podium-Proxy-Secret", PROXY_SECRET), ("X-Own", "kept")]);
            // These are off, so no proxy may make a value up.
            received.has(&[("X-Ditto-Pre-Authenticated", ""), ("X-Gatepost-Assertion", "")]);
        }
        site.refuses(forge(Request::get("/api/servers"), separator), 401, "auth.missing_credentials");
    }

    let dropping = with_key("/api/servers").header("Connection", "X-Groups, X-Podium-Proxy-Secret");
    site.passes(dropping).has(&[
        ("X-Groups", "publishers"),
        ("X-Podium-Proxy-Secret", PROXY_SECRET),
        ("Connection", ""),
    ]);
}

fn an_issuers_own_header_replaces_the_clients(kind: Kind) {
    let settings = "[issuers.corp]\nheaders = { X-User-Name = '{{ jwt:name }}' }";
    let site = Site::start(kind, all_credentials().config(settings));

    for (token, name) in [(&*PROVIDER.jwt("u-ada", AUDIENCE), "Ada Öst"), (NAMED_KEY, "")] {
        let request = Request::get("/api/servers").header("X-User-Name", "a").header("X-User-Name", "b");
        site.passes(request.bearer(token)).has(&[("X-User-Name", name)]);
    }
}

fn only_websocket_may_upgrade(kind: Kind) {
    let site = Site::start(kind, with_routes());
    let upgrade = |request: Request, protocol| {
        let request = request.header("Connection", "Upgrade").header("Upgrade", protocol);
        request.header("Sec-WebSocket-Version", "13").header("Sec-WebSocket-Key", "AAAAAAAAAAAAAAAAAAAAAA==")
    };

    site.refuses(upgrade(Request::get("/api/ws"), "websocket"), 401, "auth.missing_credentials");
    site.passes(upgrade(with_key("/api/ws"), "h2c")).has(&[("Upgrade", "")]);

    // The upstream declines the upgrade, and Envoy then drops its body, so only the request is looked at.
    assert_eq!(site.address.send(&upgrade(with_key("/api/ws"), "websocket")).status, 200);
    let received = Received(site.upstream.requests("/api/ws").remove(1));
    received.has(&[("Upgrade", "websocket"), ("X-User", "deploy")]);
}

fn three_hundred_groups_arrive_whole(kind: Kind) {
    let site = Site::start(kind, with_routes());
    let groups: Vec<_> = (0..300).map(|n| format!("00000000-0000-4000-8000-{n:012}")).collect();

    site.passes(Request::get("/api/servers").bearer(PROVIDER.jwt("u-many", AUDIENCE)))
        .has(&[("X-Groups", &groups.join(" ")), ("X-Podium-User-Groups", &groups.join(","))]);
}

fn gateposts_limits_are_met_before_the_proxys(kind: Kind) {
    let site = Site::start(kind, with_routes());
    let get = |claims| Request::get("/api/servers").bearer(self_signed(claims));
    let groups = |count| (0..count).map(|n| format!("{n:099}")).collect::<Vec<_>>();

    // A token of just under 32 KiB, with just under 28 KiB of answer headers.
    site.passes(get(json!({"groups": groups(139), "pad": "x".repeat(10_000)})))
        .has(&[("X-Groups", &groups(139).join(" "))]);

    site.refuses(get(json!({"groups": groups(145)})), 403, "auth.identity_too_large");
    let too_long = site.refuses(get(json!({"pad": "x".repeat(25_000)})), 401, "auth.untrusted_token");
    assert_eq!(too_long.json()["details"]["limit"], "limits.credential_bytes");
}

fn a_group_with_a_separator_stays_one_group(kind: Kind) {
    let site = Site::start(kind, with_routes());
    let token = self_signed(json!({"groups": ["CN=Site Ops,DC=corp", "a\r\nX-User: b"]}));

    site.passes(Request::get("/api/servers").bearer(token)).has(&[
        ("X-User", "sam"),
        ("X-Groups", "CN=Site%20Ops,DC=corp a%0D%0AX-User:%20b"),
        ("X-Podium-User-Groups", "CN=Site Ops%2CDC=corp,a%0D%0AX-User: b"),
    ]);
}

fn an_issuer_outage_is_503(kind: Kind) {
    let idp = Idp::start();
    idp.set_mode(Mode::Down);
    let site = Site::start(kind, all_credentials().config(idp.table("down")));
    let request = Request::get("/api/servers").bearer(idp.token(json!({})));

    if kind == Kind::EnvoyHttp {
        // It takes any 5xx for a failed check, and answers by itself.
        assert_eq!(site.blocks(request).status, 503);
    } else {
        assert_eq!(site.refuses(request, 503, "auth.issuer_unavailable").json()["retryable"], true);
    }
    site.passes(with_key("/api/servers"));
}

fn nothing_passes_while_gatepost_is_stopped(kind: Kind) {
    let mut site = Site::start(kind, with_routes());
    let requests = [with_key("/api/servers"), forge(Request::get("/open"), "-")];
    for request in requests.clone() {
        site.passes(request);
    }

    site.gatepost.signal("TERM");
    site.gatepost.wait().success();

    for request in requests.clone() {
        match kind {
            Kind::Nginx(_) | Kind::NginxWithManagement(_) | Kind::NginxWithReplica(_) | Kind::Haproxy => {
                drop(site.refuses(request, 503, "auth.gatepost_unavailable"))
            }
            Kind::EnvoyHttp | Kind::EnvoyGrpc => assert_eq!(site.blocks(request).status, 503),
            Kind::Traefik => assert_eq!(site.blocks(request).status, 500),
            Kind::Caddy => assert_eq!(site.blocks(request).status, 502),
        }
    }

    let _restarted = site.gatepost.setup.serve();
    for request in requests {
        site.passes(request);
    }
}

fn checks_share_connections(kind: Kind) {
    let address = free_address();
    let gatepost = serve_for(kind, with_routes(), &address);
    let (relay, connections) = counting_relay(&address);
    let site = Site::wire(kind, gatepost, relay, free_address());

    for _ in 0..20 {
        site.passes(with_key("/api/servers"));
    }
    // A proxy may keep one for each of its threads.
    let connections = connections.load(Ordering::Relaxed);
    assert!((1..=10).contains(&connections), "20 checks took {connections} connections");
}

fn a_unix_socket_works_like_tcp(kind: Kind) {
    let setup = with_routes();
    let socket = Address::Unix(setup.path("gatepost.sock"));
    let site = Site::wire(kind, serve_for(kind, setup, &socket), socket, free_address());

    site.passes(with_key("/api/servers")).has(&[("X-User", "deploy")]);
    site.refuses(Request::get("/api/servers"), 401, "auth.missing_credentials");
}

/// Passes TCP connections on to `target`, and counts them.
fn counting_relay(target: &Address) -> (Address, Arc<AtomicUsize>) {
    let listener = TcpListener::bind("127.0.0.1:0").expect("a free port");
    let address = Address::Tcp(listener.local_addr().expect("a bound address"));
    let count = Arc::<AtomicUsize>::default();
    let target = target.to_string();
    let counter = count.clone();
    thread::spawn(move || -> io::Result<()> {
        loop {
            let near = listener.accept()?.0;
            let far = TcpStream::connect(&target)?;
            counter.fetch_add(1, Ordering::Relaxed);
            for (mut from, mut to) in [(near.try_clone()?, far.try_clone()?), (far, near)] {
                to.set_nodelay(true)?;
                thread::spawn(move || {
                    io::copy(&mut from, &mut to).and_then(|_| to.shutdown(Shutdown::Write))
                });
            }
        }
    });
    (address, count)
}
