//! Stacks the file, the variables and the flags. Each value remembers where it came from.

use std::path::{Path, PathBuf};

use figment::value::{Dict, Map, Tag, Value};
use figment::{Figment, Metadata, Profile, Provider};

use super::document;
use super::environment::Environment;
use super::files::Files;
use super::problem::{CONFLICT, Diagnostics, INVALID_SYNTAX, INVALID_VALUE, UNREADABLE_FILE};
use crate::util::json;

/// Keys whose text is never taken for a table, even if it is JSON.
const SECRET_ENDINGS: [&str; 4] = ["key", "keys", "secret", "token"];
/// Tables whose keys are someone's names, and so keep their case.
const NAME_TABLES: [&str; 2] = ["group_mapping", "client_groups"];

#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Layer {
    File,
    RegistryVariable,
    Variable,
    Flag,
}

pub struct Origin {
    /// The file, variable or flag.
    pub name: String,
    pub layer: Layer,
}

#[derive(Default)]
pub struct Layers {
    figment: Figment,
    origins: Vec<Origin>,
    /// What relative paths in the settings file start from.
    pub file_directory: PathBuf,
}

struct Source {
    origin_index: usize,
    values: Dict,
}

impl Provider for Source {
    fn metadata(&self) -> Metadata {
        Metadata::named(self.origin_index.to_string())
    }

    fn data(&self) -> Result<Map<Profile, Dict>, figment::Error> {
        Ok(Profile::Default.collect(self.values.clone()))
    }
}

impl Layers {
    fn add(&mut self, name: &str, layer: Layer, values: Dict) {
        self.figment =
            std::mem::take(&mut self.figment).merge(Source { origin_index: self.origins.len(), values });
        self.origins.push(Origin { name: name.to_owned(), layer });
    }

    pub fn set<'a>(
        &mut self,
        name: &str,
        layer: Layer,
        path: impl DoubleEndedIterator<Item = &'a str>,
        value: Value,
    ) {
        let nest = |inner, key: &str| Value::Dict(Tag::Default, Dict::from([(key.to_owned(), inner)]));
        self.add(name, layer, path.rev().fold(value, nest).into_dict().unwrap_or_default());
    }

    pub fn add_file(&mut self, path: &Path, files: &Files, diagnostics: &Diagnostics) {
        let name = path.display().to_string();
        let parse = match path.extension().map(|extension| extension.to_ascii_lowercase()) {
            Some(extension) if extension == "toml" => document::parse_toml,
            Some(extension) if extension == "yaml" || extension == "yml" => document::parse_yaml,
            _ => {
                return diagnostics.report(
                    INVALID_VALUE,
                    name,
                    "the settings file must end in .toml, .yaml or .yml",
                );
            }
        };
        self.file_directory = path.parent().unwrap_or(path).to_owned();
        match files.read(path).map(|text| parse(&text)) {
            Ok(Ok(values)) => self.add(&name, Layer::File, values),
            Ok(Err(why)) => diagnostics.report(INVALID_SYNTAX, name, why),
            Err(why) => diagnostics.report(UNREADABLE_FILE, "the settings file", why),
        }
    }

    /// `GATEPOST_<KEY>`. They come sorted, so a variable for a whole table precedes those for its keys.
    pub fn add_variables(&mut self, environment: &Environment, diagnostics: &Diagnostics) {
        let mut text_valued: Vec<&str> = Vec::new();
        for name in environment.names() {
            let Some(key) = name.strip_prefix("GATEPOST_").filter(|key| !is_not_a_setting(key)) else {
                continue;
            };
            let Some(text) = environment.get(name, diagnostics) else { continue };
            let holds_it =
                |outer: &&&str| name.strip_prefix(**outer).is_some_and(|rest| rest.starts_with("__"));
            if let Some(outer) = text_valued.iter().find(holds_it) {
                diagnostics.report(
                    CONFLICT,
                    name,
                    format!("{outer} is set too, and is not a JSON object; unset one"),
                );
            }
            let mut path: Vec<String> = Vec::new();
            for segment in key.split("__") {
                let is_name = path.last().is_some_and(|table| NAME_TABLES.contains(&table.as_str()));
                path.push(if is_name { segment.to_owned() } else { segment.to_lowercase() });
            }
            let is_secret =
                path.last().is_some_and(|key| SECRET_ENDINGS.iter().any(|ending| key.ends_with(ending)));
            let value = match json::parse(text.as_bytes()) {
                Ok(table) if table.is_object() && (!is_secret || key == "STATIC_KEYS") => {
                    document::from_json(&table, Tag::Default)
                }
                _ => {
                    text_valued.push(name);
                    text.into()
                }
            };
            self.set(name, Layer::Variable, path.iter().map(String::as_str), value);
        }
    }

    pub fn merged(&self) -> Dict {
        self.figment.find_value("").ok().and_then(Value::into_dict).unwrap_or_default()
    }

    pub fn origin(&self, value: &Value) -> Option<&Origin> {
        self.origins.get(self.figment.get_metadata(value.tag())?.name.parse::<usize>().ok()?)
    }
}

/// The variables of the command line and the proxy files, and those that Kubernetes sets for a Service called `gatepost…`.
fn is_not_a_setting(key: &str) -> bool {
    let is_service_link =
        key.split('_').any(|word| word == "PORT" || word == "SERVICE") && !key.contains("__");
    matches!(key, "ADDRESS" | "CONFIG" | "ENV_FILE" | "ADMIN_TOKEN" | "ADMIN_TOKEN_FILE") || is_service_link
}
