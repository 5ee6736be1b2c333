//! What only Envoy's gRPC protocol has.

use envoy_types::pb::envoy::config::core::v3::header_value_option::HeaderAppendAction;
use envoy_types::pb::envoy::config::core::v3::{HeaderMap, HeaderValue};
use envoy_types::pb::envoy::service::auth::v3::attribute_context::HttpRequest;
use envoy_types::pb::envoy::service::auth::v3::check_response::HttpResponse;
use envoy_types::pb::envoy::service::auth::v3::{CheckRequest, CheckResponse};
use tonic_health::pb::health_check_response::ServingStatus;

use crate::kit::*;

fn attributes(client: Request) -> HttpRequest {
    grpc::attributes(&client, "registry.test")
}

fn check(gatepost: &Gatepost, http: HttpRequest) -> CheckResponse {
    grpc::check(&gatepost.grpc_address(), grpc::message(http))
}

fn with_key() -> Request {
    Request::get("/api/servers").bearer(DEPLOY_KEY)
}

#[test]
fn allow_overwrites_values_and_removes_empty_headers_and_their_aliases() {
    let gatepost = with_grpc(registry()).serve();
    let client =
        with_key().header("X_User", "root").header("X-Podium_User-Org", "acme").header("X_Trace", "1");
    let reply = check(&gatepost, attributes(client));
    let Some(HttpResponse::OkResponse(ok)) = reply.http_response else { panic!("{reply:?}") };
    assert!(
        ok.headers.iter().all(|header| header.append_action() == HeaderAppendAction::OverwriteIfExistsOrAdd)
    );
    let set = grpc::pairs(&ok.headers);
    assert!(
        set.contains(&("x-user".into(), "deploy".into())) && set.iter().all(|(_, value)| !value.is_empty())
    );
    let is_removed = |name: &str| ok.headers_to_remove.iter().any(|removed| removed == name);
    for name in ["x-podium-user-email", "x-podium-user-org", "x-server-name", "x_user", "x-podium_user-org"] {
        assert!(is_removed(name), "{name} in {ok:?}");
    }
    assert!(!is_removed("x_trace") && !set.iter().any(|(name, _)| is_removed(name)), "{ok:?}");
}

#[test]
fn raw_headers_are_read_like_plain_ones() {
    let gatepost = with_grpc(registry()).serve();
    let raw = |times: usize| {
        let raw_value = format!("Bearer {DEPLOY_KEY}").into();
        let headers =
            vec![HeaderValue { key: "authorization".into(), raw_value, ..Default::default() }; times];
        HttpRequest { header_map: Some(HeaderMap { headers }), ..attributes(Request::get("/api/servers")) }
    };
    grpc::as_http(check(&gatepost, raw(1))).allowed().user("deploy");
    grpc::as_http(check(&gatepost, raw(2))).denied("auth.untrusted_token");
}

#[test]
fn body_is_read_as_text_or_bytes() {
    let gatepost = with_grpc(registry().scopes("s: [{server: clock, methods: [ping]}]")).serve();
    let client = |method: &str| {
        let call = json!({"jsonrpc": "2.0", "id": 1, "method": method}).to_string();
        let token = self_signed(json!({"scope": "s"}));
        let as_bytes = attributes(Request::new("POST", "/clock/mcp").bearer(token).body(&call));
        HttpRequest { body: call, raw_body: Vec::new(), ..as_bytes }
    };
    grpc::as_http(check(&gatepost, client("ping"))).allowed().with("X-Tool-Name", "ping");
    grpc::as_http(check(&gatepost, client("tools/list"))).denied("auth.forbidden");
}

#[test]
fn empty_or_odd_message_is_a_denial() {
    let gatepost = with_grpc(registry()).serve();
    for message in [CheckRequest::default(), grpc::message(HttpRequest::default())] {
        let answer = grpc::as_http(grpc::check(&gatepost.grpc_address(), message));
        assert!(matches!(answer.status, 401 | 403) && answer.header("X-Auth-Error").is_some(), "{answer:?}");
    }
    let odd_path = HttpRequest { path: "/api/\0\n".into(), ..attributes(with_key()) };
    grpc::as_http(check(&gatepost, odd_path)).denied("request.ambiguous_path");
    let odd_token = Request::get("/api/servers").bearer(format!("{DEPLOY_KEY}\n\0"));
    assert_ne!(grpc::as_http(check(&gatepost, attributes(odd_token))).status, 200);
    grpc::as_http(check(&gatepost, attributes(with_key()))).allowed();
}

#[test]
fn message_far_past_the_limits_is_refused() {
    let gatepost = with_grpc(registry()).serve();
    let padded = |bytes: usize| grpc::message(attributes(with_key().header("X-Padding", "p".repeat(bytes))));
    assert!(grpc::try_check(&gatepost.grpc_address(), padded(6 << 20)).is_err());
    grpc::as_http(grpc::check(&gatepost.grpc_address(), padded(500_000))).allowed();
}

#[test]
fn health_service_knows_the_server_and_the_authorization_service() {
    let gatepost = with_grpc(registry()).serve();
    let health = |service| grpc::health(&gatepost.grpc_address(), service);
    assert_eq!(health(""), Ok(ServingStatus::Serving));
    assert_eq!(health("envoy.service.auth.v3.Authorization"), Ok(ServingStatus::Serving));
    assert_eq!(health("something.Else"), Err(tonic::Code::NotFound));
}

#[test]
fn head_has_the_limits_that_it_has_over_http() {
    let limits = "[limits]\nrequest_head_bytes = '16KiB'\nrequest_headers = 8";
    let gatepost = with_grpc(registry().config(limits)).serve();
    let with = |lines: usize, bytes: usize| {
        let pad = |request: Request, name: &String| request.header(name, "p".repeat(bytes));
        grpc::as_http(check(&gatepost, attributes(numbered("x-", lines).iter().fold(with_key(), pad))))
    };
    with(7, 1).allowed();
    with(8, 1).denied("request.too_large").naming_limit("request_headers", 8);
    with(1, 16_000).allowed();
    with(1, 16_384).denied("request.too_large").naming_limit("request_head_bytes", 16_384);
}

#[test]
fn connection_that_makes_no_call_is_closed() {
    let gatepost = with_grpc(registry().config("[limits]\nrequest_head_seconds = 1")).serve();
    let mut mute = std::net::TcpStream::connect(gatepost.grpc_address().to_string()).unwrap();
    mute.set_read_timeout(Some(std::time::Duration::from_secs(30))).unwrap();
    std::io::copy(&mut mute, &mut std::io::sink()).expect("gatepost closes it");
}
