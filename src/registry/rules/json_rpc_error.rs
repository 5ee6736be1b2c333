//! The JSON-RPC error that the registry's nginx gives an MCP client in place of a bare 403.

use std::fmt::Write;

use http::{HeaderMap, HeaderName, HeaderValue};
use serde_json::{Value, json};

use super::message::Messages;
use crate::model::denial::{Denial, Reason};
use crate::model::identity::Identity;
use crate::model::request::McpCall;
use crate::util::json;
use crate::util::quote::clip;

/// nginx sends this header's value as the body.
pub const MCP_ERROR_BODY: HeaderName = HeaderName::from_static("x-mcp-error-body");
const ACCESS_DENIED: i32 = -32003;
/// The caller chooses these texts, and all of them have to fit nginx's buffer for headers.
const MAX_NAME_BYTES: usize = 128;
const MAX_ID_BYTES: usize = 1024;

/// Why a call is refused: the registry's name for that, and a sentence for people.
struct Refusal {
    reason: &'static str,
    message: &'static str,
}

const ORIGIN_REFUSED: Refusal = Refusal {
    reason: "origin_refused",
    message: "Access denied: a session cookie counts only from the gateway's own pages. Send a bearer token.",
};
const NO_SCOPES: Refusal = Refusal {
    reason: "no_scopes",
    message: "Access denied: you have no scopes. Ask an administrator for access.",
};
const NOT_PERMITTED: Refusal = Refusal {
    reason: "not_permitted",
    message: "Access denied: you may not make this call. Ask an administrator for access.",
};

/// `denial` with the error, if it is of a kind that has one and the message is a request that awaits an answer.
pub fn attach(mut denial: Denial, identity: &Identity, messages: &Messages, call: &McpCall) -> Denial {
    let refusal = match denial.reason {
        Reason::ForeignOrigin => ORIGIN_REFUSED,
        Reason::McpNotGranted | Reason::ToolBlocked if identity.scopes.is_empty() => NO_SCOPES,
        Reason::McpNotGranted | Reason::ToolBlocked => NOT_PERMITTED,
        _ => return denial,
    };
    let request = messages.single().filter(|message| json::string(message, "jsonrpc") == Some("2.0"));
    let id = match request.and_then(|request| request.get("id")) {
        None => return denial,
        Some(id) if id.is_i64() || id.is_u64() || id.as_str().is_some_and(|id| id.len() <= MAX_ID_BYTES) => {
            id
        }
        Some(_) => &Value::Null,
    };
    let data = json::without_nulls(json!({
        "reason": refusal.reason,
        "method": call.method.as_deref().map(|method| clip(method, MAX_NAME_BYTES)),
        "server": format!("/{}/", clip(&call.server, MAX_ID_BYTES)),
        "tool": call.tool.as_deref().map(|tool| clip(tool, MAX_NAME_BYTES)),
    }));
    let error = json!({"code": ACCESS_DENIED, "message": refusal.message, "data": data});
    let reply = json!({"jsonrpc": "2.0", "id": id, "error": error});
    if let Ok(value) = HeaderValue::try_from(in_ascii(&reply)) {
        denial.headers = Some(Box::new(HeaderMap::from_iter([(MCP_ERROR_BODY, value)])));
    }
    denial
}

/// JSON that a header can hold: all but printable ASCII is escaped (RFC 8259 section 7).
fn in_ascii(value: &Value) -> String {
    let mut text = String::new();
    for unit in value.to_string().encode_utf16() {
        match u8::try_from(unit) {
            Ok(byte @ b' '..=b'~') => text.push(byte.into()),
            _ => _ = write!(text, "\\u{unit:04x}"),
        }
    }
    text
}
