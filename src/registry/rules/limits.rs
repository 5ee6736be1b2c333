//! Quarantine, and the rate limits that apply to a call.

use std::collections::HashMap;
use std::sync::Arc;

use http::header::RETRY_AFTER;
use http::{HeaderMap, HeaderName, HeaderValue};

use super::Rules;
use crate::config::RateLimitSettings;
use crate::model::denial::{Denial, Reason};
use crate::model::explain::{Explanation, StepOutcome};
use crate::model::identity::Identity;
use crate::model::registry::Destination;
use crate::registry::database::{CallerKind, Counters, Definition, LimitIndex, RateLimit, Writes};
use crate::util::clock::Timestamp;
use crate::util::quote::Quoted;

const STEP: &str = "limits";

/// What a call is counted against.
#[derive(Clone, Copy)]
enum Target<'a> {
    Server(&'a str),
    Agent(&'a str),
}

/// Who makes a call, as limits know them.
struct LimitedCaller<'a> {
    /// A machine's client id, or a person's username.
    name: &'a str,
    kind: CallerKind,
    /// The limit groups. The groups of the caller's token play no part.
    groups: Vec<&'a str>,
}

impl Rules<'_> {
    /// Refuses a caller or destination in quarantine, and else gives the limits that the call counts against.
    pub fn limits_for(
        &self,
        identity: &Identity,
        destination: &Destination,
        explanation: &mut Explanation,
    ) -> Result<Vec<RateLimit>, Denial> {
        let definitions = self.view.limits.index();
        let memberships = self.view.memberships.index();
        let quarantined =
            |subject: &str| Reason::Quarantined.because(format!("{} is in quarantine", Quoted(subject)));
        for subject in self.target_subjects(destination) {
            if memberships.get(&subject).is_some_and(|membership| definitions.quarantines_target(membership))
            {
                return Err(quarantined(&subject));
            }
        }
        let client = identity.registry.as_ref().and_then(|facts| facts.machine_client.as_deref());
        let mut caller = LimitedCaller {
            name: client.unwrap_or(&identity.username),
            kind: if client.is_some() { CallerKind::Machine } else { CallerKind::IssuerSubject },
            groups: Vec::new(),
        };
        let subjects = [Some(format!("user:{}", identity.username)), client.map(|id| format!("client:{id}"))];
        for subject in subjects.iter().flatten() {
            let Some(membership) = memberships.get(subject) else { continue };
            if definitions.quarantines_caller(membership) {
                return Err(quarantined(subject));
            }
            caller.groups.extend(membership.groups.iter().map(String::as_str));
        }
        explanation.record(STEP, StepOutcome::Ok, || "nothing is in quarantine");
        let target = match (destination, destination.agent()) {
            (_, Some(agent)) => Target::Agent(agent),
            (Destination::Server(route), None) => {
                let servers = self.view.servers.index();
                let registered = self.servers_reached_by(route).find(|name| servers.contains_key(*name));
                Target::Server(registered.unwrap_or(&route.name))
            }
            (_, None) => Target::Server(destination.server_name().unwrap_or_default()),
        };
        Ok(applicable(&definitions, &caller, target))
    }

    /// The memberships under which the destination could be in quarantine. A path below an agent reaches that agent.
    fn target_subjects(&self, destination: &Destination) -> Vec<String> {
        if let Some(agent) = destination.agent() {
            let paths = std::iter::successors(Some(agent), |path| Some(path.rsplit_once('/')?.0));
            return paths.filter(|path| !path.is_empty()).map(|path| format!("agent:{path}")).collect();
        }
        match destination {
            Destination::Server(route) => {
                self.servers_reached_by(route).map(|name| format!("server:{name}")).collect()
            }
            _ => destination.server_name().map(|name| format!("server:{name}")).into_iter().collect(),
        }
    }
}

/// The limits in the order in which they are counted: shortest window first, so that a burst which is refused
/// does not use up a day's allowance.
fn applicable(definitions: &LimitIndex, caller: &LimitedCaller, target: Target) -> Vec<RateLimit> {
    let (entity_type, name, of_targets) = match target {
        Target::Server(name) => ("mcp_server", name, &definitions.of_servers),
        Target::Agent(name) => ("a2a_agent", name, &definitions.of_agents),
    };
    let mut limits =
        lowest_for_each_window(&definitions.of_callers, caller, || format!("clr:group:{}", caller.name));
    limits.extend(lowest_for_each_window(&definitions.of_callers_and_targets, caller, || {
        format!("ctg:group:{}|{entity_type}:{name}", caller.name.replace('|', "_"))
    }));
    for definition in of_targets.get(name).into_iter().flatten() {
        let key = format!("tgt:{}:{name}", definition.entity_type);
        limits.extend(definition.max_requests.map(|max| limit(definition, key, max)));
    }
    limits.sort_by_key(|limit| limit.window_seconds);
    limits
}

fn lowest_for_each_window(
    by_group: &HashMap<String, Vec<Arc<Definition>>>,
    caller: &LimitedCaller,
    key: impl Fn() -> String,
) -> Vec<RateLimit> {
    let definitions = caller.groups.iter().filter_map(|group| by_group.get(*group)).flatten();
    let mut limits: Vec<_> = definitions
        .filter_map(|definition| Some(limit(definition, key(), definition.max_for(caller.kind)?)))
        .collect();
    limits.sort_by_key(|limit| (limit.window_seconds, limit.max_requests, !limit.fail_closed));
    limits.dedup_by_key(|limit| limit.window_seconds);
    limits
}

fn limit(definition: &Definition, key: String, max_requests: u64) -> RateLimit {
    RateLimit {
        key,
        window_seconds: definition.window_seconds,
        max_requests,
        fail_closed: definition.fail_closed,
    }
}

/// Counts the call against each limit, and stops at the first that refuses. The earlier counts stay.
pub async fn enforce(
    limits: &[RateLimit],
    counters: &Counters,
    settings: RateLimitSettings,
    writes: Writes,
    now: Timestamp,
    explanation: &mut Explanation,
) -> Result<(), Denial> {
    for limit in limits {
        let describe =
            || format!("{} of {} in {} s", Quoted(&limit.key), limit.max_requests, limit.window_seconds);
        match counters.admit(limit, now, writes, settings.timeout).await {
            Ok(true) => {
                explanation.record(STEP, StepOutcome::Ok, || format!("the limit {} has room", describe()))
            }
            Ok(false) => return Err(throttle(limit, now, format!("the limit {} is reached", describe()))),
            Err(error) => {
                let is_refused = limit.fail_closed || !settings.fail_open;
                let outcome = if is_refused { "refused" } else { "allowed" };
                let cause = format!(
                    "the limit {} could not be counted, so the call is {outcome}: {error}",
                    describe()
                );
                counters.failures.get_or_create(&[("outcome", outcome)]).inc();
                if counters.warnings.try_acquire() {
                    tracing::warn!("{cause}");
                }
                if is_refused {
                    return Err(throttle(limit, now, cause));
                }
                explanation.record(STEP, StepOutcome::NotApplicable, || cause);
            }
        }
    }
    Ok(())
}

/// nginx takes only 401 and 403 from a check. The registry's turns a 403 with these headers into 429.
fn throttle(limit: &RateLimit, now: Timestamp, cause: String) -> Denial {
    let reset_at = limit.reset_at(now);
    let headers = [
        (HeaderName::from_static("x-ratelimit-throttled"), 1),
        (HeaderName::from_static("x-ratelimit-limit"), limit.max_requests),
        (HeaderName::from_static("x-ratelimit-remaining"), 0),
        (HeaderName::from_static("x-ratelimit-reset"), reset_at),
        (RETRY_AFTER, reset_at - now),
    ];
    let headers: HeaderMap =
        headers.into_iter().map(|(name, number)| (name, HeaderValue::from(number))).collect();
    Denial { headers: Some(Box::new(headers)), ..Reason::RateLimited.because(cause) }
}
