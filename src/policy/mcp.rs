//! MCP paths: the caller's scopes must grant the server, the method and the tool.

use bytes::Bytes;
use http::HeaderMap;

use super::json_rpc::{self, Call};
use super::{Policy, RouteMatch, target_missing};
use crate::model::denial::{Denial, Reason};
use crate::model::explain::{Explanation, StepOutcome};
use crate::model::identity::Identity;
use crate::model::request::{McpCall, segments};
use crate::model::scopes::ScopeGrant;
use crate::util::quote::{Quoted, quoted_list};

/// The final path segments that name an MCP transport's endpoint, and are no part of a server's name.
pub const TRANSPORTS: [&str; 3] = ["mcp", "sse", "messages"];
/// The HTTP methods that carry no JSON-RPC message. In MCP's Streamable HTTP transport, a client POSTs its
/// messages, opens a stream with GET, and ends its session with DELETE.
pub const METHODS_WITHOUT_CALLS: [&str; 4] = ["GET", "HEAD", "OPTIONS", "DELETE"];

/// Whether a request with this HTTP method has a body of JSON-RPC messages.
pub(super) fn carries_calls(http_method: &str) -> bool {
    !METHODS_WITHOUT_CALLS.contains(&http_method)
}

/// The name of the server that `path`, given without the root path, leads to: `/team/clock/mcp` gives
/// `team/clock`. A transport's name that stands alone is a server's name.
pub fn server_name(path: &str) -> String {
    let mut names: Vec<_> = segments(path).collect();
    if let [_, .., last] = names.as_slice()
        && TRANSPORTS.contains(last)
    {
        names.pop();
    }
    names.join("/")
}

/// What the caller's scopes grant on one server.
type ServerGrants<'a> = Vec<ScopeGrant<'a>>;

impl Policy {
    /// Checks each call in the request against the scopes file, under every reading of the server's name.
    pub(super) async fn check_mcp(
        &self,
        route_match: &RouteMatch<'_>,
        identity: &Identity,
        headers: &HeaderMap,
        body: impl Future<Output = Result<Bytes, Denial>>,
        explanation: &mut Explanation,
    ) -> Result<McpCall, Denial> {
        let server = route_match.server().unwrap_or_default();
        let grants_by_reading: Vec<ServerGrants> = route_match
            .servers
            .iter()
            .map(|server| self.settings.scopes.grants_on(server, &identity.scopes))
            .collect();
        if grants_by_reading.iter().all(Vec::is_empty) {
            return Err(server_not_granted(server, identity));
        }

        let parsed_calls = match route_match.original.method {
            None => Err(target_missing("method", "an MCP rule")),
            Some(method) if !carries_calls(method) => Ok(vec![Call::Session]),
            Some(_) => body.await.and_then(|body| json_rpc::parse_calls(headers, &body)),
        };
        let calls = if grants_by_reading.iter().all(|grants| allows_everything(grants)) {
            explanation.record("MCP", StepOutcome::Ok, || "the caller may do everything on this server");
            // No call could be refused, so a body that cannot be read is no reason to refuse.
            parsed_calls.unwrap_or_default()
        } else {
            let calls = parsed_calls?;
            for call in &calls {
                check_call(call, server, &grants_by_reading, explanation)?;
            }
            calls
        };

        let method = match calls.as_slice() {
            [only_call] => only_call.method().map(str::to_owned),
            _ => None,
        };
        Ok(McpCall { server: server.to_owned(), method, ..McpCall::default() })
    }
}

fn server_not_granted(server: &str, identity: &Identity) -> Denial {
    Reason::McpNotGranted.because(format!(
        "no scope of the caller names the server {}; the caller has {}",
        Quoted(server),
        quoted_list(&identity.scopes)
    ))
}

fn allows_everything(grants: &[ScopeGrant]) -> bool {
    grants.iter().any(|grant| grant.permission.allows_everything())
}

/// Requires that some scope grants `call` under each reading of the server's name.
fn check_call(
    call: &Call,
    server: &str,
    grants_by_reading: &[ServerGrants],
    explanation: &mut Explanation,
) -> Result<(), Denial> {
    let Some(scope) = grants_by_reading.iter().find_map(|grants| granting_scope(grants, call)) else {
        let cause = format!("no scope of the caller grants {call} on {}", Quoted(server));
        return Err(Reason::McpNotGranted.because(cause));
    };
    if grants_by_reading.iter().any(|grants| granting_scope(grants, call).is_none()) {
        let cause = format!("{call} is granted under only one reading of the server's name");
        return Err(Reason::AmbiguousPath.because(cause));
    }
    explanation.record("MCP", StepOutcome::Ok, || format!("the scope {} grants {call}", Quoted(scope)));
    Ok(())
}

/// The first scope among `grants` that allows `call`.
fn granting_scope<'a>(grants: &[ScopeGrant<'a>], call: &Call) -> Option<&'a str> {
    let grant = grants.iter().find(|grant| match call {
        Call::Session => grant.permission.allows_method("initialize"),
        Call::Method(method) => grant.permission.allows_method(method),
        Call::Tool(tool) => grant.permission.allows_tool(tool),
    })?;
    Some(grant.scope)
}
