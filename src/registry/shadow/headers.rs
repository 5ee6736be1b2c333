//! The headers of two answers with the same status.

use std::borrow::Cow;

use http::{HeaderMap, HeaderName};
use percent_encoding::percent_decode_str;
use serde_json::Value;

use super::documented::{self, Documented};
use super::evidence::{is_agent_path, is_api_path_taken_for_a_server};
use super::{presence, tokens, unexpected};
use crate::config::Settings;
use crate::model::denial::Denial;
use crate::model::header;
use crate::model::registry::Difference;
use crate::model::request::{CheckRequest, segments};
use crate::registry::rules::MCP_ERROR_BODY;
use crate::util::json;

/// The identity headers that the registry's nginx reads. None holds a secret.
const IDENTITY: [HeaderName; 8] = [
    header::USER,
    header::USERNAME,
    header::CLIENT_ID,
    header::AUTH_METHOD,
    header::SCOPES,
    header::GROUPS,
    header::SERVER_NAME,
    header::TOOL_NAME,
];
/// A throttle's other headers follow from the clock.
const THROTTLE: [&str; 2] = ["x-ratelimit-throttled", "x-ratelimit-limit"];

/// Each way in which the headers of two allows differ, but for their internal tokens.
pub fn compare_allows(
    request: &CheckRequest,
    ours: &HeaderMap,
    theirs: &HeaderMap,
    settings: &Settings,
) -> Vec<Difference> {
    let mut differences = Vec::new();
    for name in IDENTITY {
        let our_value = latin_1(ours, name.as_str());
        let their_value = latin_1(theirs, name.as_str());
        if is_same(&name, &our_value, &their_value) {
            continue;
        }
        let difference = unexpected(format!("header: {name}"), &our_value, &their_value);
        let is_about_server = name == header::SERVER_NAME || name == header::TOOL_NAME;
        let explanation =
            if is_about_server && our_value.is_empty() && is_api_path_taken_for_a_server(request, settings) {
                Some(documented::API_PATH)
            } else if name == header::TOOL_NAME && our_value.is_empty() && is_agent_path(request, settings) {
                Some(documented::AGENT_METHOD)
            } else {
                explain(&name, &our_value, &their_value)
            };
        differences.push(match explanation {
            Some(documented) => documented.explains(difference),
            None => difference,
        });
    }
    // A header that gatepost does not know is how a newer release shows.
    let is_known = |name: &HeaderName| IDENTITY.contains(name) || tokens::HEADERS.contains(name);
    for name in theirs.keys().filter(|name| name.as_str().starts_with("x-") && !is_known(name)) {
        if ours.get(name) != theirs.get(name) && !is_from_middleware(name) {
            differences.push(unexpected(
                format!("header: {name}"),
                presence(ours.get(name)),
                presence(Some(())),
            ));
        }
    }
    differences
}

/// Each way in which the headers of two refusals differ.
pub fn compare_denials(ours: &Denial, theirs: &HeaderMap) -> Vec<Difference> {
    let none = HeaderMap::new();
    let ours = ours.headers.as_deref().unwrap_or(&none);
    let mut differences = Vec::new();
    for name in THROTTLE.into_iter().filter(|name| ours.get(*name) != theirs.get(*name)) {
        differences.push(unexpected(format!("header: {name}"), latin_1(ours, name), latin_1(theirs, name)));
    }
    // The message is for people, and gatepost has its own words.
    let error_data = |headers: &HeaderMap| {
        let reply = headers.get(MCP_ERROR_BODY).and_then(|value| json::parse(value.as_bytes()).ok());
        reply.and_then(|reply| reply.pointer("/error/data").cloned()).unwrap_or(Value::Null)
    };
    if error_data(ours) != error_data(theirs) {
        differences.push(unexpected(
            format!("header: {MCP_ERROR_BODY}"),
            error_data(ours),
            error_data(theirs),
        ));
    }
    differences
}

/// Middleware adds these to every answer, and nginx reads none of them.
fn is_from_middleware(name: &HeaderName) -> bool {
    ["x-request-id", "x-correlation-id", "x-content-type-options", "x-frame-options"].contains(&name.as_str())
}

/// A header as the auth server writes it. To nginx an absent one is the same as an empty one.
fn latin_1(headers: &HeaderMap, name: &str) -> String {
    headers.get(name).map_or(&[][..], |value| value.as_bytes()).iter().map(|byte| char::from(*byte)).collect()
}

/// The order of a list follows from the database's choice of index, and means nothing.
fn is_same(name: &HeaderName, ours: &str, theirs: &str) -> bool {
    fn items(list: &str) -> std::collections::BTreeSet<&str> {
        list.split_ascii_whitespace().collect()
    }
    if name == header::SCOPES || name == header::GROUPS {
        items(ours) == items(theirs)
    } else {
        ours == theirs
    }
}

fn explain(name: &HeaderName, ours: &str, theirs: &str) -> Option<Documented> {
    let decode = |text| -> Cow<str> { percent_decode_str(text).decode_utf8_lossy() };
    if name == header::AUTH_METHOD {
        let is_renamed =
            matches!((ours, theirs), ("oauth2", "session_cookie") | ("self-signed", "self_signed"));
        return is_renamed.then_some(documented::AUTH_METHOD_NAME);
    }
    if is_same(name, &decode(ours), theirs) {
        return Some(documented::HEADER_ENCODING);
    }
    let is_same_server = name == header::SERVER_NAME && segments(&decode(ours)).eq(segments(&decode(theirs)));
    is_same_server.then_some(documented::SERVER_NAME)
}
