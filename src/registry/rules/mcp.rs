//! MCP servers: each call needs a rule that grants it, and must not be of a blocked tool.

use bytes::Bytes;

use super::access::original_method;
use super::message::Messages;
use super::{Rules, json_rpc_error};
use crate::config::Release;
use crate::model::denial::{Denial, Reason};
use crate::model::explain::{Explanation, StepOutcome};
use crate::model::registry::{RouteBinding, ServerRoute};
use crate::model::request::McpCall;
use crate::policy::json_rpc::Call;
use crate::policy::mcp::{METHODS_WITHOUT_CALLS, TRANSPORTS};
use crate::policy::registry::RegistryCheck;
use crate::registry::database::ServerRule;
use crate::util::quote::{Quoted, quoted_list};

const STEP: &str = "MCP";
const MAX_TOOL_NAME_CHARACTERS: usize = 128;

impl Rules<'_> {
    /// Judges each call in the body, and describes the request if all are granted.
    pub(super) fn check_mcp(
        &self,
        check: &RegistryCheck,
        route: &ServerRoute,
        body: Result<Bytes, Denial>,
        explanation: &mut Explanation,
    ) -> Result<McpCall, Denial> {
        let is_absent = body.as_ref().is_ok_and(Bytes::is_empty);
        let messages = if METHODS_WITHOUT_CALLS.contains(&original_method(check)?) {
            Ok(Messages::without_body())
        } else {
            body.and_then(|body| Messages::parse(check.request.headers, &body))
        };
        let messages = match messages {
            Ok(messages) => messages,
            Err(denial) => {
                self.check_origin(check)?;
                let may_go_unread = is_absent || !self.has(Release::TRUSTED_BODY);
                if !may_go_unread || !self.may_do_everything(check, route) {
                    return Err(denial);
                }
                explanation.record(STEP, StepOutcome::Ok, || "the caller may do everything on this server");
                return Ok(McpCall { server: route.name.clone(), ..McpCall::default() });
            }
        };
        let call = messages.describe(&route.name);
        match self.check_origin(check).and_then(|()| self.check_calls(check, route, &messages, explanation)) {
            Ok(()) => Ok(call),
            Err(denial) if self.has(Release::JSON_RPC_ERRORS) => {
                Err(json_rpc_error::attach(denial, check.identity, &messages, &call))
            }
            Err(denial) => Err(denial),
        }
    }

    /// Whether no message at all would be refused, so that a body which cannot be read does not matter.
    fn may_do_everything(&self, check: &RegistryCheck, route: &ServerRoute) -> bool {
        let index = self.view.scopes.index();
        let rules = index.rules_on(&route.name, &check.identity.scopes);
        let has_all_tools = rules.iter().any(|(_, rule)| has_wildcard(&rule.tools));
        let has_all_methods = !self.has(Release::NARROW_TOOLS_WILDCARD)
            || rules.iter().any(|(_, rule)| has_wildcard(&rule.methods));
        let servers = self.view.servers.index();
        let has_blocked_tools = self
            .servers_reached_by(route)
            .filter_map(|name| servers.get(name))
            .any(|blocked| !blocked.is_empty());
        has_all_tools && has_all_methods && !has_blocked_tools
    }

    fn check_calls(
        &self,
        check: &RegistryCheck,
        route: &ServerRoute,
        messages: &Messages,
        explanation: &mut Explanation,
    ) -> Result<(), Denial> {
        if self.has(Release::STRICT_KEYS) {
            messages.require_plain_keys()?;
        }
        let index = self.view.scopes.index();
        let rules = index.rules_on(&route.name, &check.identity.scopes);
        let server = Quoted(&route.name);
        let listing = Call::Method("tools/list".into());
        for call in &messages.calls {
            let call = if self.is_connect_tool(call, route) { &listing } else { call };
            if let Call::Tool(tool) = call {
                self.refuse_blocked_tool(route, tool)?;
            }
            let Some((scope, _)) = rules.iter().find(|(_, rule)| grants(rule, call, self.registry.release))
            else {
                let scopes = quoted_list(&check.identity.scopes);
                let cause =
                    format!("no scope of the caller grants {call} on {server}; the caller has {scopes}");
                return Err(Reason::McpNotGranted.because(cause));
            };
            explanation
                .record(STEP, StepOutcome::Ok, || format!("the scope {} grants {call}", Quoted(scope)));
        }
        Ok(())
    }

    fn refuse_blocked_tool(&self, route: &ServerRoute, tool: &str) -> Result<(), Denial> {
        let servers = self.view.servers.index();
        let blocks = |name: &&str| servers.get(*name).is_some_and(|blocked| blocked.contains(tool));
        match self.servers_reached_by(route).find(blocks) {
            Some(name) => Err(Reason::ToolBlocked.because(format!(
                "the tool {} is blocked on {}",
                Quoted(tool),
                Quoted(name)
            ))),
            None => Ok(()),
        }
    }

    /// The servers that nginx may send this request to.
    ///
    /// Without a binding the name is a guess from the URL, and `/clock/x/mcp` reaches the server `clock`. What is
    /// blocked there must hold for that path too, so the name's prefixes count down to the first that is registered.
    pub(super) fn servers_reached_by<'r>(
        &self,
        route: &'r ServerRoute,
    ) -> impl Iterator<Item = &'r str> + use<'r> {
        let servers = self.view.servers.index();
        let is_guess = route.binding.is_none();
        std::iter::successors(Some(route.name.as_str()), move |name| {
            let (parent, _) = name.rsplit_once('/').filter(|_| is_guess && !servers.contains_key(*name))?;
            Some(parent)
        })
    }

    /// The gateway itself answers this tool, with a link by which the user connects their account.
    fn is_connect_tool(&self, call: &Call, route: &ServerRoute) -> bool {
        let Call::Tool(tool) = call else { return false };
        matches!(route.binding, Some(RouteBinding::Direct))
            && self.has(Release::CONNECT_TOOL)
            && tool.chars().eq(connect_tool_name(&route.name))
    }
}

fn connect_tool_name(server: &str) -> impl Iterator<Item = char> {
    let plain = |next: char| if next.is_ascii_alphanumeric() || "_.-".contains(next) { next } else { '_' };
    "connect_mcpgw_".chars().chain(server.chars().map(plain)).take(MAX_TOOL_NAME_CHARACTERS)
}

fn has_wildcard(names: &[String]) -> bool {
    lists(names, "*") || lists(names, "all")
}

fn lists(names: &[String], name: &str) -> bool {
    names.iter().any(|listed| listed == name)
}

/// Whether `rule`, which is for the right server, grants `call` in `release`.
fn grants(rule: &ServerRule, call: &Call, release: Release) -> bool {
    // The registry also finds methods among the tools.
    let has_method = |method: &str| {
        has_wildcard(&rule.methods) || lists(&rule.methods, method) || lists(&rule.tools, method)
    };
    match call {
        Call::Tool(tool) => has_wildcard(&rule.tools) || lists(&rule.tools, tool),
        Call::Session => {
            has_wildcard(&rule.tools) || has_method("initialize") || TRANSPORTS.into_iter().any(has_method)
        }
        Call::Method(method) if has_method(method) => true,
        Call::Method(method) if release >= Release::NARROW_TOOLS_WILDCARD => {
            method == "server/discover" || method.starts_with("notifications/")
        }
        Call::Method(_) => has_wildcard(&rule.tools),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn connect_tool_has_a_plain_name_of_bounded_length() {
        assert_eq!(
            connect_tool_name("peer/wiki v2.é-x").collect::<String>(),
            "connect_mcpgw_peer_wiki_v2._-x"
        );
        assert_eq!(connect_tool_name(&"a".repeat(200)).count(), 128);
    }
}
