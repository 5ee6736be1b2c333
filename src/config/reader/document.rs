//! TOML, YAML and JSON as one tree whose leaves are all text, so that `007` or `no` is never converted.
//!
//! An error gives the line and never quotes it, since it may hold a secret.

use std::collections::HashMap;
use std::fmt::Display;

use figment::value::{Dict, Empty, Tag, Value};
use granit_parser::{Event, Parser, ScalarStyle};
use toml::de::{DeTable, DeValue};

use crate::util::quote::Quoted;

const MAX_DEPTH: usize = 32;
/// Aliases can make a small file expand without bound.
const MAX_ALIASED_NODES: usize = 1_000_000;
const NO_BREAK_SPACE: char = '\u{A0}';
const RETYPE_SPACES: &str = "it has a no-break space (U+00A0); type its spaces again";

pub fn from_json(value: &serde_json::Value, tag: Tag) -> Value {
    use serde_json::Value as Json;
    match value {
        Json::Null => Value::Empty(tag, Empty::None),
        Json::String(text) => Value::String(tag, text.clone()),
        Json::Array(items) => Value::Array(tag, items.iter().map(|item| from_json(item, tag)).collect()),
        Json::Object(members) => Value::Dict(
            tag,
            members.iter().map(|(key, member)| (key.clone(), from_json(member, tag))).collect(),
        ),
        scalar => Value::String(tag, scalar.to_string()),
    }
}

pub fn parse_toml(text: &str) -> Result<Dict, String> {
    let table = DeTable::parse(text).map_err(|error| {
        let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or_default();
        at_line(text, before.matches('\n').count() + 1, error.message())
    })?;
    Ok(from_toml_table(table.get_ref(), text))
}

/// A parser's message, with a cause that cannot be seen in an editor.
fn at_line(text: &str, number: usize, message: impl Display) -> String {
    match text.lines().nth(number.saturating_sub(1)) {
        Some(line) if line.contains(NO_BREAK_SPACE) => format!("line {number}: {message}; {RETYPE_SPACES}"),
        _ => format!("line {number}: {message}"),
    }
}

/// What a web page or word processor left in unquoted YAML, which would silently become part of a name.
fn pasting_fault(plain: &str) -> Option<&'static str> {
    let is_syntax = |piece: &str| piece.is_empty() || piece.ends_with([':', '-']);
    if plain.contains(NO_BREAK_SPACE) && plain.split(NO_BREAK_SPACE).any(is_syntax) {
        return Some(RETYPE_SPACES);
    }
    plain.starts_with(['“', '‘', '„']).then_some("it has typographic quotes; use plain ones")
}

fn from_toml_table(table: &DeTable, source: &str) -> Dict {
    table.iter().map(|(key, value)| (key.get_ref().to_string(), from_toml(value, source))).collect()
}

fn from_toml(value: &toml::Spanned<DeValue>, source: &str) -> Value {
    match value.get_ref() {
        DeValue::String(text) => text.to_string().into(),
        DeValue::Array(items) => {
            Value::Array(Tag::Default, items.iter().map(|item| from_toml(item, source)).collect())
        }
        DeValue::Table(table) => Value::Dict(Tag::Default, from_toml_table(table, source)),
        _ => source.get(value.span()).unwrap_or_default().into(),
    }
}

pub fn parse_yaml(text: &str) -> Result<Dict, String> {
    let events = Parser::new_from_str(text).map(|event| match event {
        Ok((event, span)) => Ok((event, span.start.line())),
        Err(error) => Err(at_line(text, error.marker().line(), error.info())),
    });
    let mut yaml = Yaml { events, anchors: HashMap::new(), aliased_nodes: 0, line: 1 };
    let mut document = None;
    while let Some(event) = yaml.next()? {
        match yaml.node(event, 0)? {
            Value::Empty(..) => {}
            Value::Dict(_, entries) if document.is_none() => document = Some(entries),
            Value::Dict(..) => return Err(yaml.error("the file holds a second document; join them")),
            _ => return Err(yaml.error("the file must be a mapping of `key: value` lines")),
        }
    }
    Ok(document.unwrap_or_default())
}

struct Yaml<I> {
    events: I,
    anchors: HashMap<usize, Value>,
    aliased_nodes: usize,
    line: usize,
}

impl<'a, I: Iterator<Item = Result<(Event<'a>, usize), String>>> Yaml<I> {
    /// The next event that starts a node, or `None` at the end of a collection or of the file.
    fn next(&mut self) -> Result<Option<Event<'a>>, String> {
        while let Some((event, line)) = self.events.next().transpose()? {
            self.line = line;
            if let Event::Scalar { value, style: ScalarStyle::Plain { .. }, .. } = &event
                && let Some(fault) = pasting_fault(value)
            {
                return Err(self.error(fault));
            }
            match event {
                Event::SequenceEnd { .. } | Event::MappingEnd { .. } => break,
                Event::Scalar { .. }
                | Event::Alias { .. }
                | Event::SequenceStart { .. }
                | Event::MappingStart { .. } => {
                    return Ok(Some(event));
                }
                _ => {}
            }
        }
        Ok(None)
    }

    fn node(&mut self, event: Event<'a>, depth: usize) -> Result<Value, String> {
        if depth > MAX_DEPTH {
            return Err(self.error("the file is nested too deeply"));
        }
        let (anchor, value) = match event {
            Event::Scalar { tag: Some(tag), .. } if !tag.is_yaml_core_schema() => {
                return Err(
                    self.error("a value starts with `!`, which YAML reads as a tag; put it in quotes")
                );
            }
            Event::Scalar { value, style, anchor_id, .. } => {
                let is_null = matches!(style, ScalarStyle::Plain { .. })
                    && matches!(&*value, "" | "~" | "null" | "Null" | "NULL");
                (anchor_id, if is_null { Empty::None.into() } else { value.into_owned().into() })
            }
            Event::SequenceStart { anchor_id, .. } => {
                let mut items = Vec::new();
                while let Some(event) = self.next()? {
                    items.push(self.node(event, depth + 1)?);
                }
                (anchor_id, Value::Array(Tag::Default, items))
            }
            Event::MappingStart { anchor_id, .. } => {
                (anchor_id, Value::Dict(Tag::Default, self.mapping(depth)?))
            }
            Event::Alias { anchor_id, .. } => return self.alias(anchor_id),
            _ => return Err(self.error("this YAML construct is not supported")),
        };
        if anchor != 0 {
            self.anchors.insert(anchor, value.clone());
        }
        Ok(value)
    }

    fn mapping(&mut self, depth: usize) -> Result<Dict, String> {
        let (mut entries, mut merged) = (Dict::new(), Vec::new());
        while let Some(event) = self.next()? {
            let Event::Scalar { value: key, .. } = event else {
                return Err(
                    self.error("a key must be plain text; a template such as {{ jwt:sub }} needs quotes")
                );
            };
            if entries.contains_key(&*key) {
                return Err(self.error(&format!("the key {} is repeated; keep one", Quoted(&key))));
            }
            let event = self.next()?.ok_or_else(|| self.error("a key has no value"))?;
            match (&*key, self.node(event, depth + 1)?) {
                ("<<", Value::Array(_, sources)) => merged.extend(sources),
                ("<<", source) => merged.push(source),
                (_, value) => drop(entries.insert(key.into_owned(), value)),
            }
        }
        for source in merged {
            for (key, value) in source.into_dict().ok_or_else(|| self.error("`<<` takes a mapping"))? {
                entries.entry(key).or_insert(value);
            }
        }
        Ok(entries)
    }

    fn alias(&mut self, anchor: usize) -> Result<Value, String> {
        let value = self
            .anchors
            .get(&anchor)
            .ok_or_else(|| self.error("an alias refers to the node that holds it"))?;
        self.aliased_nodes += count_nodes(value);
        if self.aliased_nodes > MAX_ALIASED_NODES {
            return Err(self.error("aliases expand to more than a million values"));
        }
        Ok(value.clone())
    }

    fn error(&self, message: &str) -> String {
        format!("line {}: {message}", self.line)
    }
}

fn count_nodes(value: &Value) -> usize {
    1 + match value {
        Value::Array(_, items) => items.iter().map(count_nodes).sum(),
        Value::Dict(_, entries) => entries.values().map(count_nodes).sum(),
        _ => 0,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn as_json(tree: Dict) -> String {
        serde_json::to_string(&tree).unwrap()
    }

    #[test]
    fn scalars_stay_as_written() {
        let expected = r#"{"007":["1e3","0x1F","true","1.10"]}"#;
        assert_eq!(as_json(parse_yaml("007: [1e3, 0x1F, true, 1.10]").unwrap()), expected);
        assert_eq!(as_json(parse_toml("007 = [1e3, 0x1F, true, 1.10]").unwrap()), expected);
    }

    #[test]
    fn merge_key_fills_only_what_is_not_set() {
        let tree = parse_yaml("a: &base {x: 1, y: 2}\nb: {y: 3, <<: *base}").unwrap();
        assert_eq!(as_json(tree), r#"{"a":{"x":"1","y":"2"},"b":{"x":"1","y":"3"}}"#);
    }

    #[test]
    fn yaml_that_has_no_one_reading_is_refused_with_its_line() {
        let levels =
            (1..12).map(|level| format!("k{level}: &k{level} [{}]\n", format!("*k{},", level - 1).repeat(9)));
        let bomb = format!("k0: &k0 x\n{}", levels.collect::<String>());
        for (text, expected) in [
            ("a: 1\na: 2", "line 2: the key \"a\" is repeated"),
            ("a: 1\n---\nb: 2", "second document"),
            ("a:\n  b: {{ jwt:sub }}", "line 2: a key must be plain text"),
            ("a: !secret x", "reads as a tag"),
            ("a: [1\nb: 2", "line 2"),
            (&bomb, "aliases expand"),
        ] {
            let error = parse_yaml(text).unwrap_err();
            assert!(error.contains(expected), "{error}");
        }
    }
}
