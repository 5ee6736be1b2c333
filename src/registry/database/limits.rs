//! `mcp_rate_limits` and `rate_limit_memberships`: the limits, whom they apply to, and who is in quarantine.

use std::collections::HashMap;
use std::sync::Arc;

use super::connection::CollectionName;
use super::fields::{Fields, Malformed};
use super::follow::Source;
use super::table::Record;
use crate::util::clock::DAY;

/// The reserved limit groups whose members are in quarantine.
const QUARANTINED_CALLERS: &str = "quarantine-callers";
const QUARANTINED_TARGETS: &str = "quarantine-targets";

/// Which of a group's two limits applies to a caller.
#[derive(Clone, Copy)]
pub enum CallerKind {
    Person,
    Machine,
}

/// One definition of a limit, or the switch of one kind of quarantine.
pub struct Definition {
    axis: Axis,
    /// `group`, `mcp_server`, `server_group` or `a2a_agent`. It is part of a counter's key.
    pub entity_type: String,
    name: String,
    /// The servers of a `server_group`.
    members: Vec<String>,
    is_enabled: bool,
    pub window_seconds: u64,
    pub fail_closed: bool,
    pub max_requests: Option<u64>,
    user_max_requests: Option<u64>,
    agent_max_requests: Option<u64>,
}

/// What a definition counts.
#[derive(Clone, Copy, PartialEq)]
enum Axis {
    /// All calls of each member of a group.
    Caller,
    /// The calls of each member of a group to each server or agent.
    CallerAndTarget,
    /// All calls to a server or agent.
    Target,
    Quarantine,
}

type ByName = HashMap<String, Vec<Arc<Definition>>>;

/// The enabled definitions, by the group, server or agent that they apply to.
#[derive(Default)]
pub struct LimitIndex {
    pub of_callers: ByName,
    pub of_callers_and_targets: ByName,
    pub of_servers: ByName,
    pub of_agents: ByName,
    /// The quarantine groups that an admin has switched off.
    lifted: Vec<String>,
}

impl Definition {
    /// A group's limit for a caller of this kind.
    pub fn max_for(&self, kind: CallerKind) -> Option<u64> {
        match kind {
            CallerKind::Person => self.user_max_requests,
            CallerKind::Machine => self.agent_max_requests,
        }
    }
}

impl Record for Definition {
    type Index = LimitIndex;

    const SOURCE: Source = Source {
        collection: CollectionName::Namespaced("mcp_rate_limits"),
        fields: &[
            "axis",
            "entity_type",
            "name",
            "members",
            "enabled",
            "window_seconds",
            "fail_closed",
            "max_requests",
            "user_max_requests",
            "agent_max_requests",
        ],
    };
    const AFFECTS_CALLERS: bool = false;
    const WHEN_MALFORMED: &'static str = "it sets no limit, and lifts no quarantine";

    fn read(document: Fields) -> Result<Self, Malformed> {
        let axis = match document.required_text("axis")? {
            "caller" => Axis::Caller,
            "caller_target" => Axis::CallerAndTarget,
            "target" => Axis::Target,
            "quarantine" => Axis::Quarantine,
            _ => return Err(Malformed { field: "axis", expected: "one that gatepost knows" }),
        };
        let window_seconds = document.count("window_seconds")?.unwrap_or(60);
        if window_seconds > DAY {
            return Err(Malformed { field: "window_seconds", expected: "a day or less" });
        }
        Ok(Self {
            axis,
            entity_type: document.required_text("entity_type")?.to_owned(),
            name: document.required_text("name")?.to_owned(),
            members: document.texts("members")?,
            // The registry looks for limits that are enabled, and for quarantines that are not.
            is_enabled: document.flag("enabled")?.unwrap_or(axis == Axis::Quarantine),
            window_seconds,
            fail_closed: document.flag("fail_closed")?.unwrap_or(false),
            max_requests: document.count("max_requests")?,
            user_max_requests: document.count("user_max_requests")?,
            agent_max_requests: document.count("agent_max_requests")?,
        })
    }

    fn index<'a>(records: impl Iterator<Item = &'a Arc<Self>>) -> LimitIndex {
        let mut index = LimitIndex::default();
        for definition in records {
            if !definition.is_enabled {
                if definition.axis == Axis::Quarantine {
                    index.lifted.push(definition.name.clone());
                }
                continue;
            }
            let by_name = match (definition.axis, definition.entity_type.as_str()) {
                (Axis::Caller, "group") => &mut index.of_callers,
                (Axis::CallerAndTarget, "group") => &mut index.of_callers_and_targets,
                (Axis::Target, "mcp_server" | "server_group") => &mut index.of_servers,
                (Axis::Target, "a2a_agent") => &mut index.of_agents,
                _ => continue,
            };
            let names = if definition.entity_type == "server_group" {
                definition.members.as_slice()
            } else {
                std::slice::from_ref(&definition.name)
            };
            for name in names {
                by_name.entry(name.clone()).or_default().push(definition.clone());
            }
        }
        index
    }
}

impl LimitIndex {
    /// Whether a caller with this membership is in quarantine.
    pub fn quarantines_caller(&self, membership: &Membership) -> bool {
        self.quarantines(membership, QUARANTINED_CALLERS)
    }

    /// Whether a server or agent with this membership is in quarantine.
    pub fn quarantines_target(&self, membership: &Membership) -> bool {
        self.quarantines(membership, QUARANTINED_TARGETS)
    }

    fn quarantines(&self, membership: &Membership, group: &str) -> bool {
        membership.groups.iter().any(|own| own == group) && !self.lifted.iter().any(|lifted| lifted == group)
    }
}

/// The limit groups of one caller, server or agent.
pub struct Membership {
    /// `user:<name>`, `client:<id>`, `server:<name>` or `agent:</path>`.
    subject: String,
    /// Empty if the membership is not enabled.
    pub groups: Vec<String>,
}

impl Record for Membership {
    type Index = HashMap<String, Arc<Self>>;

    const SOURCE: Source = Source {
        collection: CollectionName::Namespaced("rate_limit_memberships"),
        fields: &["groups", "enabled"],
    };
    const AFFECTS_CALLERS: bool = false;
    const WHEN_MALFORMED: &'static str = "its subject is treated as in quarantine";

    fn read(document: Fields) -> Result<Self, Malformed> {
        let is_enabled = document.flag("enabled")? == Some(true);
        let groups = if is_enabled { document.texts("groups")? } else { Vec::new() };
        Ok(Self { subject: document.required_text("_id")?.to_owned(), groups })
    }

    fn in_place_of_malformed(document: Fields) -> Option<Self> {
        let groups = vec![QUARANTINED_CALLERS.into(), QUARANTINED_TARGETS.into()];
        Some(Self { subject: document.required_text("_id").ok()?.to_owned(), groups })
    }

    fn index<'a>(records: impl Iterator<Item = &'a Arc<Self>>) -> Self::Index {
        records.map(|membership| (membership.subject.clone(), membership.clone())).collect()
    }
}
