//! Which route answers an HTTP request. Checks are matched here, ahead of any framework.

use std::sync::Arc;

use axum::Router;
use axum::body::Body;
use axum::response::{IntoResponse, Response};
use http::header::{CONTENT_TYPE, EXPECT};
use http::request::Parts;
use http::{HeaderValue, Method, Request};
use hyper::body::{Body as _, Incoming};
use tower_service::Service as _;

use super::connection::{Routes, close_after};
use super::operational::{self, unknown_route};
use super::protocol::{ext_authz, forward_auth, validate};
use crate::answer::ErrorAnswer;
use crate::check::{Decision, Snapshot};
use crate::model::header;
use crate::model::request::{CheckRequest, Protocol, RawRequestLine};
use crate::net::body;
use crate::service::Service;

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

pub struct Checks {
    service: Arc<Service>,
    management: Router,
}

pub struct Metrics(pub Arc<Service>);

impl Routes for Checks {
    fn service(&self) -> &Service {
        &self.service
    }

    async fn respond(&self, request: Request<Incoming>) -> Response {
        let mut response = match protocol(request.uri().path()) {
            Some(protocol) => self.check(protocol, request).await,
            None => Box::pin(self.management.clone().call(request)).await.into_response(),
        };
        // The proxy then takes its next request to another replica, instead of losing it when we close.
        if self.service.is_stopping() {
            close_after(&mut response);
        }
        response
    }
}

fn protocol(path: &str) -> Option<Protocol> {
    match path {
        "/validate" => Some(Protocol::Validate),
        "/forward-auth" => Some(Protocol::ForwardAuth),
        _ => {
            let rest = path.strip_prefix(ext_authz::PREFIX)?;
            (rest.is_empty() || rest.starts_with('/')).then_some(Protocol::ExtAuthz)
        }
    }
}

impl Checks {
    pub fn new(service: &Arc<Service>, stateful: Router) -> Self {
        Self { management: operational::router(service, stateful), service: service.clone() }
    }

    async fn check(&self, protocol: Protocol, request: Request<Incoming>) -> Response {
        let (snapshot, (head, mut incoming)) = (self.service.snapshot(), request.into_parts());
        let (headers, limits) = (&head.headers, &snapshot.settings.limits);
        let original = match protocol {
            Protocol::Validate => validate::original(headers),
            Protocol::ForwardAuth => forward_auth::original(headers),
            Protocol::ExtAuthz | Protocol::Grpc => ext_authz::original(&head),
        };
        let as_sent = if original.is_ok() { RawRequestLine::default() } else { as_sent(protocol, &head) };
        let body = async {
            body::require_whole(headers)?;
            match protocol {
                Protocol::Validate => validate::body(headers, &snapshot.settings),
                _ => {
                    let pause = Some(limits.request_body_pause_milliseconds);
                    Box::pin(body::read(&mut incoming, limits.request_body_bytes, pause, limits)).await
                }
            }
        };
        let decision = self
            .service
            .decide(&snapshot, &CheckRequest { protocol, headers, original, raw: as_sent }, body)
            .await;
        let is_unread = !incoming.is_end_stream();
        let may_come = is_unread && protocol != Protocol::Validate && !headers.contains_key(EXPECT);
        let mut response = render(decision, protocol, head, &snapshot);
        if is_unread && !(may_come && Box::pin(body::discard(&mut incoming)).await) {
            close_after(&mut response);
        }
        response
    }
}

fn as_sent(protocol: Protocol, request: &Parts) -> RawRequestLine<'_> {
    match protocol {
        Protocol::Validate => RawRequestLine::in_headers(
            &request.headers,
            header::ORIGINAL_METHOD,
            &[header::ORIGINAL_URL, header::ORIGINAL_URI],
        ),
        Protocol::ForwardAuth => {
            RawRequestLine::in_headers(&request.headers, header::FORWARDED_METHOD, &[header::FORWARDED_URI])
        }
        Protocol::ExtAuthz | Protocol::Grpc => {
            let url = request.uri.path().strip_prefix(ext_authz::PREFIX).unwrap_or_default().as_bytes();
            RawRequestLine { method: request.method.as_str().as_bytes(), url }
        }
    }
}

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
                    snapshot.chain.renderer.body(caller.identity(), allow.permit.call.as_ref()).into();
                response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
            }
            response
        }
        Err(denial) => ErrorAnswer::for_proxy(&denial, protocol, decision.sign_in).into_response(),
    }
}

impl Routes for Metrics {
    fn service(&self) -> &Service {
        &self.0
    }

    async fn respond(&self, request: Request<Incoming>) -> Response {
        if request.uri().path() != "/metrics" || ![Method::GET, Method::HEAD].contains(request.method()) {
            return unknown_route().into_response();
        }
        ([(CONTENT_TYPE, OPEN_METRICS)], self.0.telemetry.scrape(&self.0.snapshot(), &self.0.registry))
            .into_response()
    }
}
