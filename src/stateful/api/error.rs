//! The errors of the management routes.
//!
//! The body is Podium's envelope, plus the `detail` that the clients of Stigmem and of the registry read.

use axum::Json;
use axum::response::{IntoResponse, Response};
use http::header::{RETRY_AFTER, WWW_AUTHENTICATE};
use http::{HeaderValue, StatusCode};
use serde_json::json;

use crate::answer::{ErrorAnswer, error_body};
use crate::model::denial::{Denial, Reason};
use crate::model::header;
use crate::stateful::directory::StoreError;
use crate::util::secret::NoRandomness;

/// The result of a handler.
pub type ApiResult<T> = Result<T, ApiError>;

/// An error response.
pub struct ApiError {
    pub status: StatusCode,
    /// Sent in the body and as `X-Auth-Error`.
    pub code: &'static str,
    /// Shown to the caller.
    pub message: String,
    /// What the audit log is told, if this is a refusal.
    pub denial: Option<Box<Denial>>,
}

impl ApiError {
    /// An error that is no refusal, and so is not audited.
    pub fn new(status: StatusCode, code: &'static str, message: impl Into<String>) -> Self {
        Self { status, code, message: message.into(), denial: None }
    }

    /// 400: the request is malformed.
    pub fn invalid(message: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, "registry.invalid_argument", message)
    }

    /// 404, where `what` is a noun such as "token".
    pub fn not_found(what: &str) -> Self {
        Self::new(StatusCode::NOT_FOUND, "registry.not_found", format!("There is no such {what}."))
    }

    /// 404 for a tenant, which has a code of its own in Podium.
    pub fn tenant_not_found() -> Self {
        Self::new(StatusCode::NOT_FOUND, "registry.tenant_not_found", "There is no such tenant.")
    }

    /// 409: the thing to create exists.
    pub fn conflict(message: impl Into<String>) -> Self {
        Self::new(StatusCode::CONFLICT, "registry.conflict", message)
    }

    /// 403, which is audited. Unlike a check's denial, it tells the caller why.
    pub fn forbidden(message: &'static str) -> Self {
        Self { message: message.into(), ..Reason::NotPermitted.because(message).into() }
    }

    /// 503: the route needs a setting that is not given.
    pub fn not_configured(message: &str) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, "registry.not_configured", message)
    }

    /// 429: the caller is past a rate limit.
    pub fn rate_limited(message: String) -> Self {
        Self::new(StatusCode::TOO_MANY_REQUESTS, "request.rate_limited", message)
    }

    /// Turns 400 into 422, with which Stigmem answers a bad body. Any other status stays.
    pub fn with_stigmem_status(mut self) -> Self {
        if self.status == StatusCode::BAD_REQUEST {
            self.status = StatusCode::UNPROCESSABLE_ENTITY;
        }
        self
    }

    /// Whether the same request may succeed later.
    pub fn is_retryable(&self) -> bool {
        self.status == StatusCode::TOO_MANY_REQUESTS
            || self.denial.as_ref().is_some_and(|denial| denial.is_retryable())
    }

    /// A response with this error's status, headers and audit line, and a `body` in another protocol's form.
    pub fn with_body(self, body: impl IntoResponse) -> Response {
        let mut response = (self.status, body).into_response();
        if let Some(denial) = &self.denial {
            let mut headers = ErrorAnswer::new(denial).headers;
            // OAuth clients report a challenge in place of the error in the body.
            if self.status != StatusCode::UNAUTHORIZED {
                headers.remove(WWW_AUTHENTICATE);
            }
            // The headers of `body` win over those of the denial.
            headers.extend(std::mem::take(response.headers_mut()));
            *response.headers_mut() = headers;
        }
        response.headers_mut().insert(header::AUTH_ERROR, HeaderValue::from_static(self.code));
        if self.is_retryable() {
            response.headers_mut().insert(RETRY_AFTER, HeaderValue::from_static("1"));
        }
        // The middleware around all routes takes the denial from here to the audit log.
        if let Some(denial) = self.denial {
            response.extensions_mut().insert(*denial);
        }
        response
    }
}

impl From<Denial> for ApiError {
    fn from(denial: Denial) -> Self {
        let code = denial.code();
        Self { denial: Some(Box::new(denial)), ..Self::new(code.status, code.name, code.message) }
    }
}

impl From<StoreError> for ApiError {
    fn from(error: StoreError) -> Self {
        Denial::from(error).into()
    }
}

impl From<NoRandomness> for ApiError {
    fn from(error: NoRandomness) -> Self {
        Reason::SigningFailed.because(error.to_string()).into()
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        let mut body = error_body(self.code, &self.message, self.is_retryable());
        let detail = match self.status {
            StatusCode::UNPROCESSABLE_ENTITY => {
                json!([{"loc": ["body"], "msg": self.message, "type": "value_error"}])
            }
            _ => json!(self.message),
        };
        if let Some(body) = body.as_object_mut() {
            body.insert("detail".into(), detail);
        }
        self.with_body(Json(body))
    }
}
