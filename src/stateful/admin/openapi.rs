//! The OpenAPI document.

use http::header::CONTENT_TYPE;

use crate::stateful::api::ApiRouter;

const DOCUMENT: &str = include_str!("openapi.json");

pub fn routes(routes: ApiRouter) -> ApiRouter {
    routes.get("/openapi.json", async || ([(CONTENT_TYPE, "application/json")], DOCUMENT))
}
