//! The core's routes that are not checks: health, readiness, reload, and the assertion's public keys.

use std::sync::Arc;

use axum::extract::State;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use http::{HeaderMap, StatusCode};
use serde_json::{Value, json};

use crate::answer;
use crate::config::AssertionSettings;
use crate::model::denial::{Denial, Reason};
use crate::model::header;
use crate::model::request::client_address;
use crate::service::Service;
use crate::util::clock;

type ServiceState = State<Arc<Service>>;

/// These routes, merged with `stateful_routes`, which are those of the `directory` feature.
pub fn router(service: &Arc<Service>, stateful_routes: Router) -> Router {
    Router::new()
        .route("/health", get(async || Json(json!({"status": "healthy", "service": "gatepost"}))))
        .route("/ready", get(ready))
        .route("/internal/reload-scopes", post(reload))
        .route(
            "/.well-known/openid-configuration",
            get(async |service| publish(service, answer::discovery_document)),
        )
        .route("/.well-known/jwks.json", get(async |service| publish(service, answer::key_set)))
        .with_state(service.clone())
        .merge(stateful_routes)
        .fallback(async || unknown_route())
        .method_not_allowed_fallback(async || unknown_route())
}

/// The denial for a path or method that nothing serves.
pub fn unknown_route() -> Denial {
    Reason::UnknownRoute.because("there is no such route")
}

async fn ready(State(service): ServiceState) -> (StatusCode, Json<Value>) {
    let not_ready = |status: &str| (StatusCode::SERVICE_UNAVAILABLE, Json(json!({"status": status})));
    if service.is_stopping() {
        return not_ready("stopping");
    }
    if let Some(source) = service.pending_source() {
        return not_ready(&format!("waiting for {source}"));
    }
    (StatusCode::OK, Json(json!({"status": "ready"})))
}

/// Serves a `document` about the signed assertion. Without an assertion, the route does not exist.
fn publish(
    State(service): ServiceState,
    document: fn(&AssertionSettings) -> Value,
) -> Result<Json<Value>, Denial> {
    let snapshot = service.snapshot();
    let assertion = snapshot.settings.upstream.assertion.as_ref().ok_or_else(unknown_route)?;
    Ok(Json(document(assertion)))
}

/// Reloads all settings for a caller with a service token, and answers with the first problem if any.
async fn reload(State(service): ServiceState, headers: HeaderMap) -> Result<Response, Denial> {
    let authorized = service.snapshot().chain.verify_service_token(
        &headers,
        "reload-scopes",
        &service.used_service_tokens,
        clock::now(),
    );
    authorized
        .inspect_err(|denial| service.record_refusal(denial, client_address::last_forwarded(&headers)))?;
    if let Some(problem) = service.reload().await.first() {
        let body =
            answer::error_body(problem.code, &format!("{}: {}", problem.location, problem.message), false);
        return Ok((StatusCode::UNPROCESSABLE_ENTITY, [(header::AUTH_ERROR, problem.code)], Json(body))
            .into_response());
    }
    let body = json!({
        "message": "Scopes configuration reloaded successfully",
        "timestamp": clock::rfc3339(clock::now()),
        "group_mappings_count": service.snapshot().settings.scopes.by_group.len(),
    });
    Ok(Json(body).into_response())
}
