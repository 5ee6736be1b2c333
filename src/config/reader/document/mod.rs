//! TOML, YAML and JSON as one tree whose leaves are all text, so that `007` or `no` is never converted.
//!
//! An error gives the line and never quotes it, since it may hold a secret.

mod yaml;

use std::fmt::Display;

use figment::value::{Dict, Empty, Tag, Value};
use toml::de::{DeTable, DeValue};

pub use self::yaml::parse_yaml;

const NO_BREAK_SPACE: char = '\u{A0}';
const NO_BREAK_SPACE_HINT: &str = "it has a no-break space (U+00A0); type its spaces again";

/// Converts JSON to the tree. Every value gets `tag`, by which figment knows its source.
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

/// Parses a TOML file into its root table.
pub fn parse_toml(text: &str) -> Result<Dict, String> {
    refuse_code_fence(text)?;
    let table = DeTable::parse(text).map_err(|error| {
        let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or_default();
        let line_index = before.matches('\n').count();
        let hint = text.lines().nth(line_index).and_then(toml_hint).unwrap_or_default();
        syntax_error(text, line_index + 1, format_args!("{}{hint}", error.message()))
    })?;
    Ok(from_toml_table(table.get_ref(), text))
}

/// The likely cause of an error in a `line` of TOML. The parser speaks of floats and escapes instead.
fn toml_hint(line: &str) -> Option<&'static str> {
    let Some((_, value)) = line.split_once('=') else {
        return line
            .contains(": ")
            .then_some("; TOML has `key = value` lines, so if this is YAML, name the file .yaml");
    };
    let value = value.trim_start_matches(|character: char| character.is_whitespace() || character == '[');
    let first_word = value.split([' ', '#', ',', ']']).next().unwrap_or_default();
    let needs_no_quotes = matches!(first_word, "" | "true" | "false") || first_word.parse::<f64>().is_ok();
    if value.starts_with(['“', '‘', '„']) {
        Some("; the value has typographic quotes, so use plain ones")
    } else if value.starts_with('"') && value.contains('\\') {
        Some("; a backslash starts an escape, unless the value is in single quotes")
    } else if value.starts_with(['"', '\'', '{']) || needs_no_quotes {
        None
    } else {
        Some("; in TOML, text such as an address or a path goes in quotes: key = \"value\"")
    }
}

/// A parser's message with its line number. A no-break space is pointed out, as an editor does not show it.
fn syntax_error(text: &str, line_number: usize, message: impl Display) -> String {
    match text.lines().nth(line_number.saturating_sub(1)) {
        Some(line) if line.contains(NO_BREAK_SPACE) => {
            format!("line {line_number}: {message}; {NO_BREAK_SPACE_HINT}")
        }
        _ => format!("line {line_number}: {message}"),
    }
}

/// Refuses text that was copied from a page together with its code fence, which a parser's message would not name.
pub fn refuse_code_fence(text: &str) -> Result<(), String> {
    if text.trim_start().starts_with("```") {
        return Err("it starts with a Markdown code fence; remove the ``` lines".into());
    }
    Ok(())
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
        // A number, boolean or date is kept as it was written.
        _ => source.get(value.span()).unwrap_or_default().into(),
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
