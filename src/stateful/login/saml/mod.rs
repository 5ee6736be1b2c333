//! SAML 2.0, as a service provider. One URL is the assertion consumer and the logout service.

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

pub use self::logout::at_provider as logout_at_provider;
use self::provider::Provider;
use super::attempt::Flow;
use super::pages;
use super::site::LoginContext;
use crate::config::problem;
use crate::config::{Problem, Settings};
use crate::stateful::api::{ApiResult, ApiRouter, Form, Path, Query};
use crate::util::xml;

const FLOW: Flow = Flow { path: "/login/", is_cross_site: true };

/// The tenant and the provider's name.
type Place = Path<(String, String)>;

pub fn routes(routes: ApiRouter) -> ApiRouter {
    routes
        .get("/login/{tenant}/saml/{provider}", redirected)
        .post("/login/{tenant}/saml/{provider}", posted)
        .get("/login/{tenant}/saml/{provider}/redirect", redirected)
        .get("/login/{tenant}/saml/{provider}/metadata", own_metadata)
}

/// Fetches each provider's metadata.
pub async fn probe(settings: &Settings) -> Vec<Problem> {
    let mut problems = Vec::new();
    for provider in &settings.saml {
        if let Err(why) = metadata::of(provider, &settings.limits, metadata::Freshness::Newest).await {
            problems.push(Problem::new(problem::ISSUER_UNREACHABLE, format!("saml.{}", provider.name), why));
        }
    }
    problems
}

async fn own_metadata(site: LoginContext, Path(place): Place) -> ApiResult<Response> {
    let document = outbound::metadata(&Provider::at(&site, &place)?.settings);
    Ok(([(CONTENT_TYPE, "application/samlmetadata+xml")], document).into_response())
}

async fn redirected(
    site: LoginContext,
    Path(place): Place,
    RawQuery(raw): RawQuery,
    query: ApiResult<Query>,
) -> Response {
    let answered = async {
        site.app.limit_anonymous_rate("sign-in")?;
        let (provider, Query(query)) = (Provider::at(&site, &place)?, query?);
        let relay_state = query.get("RelayState")?;
        if query.get("SAMLRequest")?.is_some() {
            let request = logout::Binding::InQuery(raw.unwrap_or_default());
            logout::from_provider(&site, &provider, request, relay_state).await
        } else if query.get("SAMLResponse")?.is_some() {
            Ok(logout::finish(&site, &provider, relay_state))
        } else {
            sign_in::begin(&site, &provider, query.get("redirect_uri")?).await
        }
    };
    pages::or_failure(&site, answered.await)
}

async fn posted(site: LoginContext, Path(place): Place, form: ApiResult<Form>) -> Response {
    let answered = async {
        site.app.limit_anonymous_rate("SAML message")?;
        let (provider, Form(form)) = (Provider::at(&site, &place)?, form?);
        let relay_state = form.get("RelayState")?;
        if let Some(request) = form.get("SAMLRequest")? {
            let request = logout::Binding::InForm(request.to_owned());
            return logout::from_provider(&site, &provider, request, relay_state).await;
        }
        Ok(sign_in::finish(&site, &provider, form.require("SAMLResponse")?, relay_state).await)
    };
    pages::or_failure(&site, answered.await)
}

fn decode(message: &str) -> Result<Vec<u8>, String> {
    xml::base64(message).ok_or_else(|| "the message is not base64".into())
}

#[cfg(any(test, fuzzing))]
pub mod fuzzed {
    pub use super::response::Answer;
    pub use super::signature::{Unverified, signed_request};
}
