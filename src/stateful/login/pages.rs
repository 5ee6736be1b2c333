//! How pages are sent, and the page that tells of a failure.

use std::sync::LazyLock;

use askama::Template;
use axum::response::{Html, IntoResponse, Response};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::StatusCode;
use http::header::{CONTENT_SECURITY_POLICY, REFERRER_POLICY, X_CONTENT_TYPE_OPTIONS};
use sha2::{Digest, Sha256};

use super::site::{LOGOUT, LoginContext};
use crate::answer::SIGN_IN;
use crate::model::denial::Reason;
use crate::stateful::api::{ApiError, ApiResult};

/// Each page holds it, so none needs a second request.
pub const STYLE: &str = include_str!("../../../templates/style.css");

static POLICY: LazyLock<String> = LazyLock::new(|| {
    let style = STANDARD.encode(Sha256::digest(STYLE));
    format!(
        "default-src 'none'; style-src 'sha256-{style}'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
    )
});

#[derive(Template)]
#[template(path = "failure.html")]
struct Failure<'a> {
    message: &'a str,
    advice: &'a str,
    code: &'a str,
    retry: String,
    logout: Option<String>,
}

pub fn show(page: &impl Template) -> Response {
    // Under `no-referrer` a form's POST would have no Origin.
    let headers = [
        (CONTENT_SECURITY_POLICY, POLICY.as_str()),
        (REFERRER_POLICY, "same-origin"),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ];
    (headers, page.render().map(Html).map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)).into_response()
}

pub fn failure(site: &LoginContext, error: ApiError, return_to: Option<&str>) -> Response {
    failure_page(site, error, return_to, None)
}

/// An issuer would sign the same account straight in again, so the page also offers to sign out there.
pub fn failure_at(site: &LoginContext, issuer: &str, error: ApiError, return_to: &str) -> Response {
    let is_the_account = error.denial.as_ref().is_some_and(|denial| denial.reason == Reason::NotAdmitted);
    let logout = is_the_account.then(|| site.url_returning_to(&format!("{LOGOUT}/{issuer}"), return_to));
    failure_page(site, error, Some(return_to), logout)
}

/// Nothing that a provider or a link has said is shown: the page could be made to say anything.
fn failure_page(
    site: &LoginContext,
    error: ApiError,
    return_to: Option<&str>,
    logout: Option<String>,
) -> Response {
    let general = if error.is_retryable() { "Try again shortly." } else { "Go back, or start again." };
    let page = show(&Failure {
        message: &error.message,
        advice: error
            .denial
            .as_ref()
            .map(|denial| denial.code())
            .filter(|code| code.message == error.message)
            .map_or(general, |code| code.action),
        code: error.code,
        retry: return_to.map_or_else(|| site.url(SIGN_IN), |address| site.url_returning_to(SIGN_IN, address)),
        logout,
    });
    error.with_body(page)
}

pub fn or_failure(site: &LoginContext, result: ApiResult<Response>) -> Response {
    result.unwrap_or_else(|error| failure(site, error, None))
}
