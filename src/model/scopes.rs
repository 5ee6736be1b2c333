//! Which groups hold which scopes, and what each scope grants on MCP servers.

use std::collections::{HashMap, HashSet};

use crate::util::names::unique;

/// The contents of the scopes file, or the like from the registry's database.
#[derive(Debug, Default)]
pub struct Scopes {
    /// The scopes of each group.
    pub by_group: HashMap<String, Vec<String>>,
    /// The permissions by scope, and then by server name or `*`.
    pub grants: HashMap<String, HashMap<String, McpPermission>>,
    /// Whether these scopes come from the registry's database. The registry wing then holds the grants.
    pub from_registry: bool,
}

/// The methods and tools that a scope may use on one server. In either set, `*` or `all` stands for any.
#[derive(Debug, Default)]
pub struct McpPermission {
    pub methods: HashSet<String>,
    pub tools: HashSet<String>,
}

/// A permission on a server, with the scope that gives it.
pub struct ScopeGrant<'a> {
    pub scope: &'a str,
    pub permission: &'a McpPermission,
}

impl Scopes {
    /// The scopes that `groups` hold, each once.
    pub fn of_groups(&self, groups: &[String]) -> Vec<String> {
        unique(self.granted_to(groups.iter().map(String::as_str)))
    }

    /// The scopes that `groups` hold. A scope comes once for each group that holds it.
    pub fn granted_to<'a>(&'a self, groups: impl Iterator<Item = &'a str>) -> impl Iterator<Item = &'a str> {
        groups.filter_map(|group| self.by_group.get(group)).flatten().map(String::as_str)
    }

    /// What `scopes` grant on `server`, by its name or through `*`.
    pub fn grants_on<'a>(&'a self, server: &str, scopes: &'a [String]) -> Vec<ScopeGrant<'a>> {
        let mut grants = Vec::new();
        for scope in scopes {
            let Some(by_server) = self.grants.get(scope) else { continue };
            for name in [server, "*"] {
                if let Some(permission) = by_server.get(name) {
                    grants.push(ScopeGrant { scope, permission });
                }
            }
        }
        grants
    }
}

impl McpPermission {
    /// Whether every tool and method is allowed, as a wildcard among the tools means.
    pub fn allows_everything(&self) -> bool {
        has_wildcard(&self.tools)
    }

    /// Whether `method`, which is not `tools/call`, is allowed. As in the registry, a method may also be
    /// listed among the tools.
    pub fn allows_method(&self, method: &str) -> bool {
        has_wildcard(&self.methods) || self.methods.contains(method) || self.allows_tool(method)
    }

    /// Whether a `tools/call` of `tool` is allowed.
    pub fn allows_tool(&self, tool: &str) -> bool {
        self.allows_everything() || self.tools.contains(tool)
    }
}

fn has_wildcard(names: &HashSet<String>) -> bool {
    names.contains("*") || names.contains("all")
}
