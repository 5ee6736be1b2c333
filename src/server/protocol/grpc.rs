//! Envoy's `ext_authz` over gRPC, with gRPC health.

use std::convert::Infallible;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use envoy_types::pb::envoy::config::core::v3::address::Address;
use envoy_types::pb::envoy::config::core::v3::header_value_option::HeaderAppendAction;
use envoy_types::pb::envoy::config::core::v3::{HeaderValue as EnvoyHeader, HeaderValueOption};
use envoy_types::pb::envoy::service::auth::v3::attribute_context::HttpRequest;
use envoy_types::pb::envoy::service::auth::v3::authorization_server::{
    self, Authorization, AuthorizationServer,
};
use envoy_types::pb::envoy::service::auth::v3::check_response::HttpResponse;
use envoy_types::pb::envoy::service::auth::v3::{
    self as envoy, CheckResponse, DeniedHttpResponse, OkHttpResponse,
};
use envoy_types::pb::envoy::r#type::v3::HttpStatus;
use envoy_types::pb::google::rpc;
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use tonic::Code;
use tonic_health::ServingStatus;
use tonic_health::pb::health_server::{self, HealthServer};
use tonic_health::server::{HealthReporter, HealthService};
use tower_service::Service as _;

use crate::answer::ErrorAnswer;
use crate::config::Limits;
use crate::model::denial::{Denial, Reason};
use crate::model::request::{
    CheckRequest, OriginalRequest, Protocol, RawRequestLine, Target, client_address,
};
use crate::net::body;
use crate::server::admission::ConnectionPermit;
use crate::server::connection_limits::ConnectionLimits;
use crate::server::grpc_connection;
use crate::server::listener::Stream;
use crate::service::Service;

/// How far a message may be past the limits of head and body together. The rest of the message needs some of
/// this, and a request that is a little too large gets a denial that names the limit instead of a gRPC error.
const MESSAGE_SLACK_BYTES: usize = 4 << 20;
/// How often gRPC health looks whether the service has started.
const STARTUP_POLL_INTERVAL: Duration = Duration::from_millis(100);

/// The status that `grpc.health.v1.Health` reports, for the server as a whole and for `Authorization`.
pub struct GrpcHealth(HealthReporter);

impl GrpcHealth {
    /// Starts as `SERVING` if `service` can already decide.
    pub async fn new(service: &Service) -> Self {
        let health = Self(HealthReporter::new());
        let status = if service.has_started() { ServingStatus::Serving } else { ServingStatus::NotServing };
        health.report(status).await;
        health
    }

    /// Reports `SERVING` once `service` can decide. Never returns.
    pub async fn report_serving_once_started(&self, service: &Service) -> Infallible {
        while !service.has_started() {
            tokio::time::sleep(STARTUP_POLL_INTERVAL).await;
        }
        self.report(ServingStatus::Serving).await;
        std::future::pending().await
    }

    /// Reports `NOT_SERVING`, for the rest of the process's life.
    pub async fn report_not_serving(self) {
        self.report(ServingStatus::NotServing).await;
    }

    async fn report(&self, status: ServingStatus) {
        for name in ["", authorization_server::SERVICE_NAME] {
            self.0.set_service_status(name, status).await;
        }
    }
}

/// The handler of the gRPC listener: Envoy's `Authorization` service, and health.
#[derive(Clone)]
pub struct GrpcHandler {
    service: Arc<Service>,
    health_server: HealthServer<HealthService>,
}

impl GrpcHandler {
    /// Decides checks with `service`, and answers health calls from `health`.
    pub fn new(service: Arc<Service>, health: &GrpcHealth) -> Self {
        let health_server = HealthServer::new(HealthService::from_health_reporter(health.0.clone()));
        Self { service, health_server }
    }

    /// Serves one connection, under the limits that are in force as it opens.
    pub async fn serve(self, stream: Stream, permit: ConnectionPermit) {
        let limits = self.service.snapshot().settings.limits;
        let max_message_bytes =
            limits.request_head_bytes.max + limits.request_body_bytes.max + MESSAGE_SLACK_BYTES;
        let health = self.health_server.clone();
        let authorization = AuthorizationServer::new(self).max_decoding_message_size(max_message_bytes);
        let respond = move |request: http::Request<_>| {
            if request.uri().path().trim_start_matches('/').starts_with(health_server::SERVICE_NAME) {
                health.clone().call(request)
            } else {
                authorization.clone().call(request)
            }
        };
        let head_timeout = ConnectionLimits::from(&limits).head_timeout();
        grpc_connection::serve(stream, respond, head_timeout, permit).await;
    }
}

#[tonic::async_trait]
impl Authorization for GrpcHandler {
    async fn check(
        &self,
        call: tonic::Request<envoy::CheckRequest>,
    ) -> tonic::Result<tonic::Response<CheckResponse>> {
        let snapshot = self.service.snapshot();
        let limits = &snapshot.settings.limits;
        let attributes = call.into_inner().attributes.unwrap_or_default();
        let client_address = source_address(&attributes);
        let http_request = attributes.request.and_then(|request| request.http).unwrap_or_default();
        let headers = match original_headers(&http_request, limits) {
            Ok(headers) => headers,
            Err(denial) => {
                self.service.record_refusal(&denial, client_address);
                return Ok(deny_response(&denial, None).into());
            }
        };
        let body = async { original_body(&http_request, &headers, limits) };
        let raw_request_line =
            RawRequestLine { method: http_request.method.as_bytes(), url: http_request.path.as_bytes() };
        let request = CheckRequest {
            protocol: Protocol::Grpc,
            headers: &headers,
            client_address,
            original: original_request(&http_request),
            raw: raw_request_line,
        };
        let decision = self.service.decide(&snapshot, &request, body).await;
        Ok(tonic::Response::new(match decision.verdict {
            Ok(allowed) => allow_response(&allowed.headers.into(), &headers),
            Err(denial) => deny_response(&denial, decision.sign_in),
        }))
    }
}

/// The address of the client's connection to Envoy.
fn source_address(attributes: &envoy::AttributeContext) -> Option<IpAddr> {
    match attributes.source.as_ref()?.address.as_ref()?.address.as_ref()? {
        Address::SocketAddress(socket) => client_address::parse(socket.address.as_bytes()),
        _ => None,
    }
}

/// The request that Envoy asks about.
fn original_request(request: &HttpRequest) -> Result<OriginalRequest<'_>, Denial> {
    let host = non_empty(&request.host);
    let target = non_empty(&request.path).map(|path| Target::from_parts(host, path)).transpose()?;
    OriginalRequest::new(non_empty(&request.method), target)
}

/// Protobuf gives an absent string as an empty one.
fn non_empty(field: &str) -> Option<&[u8]> {
    if field.is_empty() { None } else { Some(field.as_bytes()) }
}

/// The original body, if Envoy sent all of it. Envoy fills one of two fields, by its `pack_as_bytes`.
fn original_body(request: &HttpRequest, headers: &HeaderMap, limits: &Limits) -> Result<Bytes, Denial> {
    body::require_whole(headers)?;
    let sent = if request.raw_body.is_empty() { request.body.as_bytes() } else { &request.raw_body };
    if request.size > sent.len() as i64 && !sent.is_empty() {
        return Err(Reason::BodyUnavailable.because("Envoy sent only a part of the body"));
    }
    body::within_limit(sent, limits)
}

/// The original headers without the pseudo-headers, within the limits of an HTTP/1 head. Envoy fills one of two
/// fields, by its `encode_raw_headers`.
fn original_headers(request: &HttpRequest, limits: &Limits) -> Result<HeaderMap, Denial> {
    let merged = request.headers.iter().map(|(name, value)| (name, value.as_bytes()));
    let raw = request.header_map.iter().flat_map(|map| &map.headers).map(|header| {
        let value = if header.raw_value.is_empty() { header.value.as_bytes() } else { &header.raw_value };
        (&header.key, value)
    });
    let invalid = || Reason::MalformedRequest.because("a header is not valid HTTP");
    let mut headers = HeaderMap::with_capacity(16);
    let mut head_bytes = 0;
    for (name, value) in merged.chain(raw).filter(|(name, _)| !name.starts_with(':')) {
        head_bytes += name.len() + value.len();
        if head_bytes > limits.request_head_bytes.max {
            return Err(Reason::HeadTooLarge.exceeds(limits.request_head_bytes, "the head"));
        }
        if headers.len() >= limits.request_headers.max {
            return Err(Reason::HeadTooLarge.exceeds(limits.request_headers, "the number of header lines"));
        }
        let name = HeaderName::try_from(name).map_err(|_| invalid())?;
        let value = HeaderValue::from_bytes(value).map_err(|_| invalid())?;
        headers.try_append(name, value).map_err(|_| invalid())?;
    }
    Ok(headers)
}

/// Tells Envoy to set the headers of `answer`, and to remove what a client could have forged in their place:
/// those that `answer` leaves empty, and other spellings of any of them in `request`.
fn allow_response(answer: &HeaderMap, request: &HeaderMap) -> CheckResponse {
    let empty = answer.iter().filter(|(_, value)| value.is_empty()).map(|(name, _)| name);
    // Many upstreams read `x_user` as `x-user`.
    let is_alias = |name: &&HeaderName| {
        name.as_str().contains(['_', '.']) && answer.contains_key(name.as_str().replace(['_', '.'], "-"))
    };
    let response = OkHttpResponse {
        headers: overwriting_headers(answer),
        headers_to_remove: empty.chain(request.keys().filter(is_alias)).map(ToString::to_string).collect(),
        ..OkHttpResponse::default()
    };
    check_response(Code::Ok, HttpResponse::OkResponse(response))
}

/// Tells Envoy what to answer the client.
fn deny_response(denial: &Denial, sign_in: Option<HeaderValue>) -> CheckResponse {
    let answer = ErrorAnswer::for_proxy(denial, Protocol::Grpc, sign_in);
    let response = DeniedHttpResponse {
        status: Some(HttpStatus { code: answer.status.as_u16().into() }),
        headers: overwriting_headers(&answer.headers),
        body: String::from_utf8_lossy(&answer.body).into_owned(),
    };
    let code = if denial.code().status == StatusCode::UNAUTHORIZED {
        Code::Unauthenticated
    } else {
        Code::PermissionDenied
    };
    check_response(code, HttpResponse::DeniedResponse(response))
}

fn check_response(code: Code, response: HttpResponse) -> CheckResponse {
    let status = rpc::Status { code: code.into(), ..rpc::Status::default() };
    CheckResponse { status: Some(status), http_response: Some(response), ..CheckResponse::default() }
}

/// The non-empty `headers`, each marked to replace any header of its name.
fn overwriting_headers(headers: &HeaderMap) -> Vec<HeaderValueOption> {
    let option = |(name, value): (&HeaderName, &HeaderValue)| HeaderValueOption {
        header: Some(EnvoyHeader {
            key: name.as_str().to_owned(),
            value: String::from_utf8_lossy(value.as_bytes()).into_owned(),
            ..EnvoyHeader::default()
        }),
        append_action: HeaderAppendAction::OverwriteIfExistsOrAdd.into(),
        ..HeaderValueOption::default()
    };
    headers.iter().filter(|(_, value)| !value.is_empty()).map(option).collect()
}
