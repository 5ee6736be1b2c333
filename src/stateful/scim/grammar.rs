//! Parsing filters and paths, with the two ways in which Entra departs from the grammar.

use scim_v2::filter::{Filter, PatchPath};
use serde_json::Value;

use super::error::{Bad, ScimResult};
use crate::util::quote::Quoted;

const MAX_FILTER: usize = 4096;
const MAX_PATH: usize = 1024;
const COMPARISONS: [&str; 9] = ["eq", "ne", "co", "sw", "ew", "gt", "ge", "lt", "le"];

pub fn filter(text: &str) -> ScimResult<Filter> {
    if text.len() > MAX_FILTER {
        return Err(Bad::Filter.because(format!("The filter is longer than {MAX_FILTER} bytes.")));
    }
    let parsed = text.parse().or_else(|_| standard_form(text).parse());
    parsed.map_err(|_| Bad::Filter.because(format!("The filter {} cannot be parsed.", Quoted(text))))
}

pub fn path(text: &str) -> Option<PatchPath> {
    (text.len() <= MAX_PATH).then(|| text.parse().ok())?
}

/// Quotes bare values, and turns `emails[A].value eq B` into `emails[(A) and value eq B]`.
fn standard_form(filter: &str) -> String {
    let (mut tokens, mut out) = (tokens(filter).into_iter().peekable(), String::new());
    let (mut expects_value, mut closes_after_value) = (false, false);
    while let Some(token) = tokens.next() {
        let piece = match token {
            "[" => "[(".into(),
            "]" => match tokens.next_if(|next| next.starts_with('.')).and_then(|next| next.get(1..)) {
                Some(part) => {
                    closes_after_value = true;
                    format!(") and {part}")
                }
                None => ")]".into(),
            },
            "(" | ")" | "true" | "false" | "null" => token.into(),
            _ if expects_value && !token.starts_with('"') => Value::from(token).to_string(),
            _ => token.into(),
        };
        if !(out.ends_with('(') || piece.starts_with(['[', ')'])) {
            out.push(' ');
        }
        out.push_str(&piece);
        if expects_value && std::mem::take(&mut closes_after_value) {
            out.push(']');
        }
        expects_value = !expects_value && COMPARISONS.iter().any(|op| op.eq_ignore_ascii_case(token));
    }
    out
}

/// Quoted strings, brackets and words.
fn tokens(text: &str) -> Vec<&str> {
    let is_bracket = |character| matches!(character, '(' | ')' | '[' | ']');
    let (mut rest, mut tokens) = (text.trim_start(), Vec::new());
    while let Some(first) = rest.chars().next() {
        let end = match first {
            '"' => {
                let mut is_escaped = true;
                let closes = |character| {
                    let was_escaped = is_escaped;
                    is_escaped = !was_escaped && character == '\\';
                    !was_escaped && character == '"'
                };
                rest.find(closes).map(|quote| quote + 1)
            }
            _ if is_bracket(first) => Some(1),
            _ => rest.find(|character: char| character.is_whitespace() || is_bracket(character)),
        };
        let (token, after) = end.and_then(|end| rest.split_at_checked(end)).unwrap_or((rest, ""));
        tokens.push(token);
        rest = after.trim_start();
    }
    tokens
}
