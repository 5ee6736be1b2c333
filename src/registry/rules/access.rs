//! Whether the caller's credential and scopes open the destination.

use bytes::Bytes;
use http::header::ORIGIN;

use super::Rules;
use crate::config::Release;
use crate::config::values;
use crate::model::denial::{Denial, Reason};
use crate::model::explain::{Explanation, StepOutcome};
use crate::model::identity::{CredentialKind, Identity};
use crate::model::registry::{Destination, GenericRoute};
use crate::model::request::{McpCall, single_header, strip_prefix};
use crate::policy::mcp::server_name;
use crate::policy::registry::RegistryCheck;
use crate::policy::target_missing;
use crate::util::quote::{Quoted, quoted_list};

/// Whoever has one of these, as a scope or as a group, may invoke every agent.
const AGENT_ADMINS: [&str; 2] = ["mcp-registry-admin", "registry-admins"];
const SAFE_METHODS: [&str; 3] = ["GET", "HEAD", "OPTIONS"];

impl Rules<'_> {
    /// Gives what the request asks of a server, for the answer's headers and the audit row.
    pub fn check_access(
        &self,
        check: &RegistryCheck,
        destination: &Destination,
        body: Result<Bytes, Denial>,
        explanation: &mut Explanation,
    ) -> Result<Option<McpCall>, Denial> {
        self.check_audience(check.identity, destination)?;
        if let Destination::Server(route) = destination {
            return self.check_mcp(check, route, body, explanation).map(Some);
        }
        self.check_origin(check)?;
        if let Some(agent) = destination.agent() {
            self.check_agent(check.identity, agent, explanation)?;
        }
        let Destination::Generic(route) = destination else { return Ok(None) };
        self.check_generic(check, route, explanation)?;
        Ok(Some(McpCall { server: route.name.clone(), ..McpCall::default() }))
    }

    /// A token whose audience is a server's URL opens that server, and the backends of a virtual one.
    fn check_audience(&self, identity: &Identity, destination: &Destination) -> Result<(), Denial> {
        if identity.server_audiences.is_empty() {
            return Ok(());
        }
        let root = &self.settings.policy.root_path;
        let parent =
            destination.parent_path().map(|path| server_name(strip_prefix(path, root).unwrap_or(path)));
        let own = match destination {
            Destination::Server(route) => Some(route.name.clone()),
            Destination::Agent(agent) => Some(format!("agent{agent}")),
            Destination::Generic(_) => None,
        };
        let is_named = |name: String| {
            let mut audiences = identity.server_audiences.iter();
            audiences.any(|audience| *audience == name || audience.strip_suffix("/mcp") == Some(&name))
        };
        if own.into_iter().chain(parent).any(is_named) {
            return Ok(());
        }
        let named = quoted_list(&identity.server_audiences);
        Err(Reason::WrongAudience
            .because(format!("the token's audience is the server {named}, not {destination}")))
    }

    /// Guards against CSRF: a browser adds the cookie to requests that any other site makes it send.
    pub(super) fn check_origin(&self, check: &RegistryCheck) -> Result<(), Denial> {
        if check.identity.credential != CredentialKind::Cookie || !self.has(Release::STRICT_COOKIES) {
            return Ok(());
        }
        let refuse =
            |why: String| Err(Reason::ForeignOrigin.because(format!("the caller has a cookie, and {why}")));
        match single_header(check.request.headers, ORIGIN) {
            // Browsers send no Origin with a same-origin read.
            Ok(None) if is_safe(original_method(check)?) => Ok(()),
            Ok(None) | Err(_) => refuse("the request does not have one Origin".into()),
            Ok(Some(origin)) => {
                let origin = String::from_utf8_lossy(origin);
                let url = values::url(&origin).ok();
                let url =
                    url.filter(|url| url.path() == "/" && url.query().is_none() && url.fragment().is_none());
                if url.is_some_and(|url| self.registry.origins.contains(&url.origin())) {
                    return Ok(());
                }
                refuse(format!(
                    "the Origin {} is not that of REGISTRY_URL or AUTH_SERVER_EXTERNAL_URL",
                    Quoted(&origin)
                ))
            }
        }
    }

    fn check_agent(
        &self,
        identity: &Identity,
        agent: &str,
        explanation: &mut Explanation,
    ) -> Result<(), Denial> {
        let index = self.view.scopes.index();
        let admin =
            identity.scopes.iter().chain(&identity.groups).find(|name| AGENT_ADMINS.contains(&name.as_str()));
        let Some(granting) = admin.map(String::as_str).or_else(|| index.invoker_of(agent, &identity.scopes))
        else {
            let scopes = quoted_list(&identity.scopes);
            let cause = format!(
                "no scope of the caller may invoke the agent {}; the caller has {scopes}",
                Quoted(agent)
            );
            return Err(Reason::AgentNotGranted.because(cause));
        };
        explanation.record("A2A", StepOutcome::Ok, || format!("{} may invoke the agent", Quoted(granting)));
        Ok(())
    }

    /// The wildcards of MCP rules grant nothing here, so that an old scope does not open plain HTTP backends.
    fn check_generic(
        &self,
        check: &RegistryCheck,
        route: &GenericRoute,
        explanation: &mut Explanation,
    ) -> Result<(), Denial> {
        let method = original_method(check)?;
        let identity = check.identity;
        let is_cookie_write = identity.credential == CredentialKind::Cookie && !is_safe(method);
        if is_cookie_write && self.registry.generic_proxy.require_bearer_for_writes {
            return Err(
                Reason::CookieWrite.because("a write to a generic route needs a bearer token, not a cookie")
            );
        }
        let index = self.view.scopes.index();
        let rules = index.rules_on(&route.name, &identity.scopes);
        let grants = |listed: &String| listed.eq_ignore_ascii_case(method) || listed == "http:*";
        let Some((scope, _)) = rules.iter().find(|(_, rule)| rule.methods.iter().any(grants)) else {
            let cause = format!(
                "no scope of the caller lists {} or http:* for {}",
                Quoted(method),
                Quoted(&route.name)
            );
            return Err(Reason::McpNotGranted.because(cause));
        };
        explanation.record("generic route", StepOutcome::Ok, || {
            format!("the scope {} grants {}", Quoted(scope), Quoted(method))
        });
        Ok(())
    }
}

/// The HTTP method of the client's request.
pub(super) fn original_method<'a>(check: &RegistryCheck<'a>) -> Result<&'a str, Denial> {
    let method = check.request.original.as_ref().ok().and_then(|original| original.method);
    method.ok_or_else(|| target_missing("method", "the registry's rules"))
}

fn is_safe(method: &str) -> bool {
    SAFE_METHODS.iter().any(|safe| safe.eq_ignore_ascii_case(method))
}
