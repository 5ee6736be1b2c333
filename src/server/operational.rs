//! The core's routes that are not checks.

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
use crate::service::Service;
use crate::util::clock;

type Shared = State<Arc<Service>>;

/// `stateful` has the routes of the optional half.
pub fn router(service: &Arc<Service>, stateful: Router) -> Router {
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
        .merge(stateful)
        .fallback(async || unknown_route())
        .method_not_allowed_fallback(async || unknown_route())
}

pub fn unknown_route() -> Denial {
    Reason::UnknownRoute.because("there is no such route")
}

async fn ready(State(service): Shared) -> (StatusCode, Json<Value>) {
    let (status, word) = match service.waits_for() {
        _ if service.is_stopping() => (StatusCode::SERVICE_UNAVAILABLE, "stopping".into()),
        Some(source) => (StatusCode::SERVICE_UNAVAILABLE, format!("waiting for {source}")),
        None => (StatusCode::OK, "ready".into()),
    };
    (status, Json(json!({"status": word})))
}

fn publish(State(service): Shared, document: fn(&AssertionSettings) -> Value) -> Result<Json<Value>, Denial> {
    service.snapshot().settings.upstream.assertion.as_ref().map(document).map(Json).ok_or_else(unknown_route)
}

async fn reload(State(service): Shared, headers: HeaderMap) -> Result<Response, Denial> {
    let admitted = service.snapshot().chain.service_token(
        &headers,
        "reload-scopes",
        &service.spent_tokens,
        clock::now(),
    );
    admitted.inspect_err(|denial| service.record_refusal(denial))?;
    if let Some(problem) = service.reload().await.first() {
        let body =
            answer::error_body(problem.code, &format!("{}: {}", problem.place, problem.message), false);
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
