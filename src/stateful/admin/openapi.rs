//! The OpenAPI document.

use http::header::CONTENT_TYPE;

use crate::stateful::api::Routes;

const DOCUMENT: &str = include_str!("openapi.json");

pub fn routes(routes: Routes) -> Routes {
    routes.get("/openapi.json", async || ([(CONTENT_TYPE, "application/json")], DOCUMENT))
}
