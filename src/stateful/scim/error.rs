//! Error responses in SCIM's format (RFC 7644 section 3.12).

use axum::response::{IntoResponse, Response};
use http::StatusCode;
use scim_v2::schema_urns;
use serde_json::json;

use super::ScimJson;
use crate::stateful::api::ApiError;
use crate::stateful::directory::StoreError;
use crate::util::json::without_nulls;

/// The result of a SCIM handler, or of one of its steps.
pub type ScimResult<T> = Result<T, ScimError>;

/// An API error, with the `scimType` keyword that tells a SCIM client what was wrong.
pub struct ScimError {
    error: ApiError,
    scim_type: Option<&'static str>,
}

/// The `scimType` keywords that go with status 400.
#[derive(Clone, Copy)]
pub enum ScimType {
    InvalidSyntax,
    InvalidValue,
    InvalidFilter,
    InvalidPath,
    NoTarget,
    Mutability,
}

impl ScimType {
    /// A 400 error of this type. The client is shown `detail`.
    pub fn because(self, detail: impl Into<String>) -> ScimError {
        ScimError { error: ApiError::invalid(detail), scim_type: Some(self.keyword()) }
    }

    fn keyword(self) -> &'static str {
        match self {
            Self::InvalidSyntax => "invalidSyntax",
            Self::InvalidValue => "invalidValue",
            Self::InvalidFilter => "invalidFilter",
            Self::InvalidPath => "invalidPath",
            Self::NoTarget => "noTarget",
            Self::Mutability => "mutability",
        }
    }
}

impl ScimError {
    /// The 409 for a value of `attribute` that another resource has (RFC 7644 section 3.3).
    pub fn uniqueness(attribute: &str) -> Self {
        let error = ApiError::conflict(format!("That {attribute} is taken. Case does not tell names apart."));
        Self { error, scim_type: Some("uniqueness") }
    }
}

impl From<ApiError> for ScimError {
    fn from(error: ApiError) -> Self {
        let is_bad_request = error.status == StatusCode::BAD_REQUEST;
        Self { error, scim_type: is_bad_request.then_some(ScimType::InvalidSyntax.keyword()) }
    }
}

impl From<StoreError> for ScimError {
    fn from(error: StoreError) -> Self {
        ApiError::from(error).into()
    }
}

impl IntoResponse for ScimError {
    fn into_response(self) -> Response {
        let body = json!({
            "schemas": [schema_urns::ERROR],
            "status": self.error.status.as_str(),
            "scimType": self.scim_type,
            "detail": self.error.message,
        });
        self.error.with_body(ScimJson(without_nulls(body)))
    }
}
