//! The pipeline. Every proxy dialect, and `gatepost explain`, runs this one function.

use std::sync::Arc;

use bytes::Bytes;
use http::HeaderValue;

use crate::answer::{AllowHeaders, sign_in_address};
use crate::clock::Timestamp;
use crate::config::{Access, Settings};
use crate::credential::{Caller, Chain};
use crate::denial::Denial;
use crate::policy::{Permit, Policy};
use crate::request::CheckRequest;
use crate::roster::Roster;
use crate::trail::{Mark, Trail};

/// The settings, compiled. A reload swaps it whole, so a check sees either the old or the new.
pub struct Snapshot {
    pub settings: Arc<Settings>,
    pub chain: Chain,
    policy: Policy,
}

pub struct Decision {
    pub verdict: Result<Allow, Denial>,
    pub known: Known,
    /// Where to send a browser that was refused.
    pub sign_in: Option<HeaderValue>,
}

/// What a check learnt on its way, whatever its verdict.
#[derive(Default)]
pub struct Known {
    pub caller: Option<Arc<Caller>>,
    pub server: Option<String>,
}

pub struct Allow {
    pub permit: Permit,
    pub headers: AllowHeaders,
}

impl Snapshot {
    pub fn new(settings: Settings, roster: Option<Arc<dyn Roster>>, previous: Option<&Self>) -> Self {
        let settings = Arc::new(settings);
        Self {
            chain: Chain::new(&settings, roster, previous.map(|old| &old.chain)),
            policy: Policy::new(&settings),
            settings,
        }
    }

    /// `body` is awaited only if an MCP rule needs it.
    pub async fn check(
        &self,
        request: &CheckRequest<'_>,
        body: impl Future<Output = Result<Bytes, Denial>>,
        now: Timestamp,
        trail: &mut Trail,
    ) -> Decision {
        let mut known = Known::default();
        let verdict = async {
            let place = self.policy.locate(request, trail)?;
            known.server = place.server().map(str::to_owned);
            let caller = match place.access {
                Access::Public => self.chain.anonymous.clone(),
                access => match self.chain.authenticate(request.headers, place.kind, now, trail).await {
                    Err(denial) if access == Access::Optional && leaves_anonymous(&denial) => {
                        trail.note("route", Mark::Ok, || "access is optional, so the caller is anonymous");
                        self.chain.anonymous.clone()
                    }
                    authenticated => authenticated?,
                },
            };
            let caller = known.caller.insert(caller);
            trail.note("caller", Mark::Ok, || caller.identity().to_string());
            let permit = self.policy.authorize(&place, caller, request, body, trail).await?;
            let parts = (caller.identity(), caller.rendered());
            let headers = self.chain.renderer.headers(parts, permit.call.as_ref(), request, now);
            Ok(Allow { headers: trail.watch("answer", headers)?, permit })
        };
        let verdict = verdict.await;
        let sign_in =
            verdict.as_ref().err().and_then(|denial| sign_in_address(&self.settings, request, denial));
        Decision { verdict, known, sign_in }
    }
}

fn leaves_anonymous(denial: &Denial) -> bool {
    denial.is_missing_credential() || denial.is_retryable()
}
