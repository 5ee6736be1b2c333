//! Whether a caller may make a request.

pub mod json_rpc;
pub mod mcp;
pub mod registry;
mod resource;
mod routes;

use std::sync::Arc;

use bytes::Bytes;
use http::header::{ACCESS_CONTROL_REQUEST_METHOD, ORIGIN};

use self::registry::{Registry, RegistryCheck};
use self::routes::{Rule, RuleTrie};
use crate::config::{Access, HeaderSet, Settings};
use crate::credential::{Caller, PathKind};
use crate::model::denial::{Denial, Reason};
use crate::model::explain::{Explanation, StepOutcome};
use crate::model::header;
use crate::model::registry::Destination;
use crate::model::request::{CheckRequest, McpCall, OriginalRequest, Target, strip_prefix};
use crate::util::clock::Timestamp;
use crate::util::quote::{Quoted, quoted_list};

pub struct Policy {
    settings: Arc<Settings>,
    routes: RuleTrie,
    registry: Option<Arc<dyn Registry>>,
    has_mcp_paths: bool,
    sends_ditto: bool,
}

/// What the rules say of a request, before its caller is known.
pub struct RouteMatch<'a> {
    original: &'a OriginalRequest<'a>,
    rule: Option<Rule<'a>>,
    pub access: Access,
    pub kind: PathKind,
    /// The MCP server under each reading of the path. Empty on any other path.
    servers: Vec<String>,
    /// Where the registry's rules say that the path leads. They then take the place of `servers`.
    pub destination: Option<Destination>,
}

/// Only policy can make one, and no request is allowed without one.
pub struct Permit {
    pub call: Option<McpCall>,
    _proof: (),
}

impl RouteMatch<'_> {
    pub fn server(&self) -> Option<&str> {
        match &self.destination {
            Some(destination) => destination.server_name(),
            None => self.servers.first().map(String::as_str),
        }
    }

    /// Whether a route rule asks more of the caller than a credential.
    pub fn has_requirements(&self) -> bool {
        self.rule.is_some_and(|rule| rule.has_requirements())
    }
}

/// What a check ends with when only the registry's auth server can answer it.
pub fn needs_auth_server(kind: &str) -> Denial {
    Reason::NeedsAuthServer
        .because(format!("only the registry's auth server can answer a request of the kind {kind}"))
}

/// The refusal of a request of which the proxy told too little.
pub fn target_missing(what: &str, needed_by: &str) -> Denial {
    Reason::TargetMissing.because(format!("the proxy sent no original {what}, which {needed_by} needs"))
}

impl Policy {
    pub fn new(settings: &Arc<Settings>, registry: Option<Arc<dyn Registry>>) -> Self {
        Self {
            registry,
            routes: RuleTrie::new(&settings.policy.routes),
            has_mcp_paths: settings.has_mcp_paths(),
            sends_ditto: settings.upstream.header_sets.contains(&HeaderSet::Ditto),
            settings: settings.clone(),
        }
    }

    pub fn locate<'a>(
        &'a self,
        request: &'a CheckRequest,
        explanation: &mut Explanation,
    ) -> Result<RouteMatch<'a>, Denial> {
        let original = explanation.record_err("request", request.original.as_ref().map_err(Denial::clone))?;
        let target = original.target.as_ref();
        if self.sends_ditto && target.is_some_and(|target| target.has_query_parameter(header::DITTO.as_str()))
        {
            let cause = "the query has x-ditto-pre-authenticated, which Ditto would believe";
            return explanation.record_err("request", Err(Reason::IdentityInQuery.because(cause)));
        }
        let (rule, mut kind) = explanation.record_err("route", self.classify(original))?;
        let mut access = rule.map_or(Access::Required, |rule| rule.route.access);
        match rule {
            Some(rule) if access == Access::Deny => {
                return explanation
                    .record_err("route", Err(Reason::RouteDenied.because(format!("{rule} denies it"))));
            }
            Some(rule) => explanation
                .record("route", StepOutcome::Ok, || format!("{rule} matches: access is {}", access.name())),
            None => explanation.record(
                "route",
                StepOutcome::Ok,
                || "no rule matches, so a credential is required",
            ),
        }
        if self.is_allowed_preflight(request, original) {
            explanation.record(
                "route",
                StepOutcome::Ok,
                || "it is a CORS preflight, which passes as anonymous",
            );
            access = Access::Public;
        }
        let mut servers = Vec::new();
        let mut destination = None;
        let has_mcp_rules = self.has_mcp_paths && access == Access::Required;
        kind.mcp = has_mcp_rules && !kind.api;
        if let Some(registry) = self.registry.as_ref().filter(|_| has_mcp_rules) {
            let target =
                explanation.record_err("MCP", target.ok_or_else(|| target_missing("URL", "an MCP rule")))?;
            destination = explanation
                .record_err("registry", registry.locate(request, target, kind.api, &self.settings))?;
            if let Some(destination) = &destination {
                explanation
                    .record("registry", StepOutcome::Ok, || format!("the path is that of {destination}"));
                kind = PathKind { mcp: true, agent: destination.agent().is_some(), ..PathKind::default() };
            }
        } else if kind.mcp {
            let target =
                explanation.record_err("MCP", target.ok_or_else(|| target_missing("URL", "an MCP rule")))?;
            servers.extend(
                target.readings().map(|path| mcp::server_name(self.under_root(path).unwrap_or(path))),
            );
            explanation.record("MCP", StepOutcome::Ok, || {
                format!("the path is that of the server {}", quoted_list(&servers))
            });
        }
        Ok(RouteMatch { original, rule, access, kind, servers, destination })
    }

    pub async fn authorize(
        &self,
        route_match: &RouteMatch<'_>,
        caller: &Caller,
        request: &CheckRequest<'_>,
        body: impl Future<Output = Result<Bytes, Denial>>,
        now: Timestamp,
        explanation: &mut Explanation,
    ) -> Result<Permit, Denial> {
        let (identity, target) = (caller.identity(), route_match.original.target.as_ref());
        // Ditto reads the query only where the header names nobody.
        if self.sends_ditto && target.is_none() && identity.ditto_subjects.is_empty() {
            return explanation.record_err("request", Err(target_missing("URL", "the ditto header set")));
        }
        if let Some(rule) =
            route_match.rule.filter(|rule| route_match.access == Access::Required && rule.has_requirements())
        {
            explanation.record_err("requirements", rule.check_requirements(identity))?;
            explanation
                .record("requirements", StepOutcome::Ok, || format!("the caller has what {rule} needs"));
        }
        if let Some(kind) = identity.hand_over().filter(|_| route_match.access == Access::Required) {
            return explanation.record_err("registry", Err(needs_auth_server(kind)));
        }
        if let Some(resource) = &identity.resource {
            explanation.record_err("resource", self.check_resource(resource, route_match))?;
            explanation.record("resource", StepOutcome::Ok, || {
                format!("the token is bound to {}", Quoted(&resource.id))
            });
        }
        let mut call = None;
        if !route_match.servers.is_empty() {
            let checked =
                Box::pin(self.check_mcp(route_match, identity, request.headers, body, explanation)).await;
            call = Some(explanation.record_err("MCP", checked)?);
        } else if let Some((registry, destination)) =
            self.registry.as_ref().zip(route_match.destination.as_ref())
        {
            let has_calls = matches!(destination, Destination::Server(_))
                && route_match
                    .original
                    .method
                    .is_some_and(|method| !mcp::METHODS_WITHOUT_CALLS.contains(&method));
            let body = if has_calls { Box::pin(body).await } else { Ok(Bytes::new()) };
            let check = RegistryCheck { request, identity, settings: &self.settings, now };
            let authorized = registry.authorize(&check, destination, body, explanation).await;
            call = explanation.record_err("registry", authorized)?;
        }
        Ok(Permit { call, _proof: () })
    }

    /// The rule and the kind of path, which must be the same however the path is read.
    fn classify(&self, original: &OriginalRequest) -> Result<(Option<Rule<'_>>, PathKind), Denial> {
        let (routes, method) = (&self.settings.policy.routes, original.method);
        let Some(Target { host, path, other_readings, .. }) = &original.target else {
            return Ok((routes::first_without_url(routes, method)?, PathKind::default()));
        };
        let read = |path| {
            Ok::<_, Denial>((self.routes.first(routes, path, host.as_deref(), method)?, self.kind(path)))
        };
        let first = read(path)?;
        for other in other_readings {
            if read(other)? != first {
                let cause = format!("the path meets other rules when it is read as {}", Quoted(other));
                return Err(Reason::AmbiguousPath.because(cause));
            }
        }
        Ok(first)
    }

    fn kind(&self, path: &str) -> PathKind {
        let (policy, path) = (&self.settings.policy, self.under_root(path));
        let is_under = |prefixes: &[String]| {
            path.is_some_and(|path| prefixes.iter().any(|prefix| strip_prefix(path, prefix).is_some()))
        };
        PathKind {
            api: is_under(&policy.api_paths),
            federation: is_under(&policy.federation_paths),
            ..PathKind::default()
        }
    }

    fn under_root<'a>(&self, path: &'a str) -> Option<&'a str> {
        strip_prefix(path, &self.settings.policy.root_path)
    }

    fn is_allowed_preflight(&self, request: &CheckRequest, original: &OriginalRequest) -> bool {
        let has = |name| request.headers.get(name).is_some_and(|value| !value.is_empty());
        self.settings.policy.allow_preflight
            && original.method == Some("OPTIONS")
            && has(ORIGIN)
            && has(ACCESS_CONTROL_REQUEST_METHOD)
    }
}
