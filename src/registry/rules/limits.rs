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

impl<'a> Target<'a> {
    fn name(self) -> &'a str {
        match self {
            Self::Server(name) | Self::Agent(name) => name,
        }
    }

    /// As a counter's key has it.
    fn entity_type(self) -> &'static str {
        match self {
            Self::Server(_) => "mcp_server",
            Self::Agent(_) => "a2a_agent",
        }
    }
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
    /// Refuses while the database cannot be read, if the operator prefers that to missing a new quarantine.
    pub fn require_current_quarantine(&self, settings: RateLimitSettings) -> Result<(), Denial> {
        if settings.quarantine_fail_closed
            && let Some(fault) = self.view.fault()
        {
            return Err(Reason::RegistryUnavailable.because(format!("quarantine fails closed: {fault}")));
        }
        Ok(())
    }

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
            kind: if client.is_some() { CallerKind::Machine } else { CallerKind::Person },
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
        let target = self.target_of(destination, &definitions);
        Ok(applicable(&definitions, &caller, target))
    }

    /// The server or agent that the call is counted against. A path below one reaches it, and so counts as it.
    fn target_of<'a>(&self, destination: &'a Destination, definitions: &LimitIndex) -> Target<'a> {
        if let Some(agent) = destination.agent() {
            let agents = self.view.agents.index();
            let is_known = |path: &&str| agents.contains(*path) || definitions.of_agents.contains_key(*path);
            return Target::Agent(path_and_parents(agent).find(is_known).unwrap_or(agent));
        }
        let Destination::Server(route) = destination else {
            return Target::Server(destination.server_name().unwrap_or_default());
        };
        let servers = self.view.servers.index();
        let registered = self.servers_reached_by(route).find(|name| servers.contains_key(*name));
        Target::Server(registered.unwrap_or(&route.name))
    }

    /// The memberships under which the destination could be in quarantine. A path below an agent reaches that agent.
    fn target_subjects(&self, destination: &Destination) -> Vec<String> {
        if let Some(agent) = destination.agent() {
            return path_and_parents(agent).map(|path| format!("agent:{path}")).collect();
        }
        match destination {
            Destination::Server(route) => {
                self.servers_reached_by(route).map(|name| format!("server:{name}")).collect()
            }
            _ => destination.server_name().map(|name| format!("server:{name}")).into_iter().collect(),
        }
    }
}

/// `/team/helper`, and then `/team`.
fn path_and_parents(path: &str) -> impl Iterator<Item = &str> {
    std::iter::successors(Some(path), |path| Some(path.rsplit_once('/')?.0)).filter(|path| !path.is_empty())
}

/// Whether `denial` is for the quarantine of a server, and not for that of the caller.
pub fn is_server_quarantine(denial: &Denial) -> bool {
    denial.reason == Reason::Quarantined && denial.cause.starts_with("\"server:")
}

/// The limits in the order in which they are counted: shortest window first, so that a burst which is refused
/// does not use up a day's allowance.
fn applicable(definitions: &LimitIndex, caller: &LimitedCaller, target: Target) -> Vec<RateLimit> {
    let name = target.name();
    let entity_type = target.entity_type();
    let of_targets = match target {
        Target::Server(_) => &definitions.of_servers,
        Target::Agent(_) => &definitions.of_agents,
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
                let fails_open = settings.fail_open && !limit.fail_closed;
                let is_refused = !(fails_open && counters.admit_uncounted(limit, now));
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
