//! Authorization: whether a caller may make a request.
//!
//! A check consults policy twice. [`Policy::locate`] runs before authentication, and finds the rules that
//! apply to the request. [`Policy::authorize`] runs once the caller is known, and holds the caller to those
//! rules. It alone makes a [`Permit`].
//!
//! Servers disagree on how to read some paths, so a path can have several *readings* (see [`Target`]). A
//! request is allowed only if it would be allowed under every one: [`readings`] has the cases.

pub mod json_rpc;
pub mod mcp;
mod read_only_key;
mod readings;
pub mod registry;
mod resource;
mod routes;

use std::sync::Arc;

use bytes::Bytes;
use http::header::{ACCESS_CONTROL_REQUEST_METHOD, ORIGIN};

use self::readings::{MatchedRules, PathMatch, RuleIndex};
use self::registry::{Registry, RegistryCheck};
use self::routes::Rule;
use crate::config::{Access, HeaderSet, Settings};
use crate::credential::{Caller, PathKind};
use crate::model::denial::{Denial, Reason};
use crate::model::explain::{Explanation, StepOutcome};
use crate::model::header;
use crate::model::identity::Identity;
use crate::model::registry::Destination;
use crate::model::request::{CheckRequest, McpCall, OriginalRequest, Target, strip_prefix};
use crate::util::clock::Timestamp;
use crate::util::quote::{Quoted, quoted_list};

/// The authorization rules of one snapshot of the settings.
pub struct Policy {
    settings: Arc<Settings>,
    rule_index: RuleIndex,
    registry: Option<Arc<dyn Registry>>,
    has_mcp_paths: bool,
    /// Whether answers carry Eclipse Ditto's pre-authentication header.
    sends_ditto_header: bool,
}

/// What the rules say of a request, before its caller is known.
pub struct RouteMatch<'a> {
    original: &'a OriginalRequest<'a>,
    rules: MatchedRules<'a>,
    /// Whether the request needs a credential. Never `Deny`, which [`Policy::locate`] refuses.
    pub access: Access,
    /// Decides which of the path-limited credentials count.
    pub kind: PathKind,
    /// The name of the MCP server under each reading of the path. Empty unless it is an MCP path.
    servers: Vec<String>,
    /// Where the path leads under the registry's rules. With a registry, `servers` stays empty.
    pub destination: Option<Destination>,
}

/// Proof that policy allowed a request. Only this module can make one, and an allow needs one.
pub struct Permit {
    /// What the request asks of an MCP server, if it is on an MCP path.
    pub call: Option<McpCall>,
    _proof: (),
}

impl<'a> RouteMatch<'a> {
    /// The name of the MCP server that the path leads to, if it leads to one.
    pub fn server(&self) -> Option<&str> {
        match &self.destination {
            Some(destination) => destination.server_name(),
            None => self.servers.first().map(String::as_str),
        }
    }

    /// Whether a route rule asks more of the caller than a credential.
    pub fn has_requirements(&self) -> bool {
        self.rules.iter().flatten().any(|rule| rule.has_requirements())
    }

    /// The original URL, which an MCP rule cannot do without.
    fn target_for_mcp(&self) -> Result<&'a Target<'a>, Denial> {
        self.original.target.as_ref().ok_or_else(|| target_missing("URL", "an MCP rule"))
    }
}

/// The denial that ends a check which only the registry's auth server can answer.
pub fn needs_auth_server(kind: &'static str) -> Denial {
    let cause = format!("only the registry's auth server can answer a request of the kind {kind}");
    Denial { hand_over: Some(kind), ..Reason::NeedsAuthServer.because(cause) }
}

/// The denial for when the proxy left out a `part` of the original request (its URL, host or method) that the
/// rule or feature `needed_by` depends on.
pub fn target_missing(part: &str, needed_by: &str) -> Denial {
    Reason::TargetMissing.because(format!("the proxy sent no original {part}, which {needed_by} needs"))
}

impl Policy {
    /// Compiles the rules in `settings`. With a `registry`, its rules replace the scopes file's on MCP paths.
    pub fn new(settings: &Arc<Settings>, registry: Option<Arc<dyn Registry>>) -> Self {
        Self {
            registry,
            rule_index: RuleIndex::new(&settings.policy),
            has_mcp_paths: settings.has_mcp_paths(),
            sends_ditto_header: settings.upstream.header_sets.contains(&HeaderSet::Ditto),
            settings: settings.clone(),
        }
    }

    /// Finds the rules that apply to a request, and refuses a request that no caller may make.
    pub fn locate<'a>(
        &'a self,
        request: &'a CheckRequest,
        explanation: &mut Explanation,
    ) -> Result<RouteMatch<'a>, Denial> {
        let original = explanation.record_err("request", request.original.as_ref().map_err(Denial::clone))?;
        explanation.record_err("request", self.reject_ditto_identity_in_query(original))?;

        let PathMatch { rules, kind } = explanation.record_err("route", self.match_all_readings(original))?;
        let mut access = Access::Public;
        for (index, rule) in rules.iter().enumerate() {
            if index > 0 {
                explanation.record(
                    "route",
                    StepOutcome::Ok,
                    || "an upstream may read the path in another way too",
                );
            }
            access = access.max(access_under(rule, explanation)?);
        }
        if self.is_allowed_preflight(request, original) {
            let detail = "it is a CORS preflight, which passes as anonymous";
            explanation.record("route", StepOutcome::Ok, || detail);
            access = Access::Public;
        }

        let mut route_match =
            RouteMatch { original, rules, access, kind, servers: Vec::new(), destination: None };
        if self.has_mcp_paths && access == Access::Required {
            route_match.kind.mcp = !kind.api;
            if let Some(registry) = &self.registry {
                self.locate_in_registry(registry.as_ref(), request, &mut route_match, explanation)?;
            } else if route_match.kind.mcp {
                self.locate_mcp_server(&mut route_match, explanation)?;
            }
        }
        Ok(route_match)
    }

    /// Holds `caller` to the rules that [`Self::locate`] found. `body` is awaited only if an MCP rule needs it.
    pub async fn authorize(
        &self,
        route_match: &RouteMatch<'_>,
        caller: &Caller,
        request: &CheckRequest<'_>,
        body: impl Future<Output = Result<Bytes, Denial>>,
        now: Timestamp,
        explanation: &mut Explanation,
    ) -> Result<Permit, Denial> {
        let identity = caller.identity();
        self.check_without_body(route_match, identity, explanation)?;

        // The futures below are boxed to keep small the future of every check that does not need them.
        let call = if !route_match.servers.is_empty() {
            let result =
                Box::pin(self.check_mcp(route_match, identity, request.headers, body, explanation)).await;
            Some(explanation.record_err("MCP", result)?)
        } else if let Some(registry) = &self.registry
            && let Some(destination) = &route_match.destination
        {
            let has_json_rpc_body = matches!(destination, Destination::Server(_))
                && route_match.original.method.is_some_and(mcp::carries_calls);
            let body = if has_json_rpc_body { Box::pin(body).await } else { Ok(Bytes::new()) };
            let check = RegistryCheck { request, identity, settings: &self.settings, now };
            let result = registry.authorize(&check, destination, body, explanation).await;
            explanation.record_err("registry", result)?
        } else {
            None
        };
        Ok(Permit { call, _proof: () })
    }

    /// The steps of [`Self::authorize`] that need only the caller and the path.
    fn check_without_body(
        &self,
        route_match: &RouteMatch,
        identity: &Identity,
        explanation: &mut Explanation,
    ) -> Result<(), Denial> {
        explanation.record_err("request", self.require_url_for_ditto(route_match.original, identity))?;
        if route_match.access == Access::Required {
            for rule in route_match.rules.iter().flatten().filter(Rule::has_requirements) {
                explanation.record_err("requirements", rule.check_requirements(identity))?;
                let detail = || format!("the caller has what {rule} needs");
                explanation.record("requirements", StepOutcome::Ok, detail);
            }
            if let Some(kind) = identity.hand_over() {
                return explanation.record_err("registry", Err(needs_auth_server(kind)));
            }
        }
        let method = route_match.original.method;
        for rule in route_match.rules.iter() {
            explanation.record_err("permissions", read_only_key::check(identity, rule, method))?;
        }
        if let Some(resource) = &identity.resource {
            explanation.record_err("resource", self.check_resource(resource, route_match))?;
            let detail = || format!("the token is bound to {}", Quoted(&resource.id));
            explanation.record("resource", StepOutcome::Ok, detail);
        }
        Ok(())
    }

    /// Ditto also takes its pre-authentication header as a query parameter, which the client controls.
    fn reject_ditto_identity_in_query(&self, original: &OriginalRequest) -> Result<(), Denial> {
        if self.sends_ditto_header
            && let Some(target) = &original.target
            && target.has_query_parameter(header::DITTO.as_str())
        {
            let cause = "the query has x-ditto-pre-authenticated, which Ditto would believe";
            return Err(Reason::IdentityInQuery.because(cause));
        }
        Ok(())
    }

    /// Ditto falls back on the query parameter when the header names nobody. So for a caller with no Ditto
    /// subjects, gatepost must have seen the query.
    fn require_url_for_ditto(&self, original: &OriginalRequest, identity: &Identity) -> Result<(), Denial> {
        if self.sends_ditto_header && original.target.is_none() && identity.ditto_subjects.is_empty() {
            return Err(target_missing("URL", "the ditto header set"));
        }
        Ok(())
    }

    /// Asks the registry where the path leads, and records that in `route_match`.
    fn locate_in_registry(
        &self,
        registry: &dyn Registry,
        request: &CheckRequest,
        route_match: &mut RouteMatch,
        explanation: &mut Explanation,
    ) -> Result<(), Denial> {
        let target = explanation.record_err("MCP", route_match.target_for_mcp())?;
        let located = registry.locate(request, target, route_match.kind.api, &self.settings);
        if let Some(destination) = explanation.record_err("registry", located)? {
            explanation.record("registry", StepOutcome::Ok, || format!("the path is that of {destination}"));
            route_match.kind =
                PathKind { mcp: true, agent: destination.agent().is_some(), ..PathKind::default() };
            route_match.destination = Some(destination);
        }
        Ok(())
    }

    /// Records in `route_match` the MCP server that each reading of the path names.
    fn locate_mcp_server(
        &self,
        route_match: &mut RouteMatch,
        explanation: &mut Explanation,
    ) -> Result<(), Denial> {
        let target = explanation.record_err("MCP", route_match.target_for_mcp())?;
        let paths = target.readings().map(|path| self.strip_root_path(path).unwrap_or(path));
        route_match.servers = paths.map(mcp::server_name).collect();
        let detail = || format!("the path is that of the server {}", quoted_list(&route_match.servers));
        explanation.record("MCP", StepOutcome::Ok, detail);
        Ok(())
    }

    /// Whether `path` is under `paths.api` and `paths.federation`. [`Self::locate`] sets the other kinds.
    fn path_kind(&self, path: &str) -> PathKind {
        let Some(path) = self.strip_root_path(path) else { return PathKind::default() };
        let is_under =
            |prefixes: &[String]| prefixes.iter().any(|prefix| strip_prefix(path, prefix).is_some());
        PathKind {
            api: is_under(&self.settings.policy.api_paths),
            federation: is_under(&self.settings.policy.federation_paths),
            ..PathKind::default()
        }
    }

    /// `path` without the `root_path` setting's prefix, or `None` if it lies outside that prefix.
    fn strip_root_path<'a>(&self, path: &'a str) -> Option<&'a str> {
        strip_prefix(path, &self.settings.policy.root_path)
    }

    /// Whether this is a CORS-preflight request (Fetch, "CORS protocol") and `cors.allow_preflight` is on.
    /// A browser sends no credential with a preflight.
    fn is_allowed_preflight(&self, request: &CheckRequest, original: &OriginalRequest) -> bool {
        let has_header = |name| request.headers.get(name).is_some_and(|value| !value.is_empty());
        self.settings.policy.allow_preflight
            && original.method == Some("OPTIONS")
            && has_header(ORIGIN)
            && has_header(ACCESS_CONTROL_REQUEST_METHOD)
    }
}

/// The access that the matching rule gives. A `deny` rule is an error, and no rule means `required`.
fn access_under(rule: Option<Rule>, explanation: &mut Explanation) -> Result<Access, Denial> {
    let Some(rule) = rule else {
        explanation.record("route", StepOutcome::Ok, || "no rule matches, so a credential is required");
        return Ok(Access::Required);
    };
    let access = rule.route.access;
    if access == Access::Deny {
        return explanation
            .record_err("route", Err(Reason::RouteDenied.because(format!("{rule} denies it"))));
    }
    explanation.record("route", StepOutcome::Ok, || format!("{rule} matches: access is {}", access.name()));
    Ok(access)
}
