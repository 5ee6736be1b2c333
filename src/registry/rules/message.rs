//! A request's JSON-RPC body, read once for the rules, the audit row and the error.

use std::collections::HashSet;

use http::HeaderMap;
use serde_json::Value;

use crate::model::denial::Denial;
use crate::model::request::McpCall;
use crate::policy::json_rpc::{self, Call, fold_case};
use crate::util::json::{self, Object};
use crate::util::quote::Quoted;

/// The keys that the registry reads in a message, and in its `params`.
const ENVELOPE_KEYS: [&str; 6] = ["jsonrpc", "id", "method", "params", "tool", "name"];
const PARAMS_KEYS: [&str; 9] =
    ["name", "arguments", "uri", "_meta", "tool", "method", "cursor", "requestState", "inputResponses"];

/// What a request to an MCP server holds.
pub struct Messages {
    pub calls: Vec<Call>,
    /// The message or batch down to the members of `params`, or `null` without a body.
    outline: Value,
}

impl Messages {
    /// A request that opens or ends a stream.
    pub fn without_body() -> Self {
        Self { calls: vec![Call::Session], outline: Value::Null }
    }

    /// Reads a message or a batch.
    pub fn parse(headers: &HeaderMap, body: &[u8]) -> Result<Self, Denial> {
        let outline = json_rpc::outline(headers, body)?;
        Ok(Self { calls: json_rpc::calls_in(&outline)?, outline })
    }

    /// The message, unless there is none or a batch.
    pub fn single(&self) -> Option<&Object> {
        self.outline.as_object()
    }

    /// Refuses keys that a server which ignores case would read otherwise than the registry does.
    pub fn require_plain_keys(&self) -> Result<(), Denial> {
        for message in json::items(&self.outline).iter().filter_map(Value::as_object) {
            require_plain_keys(message, &ENVELOPE_KEYS)?;
            if let Some(params) = message.get("params").and_then(Value::as_object) {
                require_plain_keys(params, &PARAMS_KEYS)?;
            }
        }
        Ok(())
    }

    /// What the audit row and the answer's headers say of the request.
    pub fn describe(&self, server: &str) -> McpCall {
        let mut call = McpCall { server: server.to_owned(), ..McpCall::default() };
        let Some(message) = self.single() else { return call };
        let param = |name| Some(json::string(message.get("params")?.as_object()?, name)?.to_owned());
        call.method = json::string(message, "method").map(str::to_owned);
        match call.method.as_deref() {
            Some(json_rpc::TOOLS_CALL) => call.tool = param("name"),
            Some("resources/read") => call.resource_uri = param("uri"),
            _ => {}
        }
        call.id = message.get("id").map(|id| id.as_str().map_or_else(|| id.to_string(), str::to_owned));
        call
    }
}

fn require_plain_keys(object: &Object, known: &[&str]) -> Result<(), Denial> {
    let mut seen = HashSet::with_capacity(object.len());
    for key in object.keys() {
        let folded: String = fold_case(key).collect();
        let imitates_known = known.iter().any(|name| name != key && name.eq_ignore_ascii_case(&folded));
        if imitates_known || !seen.insert(folded) {
            return Err(json_rpc::invalid(format_args!(
                "the key {} differs from another only in case",
                Quoted(key)
            )));
        }
    }
    Ok(())
}
