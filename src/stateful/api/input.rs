//! Bodies, paths and queries, each refused with a coded error. None may hold a NUL, which PostgreSQL cannot store.

use std::collections::HashMap;

use axum::extract::{FromRequest, FromRequestParts, Request};
use bytes::Bytes;
use http::StatusCode;
use http::request::Parts;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::{ApiError, ApiResult, App};
use crate::model::denial::Limit;
use crate::net::body;
use crate::util::json;

/// JSON. No body at all reads as `{}`.
pub struct Body<T>(pub T);
pub struct Path<T>(pub T);
pub struct Query(pub Parameters);
pub struct Form(pub Parameters);

/// The parameters of a query or a form.
#[derive(Default)]
pub struct Parameters {
    values: HashMap<String, Vec<String>>,
    empty: Vec<String>,
}

impl Parameters {
    fn parse(bytes: &[u8]) -> ApiResult<Self> {
        let mut fields = Self::default();
        for (name, value) in url::form_urlencoded::parse(bytes) {
            match &*value {
                "" => fields.empty.push(name.into_owned()),
                text if text.contains('\0') => return Err(has_nul()),
                _ => fields.values.entry(name.into_owned()).or_default().push(value.into_owned()),
            }
        }
        Ok(fields)
    }

    /// An empty value counts as absent, and a repeated one is an error (RFC 6749 section 3.1).
    pub fn get(&self, name: &str) -> ApiResult<Option<&str>> {
        match self.all(name) {
            [] => Ok(None),
            [only] => Ok(Some(only)),
            _ => Err(ApiError::invalid(format!("The parameter {name} is repeated."))),
        }
    }

    /// For a parameter that says what a request is about. Passing over a slip in it would hit something else.
    pub fn get_strict(&self, name: &str) -> ApiResult<Option<&str>> {
        let mut slips = self.values.keys().filter(|given| *given != name).chain(&self.empty);
        if slips.any(|given| given.eq_ignore_ascii_case(name)) {
            return Err(ApiError::invalid(format!("The parameter {name} is empty, or in the wrong case.")));
        }
        self.get(name)
    }

    pub fn require(&self, name: &str) -> ApiResult<&str> {
        self.get(name)?.ok_or_else(|| ApiError::invalid(format!("The parameter {name} is missing.")))
    }

    pub fn all(&self, name: &str) -> &[String] {
        self.values.get(name).map_or(&[], Vec::as_slice)
    }
}

fn has_nul() -> ApiError {
    ApiError::invalid("Text may not hold a NUL character.")
}

fn holds_nul(value: &Value) -> bool {
    match value {
        Value::String(text) => text.contains('\0'),
        Value::Array(items) => items.iter().any(holds_nul),
        Value::Object(members) => members.iter().any(|(name, value)| name.contains('\0') || holds_nul(value)),
        _ => false,
    }
}

pub fn check_length(name: &str, text: &str, most: usize) -> ApiResult<()> {
    if text.trim().is_empty() || text.len() > most {
        return Err(ApiError::invalid(format!("{name} must not be blank, or longer than {most} bytes.")));
    }
    Ok(())
}

pub async fn read_body(request: Request, most: Limit, app: &App) -> ApiResult<Bytes> {
    let limits = app.service.snapshot().settings.limits;
    body::read(&mut request.into_body(), most, None, &limits).await.map_err(|denial| {
        match denial.limit.as_deref() {
            Some(limit) if *limit == most => ApiError::new(
                StatusCode::PAYLOAD_TOO_LARGE,
                "request.body_too_large",
                format!("The body is past {most}."),
            ),
            _ => ApiError::invalid(format!("The body cannot be read: {denial}.")),
        }
    })
}

pub async fn read_json(request: Request, most: Limit, app: &App) -> ApiResult<Value> {
    let bytes = read_body(request, most, app).await?;
    let text = bytes.strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(&bytes);
    let object = json::parse_object(if text.is_empty() { b"{}" } else { text });
    let value = Value::Object(
        object.map_err(|why| ApiError::invalid(format!("The body is not a JSON object: {why}.")))?,
    );
    if holds_nul(&value) { Err(has_nul()) } else { Ok(value) }
}

impl<T: DeserializeOwned> FromRequest<App> for Body<T> {
    type Rejection = ApiError;

    async fn from_request(request: Request, app: &App) -> ApiResult<Self> {
        let value =
            read_json(request, app.service.snapshot().settings.limits.request_body_bytes, app).await?;
        serde_json::from_value(value).map(Self).map_err(|error| {
            // serde quotes the offending value, which may be a secret in the wrong place.
            let why = error.to_string();
            let expected =
                why.rsplit_once(", expected ").map(|(_, expected)| format!("a member is not {expected}"));
            ApiError::invalid(format!("The body has the wrong form: {}.", expected.unwrap_or(why)))
        })
    }
}

impl FromRequest<App> for Form {
    type Rejection = ApiError;

    async fn from_request(request: Request, app: &App) -> ApiResult<Self> {
        let bytes =
            read_body(request, app.service.snapshot().settings.limits.request_body_bytes, app).await?;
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
            return Err(has_nul());
        }
        let path = axum::extract::Path::from_request_parts(parts, app).await;
        path.map(|path| Self(path.0)).map_err(|_| ApiError::invalid("The path is not UTF-8."))
    }
}
