//! One table of cases through all four protocols, and the headers that each reads.

use crate::kit::*;

const ROUTES: &str = r#"routes = [
    { path = "/open/**", access = "public" },
    { host = "closed.test", access = "deny" },
    { methods = ["DELETE"], scopes = ["restart"] },
]"#;

fn service() -> Gatepost {
    with_grpc(registry().config(ROUTES)).serve()
}

#[test]
fn every_credential_passes_in_every_protocol() {
    let idp = Idp::start();
    let gatepost = with_grpc(registry_with(&idp, "")).serve();
    let client = || Request::new("POST", "/api/peers/1?next=/a%20b").body("{}");
    for protocol in Protocol::ALL {
        for (request, user, method) in [
            (client().cookie(cookie(json!({"username": "alice"}))), "alice", "oauth2"),
            (client().bearer(FEDERATION_TOKEN), "federation-peer", "federation-static"),
            (client().bearer(LEGACY_TOKEN), "network-user", "network-trusted"),
            (client().bearer(DEPLOY_KEY), "deploy", "network-trusted"),
            (client().bearer(idp.token(json!({}))), "u-1", "oauth2"),
            (client().bearer(self_signed(json!({}))), "sam", "self-signed"),
        ] {
            let answer =
                protocol.check(&gatepost, request).allowed().user(user).with("X-Auth-Method", method);
            assert_eq!(answer.with("X-Podium-User-Org", "").body.is_empty(), protocol != Protocol::Validate);
        }
        let answer = protocol.check(&gatepost, client().bearer(self_signed(json!({"sub": "Zoë"}))));
        answer.allowed().user("Zo%C3%AB").with("X-Podium-User-Sub", "Zoë");
    }
}

#[test]
fn every_protocol_denies_with_the_same_status_and_body() {
    let idp = Idp::start();
    idp.set_mode(Mode::Down);
    let gatepost = with_grpc(registry().config(format!("{ROUTES}\n{}", idp.table("corp")))).serve();
    let client = || Request::get("/api/servers");
    for (request, code) in [
        (client(), "auth.missing_credentials"),
        (client().bearer("rubbish"), "auth.untrusted_token"),
        (client().bearer(self_signed(json!({"exp": 1}))), "auth.token_expired"),
        (client().bearer(idp.token(json!({}))), "auth.issuer_unavailable"),
        (client().bearer(DEPLOY_KEY).header("Host", "CLOSED.test:8443"), "auth.forbidden"),
        (Request::new("DELETE", "/api/servers").bearer(DEPLOY_KEY), "auth.forbidden"),
        (Request::get("/open/%2e%2e/api/servers"), "request.ambiguous_path"),
        (Request::get("/open/../api/servers"), "request.ambiguous_path"),
        (Request::get("/open/a#/b"), "request.ambiguous_path"),
        (Request::get("/api/servers?next=/open/"), "auth.missing_credentials"),
    ] {
        let bodies =
            Protocol::ALL.map(|protocol| protocol.check(&gatepost, request.clone()).denied(code).body);
        assert!(bodies.iter().all(|body| *body == bodies[0]), "{code}");
    }
}

#[test]
fn every_protocol_reads_path_host_and_method() {
    let gatepost = service();
    let operator = self_signed(json!({"groups": ["ops"]}));
    for protocol in Protocol::ALL {
        protocol.check(&gatepost, Request::get("//open/a?b=/../c")).allowed().anonymous();
        protocol
            .check(&gatepost, Request::new("DELETE", "/api/servers").bearer(&operator))
            .allowed()
            .user("sam");
        protocol.check(&gatepost, Request::get("/").header("Host", "other.test").bearer(&operator)).allowed();
    }
}

#[test]
fn no_protocol_reads_anothers_headers() {
    let gatepost = service();
    let of_nginx = [
        ("X-Original-URL", "https://a.test/open"),
        ("X-Original-URI", "/open"),
        ("X-Original-Method", "GET"),
    ];
    let of_traefik =
        [("X-Forwarded-Uri", "/open"), ("X-Forwarded-Host", "a.test"), ("X-Forwarded-Method", "GET")];
    let with =
        |request: Request, headers: &[(&str, &str)]| headers.iter().fold(request, |r, (n, v)| r.header(n, v));
    gatepost.allows(with(Request::get("/validate"), &of_nginx));
    gatepost.allows(with(Request::get("/forward-auth"), &of_traefik));
    gatepost.refuses(with(Request::get("/validate"), &of_traefik), "target_missing");
    gatepost.refuses(with(Request::get("/forward-auth"), &of_nginx), "target_missing");
    for protocol in Protocol::ALL {
        let foreign = match protocol {
            Protocol::Validate => of_traefik.into(),
            Protocol::ForwardAuth => of_nginx.into(),
            Protocol::ExtAuthz | Protocol::Grpc => [of_nginx, of_traefik].concat(),
        };
        let request = with(Request::new("DELETE", "/api/servers").bearer(DEPLOY_KEY), &foreign);
        protocol.check(&gatepost, request.header("X-Forwarded-Prefix", "/open")).denied("auth.forbidden");
    }
}

#[test]
fn only_a_decision_answers_on_a_check_route() {
    let gatepost = service();
    for path in ["/", "/health", "/ready", "/validate", "/.well-known/jwks.json", "/internal/reload-scopes"] {
        gatepost.refuses(Request::get(&format!("/ext-authz{path}")), "no_credential");
    }
    gatepost.refuses(Request::get("/ext-authz"), "target_missing");
    for agent in ["kube-probe/1.31", "GoogleHC/1.0"] {
        gatepost.refuses(get("/health").header("User-Agent", agent), "no_credential");
    }
    gatepost
        .refuses(Request { target: "/validate?url=/open&access=public".into(), ..api() }, "no_credential");
}

#[test]
fn check_requests_own_method_and_query_do_not_matter() {
    let gatepost = service();
    for method in ["GET", "HEAD", "POST", "DELETE", "OPTIONS", "PROPFIND"] {
        let request = Request { method: method.into(), target: "/validate?a=b".into(), ..api() };
        gatepost.allows(request.bearer(DEPLOY_KEY)).user("deploy");
    }
}

#[test]
fn original_url_and_uri_must_agree() {
    let gatepost = registry().serve();
    let request = |path| get(path).bearer(DEPLOY_KEY);
    gatepost.allows(Request::get("/validate").header("X-Original-URI", "/api/a").bearer(DEPLOY_KEY));
    gatepost.allows(request("/api/a?x=1").header("X-Original-URI", "/api/a?x=1"));
    for uri in ["/api/b?x=1", "/api/a?x=2", "/api/a"] {
        gatepost.refuses(request("/api/a?x=1").header("X-Original-URI", uri), "ambiguous_path");
    }
}

#[test]
fn repeated_url_or_method_header_is_ambiguous() {
    let gatepost = registry().serve();
    let of_traefik = Request::get("/forward-auth")
        .header("X-Forwarded-Uri", "/api/a")
        .header("X-Forwarded-Host", "a.test")
        .header("X-Forwarded-Method", "GET");
    for request in [api().header("X-Original-URI", "/api/servers"), of_traefik] {
        gatepost.allows(request.clone().bearer(DEPLOY_KEY));
        for (name, value) in &request.headers {
            gatepost.refuses(request.clone().header(name, value).bearer(DEPLOY_KEY), "ambiguous_path");
        }
    }
}
