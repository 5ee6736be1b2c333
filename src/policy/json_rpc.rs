//! What a JSON-RPC body asks of an MCP server. A body that a server might read otherwise is refused.

use std::fmt;

use http::HeaderMap;
use http::header::{CONTENT_ENCODING, CONTENT_TYPE};
use serde_json::Value;

use crate::model::denial::{Denial, Reason};
use crate::util::json::{self, Object};
use crate::util::quote::Quoted;

pub const TOOLS_CALL: &str = "tools/call";
/// A message and its `params`. A tool's arguments may be as dense as they like.
const LEVELS_READ: usize = 2;

#[derive(Debug, PartialEq)]
pub enum Call {
    /// Opening or ending a stream, or answering the server.
    Session,
    Method(String),
    Tool(String),
}

impl Call {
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

/// The refusal of a body that cannot be judged.
pub fn invalid(why: impl fmt::Display) -> Denial {
    Reason::BodyInvalid.because(format!("the body cannot be checked: {why}"))
}

pub fn calls(headers: &HeaderMap, body: &[u8]) -> Result<Vec<Call>, Denial> {
    calls_in(&outline(headers, body)?)
}

/// The body's message or batch, down to the members of `params`.
pub fn outline(headers: &HeaderMap, body: &[u8]) -> Result<Value, Denial> {
    if body.is_empty() {
        return Err(Reason::BodyUnavailable.because("the body is empty, or the proxy did not hand it over"));
    }
    if !is_plain_utf8(headers) {
        return Err(invalid("it is declared as compressed, or in a charset other than UTF-8"));
    }
    let is_batch = body.trim_ascii_start().starts_with(b"[");
    json::parse_outline(body, LEVELS_READ + usize::from(is_batch)).map_err(invalid)
}

/// What each message of an [`outline`] asks for.
pub fn calls_in(outline: &Value) -> Result<Vec<Call>, Denial> {
    match json::items(outline) {
        [] => Err(invalid("it is an empty batch")),
        messages => messages.iter().map(call).collect(),
    }
}

fn is_plain_utf8(headers: &HeaderMap) -> bool {
    let lower = |value: &http::HeaderValue| String::from_utf8_lossy(value.as_bytes()).to_lowercase();
    let names_only_utf8 = |content_type: String| {
        content_type.split("charset").skip(1).all(|rest| {
            let charset = rest.split(';').next().unwrap_or_default().trim_matches([' ', '=', '"']);
            charset == "utf-8" || charset == "utf8"
        })
    };
    headers.get_all(CONTENT_TYPE).iter().map(lower).all(names_only_utf8)
        && headers
            .get_all(CONTENT_ENCODING)
            .iter()
            .map(lower)
            .all(|coding| matches!(coding.trim(), "" | "identity"))
}

fn call(message: &Value) -> Result<Call, Denial> {
    let message = message.as_object().ok_or_else(|| invalid("a message is not a JSON object"))?;
    let params = member(message, "params")?;
    match member(message, "method")? {
        Some(Value::String(method)) if method == TOOLS_CALL => {
            let name = params.and_then(Value::as_object).map(|params| member(params, "name")).transpose()?;
            let name = name
                .flatten()
                .and_then(Value::as_str)
                .ok_or_else(|| invalid("a tools/call names no tool"))?;
            Ok(Call::Tool(name.to_owned()))
        }
        // A wildcard among the methods must not open the tools of a server that tidies the name.
        Some(Value::String(method)) if folds_to(method.trim_matches(is_blank), TOOLS_CALL) => {
            Err(invalid("tools/call is spelled in another way"))
        }
        Some(Value::String(method)) => Ok(Call::Method(method.clone())),
        None if message.contains_key("result") || message.contains_key("error") => Ok(Call::Session),
        _ => Err(invalid("a message is neither a call nor a response")),
    }
}

fn is_blank(character: char) -> bool {
    character.is_whitespace() || character.is_control()
}

/// Go's decoder matches keys in any letter case, so a second spelling could replace the one that we checked.
fn member<'a>(object: &'a Object, name: &str) -> Result<Option<&'a Value>, Denial> {
    match object.keys().find(|key| *key != name && folds_to(key, name)) {
        Some(key) => {
            Err(invalid(format_args!("it has the key {} beside or in place of {name}", Quoted(key))))
        }
        None => Ok(object.get(name)),
    }
}

fn folds_to(text: &str, name: &str) -> bool {
    fold_case(text).eq(name.chars())
}

/// Lower case, reached through upper case, which also folds `ſ` to `s`.
pub fn fold_case(text: &str) -> impl Iterator<Item = char> {
    text.chars().flat_map(char::to_uppercase).flat_map(char::to_lowercase)
}
