//! Extractors for bodies, paths and queries, which refuse bad input with a coded error.
//!
//! No input may hold a NUL, which PostgreSQL cannot store.

use std::collections::HashMap;

use axum::extract::{FromRequest, FromRequestParts, Request};
use bytes::Bytes;
use http::StatusCode;
use http::request::Parts;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::{ApiError, ApiResult, App};
use crate::model::denial::{Limit, Reason};
use crate::net::body;
use crate::util::json;

const BYTE_ORDER_MARK: &[u8] = "\u{FEFF}".as_bytes();

/// A JSON body. No body at all reads as `{}`.
pub struct Body<T>(pub T);
/// The percent-decoded captures of the route's path.
pub struct Path<T>(pub T);
/// The query string.
pub struct Query(pub Parameters);
/// A body in the form `application/x-www-form-urlencoded`.
pub struct Form(pub Parameters);

/// The parameters of a query or a form.
#[derive(Default)]
pub struct Parameters {
    /// The values that are not empty, by name.
    values: HashMap<String, Vec<String>>,
    /// The names that were given with an empty value.
    empty_names: Vec<String>,
}

impl Parameters {
    fn parse(bytes: &[u8]) -> ApiResult<Self> {
        let mut parameters = Self::default();
        for (name, value) in url::form_urlencoded::parse(bytes) {
            if value.contains('\0') {
                return Err(nul_error());
            }
            if value.is_empty() {
                parameters.empty_names.push(name.into_owned());
            } else {
                parameters.values.entry(name.into_owned()).or_default().push(value.into_owned());
            }
        }
        Ok(parameters)
    }

    /// A parameter's value. An empty value counts as absent, and a repeated one is an error (RFC 6749
    /// section 3.1).
    pub fn get(&self, name: &str) -> ApiResult<Option<&str>> {
        match self.all(name) {
            [] => Ok(None),
            [only] => Ok(Some(only)),
            _ => Err(ApiError::invalid(format!("The parameter {name} is repeated."))),
        }
    }

    /// Like [`Self::get`], but an empty value or the wrong letter case is an error. It is for a parameter that
    /// selects what a request acts on, where ignoring a mistake would act on something else.
    pub fn get_strict(&self, name: &str) -> ApiResult<Option<&str>> {
        let is_empty = self.empty_names.iter().any(|given| given.eq_ignore_ascii_case(name));
        let has_wrong_case =
            self.values.keys().any(|given| given != name && given.eq_ignore_ascii_case(name));
        if is_empty || has_wrong_case {
            return Err(ApiError::invalid(format!("The parameter {name} is empty, or in the wrong case.")));
        }
        self.get(name)
    }

    /// Like [`Self::get`], but an absent parameter is an error.
    pub fn require(&self, name: &str) -> ApiResult<&str> {
        self.get(name)?.ok_or_else(|| ApiError::invalid(format!("The parameter {name} is missing.")))
    }

    /// The non-empty values of a parameter that may be repeated.
    pub fn all(&self, name: &str) -> &[String] {
        self.values.get(name).map_or(&[], Vec::as_slice)
    }
}

fn nul_error() -> ApiError {
    ApiError::invalid("Text may not hold a NUL character.")
}

fn contains_nul(value: &Value) -> bool {
    match value {
        Value::String(text) => text.contains('\0'),
        Value::Array(items) => items.iter().any(contains_nul),
        Value::Object(members) => {
            members.iter().any(|(name, value)| name.contains('\0') || contains_nul(value))
        }
        _ => false,
    }
}

/// Refuses the `text` of the member `name` if it is blank or too long.
pub fn check_length(name: &str, text: &str, max_bytes: usize) -> ApiResult<()> {
    if text.trim().is_empty() || text.len() > max_bytes {
        return Err(ApiError::invalid(format!(
            "{name} must not be blank, or longer than {max_bytes} bytes."
        )));
    }
    Ok(())
}

/// Like [`check_length`], for a member that may be absent or the empty string.
pub fn check_optional_length(name: &str, text: Option<&str>, max_bytes: usize) -> ApiResult<()> {
    match text {
        None | Some("") => Ok(()),
        Some(text) => check_length(name, text, max_bytes),
    }
}

async fn read_body(request: Request, size_limit: Limit, app: &App) -> ApiResult<Bytes> {
    let limits = app.service.snapshot().settings.limits;
    let (head, mut incoming) = request.into_parts();
    match body::read(&mut incoming, head.extensions.get(), size_limit, None, &limits).await {
        Ok(bytes) => Ok(bytes),
        Err(denial) if denial.limit.as_deref() == Some(&size_limit) => Err(ApiError::new(
            StatusCode::PAYLOAD_TOO_LARGE,
            "request.body_too_large",
            format!("The body is past {size_limit}."),
        )),
        Err(denial) if denial.reason == Reason::Overloaded => Err(denial.into()),
        Err(denial) => Err(ApiError::invalid(format!("The body cannot be read: {denial}."))),
    }
}

/// Reads a body that is a JSON object. No body at all reads as `{}`, and a byte order mark is ignored, as
/// RFC 8259 section 8.1 allows.
pub async fn read_json(request: Request, size_limit: Limit, app: &App) -> ApiResult<Value> {
    let bytes = read_body(request, size_limit, app).await?;
    let text = bytes.strip_prefix(BYTE_ORDER_MARK).unwrap_or(&bytes);
    let object = json::parse_object(if text.is_empty() { b"{}" } else { text })
        .map_err(|why| ApiError::invalid(format!("The body is not a JSON object: {why}.")))?;
    let value = Value::Object(object);
    if contains_nul(&value) {
        return Err(nul_error());
    }
    Ok(value)
}

/// Says what is wrong with a body. serde's message quotes the offending value, which may be a secret in the
/// wrong place, so only the part that says what was expected is kept. The test below guards that wording.
fn shape_error(error: &serde_json::Error) -> ApiError {
    let message = error.to_string();
    let fault = match message.rsplit_once(", expected ") {
        Some((_, expected)) => format!("a member is not {expected}"),
        None => message,
    };
    ApiError::invalid(format!("The body has the wrong form: {fault}."))
}

impl<T: DeserializeOwned> FromRequest<App> for Body<T> {
    type Rejection = ApiError;

    async fn from_request(request: Request, app: &App) -> ApiResult<Self> {
        let size_limit = app.service.snapshot().settings.limits.request_body_bytes;
        let value = read_json(request, size_limit, app).await?;
        serde_json::from_value(value).map(Self).map_err(|error| shape_error(&error))
    }
}

impl FromRequest<App> for Form {
    type Rejection = ApiError;

    async fn from_request(request: Request, app: &App) -> ApiResult<Self> {
        let size_limit = app.service.snapshot().settings.limits.request_body_bytes;
        let bytes = read_body(request, size_limit, app).await?;
        Parameters::parse(&bytes).map(Self)
    }
}

impl FromRequestParts<App> for Query {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, _: &App) -> ApiResult<Self> {
        Parameters::parse(parts.uri.query().unwrap_or_default().as_bytes()).map(Self)
    }
}

impl<T: DeserializeOwned + Send> FromRequestParts<App> for Path<T> {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> ApiResult<Self> {
        if parts.uri.path().contains("%00") {
            return Err(nul_error());
        }
        match axum::extract::Path::from_request_parts(parts, app).await {
            Ok(axum::extract::Path(captures)) => Ok(Self(captures)),
            Err(_) => Err(ApiError::invalid("The path is not UTF-8.")),
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{from_value, json};

    use super::*;
    use crate::config::Provisioning;

    #[test]
    fn a_value_of_the_wrong_type_is_not_quoted_back() {
        let secret = json!("hunter2, expected hunter2");
        let not_a_number = from_value::<u32>(secret.clone()).unwrap_err();
        assert_eq!(shape_error(&not_a_number).message, "The body has the wrong form: a member is not u32.");
        let not_a_variant = from_value::<Provisioning>(secret).err().unwrap();
        assert_eq!(
            shape_error(&not_a_variant).message,
            "The body has the wrong form: a member is not `jit` or `scim`."
        );
    }
}
