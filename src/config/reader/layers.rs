//! Stacks the file, the variables and the flags. Each value remembers where it came from.
//!
//! figment merges the trees and tags each value with its source. Its own providers and its `extract` are not
//! used: the providers convert text such as `007` to numbers, and `extract` stops at the first error.

use std::path::{Path, PathBuf};

use figment::value::{Dict, Map, Tag, Value};
use figment::{Figment, Metadata, Profile, Provider};

use super::document;
use super::environment::Environment;
use super::files::Files;
use super::problem::{CONFLICT, Diagnostics, INVALID_SYNTAX, INVALID_VALUE, UNREADABLE_FILE};
use crate::util::json;

/// How the keys of secrets end. A secret's text is never taken for a table, even if it is JSON.
const SECRET_KEY_SUFFIXES: [&str; 4] = ["key", "keys", "secret", "token"];
/// Tables whose keys are the names of groups or clients, and so keep their letter case in a variable.
const CASE_SENSITIVE_TABLES: [&str; 2] = ["group_mapping", "client_groups"];

/// A kind of source. A later one wins over an earlier one, and compares as greater.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Layer {
    /// The settings file.
    File,
    /// A variable of another product, such as `SECRET_KEY`.
    RegistryVariable,
    /// A `GATEPOST_` variable.
    Variable,
    /// A flag on the command line.
    Flag,
}

/// Where a value was set.
pub struct Origin {
    /// The file's path, or the name of the variable or flag.
    pub name: String,
    pub layer: Layer,
}

/// All sources of settings, merged in the order in which they were added.
#[derive(Default)]
pub struct Layers {
    figment: Figment,
    origins: Vec<Origin>,
    /// What relative paths in the settings file start from.
    pub file_directory: PathBuf,
}

/// One source's values, for figment. Its metadata's name is its index in `Layers::origins`.
struct LayerProvider {
    origin_index: usize,
    values: Dict,
}

impl Provider for LayerProvider {
    fn metadata(&self) -> Metadata {
        Metadata::named(self.origin_index.to_string())
    }

    fn data(&self) -> Result<Map<Profile, Dict>, figment::Error> {
        Ok(Profile::Default.collect(self.values.clone()))
    }
}

impl Layers {
    fn merge(&mut self, origin_name: &str, layer: Layer, values: Dict) {
        let provider = LayerProvider { origin_index: self.origins.len(), values };
        self.figment = std::mem::take(&mut self.figment).merge(provider);
        self.origins.push(Origin { name: origin_name.to_owned(), layer });
    }

    /// Sets the one key at `path`, over anything that was added before.
    pub fn set<'a>(
        &mut self,
        origin_name: &str,
        layer: Layer,
        path: impl DoubleEndedIterator<Item = &'a str>,
        value: Value,
    ) {
        let mut tree = value;
        for key in path.rev() {
            tree = Value::Dict(Tag::Default, Dict::from([(key.to_owned(), tree)]));
        }
        self.merge(origin_name, layer, tree.into_dict().unwrap_or_default());
    }

    /// Adds the settings file, as TOML or YAML according to its extension.
    pub fn add_file(&mut self, path: &Path, files: &Files, diagnostics: &Diagnostics) {
        let name = path.display().to_string();
        let parse = match path.extension().map(|extension| extension.to_ascii_lowercase()) {
            Some(extension) if extension == "toml" => document::parse_toml,
            Some(extension) if extension == "yaml" || extension == "yml" => document::parse_yaml,
            _ => {
                diagnostics.report(INVALID_VALUE, name, "the settings file must end in .toml, .yaml or .yml");
                return;
            }
        };
        self.file_directory = path.parent().unwrap_or(path).to_owned();
        match files.read(path).map(|text| parse(&text)) {
            Ok(Ok(values)) => self.merge(&name, Layer::File, values),
            Ok(Err(why)) => diagnostics.report(INVALID_SYNTAX, name, why),
            Err(why) => diagnostics.report(UNREADABLE_FILE, "the settings file", why),
        }
    }

    /// Adds each variable `GATEPOST_<KEY>`, in which `__` separates a table from its key.
    ///
    /// The variables come sorted, so one for a whole table precedes those for its keys, and they win over it.
    pub fn add_variables(&mut self, environment: &Environment, diagnostics: &Diagnostics) {
        let mut text_variables: Vec<&str> = Vec::new();
        for name in environment.names() {
            let Some(key) = name.strip_prefix("GATEPOST_").filter(|key| !is_not_a_setting(key)) else {
                continue;
            };
            let Some(text) = environment.get(name, diagnostics) else { continue };
            if is_link_to_service_with_double_dash(key, &text) {
                continue;
            }
            if let Some(outer) = text_variables.iter().find(|outer| is_nested_in(name, outer)) {
                let message = format!("{outer} is set too, and is not a JSON object; unset one");
                diagnostics.report(CONFLICT, name, message);
            }
            let path = key_path(key);
            // `static_keys` ends like a secret's key, but is a table.
            let may_be_table = !ends_in_secret_key(&path) || key == "STATIC_KEYS";
            let value = match json::parse(text.as_bytes()) {
                Ok(table) if table.is_object() && may_be_table => document::from_json(&table, Tag::Default),
                _ => {
                    text_variables.push(name);
                    text.into()
                }
            };
            self.set(name, Layer::Variable, path.iter().map(String::as_str), value);
        }
    }

    /// The root table, with the winning value for each key.
    pub fn merged(&self) -> Dict {
        self.figment.find_value("").ok().and_then(Value::into_dict).unwrap_or_default()
    }

    /// The source of a value from [`merged`](Self::merged).
    pub fn origin(&self, value: &Value) -> Option<&Origin> {
        let metadata = self.figment.get_metadata(value.tag())?;
        let origin_index: usize = metadata.name.parse().ok()?;
        self.origins.get(origin_index)
    }
}

/// Splits a variable's name, without its prefix, into the keys that lead to its setting.
fn key_path(variable_key: &str) -> Vec<String> {
    let mut path: Vec<String> = Vec::new();
    for segment in variable_key.split("__") {
        let keeps_case = path.last().is_some_and(|table| CASE_SENSITIVE_TABLES.contains(&table.as_str()));
        path.push(if keeps_case { segment.to_owned() } else { segment.to_lowercase() });
    }
    path
}

fn ends_in_secret_key(path: &[String]) -> bool {
    path.last().is_some_and(|key| SECRET_KEY_SUFFIXES.iter().any(|suffix| key.ends_with(suffix)))
}

fn is_nested_in(variable: &str, outer_variable: &str) -> bool {
    variable.strip_prefix(outer_variable).is_some_and(|rest| rest.starts_with("__"))
}

/// Whether `GATEPOST_<key>` has another use: the command line or a proxy's file reads it, or Kubernetes sets
/// it for a Service called `gatepost…`.
fn is_not_a_setting(key: &str) -> bool {
    let is_service_link =
        key.split('_').any(|word| word == "PORT" || word == "SERVICE") && !key.contains("__");
    matches!(key, "ADDRESS" | "CONFIG" | "ENV_FILE" | "ADMIN_TOKEN" | "ADMIN_TOKEN_FILE") || is_service_link
}

/// Kubernetes turns the `--` in a Service's name into `__`, which makes its variables look nested. Their last
/// part then has a service link's form, which no nested key has.
fn is_link_to_service_with_double_dash(key: &str, value: &str) -> bool {
    let Some((_, last_part)) = key.rsplit_once("__") else { return false };
    // A group or a client can have any name.
    if key_path(key).iter().any(|table| CASE_SENSITIVE_TABLES.contains(&table.as_str())) {
        return false;
    }
    let words: Vec<&str> = last_part.split('_').collect();
    let is_link = |pair: &[&str]| match pair {
        ["SERVICE", "HOST" | "PORT"] => true,
        ["PORT", number] => number.parse::<u16>().is_ok(),
        _ => false,
    };
    let has_link_value = ["tcp://", "udp://", "sctp://"].iter().any(|scheme| value.starts_with(scheme));
    words.windows(2).any(is_link) || (last_part.ends_with("_PORT") && has_link_value)
}
