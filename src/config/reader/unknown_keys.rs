//! Reports the keys that the schema never asked for, each with a guess at what was meant.

use std::rc::Rc;

use figment::value::Value;

use super::layers::{Layer, Layers, Origin};
use super::problem::{Diagnostics, UNKNOWN_KEY};
use super::table::{Table, with_origin};
use super::warning::Warning;

/// The least Jaro-Winkler similarity at which a known key is suggested for an unknown one.
const MIN_SIMILARITY: f64 = 0.7;

/// Reports each key of `tables` that is set and was never marked as known.
pub(super) fn report(tables: &[Rc<Table>], layers: &Layers, diagnostics: &Diagnostics) {
    for table in tables {
        for (key, value) in table.unknown_entries() {
            let origin = table.origin(key, layers);
            if let Some(variable) = origin.filter(|origin| is_stray_variable(table, value, origin)) {
                let message =
                    format!("is not a setting, and is ignored{}", variable_advice(key, table, tables));
                diagnostics.add_warning(Warning::new(&variable.name.escape_debug().to_string(), message));
                continue;
            }
            // A key that lacks its separator has its value in it, which may be a secret.
            let key_alone = key.split_inclusive([':', '=', ' ']).next().unwrap_or(key);
            let message = format!("is not a setting{}", key_advice(key, table, tables, origin));
            diagnostics.report(UNKNOWN_KEY, with_origin(table.path_of(key_alone), origin), message);
        }
    }
}

/// Other programs set stray `GATEPOST_` variables, so such a one is only a warning. They set none that
/// nests or holds JSON, and a typing error in one of those could open a route.
fn is_stray_variable(table: &Table, value: &Value, origin: &Origin) -> bool {
    let is_plain_text = value.as_str().is_some_and(|text| !text.starts_with(['[', '{']));
    origin.layer == Layer::Variable && table.is_root() && is_plain_text
}

/// The end of the message about a stray variable, which set `key` in the `root` table.
fn variable_advice(key: &str, root: &Table, tables: &[Rc<Table>]) -> String {
    const NESTING: &str = "two underscores separate a table from its key";
    let variable_for = |path: &str| format!("GATEPOST_{}", path.replace('.', "__").to_uppercase());
    if let Some(path) = nested_path_spelled(key, tables) {
        return format!("; did you mean `{}`? In a variable, {NESTING}", variable_for(&path));
    }
    match most_similar(key, root) {
        Some(known) if tables.iter().any(|table| table.path() == known) => {
            format!("; {NESTING}, as in `{}__<KEY>`", variable_for(&known))
        }
        Some(known) => format!("; did you mean `{}`?", variable_for(&known)),
        None => "; unset it".to_owned(),
    }
}

/// The end of the message about any other unknown `key` of `table`.
fn key_advice(key: &str, table: &Table, tables: &[Rc<Table>], origin: Option<&Origin>) -> String {
    let tables_with_key = || tables.iter().filter(|other| other.knows(key));
    if tables_with_key().any(|other| other.is_root()) {
        let is_toml = origin.is_some_and(|origin| origin.name.to_lowercase().ends_with(".toml"));
        let remedy =
            if is_toml { "move it above the first [table] line" } else { "move it to the top level" };
        return format!(" of {}, but a top-level one; {remedy}", table.path());
    }
    if table.is_root() {
        if let Some(path) = nested_path_spelled(key, tables) {
            return format!("; did you mean `{path}`?");
        }
        let mut homes = tables_with_key();
        if let (Some(home), None) = (homes.next(), homes.next()) {
            return format!(" at the top level; did you mean `{}`?", home.path_of(key));
        }
    }
    most_similar(key, table).map(|known| format!("; did you mean `{known}`?")).unwrap_or_default()
}

/// The path of the nested setting that `key` spells with `_` in place of each dot, such as `directory.url`.
fn nested_path_spelled(key: &str, tables: &[Rc<Table>]) -> Option<String> {
    tables.iter().filter(|table| !table.is_root()).find_map(|table| {
        let inner_key = key.strip_prefix(&table.path().replace('.', "_"))?.strip_prefix('_')?;
        table.knows(inner_key).then(|| table.path_of(inner_key))
    })
}

/// The known key of `table` that `unknown` is most likely a misspelling of.
fn most_similar(unknown: &str, table: &Table) -> Option<String> {
    let unknown = unknown.to_lowercase();
    let similarity = |known: &str| strsim::jaro_winkler(&unknown, known);
    let known_keys = table.known_keys();
    let similar = known_keys.iter().filter(|known| similarity(known) > MIN_SIMILARITY);
    similar.max_by(|one, other| similarity(one).total_cmp(&similarity(other))).cloned()
}
