//! Which groups hold which scopes, and what each scope grants on MCP servers.

use std::collections::{HashMap, HashSet};

use crate::util::names::unique;

#[derive(Debug, Default)]
pub struct Scopes {
    pub by_group: HashMap<String, Vec<String>>,
    /// Scope, then server name or `*`.
    pub grants: HashMap<String, HashMap<String, McpPermission>>,
    /// They come from the registry's database. The registry wing then holds the grants.
    pub from_registry: bool,
}

#[derive(Debug, Default)]
pub struct McpPermission {
    pub methods: HashSet<String>,
    pub tools: HashSet<String>,
}

impl Scopes {
    pub fn of_groups(&self, groups: &[String]) -> Vec<String> {
        unique(self.granted_to(groups.iter().map(String::as_str)))
    }

    /// With repeats.
    pub fn granted_to<'a>(&'a self, groups: impl Iterator<Item = &'a str>) -> impl Iterator<Item = &'a str> {
        groups.filter_map(|group| self.by_group.get(group)).flatten().map(String::as_str)
    }

    pub fn grants_on<'a>(&'a self, server: &str, scopes: &'a [String]) -> Vec<(&'a str, &'a McpPermission)> {
        let held = scopes.iter().filter_map(|scope| Some((scope.as_str(), self.grants.get(scope)?)));
        held.flat_map(|(scope, servers)| {
            [server, "*"].into_iter().filter_map(move |name| Some((scope, servers.get(name)?)))
        })
        .collect()
    }
}

impl McpPermission {
    pub fn allows_everything(&self) -> bool {
        has_wildcard(&self.tools)
    }

    /// For any method but `tools/call`. The registry also finds methods among the tools.
    pub fn allows_method(&self, method: &str) -> bool {
        has_wildcard(&self.methods) || self.methods.contains(method) || self.allows_tool(method)
    }

    pub fn allows_tool(&self, tool: &str) -> bool {
        self.allows_everything() || self.tools.contains(tool)
    }
}

fn has_wildcard(names: &HashSet<String>) -> bool {
    names.contains("*") || names.contains("all")
}
