//! gatepost as a SAML 2.0 service provider: Web Browser SSO and Single Logout (SAML Profiles
//! sections 4.1 and 4.4).
//!
//! One URL for each provider is both the assertion consumer service and the single logout service,
//! so the handlers here tell messages apart by their parameters. Anyone can post to that URL. A
//! message is therefore parsed within bounds (`util::xml`), one at a time (`queue`), and an identity
//! is read only from an element that `signature` has verified.

mod checks;
mod logout;
mod metadata;
mod outbound;
mod provider;
mod queue;
mod response;
mod sign_in;
mod signature;

use axum::extract::RawQuery;
use axum::response::{IntoResponse, Response};
use http::header::CONTENT_TYPE;

use self::logout::EncodedLogoutRequest;
pub use self::logout::logout_at_provider;
use self::metadata::Freshness;
use self::provider::{Provider, ProviderPath};
use super::context::{LoginContext, SameSite};
use super::pages;
use super::state::CookieScope;
use crate::config::{Problem, Settings, problem};
use crate::stateful::api::{ApiResult, ApiRouter, Form, Path, Query};
use crate::util::xml;

/// The provider returns the browser by a POST from its own site, with which a `Lax` cookie is not sent.
const STATE_COOKIE: CookieScope = CookieScope { path: "/login/", same_site: SameSite::None };

/// Adds the routes of all SAML providers.
pub fn routes(router: ApiRouter) -> ApiRouter {
    router
        .get("/login/{tenant}/saml/{provider}", handle_get)
        .post("/login/{tenant}/saml/{provider}", handle_post)
        .get("/login/{tenant}/saml/{provider}/redirect", handle_get)
        .get("/login/{tenant}/saml/{provider}/metadata", service_provider_metadata)
}

/// Fetches each provider's metadata, and lists the providers for which that fails.
pub async fn probe(settings: &Settings) -> Vec<Problem> {
    let mut problems = Vec::new();
    for provider in &settings.saml {
        if let Err(why) = metadata::get(provider, &settings.limits, Freshness::Newest).await {
            problems.push(Problem::new(problem::ISSUER_UNREACHABLE, format!("saml.{}", provider.name), why));
        }
    }
    problems
}

async fn service_provider_metadata(
    context: LoginContext,
    Path(path): Path<ProviderPath>,
) -> ApiResult<Response> {
    let provider = Provider::from_path(&context, &path)?;
    let document = outbound::service_provider_metadata(&provider.settings);
    Ok(([(CONTENT_TYPE, "application/samlmetadata+xml")], document).into_response())
}

async fn handle_get(
    context: LoginContext,
    Path(path): Path<ProviderPath>,
    RawQuery(raw_query): RawQuery,
    query: ApiResult<Query>,
) -> Response {
    let result = dispatch_get(&context, &path, raw_query.unwrap_or_default(), query).await;
    pages::or_failure(&context, result)
}

/// A GET carries a logout message in the HTTP-Redirect binding, or else starts a sign-in.
async fn dispatch_get(
    context: &LoginContext,
    path: &ProviderPath,
    raw_query: String,
    query: ApiResult<Query>,
) -> ApiResult<Response> {
    context.app.limit_anonymous_rate("sign-in")?;
    let provider = Provider::from_path(context, path)?;
    let Query(query) = query?;
    let relay_state = query.get("RelayState")?;
    if query.get("SAMLRequest")?.is_some() {
        let request = EncodedLogoutRequest::Redirect { raw_query };
        logout::handle_request(context, &provider, request, relay_state).await
    } else if query.get("SAMLResponse")?.is_some() {
        Ok(logout::handle_response(context, &provider, relay_state))
    } else {
        sign_in::redirect_to_provider(context, &provider, query.get("redirect_uri")?).await
    }
}

async fn handle_post(
    context: LoginContext,
    Path(path): Path<ProviderPath>,
    form: ApiResult<Form>,
) -> Response {
    pages::or_failure(&context, dispatch_post(&context, &path, form).await)
}

/// A POST carries a logout request or a response, in the HTTP-POST binding.
async fn dispatch_post(
    context: &LoginContext,
    path: &ProviderPath,
    form: ApiResult<Form>,
) -> ApiResult<Response> {
    context.app.limit_anonymous_rate("SAML message")?;
    let provider = Provider::from_path(context, path)?;
    let Form(form) = form?;
    let relay_state = form.get("RelayState")?;
    if let Some(message) = form.get("SAMLRequest")? {
        let request = EncodedLogoutRequest::Post { message: message.to_owned() };
        return logout::handle_request(context, &provider, request, relay_state).await;
    }
    Ok(sign_in::handle_response(context, &provider, form.require("SAMLResponse")?, relay_state).await)
}

fn decode_base64(message: &str) -> Result<Vec<u8>, String> {
    xml::base64(message).ok_or_else(|| "the message is not base64".into())
}

/// What the fuzz targets call.
#[cfg(any(test, fuzzing))]
pub mod fuzzed {
    pub use super::response::SamlResponse;
    pub use super::signature::{VerifyError, verify_redirect_query};
}
