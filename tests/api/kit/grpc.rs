//! Envoy's side of the gRPC services.

use envoy_types::pb::envoy::config::core::v3::HeaderValueOption;
use envoy_types::pb::envoy::service::auth::v3::attribute_context::{self, HttpRequest};
use envoy_types::pb::envoy::service::auth::v3::authorization_client::AuthorizationClient;
use envoy_types::pb::envoy::service::auth::v3::check_response::HttpResponse;
use envoy_types::pb::envoy::service::auth::v3::{AttributeContext, CheckRequest, CheckResponse};
use tonic::transport::{Channel, Endpoint};
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;

use crate::support::{Address, DEADLINE, Request, Response};

pub fn attributes(client: &Request, host: &str) -> HttpRequest {
    let body = client.body.clone().unwrap_or_default();
    HttpRequest {
        method: client.method.clone(),
        path: client.target.clone(),
        host: host.into(),
        headers: client.headers.iter().map(|(name, value)| (name.to_lowercase(), value.clone())).collect(),
        size: body.len() as i64,
        raw_body: body,
        ..HttpRequest::default()
    }
}

pub fn message(http: HttpRequest) -> CheckRequest {
    let request = attribute_context::Request { http: Some(http), ..Default::default() };
    CheckRequest { attributes: Some(AttributeContext { request: Some(request), ..Default::default() }) }
}

fn call<T>(address: &Address, exchange: impl AsyncFnOnce(Channel) -> T) -> T {
    let url = match address {
        Address::Tcp(address) => format!("http://{address}"),
        Address::Unix(path) => format!("unix://{}", path.display()),
    };
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().expect("a runtime");
    runtime.block_on(async {
        let endpoint = Endpoint::from_shared(url).expect("a URL").timeout(DEADLINE);
        exchange(endpoint.connect().await.expect("the gRPC listener accepts connections")).await
    })
}

pub fn try_check(address: &Address, message: CheckRequest) -> Result<CheckResponse, tonic::Code> {
    let reply = call(address, async |channel| AuthorizationClient::new(channel).check(message).await);
    reply.map(tonic::Response::into_inner).map_err(|status| status.code())
}

#[track_caller]
pub fn check(address: &Address, message: CheckRequest) -> CheckResponse {
    try_check(address, message).expect("the call succeeds")
}

pub fn health(address: &Address, service: &str) -> Result<ServingStatus, tonic::Code> {
    let request = HealthCheckRequest { service: service.into() };
    let reply = call(address, async |channel| HealthClient::new(channel).check(request).await);
    reply.map(|reply| reply.get_ref().status()).map_err(|status| status.code())
}

pub fn pairs(headers: &[HeaderValueOption]) -> Vec<(String, String)> {
    let headers = headers.iter().map(|option| option.header.as_ref().expect("a header"));
    headers.map(|it| (it.key.clone(), it.value.clone() + &String::from_utf8_lossy(&it.raw_value))).collect()
}

/// The reply as the HTTP protocols would give it: a removed header becomes an empty one.
#[track_caller]
pub fn as_http(reply: CheckResponse) -> Response {
    let is_ok = reply.status.expect("a status").code == tonic::Code::Ok as i32;
    match reply.http_response.expect("an HTTP response") {
        HttpResponse::OkResponse(ok) if is_ok => {
            let removed = ok.headers_to_remove.into_iter().map(|name| (name, String::new()));
            let headers = pairs(&ok.headers).into_iter().chain(removed).collect();
            Response { status: 200, headers, body: Vec::new() }
        }
        HttpResponse::DeniedResponse(denied) if !is_ok => Response {
            status: denied.status.expect("an HTTP status").code as u16,
            headers: pairs(&denied.headers),
            body: denied.body.into(),
        },
        other => panic!("the gRPC status contradicts {other:?}"),
    }
}
