//! What a JSON-RPC 2.0 body asks of an MCP server.
//!
//! The server parses the body again with a parser of its own. So a body that another parser might read
//! differently is refused: one that is compressed, is not UTF-8, or spells a key in two ways.

use std::fmt;

use http::header::{CONTENT_ENCODING, CONTENT_TYPE};
use http::{HeaderMap, HeaderValue};
use serde_json::Value;

use crate::model::denial::{Denial, Reason};
use crate::util::json::{self, Object};
use crate::util::quote::Quoted;

/// The MCP method that runs a tool.
pub const TOOLS_CALL: &str = "tools/call";
/// How many levels of a message are kept: the message and its `params`. A tool's arguments lie deeper, so
/// they may hold any number of values.
const OUTLINE_DEPTH: usize = 2;

/// One thing that a request asks of an MCP server, in the terms in which scopes grant it.
#[derive(Debug, PartialEq)]
pub enum Call {
    /// Opening or ending a stream, or a response to the server's own request. It needs the grant of
    /// `initialize`.
    Session,
    /// Any method but `tools/call`.
    Method(String),
    /// A `tools/call` of the named tool.
    Tool(String),
}

impl Call {
    /// The JSON-RPC method, if the call has one.
    pub fn method(&self) -> Option<&str> {
        match self {
            Self::Session => None,
            Self::Method(method) => Some(method),
            Self::Tool(_) => Some(TOOLS_CALL),
        }
    }
}

impl fmt::Display for Call {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Session => formatter.write_str("the method \"initialize\", which a session needs,"),
            Self::Method(method) => write!(formatter, "the method {}", Quoted(method)),
            Self::Tool(tool) => write!(formatter, "the tool {}", Quoted(tool)),
        }
    }
}

/// The denial for a body that cannot be checked because of `fault`.
pub fn invalid(fault: impl fmt::Display) -> Denial {
    Reason::BodyInvalid.because(format!("the body cannot be checked: {fault}"))
}

/// What each message in `body` asks for.
pub fn parse_calls(headers: &HeaderMap, body: &[u8]) -> Result<Vec<Call>, Denial> {
    calls_in(&outline(headers, body)?)
}

/// Parses the body's message, or its batch of messages (JSON-RPC 2.0 section 6), down to the members of
/// `params`.
pub fn outline(headers: &HeaderMap, body: &[u8]) -> Result<Value, Denial> {
    if body.is_empty() {
        return Err(Reason::BodyUnavailable.because("the body is empty, or the proxy did not hand it over"));
    }
    if !declares_plain_utf8(headers) {
        return Err(invalid("it is declared as compressed, or in a charset other than UTF-8"));
    }
    let is_batch = body.trim_ascii_start().starts_with(b"[");
    json::parse_outline(body, OUTLINE_DEPTH + usize::from(is_batch)).map_err(invalid)
}

/// What each message of an [`outline`] asks for.
pub fn calls_in(outline: &Value) -> Result<Vec<Call>, Denial> {
    match json::items(outline) {
        [] => Err(invalid("it is an empty batch")),
        messages => messages.iter().map(call_in_message).collect(),
    }
}

/// Whether the headers declare no charset but UTF-8 (RFC 9110 section 8.3.2) and no content coding
/// (section 8.4).
fn declares_plain_utf8(headers: &HeaderMap) -> bool {
    let lowercase = |value: &HeaderValue| String::from_utf8_lossy(value.as_bytes()).to_lowercase();
    let mut content_types = headers.get_all(CONTENT_TYPE).iter().map(lowercase);
    let mut codings = headers.get_all(CONTENT_ENCODING).iter().map(lowercase);
    content_types.all(|content_type| names_only_utf8(&content_type))
        && codings.all(|coding| matches!(coding.trim(), "" | "identity"))
}

/// Every `charset` in the value counts, wherever it stands, since servers parse parameters differently.
fn names_only_utf8(content_type: &str) -> bool {
    content_type.split("charset").skip(1).all(|rest| {
        let charset = rest.split(';').next().unwrap_or_default().trim_matches([' ', '=', '"']);
        charset == "utf-8" || charset == "utf8"
    })
}

/// Reads a request, which has a `method` (JSON-RPC 2.0 section 4), or a response, which has a `result` or an
/// `error` (section 5).
fn call_in_message(message: &Value) -> Result<Call, Denial> {
    let message = message.as_object().ok_or_else(|| invalid("a message is not a JSON object"))?;
    let params = unambiguous_member(message, "params")?;
    match unambiguous_member(message, "method")? {
        Some(Value::String(method)) if method == TOOLS_CALL => Ok(Call::Tool(tool_name(params)?.to_owned())),
        // A server might trim the method or ignore its case. A scope with a wildcard among its methods would
        // then reach every tool.
        Some(Value::String(method)) if folds_to(method.trim_matches(is_blank), TOOLS_CALL) => {
            Err(invalid("tools/call is spelled in another way"))
        }
        Some(Value::String(method)) => Ok(Call::Method(method.clone())),
        None if message.contains_key("result") || message.contains_key("error") => Ok(Call::Session),
        _ => Err(invalid("a message is neither a call nor a response")),
    }
}

/// The tool that a `tools/call` names in `params.name` (MCP, "Calling Tools").
fn tool_name(params: Option<&Value>) -> Result<&str, Denial> {
    if let Some(Value::Object(params)) = params
        && let Some(Value::String(name)) = unambiguous_member(params, "name")?
    {
        return Ok(name);
    }
    Err(invalid("a tools/call names no tool"))
}

fn is_blank(character: char) -> bool {
    character.is_whitespace() || character.is_control()
}

/// The member `name`, or an error if a key differs from `name` only in case. Go's JSON decoder ignores the
/// case of keys, so such a key could replace the one that was checked.
fn unambiguous_member<'a>(object: &'a Object, name: &str) -> Result<Option<&'a Value>, Denial> {
    match object.keys().find(|key| *key != name && folds_to(key, name)) {
        Some(key) => {
            Err(invalid(format_args!("it has the key {} beside or in place of {name}", Quoted(key))))
        }
        None => Ok(object.get(name)),
    }
}

fn folds_to(text: &str, lowercase: &str) -> bool {
    fold_case(text).eq(lowercase.chars())
}

/// `text` with its case folded. It goes through upper case to lower case, which also folds `ſ` to `s`.
pub fn fold_case(text: &str) -> impl Iterator<Item = char> {
    text.chars().flat_map(char::to_uppercase).flat_map(char::to_lowercase)
}
