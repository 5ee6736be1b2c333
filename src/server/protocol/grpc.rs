//! Envoy's `ext_authz` over gRPC, with gRPC health.

use std::convert::Infallible;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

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
use hyper::server::conn::http2;
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use tonic::Code;
use tonic_health::ServingStatus;
use tonic_health::pb::health_server::{self, HealthServer};
use tonic_health::server::{HealthReporter, HealthService};
use tower_service::Service as _;

use crate::answer::ErrorAnswer;
use crate::config::Limits;
use crate::model::denial::{Denial, Reason};
use crate::model::request::{CheckRequest, OriginalRequest, Protocol, RawRequestLine, Target};
use crate::net::body;
use crate::server::admission::{self, Notice, Seat};
use crate::server::listener::Stream;
use crate::service::Service;

/// Room in a message for what is neither head nor body, and for saying which of the two is too large.
const MESSAGE_SLACK: usize = 4 << 20;
/// Finds peers that have gone without a word.
const PING_EVERY: Duration = Duration::from_secs(60);

#[derive(Clone)]
pub struct Grpc {
    service: Arc<Service>,
    health: HealthServer<HealthService>,
}

pub struct Health(HealthReporter);

impl Health {
    async fn set(&self, status: ServingStatus) {
        for name in ["", authorization_server::SERVICE_NAME] {
            self.0.set_service_status(name, status).await;
        }
    }

    /// Turns on once the service can decide.
    pub async fn follow(&self, service: &Service) -> Infallible {
        while !service.has_started() {
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
        self.set(ServingStatus::Serving).await;
        std::future::pending().await
    }

    pub async fn stop(self) {
        self.set(ServingStatus::NotServing).await;
    }
}

impl Grpc {
    pub async fn new(service: &Arc<Service>) -> (Self, Health) {
        let health = Health(HealthReporter::new());
        health
            .set(if service.has_started() { ServingStatus::Serving } else { ServingStatus::NotServing })
            .await;
        let server = HealthServer::new(HealthService::from_health_reporter(health.0.clone()));
        (Self { service: service.clone(), health: server }, health)
    }

    pub async fn serve(self, stream: Stream, mut seat: Seat) {
        let limits = self.service.snapshot().settings.limits;
        let head_time = Duration::from_secs(limits.request_head_seconds.max as u64);
        let most = limits.request_head_bytes.max + limits.request_body_bytes.max + MESSAGE_SLACK;
        let (health, checks) =
            (self.health.clone(), AuthorizationServer::new(self).max_decoding_message_size(most));
        let calls = Arc::new(AtomicU64::new(0));
        let respond = service_fn({
            let calls = calls.clone();
            move |request: http::Request<_>| {
                calls.fetch_add(1, Relaxed);
                match request.uri().path().trim_start_matches('/').starts_with(health_server::SERVICE_NAME) {
                    true => health.clone().call(request),
                    false => checks.clone().call(request),
                }
            }
        });
        // As over HTTP/1, a connection has to make a first request soon.
        let is_mute = async {
            tokio::time::sleep(head_time).await;
            if calls.load(Relaxed) > 0 {
                std::future::pending::<()>().await;
            }
        };
        let dismissed = async {
            let mut at_last_sweep = None;
            loop {
                let (notice, so_far) = (admission::next(&mut seat.notices).await, calls.load(Relaxed));
                let is_stalled = at_last_sweep.replace(so_far) == Some(so_far);
                if notice == Notice::Stop || (notice == Notice::SweepAll && is_stalled) {
                    return notice;
                }
            }
        };
        let mut builder = http2::Builder::new(TokioExecutor::new());
        builder
            .timer(TokioTimer::new())
            .keep_alive_interval(PING_EVERY)
            .max_concurrent_streams(4096)
            .auto_date_header(false);
        let mut connection = pin!(builder.serve_connection(TokioIo::new(stream), respond));
        tokio::select! {
            biased;
            _ = &mut connection => {}
            () = is_mute => {}
            notice = dismissed => {
                connection.as_mut().graceful_shutdown();
                if notice == Notice::Stop {
                    let _ = connection.await;
                } else if calls.load(Relaxed) > 0 {
                    let _ = tokio::time::timeout(head_time, connection).await;
                }
            }
        }
    }
}

#[tonic::async_trait]
impl Authorization for Grpc {
    async fn check(
        &self,
        call: tonic::Request<envoy::CheckRequest>,
    ) -> tonic::Result<tonic::Response<CheckResponse>> {
        let snapshot = self.service.snapshot();
        let limits = &snapshot.settings.limits;
        let described =
            call.into_inner().attributes.and_then(|attributes| attributes.request?.http).unwrap_or_default();
        let headers = match headers(&described, limits) {
            Ok(headers) => headers,
            Err(denial) => {
                self.service.record_refusal(&denial);
                return Ok(deny(&denial, None).into());
            }
        };
        let body = async {
            body::require_whole(&headers)?;
            let sent =
                if described.raw_body.is_empty() { described.body.as_bytes() } else { &described.raw_body };
            if described.size > sent.len() as i64 && !sent.is_empty() {
                return Err(Reason::BodyUnavailable.because("Envoy sent only a part of the body"));
            }
            body::within_limit(sent, limits)
        };
        let as_sent = RawRequestLine { method: described.method.as_bytes(), url: described.path.as_bytes() };
        let request = CheckRequest {
            protocol: Protocol::Grpc,
            headers: &headers,
            original: original(&described),
            raw: as_sent,
        };
        let decision = self.service.decide(&snapshot, &request, body).await;
        Ok(tonic::Response::new(match decision.verdict {
            Ok(allowed) => allow(&allowed.headers.into(), &headers),
            Err(denial) => deny(&denial, decision.sign_in),
        }))
    }
}

fn original(request: &HttpRequest) -> Result<OriginalRequest<'_>, Denial> {
    let [method, host, path] = [&request.method, &request.host, &request.path]
        .map(|text| Some(text.as_bytes()).filter(|bytes| !bytes.is_empty()));
    OriginalRequest::new(method, path.map(|path| Target::from_parts(host, path)).transpose()?)
}

/// Envoy fills one of two fields, by its `encode_raw_headers`.
fn headers(request: &HttpRequest, limits: &Limits) -> Result<HeaderMap, Denial> {
    let merged = request.headers.iter().map(|(name, value)| (name, value.as_bytes()));
    let raw = request.header_map.iter().flat_map(|map| &map.headers).map(|header| {
        (&header.key, if header.raw_value.is_empty() { header.value.as_bytes() } else { &header.raw_value })
    });
    let (mut headers, mut bytes) = (HeaderMap::with_capacity(16), 0);
    for (name, value) in merged.chain(raw).filter(|(name, _)| !name.starts_with(':')) {
        bytes += name.len() + value.len();
        if bytes > limits.request_head_bytes.max {
            return Err(Reason::HeadTooLarge.exceeds(limits.request_head_bytes, "the head"));
        }
        if headers.len() >= limits.request_headers.max {
            return Err(Reason::HeadTooLarge.exceeds(limits.request_headers, "the number of header lines"));
        }
        let line = HeaderName::try_from(name).ok().zip(HeaderValue::from_bytes(value).ok());
        if line.is_none_or(|(name, value)| headers.try_append(name, value).is_err()) {
            return Err(Reason::MalformedRequest.because("a header is not valid HTTP"));
        }
    }
    Ok(headers)
}

fn allow(answer: &HeaderMap, request: &HeaderMap) -> CheckResponse {
    let empty = answer.iter().filter(|(_, value)| value.is_empty()).map(|(name, _)| name);
    // Many upstreams read `x_user` as `x-user`.
    let is_alias = |name: &&HeaderName| {
        name.as_str().contains(['_', '.']) && answer.contains_key(name.as_str().replace(['_', '.'], "-"))
    };
    let response = OkHttpResponse {
        headers: overwriting(answer),
        headers_to_remove: empty.chain(request.keys().filter(is_alias)).map(ToString::to_string).collect(),
        ..OkHttpResponse::default()
    };
    respond(Code::Ok, HttpResponse::OkResponse(response))
}

fn deny(denial: &Denial, sign_in: Option<HeaderValue>) -> CheckResponse {
    let answer = ErrorAnswer::for_proxy(denial, Protocol::Grpc, sign_in);
    let response = DeniedHttpResponse {
        status: Some(HttpStatus { code: answer.status.as_u16().into() }),
        headers: overwriting(&answer.headers),
        body: String::from_utf8_lossy(&answer.body).into_owned(),
    };
    let code = if denial.code().status == StatusCode::UNAUTHORIZED {
        Code::Unauthenticated
    } else {
        Code::PermissionDenied
    };
    respond(code, HttpResponse::DeniedResponse(response))
}

fn respond(code: Code, response: HttpResponse) -> CheckResponse {
    let status = rpc::Status { code: code.into(), ..rpc::Status::default() };
    CheckResponse { status: Some(status), http_response: Some(response), ..CheckResponse::default() }
}

fn overwriting(headers: &HeaderMap) -> Vec<HeaderValueOption> {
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
