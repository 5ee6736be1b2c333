//! Which route answers an HTTP request. Checks are matched here by hand, so that they do not pay for a router.

use std::sync::Arc;

use axum::Router;
use axum::body::Body;
use axum::response::{IntoResponse, Response};
use http::header::{CONTENT_TYPE, EXPECT};
use http::request::Parts;
use http::{HeaderValue, Method, Request};
use hyper::body::{Body as _, Incoming};
use tower_service::Service as _;

use super::connection::{Handler, close_after};
use super::connection_limits::ConnectionLimits;
use super::operational::{self, unknown_route};
use super::protocol::{ext_authz, forward_auth, validate};
use crate::answer::ErrorAnswer;
use crate::check::{Decision, Snapshot};
use crate::model::denial::Denial;
use crate::model::request::{CheckRequest, Protocol, RawRequestLine, client_address};
use crate::net::body;
use crate::service::Service;

const OPEN_METRICS_CONTENT_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

/// The handler of the main listener: checks, and every other route but metrics.
pub struct CheckHandler {
    service: Arc<Service>,
    other_routes: Router,
}

impl Handler for CheckHandler {
    fn limits(&self) -> ConnectionLimits {
        ConnectionLimits::from(&self.service.snapshot().settings.limits)
    }

    async fn respond(&self, request: Request<Incoming>) -> Response {
        let mut response = match protocol_for_path(request.uri().path()) {
            Some(protocol) => self.check(protocol, request).await,
            // Boxed, so that the future of a check does not carry this one's size.
            None => Box::pin(self.other_routes.clone().call(request)).await.into_response(),
        };
        // The proxy then takes its next request to another replica, instead of losing it when we close.
        if self.service.is_stopping() {
            close_after(&mut response);
        }
        response
    }

    fn record_refusal(&self, denial: &Denial) {
        self.service.record_refusal(denial, None);
    }
}

/// The proxy protocol that is served at `path`, or `None` if a request for it is not a check.
fn protocol_for_path(path: &str) -> Option<Protocol> {
    match path {
        "/validate" => Some(Protocol::Validate),
        "/forward-auth" => Some(Protocol::ForwardAuth),
        _ => {
            let rest = path.strip_prefix(ext_authz::PREFIX)?;
            (rest.is_empty() || rest.starts_with('/')).then_some(Protocol::ExtAuthz)
        }
    }
}

impl CheckHandler {
    /// `stateful_routes` are those of the `directory` feature, and may be empty.
    pub fn new(service: Arc<Service>, stateful_routes: Router) -> Self {
        Self { other_routes: operational::router(&service, stateful_routes), service }
    }

    async fn check(&self, protocol: Protocol, request: Request<Incoming>) -> Response {
        let snapshot = self.service.snapshot();
        let limits = &snapshot.settings.limits;
        let (head, mut incoming) = request.into_parts();
        let headers = &head.headers;

        let original = match protocol {
            Protocol::Validate => validate::original_request(headers),
            Protocol::ForwardAuth => forward_auth::original_request(headers),
            Protocol::ExtAuthz | Protocol::Grpc => ext_authz::original_request(&head),
        };
        let raw =
            if original.is_ok() { RawRequestLine::default() } else { raw_request_line(protocol, &head) };
        // This future is awaited only if the policy needs the body.
        let read_body = async {
            body::require_whole(headers)?;
            if protocol == Protocol::Validate {
                return validate::body(headers, &snapshot.settings);
            }
            let max_pause = Some(limits.request_body_pause_milliseconds);
            Box::pin(body::read(
                &mut incoming,
                head.extensions.get(),
                limits.request_body_bytes,
                max_pause,
                limits,
            ))
            .await
        };
        let client_address = match protocol {
            Protocol::Validate => client_address::real_ip(headers),
            _ => client_address::last_forwarded(headers),
        };
        let check_request = CheckRequest { protocol, headers, client_address, original, raw };
        let decision = self.service.decide(&snapshot, &check_request, read_body).await;
        drop(check_request);

        // A body that is left unread must not be taken for the next request: discard it, or close. None will
        // come on `/validate`, nor from a peer that waits for 100 Continue (RFC 9110 section 10.1.1).
        let has_unread_body = !incoming.is_end_stream();
        let body_may_arrive =
            has_unread_body && protocol != Protocol::Validate && !headers.contains_key(EXPECT);
        let mut response = render(decision, protocol, head, &snapshot);
        let was_discarded = body_may_arrive && Box::pin(body::discard(&mut incoming)).await;
        if has_unread_body && !was_discarded {
            close_after(&mut response);
        }
        response
    }
}

/// The original method and URL as the proxy sent them, for the audit line of a request that cannot be parsed.
fn raw_request_line(protocol: Protocol, head: &Parts) -> RawRequestLine<'_> {
    match protocol {
        Protocol::Validate => validate::raw_request_line(&head.headers),
        Protocol::ForwardAuth => forward_auth::raw_request_line(&head.headers),
        Protocol::ExtAuthz | Protocol::Grpc => ext_authz::raw_request_line(head),
    }
}

/// The HTTP response for `decision`. An allow reuses the request's header map, to save an allocation.
fn render(decision: Decision, protocol: Protocol, request: Parts, snapshot: &Snapshot) -> Response {
    if let Some(answer) = decision.relayed {
        let mut response = Response::new(answer.body.into());
        *response.status_mut() = answer.status;
        *response.headers_mut() = answer.headers;
        return response;
    }
    match decision.verdict {
        Ok(allow) => {
            let has_body = protocol == Protocol::Validate && request.method != Method::HEAD;
            let mut response = Response::new(Body::empty());
            *response.headers_mut() = allow.headers.into_map(request.headers);
            if let Some(caller) = decision.audit.caller.filter(|_| has_body) {
                *response.body_mut() =
                    snapshot.allow_builder.body(caller.identity(), allow.permit.call.as_ref()).into();
                response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
            }
            response
        }
        Err(denial) => ErrorAnswer::for_proxy(&denial, protocol, decision.sign_in).into_response(),
    }
}

/// The handler of the metrics listener, which serves `/metrics` alone.
pub struct MetricsHandler {
    service: Arc<Service>,
}

impl MetricsHandler {
    /// Serves the metrics of `service`.
    pub fn new(service: Arc<Service>) -> Self {
        Self { service }
    }
}

impl Handler for MetricsHandler {
    fn limits(&self) -> ConnectionLimits {
        ConnectionLimits::from(&self.service.snapshot().settings.limits)
    }

    async fn respond(&self, request: Request<Incoming>) -> Response {
        if request.uri().path() != "/metrics" || ![Method::GET, Method::HEAD].contains(request.method()) {
            return unknown_route().into_response();
        }
        let service = &self.service;
        let text = service.telemetry.scrape(&service.snapshot(), &service.registry, service.directory_age());
        ([(CONTENT_TYPE, OPEN_METRICS_CONTENT_TYPE)], text).into_response()
    }

    fn record_refusal(&self, denial: &Denial) {
        self.service.record_refusal(denial, None);
    }
}
