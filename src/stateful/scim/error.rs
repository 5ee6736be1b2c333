//! Errors in SCIM's form (RFC 7644 section 3.12).

use axum::response::{IntoResponse, Response};
use scim_v2::schema_urns;
use serde_json::json;

use super::Reply;
use crate::stateful::api::ApiError;
use crate::stateful::directory::StoreError;
use crate::util::json::without_nulls;

pub type ScimResult<T> = Result<T, ScimError>;

pub struct ScimError {
    error: ApiError,
    scim_type: Option<&'static str>,
}

/// The kinds of a 400.
#[derive(Clone, Copy)]
pub enum Bad {
    Syntax,
    Value,
    Filter,
    Path,
    Target,
    Mutability,
}

impl Bad {
    pub fn because(self, detail: impl Into<String>) -> ScimError {
        let scim_type = match self {
            Self::Syntax => "invalidSyntax",
            Self::Value => "invalidValue",
            Self::Filter => "invalidFilter",
            Self::Path => "invalidPath",
            Self::Target => "noTarget",
            Self::Mutability => "mutability",
        };
        ScimError { error: ApiError::invalid(detail), scim_type: Some(scim_type) }
    }
}

impl ScimError {
    pub fn taken(attribute: &str) -> Self {
        let error = ApiError::conflict(format!("That {attribute} is taken. Case does not tell names apart."));
        Self { error, scim_type: Some("uniqueness") }
    }
}

impl From<ApiError> for ScimError {
    fn from(error: ApiError) -> Self {
        Self { scim_type: (error.status == http::StatusCode::BAD_REQUEST).then_some("invalidSyntax"), error }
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
        self.error.with_body(Reply(without_nulls(body)))
    }
}
