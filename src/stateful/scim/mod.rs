//! SCIM 2.0 (RFC 7643 and 7644): a provider's users and groups, in the tenant that its token selects.
//!
//! A body is read into an `edit`, which is `change`s to a JSON document and to a group's members.

mod change;
mod client;
mod discovery;
mod edit;
mod error;
mod filter;
mod grammar;
mod resources;
mod schema;
mod search;
mod show;
mod value;

use std::fmt::Display;

use axum::extract::{FromRequestParts, Request};
use axum::response::{IntoResponse, Response};
use http::header::{CONTENT_TYPE, HOST};
use http::request::Parts;
use http::uri::Authority;
use http::{HeaderValue, StatusCode};
use serde_json::Value;

use self::client::ScimClient;
use self::error::{ScimError, ScimResult};
use self::schema::{GROUPS, KINDS, USERS};
use super::api::{ApiError, ApiRouter, App, Parameters, Path, Query, read_json};
use crate::util::json::Object;

pub fn routes(mut routes: ApiRouter) -> ApiRouter {
    for (kind, all, one, search) in [
        (&USERS, "/scim/v2/Users", "/scim/v2/Users/{id}", "/scim/v2/Users/.search"),
        (&GROUPS, "/scim/v2/Groups", "/scim/v2/Groups/{id}", "/scim/v2/Groups/.search"),
    ] {
        routes = routes
            .get(all, async move |call| search::by_query(&[kind], call).await)
            .post(all, move |call, request| resources::create(kind, call, request))
            .post(search, async move |call, request| search::by_body(&[kind], call, request).await)
            .get(one, move |call, id| resources::read(kind, call, id))
            .put(one, move |call, id, request| resources::replace(kind, call, id, request))
            .patch(one, move |call, id, request| resources::patch(kind, call, id, request))
            .delete(one, move |call, id| resources::delete(kind, call, id));
    }
    routes
        .post("/scim/v2/.search", |call, request| search::by_body(&KINDS, call, request))
        .get("/scim/v2/ServiceProviderConfig", discovery::configuration)
        .get("/scim/v2/ResourceTypes", |call| discovery::list(discovery::resource_types, call))
        .get("/scim/v2/ResourceTypes/{id}", |call, id| discovery::one(discovery::resource_types, call, id))
        .get("/scim/v2/Schemas", |call| discovery::list(discovery::schemas, call))
        .get("/scim/v2/Schemas/{id}", |call, id| discovery::one(discovery::schemas, call, id))
        .other_methods("/scim/v2/", wrong_method)
        .other_paths("/scim/v2/{*rest}", unknown_endpoint)
}

async fn wrong_method(_: Call) -> ScimError {
    let why = "This endpoint does not take that method.";
    ApiError::new(StatusCode::METHOD_NOT_ALLOWED, "request.unknown_route", why).into()
}

async fn unknown_endpoint(_: Call, Id(rest): Id) -> ScimError {
    let (status, why) = match rest.as_str() {
        "Bulk" | "Me" => (StatusCode::NOT_IMPLEMENTED, "/Bulk and /Me are not supported."),
        _ => (StatusCode::NOT_FOUND, "There is no such endpoint."),
    };
    ApiError::new(status, "request.unknown_route", why).into()
}

/// A request with a good token.
struct Call {
    app: App,
    client: ScimClient,
    query: Parameters,
    /// The URL of `/scim/v2`.
    base: String,
}

impl FromRequestParts<App> for Call {
    type Rejection = ScimError;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> ScimResult<Self> {
        let client = ScimClient::authenticate(app, &parts.headers).await?;
        let Query(query) = Query::from_request_parts(parts, app).await?;
        let site = app.service.snapshot().settings.stateful.public_url.clone();
        let base = format!("{}/scim/v2", site.or_else(|| origin(parts)).unwrap_or_default());
        Ok(Self { app: app.clone(), client, query, base })
    }
}

/// As the client claims it. It is shown to that client alone, and never stored.
fn origin(parts: &Parts) -> Option<String> {
    let host = || Authority::try_from(parts.headers.get(HOST)?.as_bytes()).ok();
    let is_https = parts.headers.get("x-forwarded-proto").is_some_and(|scheme| scheme == "https");
    let host = parts.uri.authority().cloned().or_else(host)?;
    Some(format!("{}://{host}", if is_https { "https" } else { "http" }))
}

impl Call {
    async fn body(&self, request: Request) -> ScimResult<Object> {
        let limit = self.app.service.snapshot().settings.limits.scim_body_bytes;
        let mut body = read_json(request, limit, &self.app).await?;
        Ok(body.as_object_mut().map(std::mem::take).unwrap_or_default())
    }

    fn location(&self, endpoint: &str, id: impl Display) -> String {
        format!("{}{endpoint}/{id}", self.base)
    }
}

/// The variable end of the path.
struct Id(String);

impl FromRequestParts<App> for Id {
    type Rejection = ScimError;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> ScimResult<Self> {
        Ok(Self(Path::from_request_parts(parts, app).await?.0))
    }
}

struct Reply(Value);

impl IntoResponse for Reply {
    fn into_response(self) -> Response {
        ([(CONTENT_TYPE, HeaderValue::from_static("application/scim+json"))], self.0.to_string())
            .into_response()
    }
}

#[cfg(any(test, fuzzing))]
pub mod fuzzed {
    pub use super::{edit::Edit, filter::Test, grammar::filter, schema::KINDS};
}
