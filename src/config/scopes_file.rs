//! MCP Gateway Registry's `scopes.yml`.

use std::collections::HashMap;

use figment::value::{Dict, Value};

use super::reader::document;
use super::reader::problem::{INVALID_SCOPES, INVALID_SYNTAX, Impact, SCOPES_FILE_REQUIRED};
use super::reader::section::Section;
use super::registry::Mode;
use crate::model::scopes::{McpPermission, Scopes};
use crate::util::quote::Quoted;

const KEY: &str = "scopes_file";

pub(super) fn read(root: &Section, mode: Mode, fronts_registry: bool) -> Scopes {
    if mode.database {
        if root.path(KEY).is_some() {
            root.warn(KEY, "is not read, as the scopes come from the registry's database");
        }
        return Scopes::default();
    }
    match (root.is_blank(KEY), mode.registry_has_database) {
        (true, true) => {
            let message = "STORAGE_BACKEND keeps the scopes in a database, which this build or registry.database \
                keeps gatepost from reading. Write a scopes.yml from the collection mcp_scopes_<namespace>: under \
                group_mappings, each group with the `_id`s that list it; then each `_id` as a key over its \
                server_access rules. Name the file in SCOPES_CONFIG_PATH";
            root.report(KEY, SCOPES_FILE_REQUIRED, message);
        }
        (false, true) => {
            let message = "is used in place of the registry's database, so gatepost does not enforce group and \
                scope edits made in the registry, blocked tools, quarantine, rate limits or A2A rules, writes no \
                audit rows, and loses browser users' saved credentials. Unset it, or set registry.database = true";
            root.warn(KEY, message);
        }
        (true, false) if fronts_registry => {
            root.warn(KEY, "is not set, so no group has a scope; name scopes.yml in SCOPES_CONFIG_PATH");
        }
        _ => {}
    }
    let read = || {
        let text = root.file_contents(KEY)?;
        let tree =
            document::parse_yaml(&text).inspect_err(|why| root.report(KEY, INVALID_SYNTAX, why)).ok()?;
        Some(Parser(root).scopes(&tree))
    };
    root.reader.diagnostics.confined(Impact::Scopes, read).flatten().unwrap_or_default()
}

struct Parser<'a>(&'a Section<'a>);

impl Parser<'_> {
    fn scopes(&self, tree: &Dict) -> Scopes {
        if tree.is_empty() {
            self.report("the file", "is empty; write `group_mappings: {}` if that is meant");
        }
        let mut scopes = Scopes::default();
        for (key, value) in tree {
            match (key.as_str(), value) {
                ("UI-Scopes", _) | (_, Value::Empty(..)) => {}
                ("group_mappings", Value::Dict(_, groups)) => {
                    for (group, names) in groups {
                        let names =
                            self.names(&format!("group_mappings, group {}", Quoted(group)), Some(names));
                        scopes.by_group.insert(group.clone(), names);
                    }
                }
                ("group_mappings", _) => self.report(key, "must map each group to a list of scopes"),
                (_, Value::Array(_, rules)) => {
                    let mut servers = HashMap::new();
                    self.add_rules(&format!("scope {}", Quoted(key)), rules, &mut servers);
                    scopes.grants.extend((!servers.is_empty()).then(|| (key.clone(), servers)));
                }
                _ => self.report(
                    &format!("key {}", Quoted(key)),
                    "must be group_mappings, UI-Scopes, or a scope with a list of `- server: …` rules",
                ),
            }
        }
        scopes
    }

    fn add_rules(&self, scope: &str, rules: &[Value], servers: &mut HashMap<String, McpPermission>) {
        for (rule, number) in rules.iter().zip(1..) {
            let place = format!("{scope}, rule {number}");
            let member = |name| rule.as_dict()?.get(name);
            match (member("server").and_then(Value::as_str), member("access_rules").and_then(Value::as_array))
            {
                (Some(server), _) => {
                    let grant = servers.entry(server.trim_matches('/').to_owned()).or_default();
                    grant.methods.extend(self.names(&format!("{place}, methods"), member("methods")));
                    grant.tools.extend(self.names(&format!("{place}, tools"), member("tools")));
                    let keys = rule.as_dict().into_iter().flat_map(Dict::keys);
                    for key in keys.filter(|key| !["server", "methods", "tools"].contains(&key.as_str())) {
                        self.0.warn(KEY, &format!("{place}: {} has no effect on checks", Quoted(key)));
                    }
                }
                (None, Some(nested)) => self.add_rules(&place, nested, servers),
                _ if member("agents").or(member("agent")).is_some() => {}
                _ => self.report(&place, "needs `server: <name>`, with its methods and tools"),
            }
        }
    }

    /// A list of names, or one.
    fn names(&self, place: &str, value: Option<&Value>) -> Vec<String> {
        let items = match value {
            None | Some(Value::Empty(..)) => &[],
            Some(Value::Array(_, items)) => items.as_slice(),
            Some(Value::String(_, names)) if names.contains(',') => {
                self.report(place, "is one name with a comma; write a list as [a, b]");
                &[]
            }
            Some(one) => std::slice::from_ref(one),
        };
        let names = items.iter().map(|item| item.as_str().filter(|name| !name.is_empty()).map(str::to_owned));
        names.collect::<Option<_>>().unwrap_or_else(|| {
            self.report(place, "must be a list of names");
            Vec::new()
        })
    }

    fn report(&self, place: &str, message: &str) {
        self.0.report(KEY, INVALID_SCOPES, format!("{place} {message}"));
    }
}
