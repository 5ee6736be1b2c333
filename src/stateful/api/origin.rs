//! Keeps other sites from making a browser write here.

use http::HeaderMap;
use http::header::{HOST, ORIGIN};
use url::Url;

use super::{ApiError, ApiResult};
use crate::config::Settings;
use crate::model::request::single_header;

pub fn require_same_origin(headers: &HeaderMap, settings: &Settings) -> ApiResult<()> {
    let text =
        |name: &str| single_header(headers, name).ok().flatten().and_then(|value| str::from_utf8(value).ok());
    let is_ours = |origin: &str| match settings.stateful.public_url.as_deref().map(Url::parse) {
        Some(ours) => ours.is_ok_and(|ours| ours.origin().ascii_serialization() == origin),
        None => origin.split_once("://").map(|(_, host)| host) == text(HOST.as_str()).or(Some("")),
    };
    let is_same_origin = match text("sec-fetch-site") {
        Some(site) => site == "same-origin",
        None => text(ORIGIN.as_str()).is_some_and(is_ours),
    };
    is_same_origin
        .then_some(())
        .ok_or_else(|| ApiError::forbidden("A write that rests on a cookie must come from this site."))
}
