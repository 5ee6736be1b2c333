//! One table of the settings, with a record of which keys the schema has asked for.

use std::cell::{Cell, Ref, RefCell};
use std::collections::BTreeSet;

use figment::value::{Dict, Value};

use super::layers::{Layers, Origin};

/// The data behind a [`Section`](super::section::Section). The reader keeps it until the schema has finished.
pub(super) struct Table {
    /// The dotted path from the root. Empty for the root itself.
    path: String,
    pub entries: Dict,
    known_keys: RefCell<BTreeSet<String>>,
    /// A problem has been reported with one of its keys.
    pub has_problem: Cell<bool>,
}

impl Table {
    pub fn new(path: String, entries: Dict) -> Self {
        Self { path, entries, known_keys: RefCell::default(), has_problem: Cell::new(false) }
    }

    /// Records that the schema has `key`, whether or not it is set.
    pub fn mark_known(&self, key: &str) {
        self.known_keys.borrow_mut().insert(key.to_owned());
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

    /// The dotted path from the root.
    pub fn path(&self) -> &str {
        &self.path
    }

    /// Whether this is the top level of the settings.
    pub fn is_root(&self) -> bool {
        self.path.is_empty()
    }

    /// Whether the schema has `key` in this table.
    pub fn knows(&self, key: &str) -> bool {
        self.known_keys.borrow().contains(key)
    }

    /// The keys that the schema has in this table.
    pub fn known_keys(&self) -> Ref<'_, BTreeSet<String>> {
        self.known_keys.borrow()
    }

    /// The entries whose keys were never marked as known.
    pub fn unknown_entries(&self) -> impl Iterator<Item = (&String, &Value)> {
        self.entries.iter().filter(|(key, _)| !self.knows(key))
    }
}

/// How a message names a setting: its path, and the source that set it.
pub(super) fn with_origin(key_path: String, origin: Option<&Origin>) -> String {
    match origin {
        Some(origin) => format!("{key_path} (from {})", origin.name),
        None => key_path,
    }
}
