//! A denial as the caller sees it: a status, headers and a JSON body.
//!
//! Only the denial's entry in the catalogue is sent. Its reason and cause are for the operator.

use std::fmt;

use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use http::header::{CACHE_CONTROL, CONTENT_TYPE, LOCATION, RETRY_AFTER, WWW_AUTHENTICATE};
use http::{HeaderMap, HeaderValue, StatusCode};
use serde::Serialize;
use serde_json::{Value, json};

use crate::model::denial::Denial;
use crate::model::header;
use crate::model::request::Protocol;

/// The HTTP answer to a denial, in parts, so that it can also be sent over gRPC.
pub struct ErrorAnswer {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: Bytes,
}

/// The JSON body of a denial. Its members are sent in this order.
#[derive(Serialize)]
struct DenialBody<'a> {
    code: &'a str,
    message: fmt::Arguments<'a>,
    retryable: bool,
    suggested_action: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    details: Option<LimitDetails<'a>>,
}

/// The setting whose limit a request exceeded, and its value.
#[derive(Serialize)]
struct LimitDetails<'a> {
    limit: fmt::Arguments<'a>,
    max: usize,
}

/// The members that every error of gatepost's has, for errors that are not denials.
pub fn error_body(code: &str, message: &str, retryable: bool) -> Value {
    json!({"code": code, "message": message, "retryable": retryable})
}

impl ErrorAnswer {
    /// The answer to `denial` when the caller reads it directly.
    pub fn new(denial: &Denial) -> Self {
        let code = denial.code();
        let mut headers = HeaderMap::with_capacity(6);
        headers.insert(header::AUTH_ERROR, HeaderValue::from_static(code.name));
        headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
        headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
        // RFC 9110 section 15.5.2: a 401 must carry a challenge.
        if code.status == StatusCode::UNAUTHORIZED
            && let Some(challenge) = bearer_challenge(denial)
        {
            headers.insert(WWW_AUTHENTICATE, challenge);
        }
        // RFC 9110 section 10.2.3: a delay in seconds. The denial's own headers may replace it.
        if denial.is_retryable() {
            headers.insert(RETRY_AFTER, HeaderValue::from_static("1"));
        }
        if let Some(extra_headers) = &denial.headers {
            headers.extend(HeaderMap::clone(extra_headers));
        }
        Self { status: code.status, headers, body: denial_body(denial) }
    }

    /// The answer to a proxy's check. With a `sign_in` address it is a redirect, except on `/validate`: nginx
    /// cannot pass a redirect on, so there the address goes in a header for nginx to act on.
    pub fn for_proxy(denial: &Denial, protocol: Protocol, sign_in: Option<HeaderValue>) -> Self {
        let mut answer = Self::new(denial);
        if protocol == Protocol::Validate {
            answer.repeat_body_in_header();
            if let Some(address) = sign_in {
                answer.headers.insert(header::AUTH_REDIRECT, address);
            }
        } else if let Some(address) = sign_in {
            answer.status = StatusCode::FOUND;
            answer.headers.remove(WWW_AUTHENTICATE);
            answer.headers.insert(LOCATION, address);
        }
        answer
    }

    /// Copies the body into `X-Auth-Error-Body`, because nginx discards the body of an `auth_request`.
    pub fn repeat_body_in_header(&mut self) {
        if let Ok(value) = HeaderValue::from_maybe_shared(self.body.clone()) {
            self.headers.insert(header::AUTH_ERROR_BODY, value);
        }
    }
}

fn denial_body(denial: &Denial) -> Bytes {
    let code = denial.code();
    let body = DenialBody {
        code: code.name,
        message: format_args!("{}", code.message),
        retryable: denial.is_retryable(),
        suggested_action: code.action,
        details: None,
    };
    let json = match &denial.limit {
        None => serde_json::to_vec(&body),
        Some(limit) => serde_json::to_vec(&DenialBody {
            message: format_args!("{} It is past {limit}.", code.message),
            details: Some(LimitDetails { limit: format_args!("limits.{}", limit.name), max: limit.max }),
            ..body
        }),
    };
    // Serializing text and numbers into memory cannot fail.
    json.unwrap_or_default().into()
}

/// The value of `WWW-Authenticate` (RFC 6750 section 3). A request with no credential gets no error code
/// (section 3.1).
fn bearer_challenge(denial: &Denial) -> Option<HeaderValue> {
    const CHALLENGE: &str = r#"Bearer realm="gatepost""#;
    if denial.is_missing_credential() {
        return Some(HeaderValue::from_static(CHALLENGE));
    }
    let description = denial.code().message;
    format!(r#"{CHALLENGE}, error="invalid_token", error_description="{description}""#).try_into().ok()
}

impl IntoResponse for ErrorAnswer {
    fn into_response(self) -> Response {
        let mut response = Response::new(self.body.into());
        *response.status_mut() = self.status;
        *response.headers_mut() = self.headers;
        response
    }
}

impl IntoResponse for Denial {
    fn into_response(self) -> Response {
        ErrorAnswer::new(&self).into_response()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::denial::{Limit, Reason};

    #[test]
    fn body_has_the_catalogues_words_and_not_the_cause() {
        let answer = ErrorAnswer::new(&Reason::Expired.because("for the operator"));
        let expected = concat!(
            r#"{"code":"auth.token_expired","message":"The token has expired.","retryable":false,"#,
            r#""suggested_action":"Get a new token."}"#
        );
        assert_eq!(answer.body, expected);
    }

    #[test]
    fn body_names_the_limit_that_was_exceeded() {
        let limit = Limit { name: "request_headers", max: 100 };
        let answer = ErrorAnswer::new(&Reason::HeadTooLarge.exceeds(limit, "the head"));
        let expected = concat!(
            r#"{"code":"request.too_large","#,
            r#""message":"The request's head is too large. It is past limits.request_headers (100).","#,
            r#""retryable":false,"suggested_action":"Send fewer or shorter headers.","#,
            r#""details":{"limit":"limits.request_headers","max":100}}"#
        );
        assert_eq!(answer.body, expected);
    }
}
