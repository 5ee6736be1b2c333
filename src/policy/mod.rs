//! Whether a caller may make a request.

pub mod json_rpc;
pub mod mcp;
mod resource;
mod routes;

use std::sync::Arc;

use bytes::Bytes;
use http::header::{ACCESS_CONTROL_REQUEST_METHOD, ORIGIN};

use self::routes::{Routes, Rule};
use crate::config::{Access, HeaderSet, Settings};
use crate::credential::{Caller, PathKind};
use crate::model::denial::{Denial, Reason};
use crate::model::explain::{Mark, Trail};
use crate::model::header;
use crate::model::registry::{Destination, Registry, RegistryCheck};
use crate::model::request::{CheckRequest, McpCall, Original, Target, strip_prefix};
use crate::util::clock::Timestamp;
use crate::util::quote::{Quoted, quoted_list};

pub struct Policy {
    settings: Arc<Settings>,
    routes: Routes,
    registry: Option<Arc<dyn Registry>>,
    has_mcp_paths: bool,
    sends_ditto: bool,
}

/// What the rules say of a request, before its caller is known.
pub struct Place<'a> {
    original: &'a Original<'a>,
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

impl Place<'_> {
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
            routes: Routes::new(&settings.policy.routes),
            has_mcp_paths: settings.has_mcp_paths(),
            sends_ditto: settings.upstream.header_sets.contains(&HeaderSet::Ditto),
            settings: settings.clone(),
        }
    }

    pub fn locate<'a>(&'a self, request: &'a CheckRequest, trail: &mut Trail) -> Result<Place<'a>, Denial> {
        let original = trail.watch("request", request.original.as_ref().map_err(Denial::clone))?;
        let target = original.target.as_ref();
        if self.sends_ditto && target.is_some_and(|target| target.has_query_parameter(header::DITTO.as_str()))
        {
            let cause = "the query has x-ditto-pre-authenticated, which Ditto would believe";
            return trail.watch("request", Err(Reason::IdentityInQuery.because(cause)));
        }
        let (rule, mut kind) = trail.watch("route", self.classify(original))?;
        let mut access = rule.map_or(Access::Required, |rule| rule.route.access);
        match rule {
            Some(rule) if access == Access::Deny => {
                return trail.watch("route", Err(Reason::RouteDenied.because(format!("{rule} denies it"))));
            }
            Some(rule) => {
                trail.note("route", Mark::Ok, || format!("{rule} matches: access is {}", access.name()))
            }
            None => trail.note("route", Mark::Ok, || "no rule matches, so a credential is required"),
        }
        if self.is_allowed_preflight(request, original) {
            trail.note("route", Mark::Ok, || "it is a CORS preflight, which passes as anonymous");
            access = Access::Public;
        }
        let mut servers = Vec::new();
        let mut destination = None;
        let has_mcp_rules = self.has_mcp_paths && access == Access::Required;
        kind.mcp = has_mcp_rules && !kind.api;
        if let Some(registry) = self.registry.as_ref().filter(|_| has_mcp_rules) {
            let target = trail.watch("MCP", target.ok_or_else(|| target_missing("URL", "an MCP rule")))?;
            destination =
                trail.watch("registry", registry.locate(request, target, kind.api, &self.settings))?;
            if let Some(destination) = &destination {
                trail.note("registry", Mark::Ok, || format!("the path is that of {destination}"));
                kind = PathKind { mcp: true, agent: destination.agent().is_some(), ..PathKind::default() };
            }
        } else if kind.mcp {
            let target = trail.watch("MCP", target.ok_or_else(|| target_missing("URL", "an MCP rule")))?;
            servers.extend(
                target.readings().map(|path| mcp::server_name(self.under_root(path).unwrap_or(path))),
            );
            trail.note("MCP", Mark::Ok, || {
                format!("the path is that of the server {}", quoted_list(&servers))
            });
        }
        Ok(Place { original, rule, access, kind, servers, destination })
    }

    pub async fn authorize(
        &self,
        place: &Place<'_>,
        caller: &Caller,
        request: &CheckRequest<'_>,
        body: impl Future<Output = Result<Bytes, Denial>>,
        now: Timestamp,
        trail: &mut Trail,
    ) -> Result<Permit, Denial> {
        let (identity, target) = (caller.identity(), place.original.target.as_ref());
        // Ditto reads the query only where the header names nobody.
        if self.sends_ditto && target.is_none() && identity.ditto_subjects.is_empty() {
            return trail.watch("request", Err(target_missing("URL", "the ditto header set")));
        }
        if let Some(rule) =
            place.rule.filter(|rule| place.access == Access::Required && rule.has_requirements())
        {
            trail.watch("requirements", rule.check_requirements(identity))?;
            trail.note("requirements", Mark::Ok, || format!("the caller has what {rule} needs"));
        }
        if let Some(kind) = identity.hand_over().filter(|_| place.access == Access::Required) {
            return trail.watch("registry", Err(needs_auth_server(kind)));
        }
        if let Some(resource) = &identity.resource {
            trail.watch("resource", self.check_resource(resource, place))?;
            trail.note("resource", Mark::Ok, || format!("the token is bound to {}", Quoted(&resource.id)));
        }
        let mut call = None;
        if !place.servers.is_empty() {
            let checked = Box::pin(self.check_mcp(place, identity, request.headers, body, trail)).await;
            call = Some(trail.watch("MCP", checked)?);
        } else if let Some((registry, destination)) = self.registry.as_ref().zip(place.destination.as_ref()) {
            let has_calls = matches!(destination, Destination::Server(_))
                && place.original.method.is_some_and(|method| !mcp::METHODS_WITHOUT_CALLS.contains(&method));
            let body = if has_calls { Box::pin(body).await } else { Ok(Bytes::new()) };
            let check = RegistryCheck { request, identity, settings: &self.settings, now };
            let authorized = registry.authorize(&check, destination, body, trail).await;
            call = trail.watch("registry", authorized)?;
        }
        Ok(Permit { call, _proof: () })
    }

    /// The rule and the kind of path, which must be the same however the path is read.
    fn classify(&self, original: &Original) -> Result<(Option<Rule<'_>>, PathKind), Denial> {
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

    fn is_allowed_preflight(&self, request: &CheckRequest, original: &Original) -> bool {
        let has = |name| request.headers.get(name).is_some_and(|value| !value.is_empty());
        self.settings.policy.allow_preflight
            && original.method == Some("OPTIONS")
            && has(ORIGIN)
            && has(ACCESS_CONTROL_REQUEST_METHOD)
    }
}
