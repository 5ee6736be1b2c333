//! One table of the settings, with a record of which keys the schema has asked for.

use std::cell::RefCell;

use figment::value::{Dict, Value};

use super::layers::{Layer, Layers, Origin};
use super::problem::{Diagnostics, UNKNOWN_KEY};

/// The least Jaro-Winkler similarity at which a known key is suggested for an unknown one.
const MIN_SIMILARITY: f64 = 0.7;

/// The data behind a [`Section`](super::section::Section). The reader keeps it until the schema has finished.
pub(super) struct Table {
    /// The dotted path from the root. Empty for the root itself.
    path: String,
    pub entries: Dict,
    known_keys: RefCell<Vec<String>>,
}

impl Table {
    pub fn new(path: String, entries: Dict) -> Self {
        Self { path, entries, known_keys: RefCell::default() }
    }

    /// Records that the schema has `key`, whether or not it is set.
    pub fn mark_known(&self, key: &str) {
        self.known_keys.borrow_mut().push(key.to_owned());
    }

    /// The dotted path of `key`, escaped for printing.
    pub fn path_of(&self, key: &str) -> String {
        let key = key.escape_debug();
        if self.path.is_empty() { key.to_string() } else { format!("{}.{key}", self.path) }
    }

    /// The source that set `key`, or else `<key>_file`.
    pub fn origin<'a>(&self, key: &str, layers: &'a Layers) -> Option<&'a Origin> {
        let value = self.entries.get(key).or_else(|| self.entries.get(&format!("{key}_file")))?;
        layers.origin(value)
    }

    /// How a message names `key`: its path, and the source that set it.
    pub fn location(&self, key: &str, layers: &Layers) -> String {
        with_origin(self.path_of(key), self.origin(key, layers))
    }

    /// Reports each key that is set and was never marked as known.
    pub fn report_unknown_keys(&self, layers: &Layers, diagnostics: &Diagnostics) {
        let known_keys = self.known_keys.borrow();
        for (key, value) in self.entries.iter().filter(|(key, _)| !known_keys.contains(key)) {
            let message = match most_similar(key, &known_keys) {
                Some(suggestion) => format!("is not a setting; did you mean `{suggestion}`?"),
                None => "is not a setting".to_owned(),
            };
            let origin = self.origin(key, layers);
            if self.may_be_another_programs_variable(value, origin) {
                diagnostics.warn(&self.location(key, layers), &message);
            } else {
                // A key that lacks its separator has its value in it, which may be a secret.
                let key_alone = key.split_inclusive([':', '=', ' ']).next().unwrap_or(key);
                diagnostics.report(UNKNOWN_KEY, with_origin(self.path_of(key_alone), origin), message);
            }
        }
    }

    /// Other programs set stray `GATEPOST_` variables, so such a one is only a warning. They set none that
    /// nests or holds JSON, and a typing error in one of those could open a route.
    fn may_be_another_programs_variable(&self, value: &Value, origin: Option<&Origin>) -> bool {
        let is_variable = origin.is_some_and(|origin| origin.layer == Layer::Variable);
        let is_plain_text = value.as_str().is_some_and(|text| !text.starts_with(['[', '{']));
        is_variable && self.path.is_empty() && is_plain_text
    }
}

fn with_origin(key_path: String, origin: Option<&Origin>) -> String {
    match origin {
        Some(origin) => format!("{key_path} (from {})", origin.name),
        None => key_path,
    }
}

/// The known key that `unknown` is most likely a misspelling of.
fn most_similar<'a>(unknown: &str, known_keys: &'a [String]) -> Option<&'a String> {
    let unknown = unknown.to_lowercase();
    let similarity = |known: &str| strsim::jaro_winkler(&unknown, known);
    known_keys
        .iter()
        .filter(|known| similarity(known) > MIN_SIMILARITY)
        .max_by(|one, other| similarity(one).total_cmp(&similarity(other)))
}
