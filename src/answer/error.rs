//! A denial as the caller sees it.

use std::fmt::Write;

use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use http::header::{CACHE_CONTROL, CONTENT_TYPE, LOCATION, RETRY_AFTER, WWW_AUTHENTICATE};
use http::{HeaderMap, HeaderValue, StatusCode};
use serde_json::{Value, json};

use crate::model::denial::Denial;
use crate::model::header;
use crate::model::request::Protocol;

pub struct ErrorAnswer {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: Bytes,
}

/// The one shape of gatepost's errors.
pub fn error_body(code: &str, message: &str, retryable: bool) -> Value {
    json!({"code": code, "message": message, "retryable": retryable})
}

impl ErrorAnswer {
    pub fn new(denial: &Denial) -> Self {
        let code = denial.code();
        // Everything here is from the catalogue, which is plain ASCII, so nothing needs escaping.
        let mut body = format!(r#"{{"code":"{}","message":"{}"#, code.name, code.message);
        if let Some(limit) = &denial.limit {
            let _ = write!(body, " It is past {limit}.");
        }
        let _ =
            write!(body, r#"","retryable":{},"suggested_action":"{}""#, denial.is_retryable(), code.action);
        if let Some(limit) = &denial.limit {
            let _ = write!(body, r#","details":{{"limit":"limits.{}","max":{}}}"#, limit.name, limit.max);
        }
        body.push('}');

        let mut headers = HeaderMap::with_capacity(6);
        headers.insert(header::AUTH_ERROR, HeaderValue::from_static(code.name));
        headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
        headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
        if code.status == StatusCode::UNAUTHORIZED {
            headers.extend(challenge(denial).map(|challenge| (WWW_AUTHENTICATE, challenge)));
        }
        if denial.is_retryable() {
            headers.insert(RETRY_AFTER, HeaderValue::from_static("1"));
        }
        headers.extend(denial.headers.as_deref().cloned().unwrap_or_default());
        Self { status: code.status, headers, body: body.into() }
    }

    /// The answer to a check. nginx can pass on no redirect, so on `/validate` it is only named.
    pub fn for_proxy(denial: &Denial, protocol: Protocol, sign_in: Option<HeaderValue>) -> Self {
        let mut answer = Self::new(denial);
        if protocol == Protocol::Validate {
            answer.repeat_body_in_header();
            answer.headers.extend(sign_in.map(|address| (header::AUTH_REDIRECT, address)));
        } else if let Some(address) = sign_in {
            answer.status = StatusCode::FOUND;
            answer.headers.remove(WWW_AUTHENTICATE);
            answer.headers.insert(LOCATION, address);
        }
        answer
    }

    /// For nginx, which discards the body.
    pub fn repeat_body_in_header(&mut self) {
        let value = HeaderValue::from_maybe_shared(self.body.clone()).ok();
        self.headers.extend(value.map(|value| (header::AUTH_ERROR_BODY, value)));
    }
}

/// RFC 6750 section 3.1: a request with no credential gets no error code.
fn challenge(denial: &Denial) -> Option<HeaderValue> {
    const BARE: &str = r#"Bearer realm="gatepost""#;
    if denial.is_missing_credential() {
        return Some(HeaderValue::from_static(BARE));
    }
    format!(r#"{BARE}, error="invalid_token", error_description="{}""#, denial.code().message).try_into().ok()
}

impl IntoResponse for ErrorAnswer {
    fn into_response(self) -> Response {
        let mut response = Response::new(self.body.into());
        (*response.status_mut(), *response.headers_mut()) = (self.status, self.headers);
        response
    }
}

impl IntoResponse for Denial {
    fn into_response(self) -> Response {
        ErrorAnswer::new(&self).into_response()
    }
}
