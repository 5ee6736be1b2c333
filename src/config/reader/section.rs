//! Typed reading of one table. A bad value is reported and reading goes on, so that all are found.

use std::cell::RefCell;
use std::ops::RangeInclusive;
use std::path::PathBuf;

use figment::value::{Dict, Value};

use super::files::Files;
use super::layers::{Layer, Layers, Origin};
use super::problem::{self, CONFLICT, Diagnostics, INVALID_VALUE, UNKNOWN_KEY, UNREADABLE_FILE, WEAK_SECRET};
use super::{document, values};
use crate::util::json;
use crate::util::quote::Quoted;
use crate::util::secret::Secret;

pub const MIN_SECRET_BYTES: usize = 32;

pub struct Reader<'a> {
    pub layers: &'a Layers,
    pub files: &'a Files,
    pub diagnostics: &'a Diagnostics,
    /// Each setting in force, as `gatepost check` prints it.
    pub shown: RefCell<Vec<EffectiveSetting>>,
}

pub struct EffectiveSetting {
    pub key: String,
    pub value: String,
    pub origin: Option<String>,
}

/// Reports, when dropped, each key that nobody asked for.
pub struct Section<'a> {
    pub reader: &'a Reader<'a>,
    path: String,
    entries: Dict,
    asked: RefCell<Vec<String>>,
}

impl<'a> Section<'a> {
    pub fn new(reader: &'a Reader<'a>, path: String, entries: Dict) -> Self {
        Self { reader, path, entries, asked: RefCell::default() }
    }

    pub fn keys(&self) -> impl Iterator<Item = &str> {
        self.entries.keys().map(String::as_str)
    }

    /// Whether the key is written, even with no value.
    pub fn has(&self, key: &str) -> bool {
        self.entries.contains_key(key)
    }

    /// Whether the key is written with nothing after it.
    pub fn is_valueless(&self, key: &str) -> bool {
        self.entries
            .get(key)
            .is_some_and(|value| matches!(value, Value::Empty(..)) || value.as_str() == Some(""))
    }

    /// Whether the key is absent, has no value, or is a list of nothing.
    pub fn is_blank(&self, key: &str) -> bool {
        match self.entries.get(key) {
            Some(Value::String(_, text)) => text.trim_matches([' ', ',', '[', ']']).is_empty(),
            Some(Value::Array(_, items)) => items.is_empty(),
            other => matches!(other, None | Some(Value::Empty(..))),
        }
    }

    /// Accepts `keys` without reading them, where another setting leaves them with no effect.
    pub fn ignore(&self, keys: &[&str]) {
        self.asked.borrow_mut().extend(keys.iter().map(|key| key.to_string()));
    }

    /// How many keys the table under `key` has.
    pub fn table_len(&self, key: &str) -> usize {
        self.entries.get(key).and_then(Value::as_dict).map_or(0, Dict::len)
    }

    pub fn origin(&self, key: &str) -> Option<&Origin> {
        let value = self.entries.get(key).or_else(|| self.entries.get(&format!("{key}_file")));
        self.reader.layers.origin(value?)
    }

    pub fn report(&self, key: &str, code: &'static str, message: impl ToString) {
        self.reader.diagnostics.report(code, self.place(key), message);
    }

    pub fn warn(&self, key: &str, message: &str) {
        self.reader.diagnostics.warn(&self.place(key), message);
    }

    pub fn optional<T>(&self, key: &str, parse: impl Fn(&str) -> Result<T, String>) -> Option<T> {
        self.optional_with_code(key, INVALID_VALUE, parse)
    }

    pub fn optional_with_code<T>(
        &self,
        key: &str,
        code: &'static str,
        parse: impl Fn(&str) -> Result<T, String>,
    ) -> Option<T> {
        let text = self.scalar(key)?;
        let value = self.parse(key, code, text, &parse)?;
        self.show(key, format!("{text:?}"));
        Some(value)
    }

    pub fn with_default<T: Default>(
        &self,
        key: &str,
        default: &str,
        parse: impl Fn(&str) -> Result<T, String>,
    ) -> T {
        self.optional(key, &parse).unwrap_or_else(|| {
            self.show(key, format!("{default:?}"));
            parse(default).unwrap_or_default()
        })
    }

    pub fn boolean(&self, key: &str) -> bool {
        self.with_default(key, "false", values::boolean)
    }

    pub fn number(&self, key: &str, default: u64, range: RangeInclusive<u64>) -> u64 {
        self.with_default(key, &default.to_string(), values::number(range))
    }

    pub fn list<T>(&self, key: &str, parse: impl Fn(&str) -> Result<T, String>) -> Option<Vec<T>> {
        self.list_with_code(key, INVALID_VALUE, parse)
    }

    pub fn list_with_code<T>(
        &self,
        key: &str,
        code: &'static str,
        parse: impl Fn(&str) -> Result<T, String>,
    ) -> Option<Vec<T>> {
        let items = match self.list_items(key)? {
            Err(text) if self.is_from_file(key) && text.contains(", ") && !text.contains('{') => {
                self.report(
                    key,
                    INVALID_VALUE,
                    "has a comma; write a list, as ['a', 'b'], or ['a, b'] for one item",
                );
                return None;
            }
            // A template's own commas do not separate items.
            Err(text) if self.is_from_file(key) || text.contains('{') => vec![text.into()],
            Err(text) => {
                text.split(',').map(str::trim).filter(|item| !item.is_empty()).map(Value::from).collect()
            }
            Ok(items) => items,
        };
        let texts = items
            .iter()
            .map(|item| item.as_str().filter(|text| !text.is_empty()))
            .collect::<Option<Vec<_>>>();
        let Some(texts) = texts else {
            self.report(key, INVALID_VALUE, "each item must be text, and none empty");
            return None;
        };
        let values: Vec<_> = texts.iter().filter_map(|text| self.parse(key, code, text, &parse)).collect();
        if values.len() == texts.len() {
            self.show(key, format!("{texts:?}"));
        }
        Some(values)
    }

    pub fn list_with_default<T>(
        &self,
        key: &str,
        default: &[&str],
        parse: impl Fn(&str) -> Result<T, String>,
    ) -> Vec<T> {
        self.list(key, &parse).unwrap_or_else(|| {
            self.show(key, format!("{default:?}"));
            default.iter().filter_map(|text| parse(text).ok()).collect()
        })
    }

    /// Text that is too long to show.
    #[cfg(feature = "saml")]
    pub fn long_text(&self, key: &str) -> Option<&str> {
        self.scalar(key).inspect(|text| self.show(key, format!("\"({} bytes)\"", text.len())))
    }

    pub fn texts(&self, key: &str) -> Vec<String> {
        self.list(key, values::text).unwrap_or_default()
    }

    pub fn path(&self, key: &str) -> Option<PathBuf> {
        self.optional(key, values::text).map(|path| self.resolve(key, &path))
    }

    /// A `path` that was given in `key`.
    pub fn resolve(&self, key: &str, path: &str) -> PathBuf {
        if self.is_from_file(key) { self.reader.layers.file_directory.join(path) } else { path.into() }
    }

    /// The text of the file that `key` names.
    pub fn file_contents(&self, key: &str) -> Option<String> {
        self.reader
            .files
            .read(&self.path(key)?)
            .inspect_err(|why| self.report(key, UNREADABLE_FILE, why))
            .ok()
    }

    /// `key`, or the file named by `<key>_file`: whichever is set in the later layer.
    pub fn secret(&self, key: &str) -> Option<Secret> {
        let file_key = format!("{key}_file");
        let [inline, file] = [key, &file_key].map(|key| Some(self.scalar(key).and(self.origin(key))?.layer));
        if inline.is_some() && inline == file {
            self.report(key, CONFLICT, format!("{} is set too; keep one", self.place(&file_key)));
        }
        let text = if file > inline {
            self.secret_file(&file_key)?
        } else {
            self.entries.get(key)?.as_str()?.to_owned()
        };
        if text.trim().is_empty() {
            if file > inline {
                self.report(&file_key, INVALID_VALUE, "the file is empty; write the secret into it");
            }
            return None;
        }
        self.show(key, "\"********\"".into());
        Some(Secret::new(text.trim()))
    }

    /// The secret itself may have been put where its file's name belongs, so only a file that is there is named.
    fn secret_file(&self, key: &str) -> Option<String> {
        let path = self.resolve(key, self.scalar(key)?);
        let read = self.reader.files.read(&path);
        if path.exists() {
            self.show(key, format!("{path:?}"));
        }
        let missing =
            || "cannot read it: there is no such file. This takes a file's path, not the secret".to_owned();
        read.map_err(|why| self.report(key, UNREADABLE_FILE, if path.exists() { why } else { missing() }))
            .ok()
    }

    pub fn strong_secret(&self, key: &str) -> Option<Secret> {
        self.secret(key).inspect(|secret| {
            if secret.expose().len() < MIN_SECRET_BYTES {
                let remedy = "`gatepost keygen` makes a good one";
                self.report(key, WEAK_SECRET, format!("is shorter than {MIN_SECRET_BYTES} bytes; {remedy}"));
            } else if let Err(why) = values::refuse_placeholder(secret.expose()) {
                self.report(key, WEAK_SECRET, why);
            }
        })
    }

    pub fn section(&self, key: &str) -> Section<'a> {
        let entries = self.get(key).and_then(|value| self.table(key, value.clone()));
        Section::new(self.reader, self.full_key(key), entries.unwrap_or_default())
    }

    /// A list of tables, numbered from 1.
    pub fn sections(&self, key: &str) -> Vec<Section<'a>> {
        let items = self.list_items(key).map(|items| items.unwrap_or_else(|text| vec![text.into()]));
        let tables = items.into_iter().flatten().zip(1..).filter_map(|(item, number)| {
            Some(Section::new(
                self.reader,
                format!("{}[{number}]", self.full_key(key)),
                self.table(key, item)?,
            ))
        });
        tables.collect()
    }

    fn get(&self, key: &str) -> Option<&Value> {
        self.asked.borrow_mut().push(key.to_owned());
        self.entries.get(key).filter(|value| !matches!(value, Value::Empty(..)) && value.as_str() != Some(""))
    }

    fn scalar(&self, key: &str) -> Option<&str> {
        let text = self.get(key)?.as_str();
        if text.is_none() {
            self.report(key, INVALID_VALUE, "must be one value, not a list or a table; put it in quotes");
        }
        text
    }

    /// The items of a list, or the text that stands in its place.
    fn list_items(&self, key: &str) -> Option<Result<Vec<Value>, &str>> {
        match self.get(key)? {
            Value::String(tag, text) if text.starts_with('[') && !self.is_from_file(key) => {
                let list = json::parse(text.as_bytes());
                let list = list
                    .inspect_err(|why| self.report(key, INVALID_VALUE, format!("is not a JSON list: {why}")));
                document::from_json(&list.ok()?, *tag).into_array().map(Ok)
            }
            Value::String(_, text) => Some(Err(text)),
            Value::Array(_, items) => Some(Ok(items.clone())),
            other => Some(Ok(vec![other.clone()])),
        }
    }

    fn table(&self, key: &str, value: Value) -> Option<Dict> {
        let table = value.into_dict();
        if table.is_none() {
            self.report(
                key,
                INVALID_VALUE,
                "must be a table of keys and values; in a variable, write it as JSON",
            );
        }
        table
    }

    fn parse<T>(
        &self,
        key: &str,
        code: &'static str,
        text: &str,
        parse: impl Fn(&str) -> Result<T, String>,
    ) -> Option<T> {
        // A URL may hold a password.
        let shown = if text.contains("://") && text.contains('@') {
            "the URL".into()
        } else if text.contains('\n') {
            // A stray quote may have pulled in the lines of other settings.
            "the text of several lines".into()
        } else {
            Quoted(text).to_string()
        };
        parse(text).inspect_err(|why| self.report(key, code, format!("{shown} {why}"))).ok()
    }

    fn show(&self, key: &str, value: String) {
        let origin = self.origin(key).map(|origin| origin.name.clone());
        self.reader.shown.borrow_mut().push(EffectiveSetting { key: self.full_key(key), value, origin });
    }

    fn is_from_file(&self, key: &str) -> bool {
        self.origin(key).is_some_and(|origin| origin.layer == Layer::File)
    }

    fn full_key(&self, key: &str) -> String {
        let key = key.escape_debug();
        if self.path.is_empty() { key.to_string() } else { format!("{}.{key}", self.path) }
    }

    fn place(&self, key: &str) -> String {
        self.with_origin(key, self.full_key(key))
    }

    /// A key that lacks its separator has its value in it, which may be a secret.
    fn place_of_unknown(&self, key: &str) -> String {
        self.with_origin(key, self.full_key(key.split_inclusive([':', '=', ' ']).next().unwrap_or(key)))
    }

    fn with_origin(&self, key: &str, key_path: String) -> String {
        self.origin(key)
            .map_or_else(|| key_path.clone(), |origin| format!("{key_path} (from {})", origin.name))
    }
}

impl Drop for Section<'_> {
    fn drop(&mut self) {
        let asked = self.asked.borrow();
        for key in self.keys().filter(|key| !asked.iter().any(|known| known == key)) {
            let hint = problem::nearest(key, asked.iter().map(String::as_str));
            let message = format!(
                "is not a setting{}",
                hint.map_or(String::new(), |key| format!("; did you mean `{key}`?"))
            );
            // Other programs set stray variables, but none that nests or holds JSON. A slip there could open a route.
            let is_plain = |value: &Value| value.as_str().is_some_and(|text| !text.starts_with(['[', '{']));
            let is_variable = self.origin(key).is_some_and(|origin| origin.layer == Layer::Variable);
            if is_variable && self.path.is_empty() && self.entries.get(key).is_some_and(is_plain) {
                self.warn(key, &message);
            } else {
                self.reader.diagnostics.report(UNKNOWN_KEY, self.place_of_unknown(key), message);
            }
        }
    }
}
