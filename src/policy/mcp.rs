//! MCP paths: the caller's scopes must grant the server, the method and the tool.

use bytes::Bytes;
use http::HeaderMap;

use super::json_rpc::{self, Call};
use super::{Policy, RouteMatch, target_missing};
use crate::model::denial::{Denial, Reason};
use crate::model::explain::{Explanation, StepOutcome};
use crate::model::identity::Identity;
use crate::model::request::{McpCall, segments};
use crate::model::scopes::McpPermission;
use crate::util::quote::{Quoted, quoted_list};

/// The last segments that name a transport, and are no part of a server's name.
pub const TRANSPORTS: [&str; 3] = ["mcp", "sse", "messages"];
/// The HTTP methods that open or end a stream, and carry no JSON-RPC message.
pub const METHODS_WITHOUT_CALLS: [&str; 4] = ["GET", "HEAD", "OPTIONS", "DELETE"];

/// The server that `path`, given without the root path, leads to.
pub fn server_name(path: &str) -> String {
    let mut names: Vec<_> = segments(path).collect();
    if let [_, .., last] = names.as_slice()
        && TRANSPORTS.contains(last)
    {
        names.pop();
    }
    names.join("/")
}

type Grants<'a> = Vec<(&'a str, &'a McpPermission)>;

impl Policy {
    pub(super) async fn check_mcp(
        &self,
        route_match: &RouteMatch<'_>,
        identity: &Identity,
        headers: &HeaderMap,
        body: impl Future<Output = Result<Bytes, Denial>>,
        explanation: &mut Explanation,
    ) -> Result<McpCall, Denial> {
        let server = route_match.server().unwrap_or_default();
        let readings: Vec<Grants> = route_match
            .servers
            .iter()
            .map(|server| self.settings.scopes.grants_on(server, &identity.scopes))
            .collect();
        if readings.iter().all(Vec::is_empty) {
            let (server, scopes) = (Quoted(server), quoted_list(&identity.scopes));
            let cause = format!("no scope of the caller names the server {server}; the caller has {scopes}");
            return Err(Reason::McpNotGranted.because(cause));
        }
        let may_do_everything =
            readings.iter().all(|grants| grants.iter().any(|(_, grant)| grant.allows_everything()));
        let calls = match route_match.original.method {
            None => Err(target_missing("method", "an MCP rule")),
            Some(method) if METHODS_WITHOUT_CALLS.contains(&method) => Ok(vec![Call::Session]),
            Some(_) => body.await.and_then(|body| json_rpc::calls(headers, &body)),
        };
        let calls = if may_do_everything {
            explanation.record("MCP", StepOutcome::Ok, || "the caller may do everything on this server");
            calls.unwrap_or_default()
        } else {
            let calls = calls?;
            calls.iter().try_for_each(|call| check_call(call, server, &readings, explanation))?;
            calls
        };
        let method = match calls.as_slice() {
            [only] => only.method().map(str::to_owned),
            _ => None,
        };
        Ok(McpCall { server: server.to_owned(), method, ..McpCall::default() })
    }
}

fn check_call(
    call: &Call,
    server: &str,
    readings: &[Grants],
    explanation: &mut Explanation,
) -> Result<(), Denial> {
    let allows = |grant: &McpPermission| match call {
        Call::Session => grant.allows_method("initialize"),
        Call::Method(method) => grant.allows_method(method),
        Call::Tool(tool) => grant.allows_tool(tool),
    };
    let granting = readings.iter().map(|grants| grants.iter().find(|(_, grant)| allows(grant)));
    match granting.clone().flatten().next() {
        None => Err(Reason::McpNotGranted
            .because(format!("no scope of the caller grants {call} on {}", Quoted(server)))),
        Some(_) if granting.into_iter().any(|grant| grant.is_none()) => Err(Reason::AmbiguousPath
            .because(format!("{call} is granted under only one reading of the server's name"))),
        Some((scope, _)) => {
            explanation
                .record("MCP", StepOutcome::Ok, || format!("the scope {} grants {call}", Quoted(scope)));
            Ok(())
        }
    }
}
