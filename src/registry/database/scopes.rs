//! `mcp_scopes`: the groups that hold each scope, and what it grants on servers and agents.

use std::collections::HashMap;
use std::sync::Arc;

use super::connection::CollectionName;
use super::fields::{Fields, Malformed};
use super::follow::Source;
use super::table::Record;
use crate::model::scopes::Scopes;

/// One scope.
pub struct Scope {
    name: String,
    groups: Vec<String>,
    servers: Vec<ServerRule>,
    /// The A2A agents that it may invoke.
    agents: Vec<String>,
}

/// What a scope grants on one server, or on all.
pub struct ServerRule {
    /// Without outer slashes.
    server: String,
    pub methods: Vec<String>,
    pub tools: Vec<String>,
}

/// All scopes.
pub struct ScopeIndex {
    /// In the form that the core maps groups with.
    pub of_groups: Arc<Scopes>,
    /// Each scope, and its place in the database's order.
    by_name: HashMap<String, (usize, Arc<Scope>)>,
}

impl Scope {
    /// An entry with neither `server` nor `agent` means something only to the registry's own pages.
    fn add_rule(&mut self, rule: Fields) -> Result<(), Malformed> {
        if let Some(server) = rule.text("server")? {
            self.servers.push(ServerRule {
                server: server.trim_matches('/').to_owned(),
                methods: rule.text_or_texts("methods")?,
                tools: rule.text_or_texts("tools")?,
            });
        }
        if let Some(agent) = rule.text("agent")? {
            let actions = rule.texts("actions")?;
            if actions.iter().any(|action| matches!(action.as_str(), "invoke_agent" | "all" | "*")) {
                self.agents.push(agent.to_owned());
            }
        }
        Ok(())
    }
}

impl Record for Scope {
    type Index = ScopeIndex;

    const SOURCE: Source = Source {
        collection: CollectionName::Namespaced("mcp_scopes"),
        fields: &["group_mappings", "server_access"],
    };
    const AFFECTS_CALLERS: bool = true;
    const WHEN_MALFORMED: &'static str = "it grants nothing";

    fn read(document: Fields) -> Result<Self, Malformed> {
        let mut scope = Self {
            name: document.required_text("_id")?.to_owned(),
            groups: document.text_or_texts("group_mappings")?,
            servers: Vec::new(),
            agents: Vec::new(),
        };
        for entry in document.documents("server_access")? {
            let rules =
                if entry.has("access_rules") { entry.documents("access_rules")? } else { vec![entry] };
            rules.into_iter().try_for_each(|rule| scope.add_rule(rule))?;
        }
        scope.servers.shrink_to_fit();
        Ok(scope)
    }

    fn index<'a>(records: impl Iterator<Item = &'a Arc<Self>>) -> ScopeIndex {
        let mut of_groups = Scopes { from_registry: true, ..Scopes::default() };
        let mut by_name = HashMap::new();
        for (place, scope) in records.enumerate() {
            for group in &scope.groups {
                of_groups.by_group.entry(group.clone()).or_default().push(scope.name.clone());
            }
            by_name.insert(scope.name.clone(), (place, scope.clone()));
        }
        ScopeIndex { of_groups: Arc::new(of_groups), by_name }
    }
}

impl ScopeIndex {
    /// How many scopes there are.
    pub fn count(&self) -> usize {
        self.by_name.len()
    }

    /// Whether there is a scope of this name.
    pub fn contains(&self, name: &str) -> bool {
        self.by_name.contains_key(name)
    }

    /// The scopes that `groups` hold, in the database's order.
    pub fn scopes_of(&self, groups: &[String]) -> Vec<String> {
        let mut scopes = self.of_groups.of_groups(groups);
        scopes.sort_by_cached_key(|name| self.by_name.get(name).map(|(place, _)| *place));
        scopes
    }

    /// The rules of the `held` scopes that apply to `server`, each with its scope's name.
    pub fn rules_on<'a>(&'a self, server: &str, held: &[String]) -> Vec<(&'a str, &'a ServerRule)> {
        let rules =
            self.named(held).flat_map(|scope| scope.servers.iter().map(|rule| (scope.name.as_str(), rule)));
        rules.filter(|(_, rule)| rule.server == "*" || rule.server == server).collect()
    }

    /// The first of the `held` scopes that may invoke `agent`.
    pub fn invoker_of(&self, agent: &str, held: &[String]) -> Option<&str> {
        let covers = |listed: &String| listed == agent || listed == "*" || listed == "all";
        self.named(held).find(|scope| scope.agents.iter().any(covers)).map(|scope| scope.name.as_str())
    }

    fn named<'a>(&'a self, names: &[String]) -> impl Iterator<Item = &'a Scope> {
        names.iter().filter_map(|name| self.by_name.get(name)).map(|(_, scope)| &**scope)
    }
}
