//! Stands in for SAML in a build without the `saml` feature. Such a build refuses the settings of
//! a SAML provider, so there is never one to serve.

use axum::response::Response;

use super::context::LoginContext;
use crate::config::{Problem, Settings};
use crate::stateful::api::ApiRouter;
use crate::util::secret::Secret;

pub fn routes(router: ApiRouter) -> ApiRouter {
    router
}

pub async fn probe(_: &Settings) -> Vec<Problem> {
    Vec::new()
}

pub async fn logout_at_provider(_: &LoginContext, _: &str, _: &Secret, _: Option<&str>) -> Option<Response> {
    None
}
