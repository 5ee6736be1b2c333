//! The errors of the management routes: Podium's envelope, with the `detail` that Stigmem's and the registry's clients read.

use axum::Json;
use axum::response::{IntoResponse, Response};
use http::header::{RETRY_AFTER, WWW_AUTHENTICATE};
use http::{HeaderValue, StatusCode};
use serde_json::json;

use crate::answer::{ErrorAnswer, error_body};
use crate::model::denial::{Denial, Reason};
use crate::model::header;
use crate::stateful::directory::StoreError;

pub type ApiResult<T> = Result<T, ApiError>;

pub struct ApiError {
    pub status: StatusCode,
    pub code: &'static str,
    pub message: String,
    /// What the audit log is told, if this is a refusal.
    pub denial: Option<Box<Denial>>,
}

impl ApiError {
    pub fn new(status: StatusCode, code: &'static str, message: impl Into<String>) -> Self {
        Self { status, code, message: message.into(), denial: None }
    }

    pub fn invalid(message: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, "registry.invalid_argument", message)
    }

    pub fn not_found(what: &str) -> Self {
        Self::new(StatusCode::NOT_FOUND, "registry.not_found", format!("There is no such {what}."))
    }

    pub fn conflict(message: impl Into<String>) -> Self {
        Self::new(StatusCode::CONFLICT, "registry.conflict", message)
    }

    /// Unlike a check's denial, it tells the caller why.
    pub fn forbidden(message: &'static str) -> Self {
        Self { message: message.into(), ..Reason::NotPermitted.because(message).into() }
    }

    pub fn not_configured(message: &str) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, "registry.not_configured", message)
    }

    pub fn rate_limited(message: String) -> Self {
        Self::new(StatusCode::TOO_MANY_REQUESTS, "request.rate_limited", message)
    }

    /// Stigmem answers a bad body with 422.
    pub fn for_stigmem(self) -> Self {
        let is_invalid = self.status == StatusCode::BAD_REQUEST;
        Self { status: if is_invalid { StatusCode::UNPROCESSABLE_ENTITY } else { self.status }, ..self }
    }

    pub fn is_retryable(&self) -> bool {
        self.status == StatusCode::TOO_MANY_REQUESTS
            || self.denial.as_ref().is_some_and(|denial| denial.is_retryable())
    }

    /// This error's status, headers and audit line, on a `body` in another protocol's form.
    pub fn with_body(self, body: impl IntoResponse) -> Response {
        let mut response = (self.status, body).into_response();
        if let Some(denial) = &self.denial {
            let mut headers = ErrorAnswer::new(denial).headers;
            // OAuth clients report a challenge in place of the error in the body.
            if self.status != StatusCode::UNAUTHORIZED {
                headers.remove(WWW_AUTHENTICATE);
            }
            headers.extend(std::mem::take(response.headers_mut()));
            *response.headers_mut() = headers;
        }
        response.headers_mut().insert(header::AUTH_ERROR, HeaderValue::from_static(self.code));
        if self.is_retryable() {
            response.headers_mut().insert(RETRY_AFTER, HeaderValue::from_static("1"));
        }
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

impl From<sqlx::Error> for ApiError {
    fn from(error: sqlx::Error) -> Self {
        StoreError::from(error).into()
    }
}

impl From<crate::util::secret::NoRandomness> for ApiError {
    fn from(error: crate::util::secret::NoRandomness) -> Self {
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
