//! Where a request leads: to an MCP server, an A2A agent, the generic proxy, or the registry's own API.

use http::HeaderMap;
use http::header::AUTHORIZATION;

use crate::config::{Release, Settings};
use crate::model::denial::{Denial, Reason};
use crate::model::header;
use crate::model::registry::{Destination, GenericRoute, RouteBinding, ServerRoute};
use crate::model::request::{Target, bearer_token, segments, strip_prefix};
use crate::policy::mcp::{TRANSPORTS, server_name};
use crate::registry::nginx::{self, NginxHeaders};
use crate::util::quote::Quoted;

const AGENT_CARD: &str = "/.well-known/agent-card.json";

/// `None` for the registry's own API.
pub fn locate(
    nginx: &NginxHeaders,
    target: &Target,
    is_api_path: bool,
    settings: &Settings,
) -> Result<Option<Destination>, Denial> {
    let root = &settings.policy.root_path;
    let bound = bound_route(nginx, target, root)?;
    // A server can be registered under the API's prefix. nginx then names an upstream for it.
    let is_server_under_api = nginx.get(header::RESOLVED_UPSTREAM).is_some()
        && segments(&target.path).next_back().is_some_and(|last| TRANSPORTS.contains(&last));
    if is_api_path && bound.is_none() && !is_server_under_api {
        return Ok(None);
    }
    let mut agent = None;
    if settings.registry.has(Release::AGENTS) {
        agent = under_each_reading(target, root, agent_path)?;
    }
    if agent.is_some() {
        refuse_token_for_agent(nginx.all, settings)?;
    }
    if let Some(route) = generic_route(nginx, target, settings)? {
        return Ok(Some(Destination::Generic(GenericRoute { agent, ..route })));
    }
    Ok(Some(match (agent, bound) {
        (Some(agent), _) => Destination::Agent(agent),
        (None, Some(route)) => Destination::Server(route),
        (None, None) => {
            let name = under_each_reading(target, root, |path| Ok(server_name(path)))?;
            Destination::Server(ServerRoute { name, binding: None })
        }
    }))
}

/// What `read` makes of the path below `root`, which must be the same however the path is read.
fn under_each_reading<T: PartialEq>(
    target: &Target,
    root: &str,
    read: impl Fn(&str) -> Result<T, Denial>,
) -> Result<T, Denial> {
    let read = |path| read(strip_prefix(path, root).unwrap_or(path));
    let first = read(&target.path)?;
    for other in &target.other_readings {
        if read(other)? != first {
            let cause =
                format!("the path names another server or agent when it is read as {}", Quoted(other));
            return Err(Reason::AmbiguousPath.because(cause));
        }
    }
    Ok(first)
}

/// The agent that `path` leads to, such as `/helper`.
fn agent_path(path: &str) -> Result<Option<String>, Denial> {
    let Some(rest) = strip_prefix(path, "agent") else { return Ok(None) };
    let rest = rest.trim_end_matches('/');
    // nginx merges the slashes and routes to the agent, which must not be judged as an MCP server.
    if rest.contains("//") {
        return Err(Reason::AmbiguousPath.because("the agent's path has an empty segment"));
    }
    let agent = rest.strip_suffix(AGENT_CARD).unwrap_or(rest);
    Ok((!agent.is_empty()).then(|| agent.to_owned()))
}

/// nginx passes `Authorization` on to the agent, which could then act as the caller.
fn refuse_token_for_agent(headers: &HeaderMap, settings: &Settings) -> Result<(), Denial> {
    let tokens_in = |name| {
        let values = headers.get_all(name).into_iter().map(|value| value.as_bytes().trim_ascii());
        values.map(|value| bearer_token(value).unwrap_or(value)).filter(|token| !token.is_empty())
    };
    let own_header = settings.credentials.token_header.as_ref().filter(|name| **name != AUTHORIZATION);
    let own_token = tokens_in(own_header.cloned().unwrap_or(header::X_AUTHORIZATION)).next();
    if own_token.is_some_and(|own| tokens_in(AUTHORIZATION).any(|token| token == own)) {
        let cause = "Authorization, which the agent receives, holds the caller's token for the gateway";
        return Err(Reason::TokenSentToAgent.because(cause));
    }
    Ok(())
}

fn invalid_binding(why: &str) -> Denial {
    Reason::InvalidBinding.because(format!("the route that the headers describe is not valid: {why}"))
}

/// The registered server that nginx says it routes to. `None` if it does not say.
fn bound_route(nginx: &NginxHeaders, target: &Target, root: &str) -> Result<Option<ServerRoute>, Denial> {
    let path = nginx.get(nginx::SERVER_PATH);
    let mode = nginx.get(nginx::ROUTE_MODE);
    if (path.is_none() && mode.is_none()) || !nginx.has_binding_secret() {
        return Ok(None);
    }
    let name = path.filter(|path| path.starts_with('/')).unwrap_or_default().trim_matches('/');
    if name.is_empty() || nginx.get(header::RESOLVED_UPSTREAM).is_none() {
        return Err(invalid_binding("it lacks the server's path or its upstream"));
    }
    let below_server = strip_prefix(&target.path, root).and_then(|path| strip_prefix(path, name));
    let binding = match (mode, below_server) {
        (Some("direct"), Some(_)) => RouteBinding::Direct,
        (Some("virtual"), Some(rest)) if rest.trim_start_matches('/') == "mcp" => {
            RouteBinding::Virtual { parent_path: virtual_parent(nginx, root)? }
        }
        (Some("direct" | "virtual"), _) => return Err(invalid_binding("the URL is not that server's")),
        _ => return Err(invalid_binding("its mode is neither direct nor virtual")),
    };
    Ok(Some(ServerRoute { name: name.to_owned(), binding: Some(binding) }))
}

/// The path that the client asked for, where nginx checks a backend on behalf of a virtual server.
fn virtual_parent(nginx: &NginxHeaders, root: &str) -> Result<Option<String>, Denial> {
    let Some(url) = nginx.get(nginx::VIRTUAL_URL) else { return Ok(None) };
    let parent = Target::from_url(url.as_bytes())?;
    if !is_virtual_server(&parent.path, root) || !parent.other_readings.is_empty() {
        return Err(invalid_binding("its parent is no virtual server"));
    }
    Ok(Some(parent.path.into_owned()))
}

fn is_virtual_server(path: &str, root: &str) -> bool {
    strip_prefix(strip_prefix(path, root).unwrap_or(path), "virtual").is_some()
}

/// The generic route that nginx says the request takes.
///
/// These headers have no secret of their own, and an nginx before release 1.30 passes on the client's. If
/// `registry.release` is set too high, a client could so have a tool call judged as a visit to a skill. They
/// therefore count only where nothing else in the request speaks of an MCP server.
fn generic_route(
    nginx: &NginxHeaders,
    target: &Target,
    settings: &Settings,
) -> Result<Option<GenericRoute>, Denial> {
    let Some(kind) = nginx.get(nginx::GENERIC_KIND) else { return Ok(None) };
    let is_set_by_nginx = nginx.has_binding_secret();
    if !is_set_by_nginx && !settings.registry.has(Release::GENERIC_PROXY) {
        return Ok(None);
    }
    if !nginx.has_source_secret() {
        return Err(invalid_binding("a generic route counts only with the marker secret"));
    }
    let may_be_virtual = !is_set_by_nginx && is_virtual_server(&target.path, &settings.policy.root_path);
    if may_be_virtual || nginx.get(header::RESOLVED_UPSTREAM).is_some() {
        return Err(invalid_binding("it is both a generic route and an MCP server's"));
    }
    let entity_path = nginx.get(nginx::ENTITY_PATH).filter(|path| segments(path).next().is_some());
    let entity_path =
        entity_path.ok_or_else(|| invalid_binding("a generic route lacks its entity's path"))?;
    Ok(Some(GenericRoute {
        name: format!("{kind}/{}", entity_path.trim_matches('/')),
        kind: kind.to_owned(),
        entity_path: entity_path.to_owned(),
        agent: None,
    }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn agent_is_the_whole_path_but_for_its_card() {
        for (path, expected) in [
            ("/agent/helper", Some("/helper")),
            ("//agent/helper/", Some("/helper")),
            ("/agent/team/helper/tasks", Some("/team/helper/tasks")),
            ("/agent/helper/.well-known/agent-card.json", Some("/helper")),
            ("/agent/.well-known/agent-card.json", None),
            ("/agent/", None),
            ("/agents/helper", None),
            ("/clock/agent/helper", None),
        ] {
            assert_eq!(agent_path(path).unwrap().as_deref(), expected, "{path}");
        }
        for path in ["/agent//helper", "/agent/helper//tasks"] {
            assert_eq!(agent_path(path).unwrap_err().reason, Reason::AmbiguousPath, "{path}");
        }
    }
}
