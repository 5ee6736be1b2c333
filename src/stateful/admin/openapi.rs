//! `/openapi.json`: the OpenAPI document. It is written by hand, and tests compare it with the router.

use http::header::CONTENT_TYPE;

use crate::stateful::api::ApiRouter;

const DOCUMENT: &str = include_str!("openapi.json");

/// Adds the routes of this module.
pub fn routes(router: ApiRouter) -> ApiRouter {
    router.get("/openapi.json", async || ([(CONTENT_TYPE, "application/json")], DOCUMENT))
}
