//! The pipeline. Every proxy protocol, and `gatepost explain`, runs [`Snapshot::check`].

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use http::HeaderValue;

use crate::answer::{AllowBuilder, AllowHeaders, sign_in_address};
use crate::config::{Access, Settings};
use crate::credential::directory::DirectoryLookup;
use crate::credential::registry::RegistryLookup;
use crate::credential::{Caller, Chain, ChainDependencies};
use crate::issuer::{Issuers, Subjects};
use crate::model::denial::{Denial, Reason};
use crate::model::explain::{Explanation, StepOutcome};
use crate::model::registry::RelayedAnswer;
use crate::model::request::CheckRequest;
use crate::policy::registry::{Registry, RegistryCheck};
use crate::policy::{Permit, Policy, RouteMatch, needs_auth_server};
use crate::render::Renderer;
use crate::util::clock::Timestamp;

/// The kind of request that `registry.hand_over_all` makes of every one.
const ALL_REQUESTS: &str = "all";

/// The settings, compiled. A reload swaps it whole, so a check sees either the old or the new.
pub struct Snapshot {
    pub settings: Arc<Settings>,
    pub issuers: Arc<Issuers>,
    #[cfg(feature = "directory")]
    pub subjects: Arc<Subjects>,
    pub chain: Chain,
    pub allow_builder: AllowBuilder,
    policy: Policy,
    registry: Option<Arc<dyn Registry>>,
}

/// The result of a check.
pub struct Decision {
    pub verdict: Result<Allow, Denial>,
    pub audit: AuditContext,
    /// Where to send a browser that was refused.
    pub sign_in: Option<HeaderValue>,
    /// The answer of the registry's auth server, which is returned in place of the verdict.
    pub relayed: Option<RelayedAnswer>,
}

/// What a check learnt on its way, whatever its verdict.
#[derive(Default)]
pub struct AuditContext {
    pub caller: Option<Arc<Caller>>,
    /// The MCP server that the path leads to.
    pub server: Option<String>,
    /// The kind of request that this is, if only the registry's auth server can answer it.
    pub hand_over: Option<&'static str>,
}

/// A request may pass, with these headers.
pub struct Allow {
    pub permit: Permit,
    pub headers: AllowHeaders,
}

impl Snapshot {
    /// Compiles `settings`. The issuers' keys carry over from `previous`; cached callers do not.
    pub fn new(
        mut settings: Settings,
        directory: Option<Arc<dyn DirectoryLookup>>,
        registry: Option<Arc<dyn Registry>>,
        previous: Option<&Self>,
    ) -> Self {
        if let Some(scopes) = registry.as_ref().and_then(|registry| registry.scopes()) {
            settings.scopes = scopes;
        }
        let settings = Arc::new(settings);
        let issuers = Arc::new(Issuers::new(&settings, previous.map(|previous| &*previous.issuers)));
        let subjects = Arc::new(Subjects::new(settings.clone()));
        let renderer = Arc::new(Renderer::new(settings.clone()));
        let chain = Chain::new(ChainDependencies {
            settings: settings.clone(),
            issuers: issuers.clone(),
            subjects: subjects.clone(),
            renderer: renderer.clone(),
            directory,
            registry: registry.clone().map(|registry| registry as Arc<dyn RegistryLookup>),
        });
        Self {
            allow_builder: AllowBuilder::new(settings.clone(), renderer),
            policy: Policy::new(&settings, registry.clone()),
            settings,
            issuers,
            #[cfg(feature = "directory")]
            subjects,
            chain,
            registry,
        }
    }

    /// Decides whether `request` may pass. `body` is awaited only if an MCP rule needs it.
    pub async fn check(
        &self,
        request: &CheckRequest<'_>,
        body: impl Future<Output = Result<Bytes, Denial>>,
        now: Timestamp,
        explanation: &mut Explanation,
    ) -> Decision {
        let mut audit = AuditContext::default();
        let verdict = self.run_pipeline(request, body, now, &mut audit, explanation).await;
        audit.hand_over = verdict.as_ref().err().and_then(|denial| denial.hand_over);
        let sign_in = match &verdict {
            Ok(_) => None,
            Err(denial) => sign_in_address(&self.settings, request, denial),
        };
        Decision { verdict, audit, sign_in, relayed: None }
    }

    async fn run_pipeline(
        &self,
        request: &CheckRequest<'_>,
        body: impl Future<Output = Result<Bytes, Denial>>,
        now: Timestamp,
        audit: &mut AuditContext,
        explanation: &mut Explanation,
    ) -> Result<Allow, Denial> {
        // Only the registry's audit rows need the time that a check took.
        let started = self.registry.is_some().then(Instant::now);

        // 1. Which rules apply to the path?
        let route_match = self.policy.locate(request, explanation)?;
        audit.server = route_match.server().map(str::to_owned);
        if self.hands_over_all(&route_match) {
            return explanation.record_err("registry", Err(needs_auth_server(ALL_REQUESTS)));
        }

        // 2. Who is the caller?
        let caller = audit.caller.insert(self.identify(request, &route_match, now, explanation).await?);
        explanation.record("caller", StepOutcome::Ok, || caller.identity().to_string());

        // 3. May they make this request?
        let permit = self.policy.authorize(&route_match, caller, request, body, now, explanation).await?;

        // 4. What does the upstream get?
        let mut registry_tokens = Vec::new();
        if let Some(registry) = &self.registry
            && let Some(started) = started
        {
            let check = RegistryCheck { request, identity: caller.identity(), settings: &self.settings, now };
            let minted =
                registry.audit_and_mint_tokens(&check, route_match.destination.as_ref(), &permit, started);
            registry_tokens = explanation.record_err("answer", minted)?;
        }
        let headers = self.allow_builder.headers(caller, &permit, registry_tokens, request, now);
        Ok(Allow { headers: explanation.record_err("answer", headers)?, permit })
    }

    /// The request's caller, who is anonymous where the route allows that.
    async fn identify(
        &self,
        request: &CheckRequest<'_>,
        route_match: &RouteMatch<'_>,
        now: Timestamp,
        explanation: &mut Explanation,
    ) -> Result<Arc<Caller>, Denial> {
        if route_match.access == Access::Public {
            return Ok(self.chain.anonymous_caller());
        }
        match self.chain.authenticate(request.headers, route_match.kind, now, explanation).await {
            Err(denial) if route_match.access == Access::Optional && leaves_anonymous(&denial) => {
                explanation.record(
                    "route",
                    StepOutcome::Ok,
                    || "access is optional, so the caller is anonymous",
                );
                Ok(self.chain.anonymous_caller())
            }
            Err(denial) => Err(self.hand_over_unknown_token(denial, request, route_match)),
            Ok(caller) => Ok(caller),
        }
    }

    /// The settings allow that only where neither a route rule nor the directory has a say about the caller.
    fn hands_over_all(&self, route_match: &RouteMatch) -> bool {
        self.settings.registry.rules.as_ref().is_some_and(|rules| rules.hand_over_all)
            && route_match.access != Access::Public
    }

    /// `denial`, or a hand-over if the bearer may be a federation token that only the auth server knows.
    fn hand_over_unknown_token(
        &self,
        denial: Denial,
        request: &CheckRequest,
        route_match: &RouteMatch,
    ) -> Denial {
        let may_be_federation_token = denial.reason == Reason::UnknownToken
            && route_match.kind.federation
            && !route_match.has_requirements();
        let registry = self.registry.as_ref().filter(|_| may_be_federation_token);
        registry
            .and_then(|registry| registry.unknown_federation_token(request, &self.settings))
            .unwrap_or(denial)
    }
}

/// Whether a route with optional access takes the request as anonymous. A bad token is refused even there.
fn leaves_anonymous(denial: &Denial) -> bool {
    denial.is_missing_credential() || denial.is_retryable()
}
