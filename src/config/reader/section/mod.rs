//! Typed reading of one table. A bad value is reported and reading goes on, so that one run finds them all.

mod lists;
mod secrets;

use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::rc::Rc;

use figment::value::{Dict, Value};

pub use self::secrets::MIN_SECRET_BYTES;
use super::layers::{Layer, Origin};
use super::problem::{INVALID_VALUE, UNREADABLE_FILE};
use super::table::{Table, with_origin};
use super::warning::Warning;
use super::{EffectiveSetting, Reader, stray_characters, values};
use crate::util::quote::Quoted;

/// The keys whose values are only shown to people, so that any character is in order.
const PROSE_KEYS: [&str; 2] = ["description", "display_name"];

/// A table of the settings, such as `[limits]`, from which the schema reads typed values.
///
/// Reading a key makes it known, and [`read`](super::read) reports all others as unknown. So a schema reads
/// every key before any early return, or passes it to [`ignore`](Self::ignore). The methods that only inspect
/// a key, such as [`has`](Self::has), do not make it known. Open each table once: two sections on one table
/// do not know of each other's keys.
pub struct Section<'a> {
    pub reader: &'a Reader<'a>,
    table: Rc<Table>,
}

impl<'a> Section<'a> {
    /// Makes a section, and registers its table for the check for unknown keys.
    pub(super) fn open(reader: &'a Reader<'a>, path: String, entries: Dict) -> Self {
        let table = Rc::new(Table::new(path, entries));
        reader.opened_tables.borrow_mut().push(table.clone());
        Self { reader, table }
    }

    /// The table's dotted path, such as `issuers.corp` or `routes[1]`.
    pub fn name(&self) -> &str {
        self.table.path()
    }

    /// The dotted path of `key`.
    pub fn path_of(&self, key: &str) -> String {
        self.table.path_of(key)
    }

    /// Whether a problem has been reported with any key of this table.
    pub fn has_problem(&self) -> bool {
        self.table.has_problem.get()
    }

    /// The keys that are written, in sorted order.
    pub fn keys(&self) -> impl Iterator<Item = &str> {
        self.table.entries.keys().map(String::as_str)
    }

    /// Whether the table has no key at all.
    pub fn is_empty(&self) -> bool {
        self.table.entries.is_empty()
    }

    /// Whether the key is written, even with no value.
    pub fn has(&self, key: &str) -> bool {
        self.table.entries.contains_key(key)
    }

    /// Whether the key is written with nothing after it.
    pub fn is_valueless(&self, key: &str) -> bool {
        self.table.entries.get(key).is_some_and(is_null_or_empty_text)
    }

    /// Whether the key is absent, has no value, or is a list of nothing.
    pub fn is_blank(&self, key: &str) -> bool {
        match self.table.entries.get(key) {
            None | Some(Value::Empty(..)) => true,
            Some(Value::String(_, text)) => text.trim_matches([' ', ',', '[', ']']).is_empty(),
            Some(Value::Array(_, items)) => items.is_empty(),
            Some(_) => false,
        }
    }

    /// How many keys the table under `key` has.
    pub fn table_len(&self, key: &str) -> usize {
        self.table.entries.get(key).and_then(Value::as_dict).map_or(0, Dict::len)
    }

    /// The file, variable or flag that set `key`, or else `<key>_file`.
    pub fn origin(&self, key: &str) -> Option<&Origin> {
        self.table.origin(key, self.reader.layers)
    }

    /// Accepts `keys` without reading them, where another setting leaves them with no effect.
    pub fn ignore(&self, keys: &[&str]) {
        for key in keys {
            self.table.mark_known(key);
        }
    }

    /// Reports a problem with `key`. The message says what is wrong, then what to do.
    pub fn report(&self, key: &str, code: &'static str, message: impl ToString) {
        self.table.has_problem.set(true);
        self.reader.diagnostics.report(code, self.location(key), message);
    }

    /// Adds a warning about `key`, whose path is the warning's id. The message gives the effect, then the fix.
    pub fn warn(&self, key: &str, message: &str) {
        self.reader.diagnostics.add_warning(self.warning(key, message));
    }

    /// Like [`warn`](Self::warn), for a key that can be suspect in several ways. `kind` joins the id.
    pub fn warn_of(&self, key: &str, kind: &str, message: &str) {
        self.reader.diagnostics.add_warning(self.warning(key, message).of_kind(kind));
    }

    /// Like [`warn_of`](Self::warn_of), about the table as a whole.
    pub fn warn_of_table(&self, kind: &str, message: &str) {
        let origin = self.keys().find_map(|key| self.origin(key));
        let location = with_origin(self.name().to_owned(), origin);
        let warning = Warning { location, ..Warning::new(self.name(), message) };
        self.reader.diagnostics.add_warning(warning.of_kind(kind));
    }

    /// Warns if `name`, which was given in `key`, has a character that does not show.
    pub fn warn_of_stray_characters(&self, key: &str, name: &str) {
        if let Some(message) = stray_characters::describe(name) {
            self.warn_of(key, stray_characters::KIND, &message);
        }
    }

    /// The parsed value. `None` if the key is not set, or if the value is bad, which is reported.
    pub fn optional<T>(&self, key: &str, parse: impl Fn(&str) -> Result<T, String>) -> Option<T> {
        self.optional_with_code(key, INVALID_VALUE, parse)
    }

    /// Like [`optional`](Self::optional), but a bad value is reported under `code`.
    pub fn optional_with_code<T>(
        &self,
        key: &str,
        code: &'static str,
        parse: impl Fn(&str) -> Result<T, String>,
    ) -> Option<T> {
        let text = self.scalar(key)?;
        let value = self.parse_or_report(key, code, text, &parse)?;
        self.record_effective(key, format!("{text:?}"));
        Some(value)
    }

    /// The parsed value, or else the parsed `default`. A default is text so that `gatepost check` can print it.
    pub fn with_default<T: Default>(
        &self,
        key: &str,
        default: &str,
        parse: impl Fn(&str) -> Result<T, String>,
    ) -> T {
        self.optional(key, &parse).unwrap_or_else(|| {
            self.record_effective(key, format!("{default:?}"));
            parse(default).unwrap_or_default()
        })
    }

    /// A boolean that is `false` by default.
    pub fn boolean(&self, key: &str) -> bool {
        self.with_default(key, "false", values::boolean)
    }

    /// A whole number within `range`.
    pub fn number(&self, key: &str, default: u64, range: RangeInclusive<u64>) -> u64 {
        self.with_default(key, &default.to_string(), values::number(range))
    }

    /// Text that is too long to print, so that `gatepost check` gives only its length.
    #[cfg(feature = "saml")]
    pub fn long_text(&self, key: &str) -> Option<&str> {
        let text = self.scalar(key)?;
        self.record_effective(key, format!("\"({} bytes)\"", text.len()));
        Some(text)
    }

    /// A file's path, after [`resolve`](Self::resolve).
    pub fn path(&self, key: &str) -> Option<PathBuf> {
        let path = self.optional(key, values::text)?;
        Some(self.resolve(key, &path))
    }

    /// Resolves a `path` that was given in `key`. One from the settings file is relative to that file, and any
    /// other to the working directory.
    pub fn resolve(&self, key: &str, path: &str) -> PathBuf {
        if self.is_from_file(key) { self.reader.layers.file_directory.join(path) } else { path.into() }
    }

    /// The text of the file that `key` names. A file that cannot be read is reported.
    pub fn file_contents(&self, key: &str) -> Option<String> {
        let path = self.path(key)?;
        self.reader.files.read(&path).inspect_err(|why| self.report(key, UNREADABLE_FILE, why)).ok()
    }

    /// The table under `key`. It is empty if the key is not set.
    pub fn section(&self, key: &str) -> Section<'a> {
        let entries = self.value(key).and_then(|value| self.require_table(key, value.clone()));
        Section::open(self.reader, self.table.path_of(key), entries.unwrap_or_default())
    }

    /// Makes `key` known, and gives its value. Null and empty text count as not set.
    fn value(&self, key: &str) -> Option<&Value> {
        self.table.mark_known(key);
        self.table.entries.get(key).filter(|value| !is_null_or_empty_text(value))
    }

    fn scalar(&self, key: &str) -> Option<&str> {
        let text = self.value(key)?.as_str();
        if text.is_none() {
            self.report(key, INVALID_VALUE, "must be one value, not a list or a table; put it in quotes");
        }
        text
    }

    fn require_table(&self, key: &str, value: Value) -> Option<Dict> {
        let table = value.into_dict();
        if table.is_none() {
            let message = "must be a table of keys and values; in a variable, write it as JSON";
            self.report(key, INVALID_VALUE, message);
        }
        table
    }

    fn parse_or_report<T>(
        &self,
        key: &str,
        code: &'static str,
        text: &str,
        parse: impl Fn(&str) -> Result<T, String>,
    ) -> Option<T> {
        let report = |why: &String| self.report(key, code, format!("{} {why}", quote_safely(text)));
        let value = parse(text).inspect_err(report).ok()?;
        // Where the key is a group's or a client's name, it can have such a character too.
        self.warn_of_stray_characters(key, key);
        if !PROSE_KEYS.contains(&key) && !may_hold_secret(text) {
            self.warn_of_stray_characters(key, text);
        }
        Some(value)
    }

    fn warning(&self, key: &str, message: &str) -> Warning {
        Warning { location: self.location(key), ..Warning::new(&self.path_of(key), message) }
    }

    /// Records the value that `gatepost check` prints for `key`.
    fn record_effective(&self, key: &str, value: String) {
        let origin = self.origin(key).map(|origin| origin.name.clone());
        let setting = EffectiveSetting { key: self.table.path_of(key), value, origin };
        self.reader.effective_settings.borrow_mut().push(setting);
    }

    /// Whether `key` is set, and by the settings file.
    pub fn is_from_file(&self, key: &str) -> bool {
        self.origin(key).is_some_and(|origin| origin.layer == Layer::File)
    }

    fn location(&self, key: &str) -> String {
        self.table.location(key, self.reader.layers)
    }
}

fn is_null_or_empty_text(value: &Value) -> bool {
    matches!(value, Value::Empty(..)) || value.as_str() == Some("")
}

/// How a message refers to a bad value: in quotes, unless it may hold a secret.
fn quote_safely(text: &str) -> String {
    if may_hold_password(text) {
        "the URL".into()
    } else if text.contains('\n') {
        // A stray quote may have pulled in the lines of other settings.
        "the text of several lines".into()
    } else {
        Quoted(text).to_string()
    }
}

/// Whether `text` is a URL with a password, or may have pulled in the lines of other settings.
fn may_hold_secret(text: &str) -> bool {
    may_hold_password(text) || text.trim_end().contains('\n')
}

fn may_hold_password(text: &str) -> bool {
    text.contains("://") && text.contains('@')
}
