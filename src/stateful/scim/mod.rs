//! SCIM 2.0 (RFC 7643 and RFC 7644): an identity provider provisions users and groups into the
//! tenant that its token belongs to.
//!
//! A resource is stored as a JSON document, with its memberships apart, because a group may have
//! very many members.
//!
//! - A write: `resources` reads the body into an `update`, whose `operation`s change the document.
//!   `value` checks each value against the `schema`.
//! - A search: `parser` reads the filter, `filter` resolves and evaluates it, and `search` pages.
//! - A response: `representation` joins the document, the memberships and `meta`.

mod client;
mod context;
mod discovery;
mod error;
mod filter;
mod operation;
mod parser;
mod representation;
mod resources;
mod schema;
mod search;
mod update;
mod value;

use axum::response::{IntoResponse, Response};
use http::header::CONTENT_TYPE;
use http::{HeaderValue, StatusCode};
use serde_json::Value;

use self::context::{PathParameter, ScimContext};
use self::error::ScimError;
use self::schema::{GROUPS, RESOURCE_TYPES, ResourceType, USERS};
use super::api::{ApiError, ApiRouter};

/// Adds the routes under `/scim/v2` (RFC 7644 section 3.2).
pub fn routes(router: ApiRouter) -> ApiRouter {
    let users = ResourcePaths {
        collection: "/scim/v2/Users",
        resource: "/scim/v2/Users/{id}",
        search: "/scim/v2/Users/.search",
    };
    let groups = ResourcePaths {
        collection: "/scim/v2/Groups",
        resource: "/scim/v2/Groups/{id}",
        search: "/scim/v2/Groups/.search",
    };
    let router = resource_routes(router, &USERS, users);
    let router = resource_routes(router, &GROUPS, groups);
    router
        .post("/scim/v2/.search", |context, request| search::by_body(&RESOURCE_TYPES, context, request))
        .get("/scim/v2/ServiceProviderConfig", discovery::service_provider_config)
        .get("/scim/v2/ResourceTypes", |context| discovery::list(discovery::resource_types, context))
        .get("/scim/v2/ResourceTypes/{id}", |context, id| {
            discovery::get(discovery::resource_types, context, id)
        })
        .get("/scim/v2/Schemas", |context| discovery::list(discovery::schemas, context))
        .get("/scim/v2/Schemas/{id}", |context, id| discovery::get(discovery::schemas, context, id))
        .other_methods("/scim/v2/", method_not_allowed)
        .other_paths("/scim/v2/{*rest}", unknown_endpoint)
}

struct ResourcePaths {
    collection: &'static str,
    resource: &'static str,
    search: &'static str,
}

fn resource_routes(
    router: ApiRouter,
    resource_type: &'static ResourceType,
    paths: ResourcePaths,
) -> ApiRouter {
    router
        .get(paths.collection, async move |context| search::by_query(&[resource_type], context).await)
        .post(paths.collection, move |context, request| resources::create(resource_type, context, request))
        .post(paths.search, async move |context, request| {
            search::by_body(&[resource_type], context, request).await
        })
        .get(paths.resource, move |context, id| resources::read(resource_type, context, id))
        .put(paths.resource, move |context, id, request| {
            resources::replace(resource_type, context, id, request)
        })
        .patch(paths.resource, move |context, id, request| {
            resources::patch(resource_type, context, id, request)
        })
        .delete(paths.resource, move |context, id| resources::delete(resource_type, context, id))
}

async fn method_not_allowed(_authenticated: ScimContext) -> ScimError {
    let message = "This endpoint does not take that method.";
    ApiError::new(StatusCode::METHOD_NOT_ALLOWED, "request.unknown_route", message).into()
}

async fn unknown_endpoint(_authenticated: ScimContext, PathParameter(endpoint): PathParameter) -> ScimError {
    let error = |status, message| ApiError::new(status, "request.unknown_route", message).into();
    match endpoint.as_str() {
        "Bulk" | "Me" => error(StatusCode::NOT_IMPLEMENTED, "/Bulk and /Me are not supported."),
        _ => error(StatusCode::NOT_FOUND, "There is no such endpoint."),
    }
}

/// A JSON response with SCIM's media type (RFC 7644 section 3.1).
struct ScimJson(Value);

impl IntoResponse for ScimJson {
    fn into_response(self) -> Response {
        let headers = [(CONTENT_TYPE, HeaderValue::from_static("application/scim+json"))];
        (headers, self.0.to_string()).into_response()
    }
}

/// What the fuzz targets call.
#[cfg(any(test, fuzzing))]
pub mod fuzzed {
    pub use super::filter::Predicate;
    pub use super::parser::parse_filter;
    pub use super::schema::RESOURCE_TYPES;
    pub use super::update::Update;
}
