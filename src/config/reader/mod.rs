//! Reads settings from files, variables and flags. It knows the forms of values, and no particular setting.
//!
//! [`layers`] merges the sources into one tree of text. [`read`] then hands the tree's root to the schema,
//! which asks a [`Section`] for each of its keys. There is no separate list of keys: a key is known if the
//! schema asks for it.

pub(super) mod document;
mod env_file;
pub(super) mod environment;
pub(super) mod files;
pub(super) mod layers;
pub mod problem;
pub(super) mod section;
pub(super) mod stray_characters;
mod table;
mod unknown_keys;
pub mod values;
pub(super) mod warning;

use std::cell::RefCell;
use std::rc::Rc;

use self::files::Files;
use self::layers::Layers;
use self::problem::Diagnostics;
use self::section::Section;
use self::table::Table;

/// The state that all the sections of one reading share.
pub struct Reader<'a> {
    layers: &'a Layers,
    pub files: &'a Files,
    pub diagnostics: &'a Diagnostics,
    effective_settings: RefCell<Vec<EffectiveSetting>>,
    /// Every table that a section was opened on, to be searched for unknown keys at the end.
    opened_tables: RefCell<Vec<Rc<Table>>>,
}

/// One setting that is in force, as `gatepost check` prints it.
pub struct EffectiveSetting {
    /// The dotted path of the key.
    pub key: String,
    /// The value in quotes. A secret is masked.
    pub value: String,
    /// The file, variable or flag that set it. `None` for a default.
    pub origin: Option<String>,
}

/// Runs `schema` on the root of `layers`, and then reports each key that it did not ask for.
///
/// This is the only way to get a [`Section`], and no section can outlive the call. So no table escapes the
/// check for unknown keys, and a schema has nothing to remember.
pub(super) fn read<T>(
    layers: &Layers,
    files: &Files,
    diagnostics: &Diagnostics,
    schema: impl FnOnce(&Section) -> T,
) -> (T, Vec<EffectiveSetting>) {
    let reader = Reader {
        layers,
        files,
        diagnostics,
        effective_settings: RefCell::default(),
        opened_tables: RefCell::default(),
    };
    let value = schema(&Section::open(&reader, String::new(), layers.merged()));
    unknown_keys::report(&reader.opened_tables.take(), layers, diagnostics);
    (value, reader.effective_settings.take())
}

#[cfg(test)]
mod tests {
    use super::files::Overlay;
    use super::layers::Layer;
    use super::*;

    /// The locations of the unknown keys, when `schema` reads settings that have `keys`.
    fn unknown_keys(keys: &[&str], schema: impl FnOnce(&Section)) -> Vec<String> {
        let mut layers = Layers::default();
        for key in keys {
            layers.set("test", Layer::File, key.split('.'), "true".into());
        }
        let diagnostics = Diagnostics::default();
        read(&layers, &Files::new(&Overlay::default()), &diagnostics, schema);
        let problems = diagnostics.take_problems();
        assert!(problems.iter().all(|found| found.code == problem::UNKNOWN_KEY), "{problems:?}");
        problems.into_iter().map(|found| found.location).collect()
    }

    #[test]
    fn key_that_the_schema_does_not_ask_for_is_reported_at_any_depth() {
        let keys = ["known", "stray", "unopened.key", "outer.inner.known", "outer.inner.stray"];
        let unknown = unknown_keys(&keys, |root| {
            root.boolean("known");
            root.section("outer").section("inner").boolean("known");
        });
        assert_eq!(unknown, ["stray (from test)", "unopened (from test)", "outer.inner.stray (from test)"]);
    }

    #[test]
    fn unknown_key_is_reported_even_if_its_section_is_never_dropped() {
        let unknown = unknown_keys(&["table.stray"], |root| std::mem::forget(root.section("table")));
        assert_eq!(unknown, ["table.stray (from test)"]);
    }
}
