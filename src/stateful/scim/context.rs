//! What SCIM handlers extract from a request. These extractors fail in SCIM's error format.

use std::fmt::Display;

use axum::extract::{FromRequestParts, Request};
use http::header::HOST;
use http::request::Parts;
use http::uri::Authority;
use serde_json::Value;

use super::client::ScimClient;
use super::error::{ScimError, ScimResult};
use crate::stateful::api::{App, Parameters, Path, Query, read_json};
use crate::util::json::Object;

/// An authenticated SCIM request. Every handler takes one, so none runs without a valid token.
pub struct ScimContext {
    pub app: App,
    pub client: ScimClient,
    pub query: Parameters,
    /// The absolute URL of `/scim/v2`.
    pub base_url: String,
}

impl FromRequestParts<App> for ScimContext {
    type Rejection = ScimError;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> ScimResult<Self> {
        let client = ScimClient::authenticate(app, &parts.headers).await?;
        let Query(query) = Query::from_request_parts(parts, app).await?;
        let public_url = app.service.snapshot().settings.stateful.public_url.clone();
        let origin = public_url.or_else(|| claimed_origin(parts)).unwrap_or_default();
        Ok(Self { app: app.clone(), client, query, base_url: format!("{origin}/scim/v2") })
    }
}

/// The origin that the request's headers name. It may be forged, which is harmless because it is
/// shown to that client alone and never stored.
fn claimed_origin(parts: &Parts) -> Option<String> {
    let host = match parts.uri.authority() {
        Some(authority) => authority.clone(),
        None => Authority::try_from(parts.headers.get(HOST)?.as_bytes()).ok()?,
    };
    let is_https = parts.headers.get("x-forwarded-proto").is_some_and(|scheme| scheme == "https");
    let scheme = if is_https { "https" } else { "http" };
    Some(format!("{scheme}://{host}"))
}

impl ScimContext {
    /// Reads the request's JSON object, within `limits.scim_body_bytes`.
    pub async fn read_body(&self, request: Request) -> ScimResult<Object> {
        let limit = self.app.service.snapshot().settings.limits.scim_body_bytes;
        match read_json(request, limit, &self.app).await? {
            Value::Object(body) => Ok(body),
            _ => Ok(Object::new()),
        }
    }

    /// The URL of the resource `id` at `endpoint`.
    pub fn location(&self, endpoint: &str, id: impl Display) -> String {
        format!("{}{endpoint}/{id}", self.base_url)
    }
}

/// The route's one path parameter, which is usually a resource's id.
pub struct PathParameter(pub String);

impl FromRequestParts<App> for PathParameter {
    type Rejection = ScimError;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> ScimResult<Self> {
        let Path(parameter) = Path::from_request_parts(parts, app).await?;
        Ok(Self(parameter))
    }
}
