//! The pipeline. Every proxy dialect, and `gatepost explain`, runs this one function.

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use http::HeaderValue;

use crate::answer::{AllowHeaders, sign_in_address};
use crate::config::{Access, Settings};
use crate::credential::directory::DirectoryLookup;
use crate::credential::{Caller, Chain};
use crate::model::denial::{Denial, Reason};
use crate::model::explain::{Explanation, StepOutcome};
use crate::model::registry::{Registry, RegistryCheck, RelayedAnswer};
use crate::model::request::CheckRequest;
use crate::policy::{Permit, Policy, RouteMatch, needs_auth_server};
use crate::util::clock::Timestamp;

/// The kind of request that `registry.hand_over_all` makes of every one.
const ALL_REQUESTS: &str = "all";

/// The settings, compiled. A reload swaps it whole, so a check sees either the old or the new.
pub struct Snapshot {
    pub settings: Arc<Settings>,
    pub chain: Chain,
    policy: Policy,
    registry: Option<Arc<dyn Registry>>,
    has_directory: bool,
}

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
    pub server: Option<String>,
    /// The kind of request that this is, if only the registry's auth server can answer it.
    pub hand_over: Option<&'static str>,
}

pub struct Allow {
    pub permit: Permit,
    pub headers: AllowHeaders,
}

impl Snapshot {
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
        Self {
            has_directory: directory.is_some(),
            chain: Chain::new(&settings, directory, registry.clone(), previous.map(|old| &old.chain)),
            policy: Policy::new(&settings, registry.clone()),
            registry,
            settings,
        }
    }

    /// `body` is awaited only if an MCP rule needs it.
    pub async fn check(
        &self,
        request: &CheckRequest<'_>,
        body: impl Future<Output = Result<Bytes, Denial>>,
        now: Timestamp,
        explanation: &mut Explanation,
    ) -> Decision {
        let mut known = AuditContext::default();
        let registry = self.registry.as_ref().map(|registry| (registry, Instant::now()));
        let verdict = async {
            let route_match = self.policy.locate(request, explanation)?;
            known.server = route_match.server().map(str::to_owned);
            if self.hands_over_all(&route_match) {
                known.hand_over = Some(ALL_REQUESTS);
                return explanation.record_err("registry", Err(needs_auth_server(ALL_REQUESTS)));
            }
            let caller = match route_match.access {
                Access::Public => self.chain.anonymous.clone(),
                access => {
                    match self.chain.authenticate(request.headers, route_match.kind, now, explanation).await {
                        Err(denial) if access == Access::Optional && leaves_anonymous(&denial) => {
                            explanation.record(
                                "route",
                                StepOutcome::Ok,
                                || "access is optional, so the caller is anonymous",
                            );
                            self.chain.anonymous.clone()
                        }
                        authenticated => authenticated?,
                    }
                }
            };
            let caller = known.caller.insert(caller);
            explanation.record("caller", StepOutcome::Ok, || caller.identity().to_string());
            let permit = self.policy.authorize(&route_match, caller, request, body, now, explanation).await;
            if permit.as_ref().is_err_and(|denial| denial.reason == Reason::NeedsAuthServer) {
                known.hand_over = caller.identity().hand_over();
            }
            let permit = permit?;
            let mut tokens = Vec::new();
            if let Some((registry, started)) = registry {
                let check =
                    RegistryCheck { request, identity: caller.identity(), settings: &self.settings, now };
                tokens = explanation.record_err(
                    "answer",
                    registry.finish(&check, route_match.destination.as_ref(), &permit, started),
                )?;
            }
            let parts = (caller.identity(), caller.rendered());
            let headers = self.chain.renderer.headers(parts, permit.call.as_ref(), tokens, request, now);
            Ok(Allow { headers: explanation.record_err("answer", headers)?, permit })
        };
        let verdict = verdict.await;
        let sign_in =
            verdict.as_ref().err().and_then(|denial| sign_in_address(&self.settings, request, denial));
        Decision { verdict, audit: known, sign_in, relayed: None }
    }

    /// The auth server knows neither route rules nor the directory, so where one of those has a say, gatepost
    /// goes on with the check itself.
    fn hands_over_all(&self, route_match: &RouteMatch) -> bool {
        self.settings.registry.rules.as_ref().is_some_and(|rules| rules.hand_over_all)
            && route_match.access == Access::Required
            && !route_match.has_requirements()
            && !self.has_directory
    }
}

fn leaves_anonymous(denial: &Denial) -> bool {
    denial.is_missing_credential() || denial.is_retryable()
}
