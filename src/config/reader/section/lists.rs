//! Reading lists. A variable can hold one as JSON or as items between commas, and one item needs no brackets.

use figment::value::Value;

use super::Section;
use crate::config::reader::problem::INVALID_VALUE;
use crate::config::reader::{document, values};
use crate::util::json;

/// What is written where a list is expected.
enum ListValue<'a> {
    Items(Vec<Value>),
    /// Text that is one item, or several between commas.
    Text(&'a str),
}

impl<'a> Section<'a> {
    /// The parsed items. `None` if the key is not set or holds no list. A bad item is reported and left out.
    pub fn list<T>(&self, key: &str, parse: impl Fn(&str) -> Result<T, String>) -> Option<Vec<T>> {
        self.list_with_code(key, INVALID_VALUE, parse)
    }

    /// Like [`list`](Self::list), but a bad item is reported under `code`.
    pub fn list_with_code<T>(
        &self,
        key: &str,
        code: &'static str,
        parse: impl Fn(&str) -> Result<T, String>,
    ) -> Option<Vec<T>> {
        let items = match self.list_value(key)? {
            ListValue::Items(items) => items,
            ListValue::Text(text) => self.split_items(key, text)?,
        };
        let texts: Option<Vec<&str>> =
            items.iter().map(|item| item.as_str().filter(|text| !text.is_empty())).collect();
        let Some(texts) = texts else {
            self.report(key, INVALID_VALUE, "each item must be text, and none empty");
            return None;
        };
        let parsed: Vec<T> =
            texts.iter().filter_map(|text| self.parse_or_report(key, code, text, &parse)).collect();
        if parsed.len() == texts.len() {
            self.record_effective(key, format!("{texts:?}"));
        }
        Some(parsed)
    }

    /// The parsed items, or else those of `default`.
    pub fn list_with_default<T>(
        &self,
        key: &str,
        default: &[&str],
        parse: impl Fn(&str) -> Result<T, String>,
    ) -> Vec<T> {
        self.list(key, &parse).unwrap_or_else(|| {
            self.record_effective(key, format!("{default:?}"));
            default.iter().filter_map(|text| parse(text).ok()).collect()
        })
    }

    /// A list of any text, which is empty by default.
    pub fn texts(&self, key: &str) -> Vec<String> {
        self.list(key, values::text).unwrap_or_default()
    }

    /// A list of tables. Messages number them from 1.
    pub fn sections(&self, key: &str) -> Vec<Section<'a>> {
        let items = match self.list_value(key) {
            Some(ListValue::Items(items)) => items,
            Some(ListValue::Text(text)) => vec![text.into()],
            None => Vec::new(),
        };
        let mut sections = Vec::new();
        for (item, number) in items.into_iter().zip(1..) {
            if let Some(entries) = self.require_table(key, item) {
                let path = format!("{}[{number}]", self.table.path_of(key));
                sections.push(Section::open(self.reader, path, entries));
            }
        }
        sections
    }

    fn list_value(&self, key: &str) -> Option<ListValue<'_>> {
        match self.value(key)? {
            Value::String(tag, text) if text.starts_with('[') && !self.is_from_file(key) => {
                match json::parse(text.as_bytes()) {
                    Ok(list) => document::from_json(&list, *tag).into_array().map(ListValue::Items),
                    Err(why) => {
                        self.report(key, INVALID_VALUE, format!("is not a JSON list: {why}"));
                        None
                    }
                }
            }
            Value::String(_, text) => Some(ListValue::Text(text)),
            Value::Array(_, items) => Some(ListValue::Items(items.clone())),
            other => Some(ListValue::Items(vec![other.clone()])),
        }
    }

    /// Commas separate items only outside the settings file, which has lists of its own.
    fn split_items(&self, key: &str, text: &str) -> Option<Vec<Value>> {
        // A template's own commas do not separate items.
        if text.contains('{') {
            return Some(vec![text.into()]);
        }
        if !self.is_from_file(key) {
            let items = text.split(',').map(str::trim).filter(|item| !item.is_empty());
            return Some(items.map(Value::from).collect());
        }
        if text.contains(", ") {
            let message = "has a comma; write a list, as ['a', 'b'], or ['a, b'] for one item";
            self.report(key, INVALID_VALUE, message);
            return None;
        }
        // An LDAP name has commas of its own.
        if text.contains(',') && !text.contains('=') {
            let message =
                "is one item with a comma in it; write a list, as ['a', 'b'], or ['a,b'] for one item";
            self.warn_of(key, "comma", message);
        }
        Some(vec![text.into()])
    }
}
