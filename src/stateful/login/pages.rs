//! Sending HTML pages with their security headers, and the failure page.

use std::sync::LazyLock;

use askama::Template;
use axum::response::{Html, IntoResponse, Response};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::StatusCode;
use http::header::{CONTENT_SECURITY_POLICY, REFERRER_POLICY, X_CONTENT_TYPE_OPTIONS};
use sha2::{Digest, Sha256};

use super::context::{LOGOUT_PATH, LoginContext};
use crate::answer::SIGN_IN;
use crate::model::denial::Reason;
use crate::stateful::api::{ApiError, ApiResult};

/// The style sheet. `page.html` inlines it, so that no page needs a second request.
pub const STYLE_SHEET: &str = include_str!("../../../templates/style.css");

/// The Content Security Policy: no script, no framing, and no style but [`STYLE_SHEET`].
static CSP: LazyLock<String> = LazyLock::new(|| {
    let style_hash = STANDARD.encode(Sha256::digest(STYLE_SHEET));
    format!(
        "default-src 'none'; style-src 'sha256-{style_hash}'; form-action 'self'; base-uri 'none'; \
         frame-ancestors 'none'"
    )
});

#[derive(Template)]
#[template(path = "failure.html")]
struct FailurePage<'a> {
    message: &'a str,
    advice: &'a str,
    code: &'a str,
    retry_url: String,
    /// The target of "Use another account", if that is offered.
    logout_url: Option<String>,
}

/// Renders `page` as a response, with the headers that every page must have.
pub fn render(page: &impl Template) -> Response {
    let headers = [
        (CONTENT_SECURITY_POLICY, CSP.as_str()),
        // Under `no-referrer` a form's POST would not name its origin, which the CSRF check needs.
        (REFERRER_POLICY, "same-origin"),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ];
    let body = page.render().map(Html).map_err(|_| StatusCode::INTERNAL_SERVER_ERROR);
    (headers, body).into_response()
}

/// The failure page for `error`. Its "Sign in again" leads on to `return_to`.
pub fn failure(context: &LoginContext, error: ApiError, return_to: Option<&str>) -> Response {
    render_failure(context, error, return_to, None)
}

/// The failure page for a sign-in at `issuer`. If the user's account is not admitted, the page also
/// offers to sign out at the issuer, which would otherwise sign the same account straight in again.
pub fn failure_at_issuer(context: &LoginContext, issuer: &str, error: ApiError, return_to: &str) -> Response {
    let is_not_admitted = error.denial.as_ref().is_some_and(|denial| denial.reason == Reason::NotAdmitted);
    let logout_url =
        is_not_admitted.then(|| context.url_returning_to(&format!("{LOGOUT_PATH}/{issuer}"), return_to));
    render_failure(context, error, Some(return_to), logout_url)
}

/// The response in `result`, or the failure page for its error.
pub fn or_failure(context: &LoginContext, result: ApiResult<Response>) -> Response {
    result.unwrap_or_else(|error| failure(context, error, None))
}

/// The page shows no text from a provider or from a link, or an attacker could make it say anything.
fn render_failure(
    context: &LoginContext,
    error: ApiError,
    return_to: Option<&str>,
    logout_url: Option<String>,
) -> Response {
    let advice = match error.denial.as_ref().map(|denial| denial.code()) {
        // A code's advice goes with its own message, which a handler may have replaced.
        Some(code) if code.message == error.message => code.action,
        _ if error.is_retryable() => "Try again shortly.",
        _ => "Go back, or start again.",
    };
    let retry_url = match return_to {
        Some(return_to) => context.url_returning_to(SIGN_IN, return_to),
        None => context.url(SIGN_IN),
    };
    let page =
        render(&FailurePage { message: &error.message, advice, code: error.code, retry_url, logout_url });
    error.with_body(page)
}
