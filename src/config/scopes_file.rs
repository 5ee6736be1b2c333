//! MCP Gateway Registry's `scopes.yml`.

use std::collections::HashMap;

use figment::value::{Dict, Value};

use super::reader::document;
use super::reader::problem::{INVALID_SCOPES, INVALID_SYNTAX, Impact, SCOPES_FILE_REQUIRED};
use super::reader::section::Section;
use super::registry::RegistryMode;
use crate::model::scopes::{McpPermission, Scopes};
use crate::util::quote::Quoted;

const KEY: &str = "scopes_file";

/// Reads the file that `scopes_file` names. The scopes are empty if there is no file, or if it has a problem.
pub(super) fn read(root: &Section, mode: RegistryMode, fronts_registry: bool) -> Scopes {
    if mode.database {
        if root.path(KEY).is_some() {
            root.warn_of(KEY, "not-read", "is not read, as the scopes come from the registry's database");
        }
        return Scopes::default();
    }
    check_source_of_scopes(root, mode, fronts_registry);
    let read = || {
        let text = root.file_contents(KEY)?;
        let tree =
            document::parse_yaml(&text).inspect_err(|why| root.report(KEY, INVALID_SYNTAX, why)).ok()?;
        Some(ScopesParser { root }.parse(&tree))
    };
    root.reader.diagnostics.with_impact(Impact::Scopes, read).flatten().unwrap_or_default()
}

/// Reports a choice of scopes that cannot work, or that loses some of the registry's rules.
fn check_source_of_scopes(root: &Section, mode: RegistryMode, fronts_registry: bool) {
    let has_file = !root.is_blank(KEY);
    if mode.registry_has_database && has_file {
        let message = "is used in place of the registry's database, so gatepost does not enforce group and \
            scope edits made in the registry, blocked tools, quarantine, rate limits or A2A rules, writes no \
            audit rows, and loses browser users' saved credentials. Unset it, or set registry.database = true";
        root.warn_of(KEY, "replaces-database", message);
    } else if mode.registry_has_database {
        let message = "STORAGE_BACKEND keeps the scopes in a database, which this build or registry.database \
            keeps gatepost from reading. Write a scopes.yml from the collection mcp_scopes_<namespace>: under \
            group_mappings, each group with the `_id`s that list it; then each `_id` as a key over its \
            server_access rules. Name the file in SCOPES_CONFIG_PATH";
        root.report(KEY, SCOPES_FILE_REQUIRED, message);
    } else if fronts_registry && !has_file {
        root.warn_of(
            KEY,
            "unset",
            "is not set, so no group has a scope; name scopes.yml in SCOPES_CONFIG_PATH",
        );
    }
}

/// Turns the file's tree into [`Scopes`]. It reports each fault under `scopes_file`, and goes on.
struct ScopesParser<'a> {
    root: &'a Section<'a>,
}

impl ScopesParser<'_> {
    fn parse(&self, tree: &Dict) -> Scopes {
        if tree.is_empty() {
            self.report("the file", "is empty; write `group_mappings: {}` if that is meant");
        }
        let mut scopes = Scopes::default();
        for (key, value) in tree {
            match (key.as_str(), value) {
                ("UI-Scopes", _) | (_, Value::Empty(..)) => {}
                ("group_mappings", Value::Dict(_, groups)) => {
                    for (group, names) in groups {
                        self.root.warn_of_stray_characters(KEY, group);
                        let names = self
                            .parse_names(&format!("group_mappings, group {}", Quoted(group)), Some(names));
                        scopes.by_group.insert(group.clone(), names);
                    }
                }
                ("group_mappings", _) => self.report(key, "must map each group to a list of scopes"),
                (_, Value::Array(_, rules)) => {
                    self.root.warn_of_stray_characters(KEY, key);
                    let mut servers = HashMap::new();
                    self.add_rules(&format!("scope {}", Quoted(key)), rules, &mut servers);
                    if !servers.is_empty() {
                        scopes.grants.insert(key.clone(), servers);
                    }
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
            let location = format!("{scope}, rule {number}");
            let member = |name| rule.as_dict()?.get(name);
            if let Some(server) = member("server").and_then(Value::as_str) {
                self.root.warn_of_stray_characters(KEY, server);
                let permission = servers.entry(server.trim_matches('/').to_owned()).or_default();
                permission
                    .methods
                    .extend(self.parse_names(&format!("{location}, methods"), member("methods")));
                permission.tools.extend(self.parse_names(&format!("{location}, tools"), member("tools")));
                self.warn_of_unused_keys(&location, rule);
            } else if let Some(nested) = member("access_rules").and_then(Value::as_array) {
                self.add_rules(&location, nested, servers);
            } else if member("agents").is_none() && member("agent").is_none() {
                // A rule for agents is valid in the registry's file, and grants nothing here.
                self.report(&location, "needs `server: <name>`, with its methods and tools");
            }
        }
    }

    fn warn_of_unused_keys(&self, location: &str, rule: &Value) {
        let keys = rule.as_dict().into_iter().flat_map(Dict::keys);
        for key in keys.filter(|key| !["server", "methods", "tools"].contains(&key.as_str())) {
            self.root.warn_of(
                KEY,
                "unused-key",
                &format!("{location}: {} has no effect on checks", Quoted(key)),
            );
        }
    }

    /// Takes a list of names, or a single name.
    fn parse_names(&self, location: &str, value: Option<&Value>) -> Vec<String> {
        let items = match value {
            None | Some(Value::Empty(..)) => &[],
            Some(Value::Array(_, items)) => items.as_slice(),
            Some(Value::String(_, names)) if names.contains(',') => {
                self.report(location, "is one name with a comma; write a list as [a, b]");
                &[]
            }
            Some(one) => std::slice::from_ref(one),
        };
        let names = items.iter().map(|item| item.as_str().filter(|name| !name.is_empty()).map(str::to_owned));
        let Some(names) = names.collect::<Option<Vec<_>>>() else {
            self.report(location, "must be a list of names");
            return Vec::new();
        };
        for name in &names {
            self.root.warn_of_stray_characters(KEY, name);
        }
        names
    }

    fn report(&self, location: &str, message: &str) {
        self.root.report(KEY, INVALID_SCOPES, format!("{location} {message}"));
    }
}
