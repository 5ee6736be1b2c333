//! Parsing filters and paths. `scim_v2` has the grammar; this adds length limits, and accepts the
//! two forms in which Entra departs from it.

use scim_v2::filter::{Filter, PatchPath};
use serde_json::Value;

use super::error::{ScimResult, ScimType};
use crate::util::quote::Quoted;

const MAX_FILTER_BYTES: usize = 4096;
const MAX_PATH_BYTES: usize = 1024;
const COMPARISON_OPERATORS: [&str; 9] = ["eq", "ne", "co", "sw", "ew", "gt", "ge", "lt", "le"];

/// Parses a search filter (RFC 7644 section 3.4.2.2).
pub fn parse_filter(text: &str) -> ScimResult<Filter> {
    if text.len() > MAX_FILTER_BYTES {
        let detail = format!("The filter is longer than {MAX_FILTER_BYTES} bytes.");
        return Err(ScimType::InvalidFilter.because(detail));
    }
    let parsed = text.parse().or_else(|_| rewrite_entra_filter(text).parse());
    parsed.map_err(|_| {
        ScimType::InvalidFilter.because(format!("The filter {} cannot be parsed.", Quoted(text)))
    })
}

/// Parses an attribute path, which may hold a value filter (RFC 7644 section 3.5.2).
pub fn parse_path(text: &str) -> Option<PatchPath> {
    if text.len() > MAX_PATH_BYTES {
        return None;
    }
    text.parse().ok()
}

/// Rewrites a filter into the standard grammar:
///
/// | Entra sends | Standard form |
/// |---|---|
/// | `externalId eq abc` | `externalId eq "abc"` |
/// | `emails[A].value eq B` | `emails[(A) and value eq B]` |
fn rewrite_entra_filter(filter: &str) -> String {
    let mut tokens = tokenize(filter).into_iter().peekable();
    let mut rewritten = String::new();
    let mut follows_operator = false;
    // A `]` is being moved to after the next comparison's value.
    let mut has_deferred_bracket = false;
    while let Some(token) = tokens.next() {
        let piece = match token {
            "[" => "[(".into(),
            "]" => match tokens.next_if(|next| next.starts_with('.')).and_then(|next| next.get(1..)) {
                Some(sub_attribute) => {
                    has_deferred_bracket = true;
                    format!(") and {sub_attribute}")
                }
                None => ")]".into(),
            },
            "(" | ")" | "true" | "false" | "null" => token.into(),
            _ if follows_operator && !token.starts_with('"') => Value::from(token).to_string(),
            _ => token.into(),
        };
        if !rewritten.ends_with('(') && !piece.starts_with(['[', ')']) {
            rewritten.push(' ');
        }
        rewritten.push_str(&piece);
        if follows_operator && has_deferred_bracket {
            rewritten.push(']');
            has_deferred_bracket = false;
        }
        // A value that is spelt like an operator is still a value.
        follows_operator =
            !follows_operator && COMPARISON_OPERATORS.iter().any(|op| op.eq_ignore_ascii_case(token));
    }
    rewritten
}

/// Splits a filter into quoted strings, brackets and words.
fn tokenize(text: &str) -> Vec<&str> {
    let is_bracket = |character| matches!(character, '(' | ')' | '[' | ']');
    let mut tokens = Vec::new();
    let mut rest = text.trim_start();
    while let Some(first) = rest.chars().next() {
        let length = match first {
            '"' => quoted_string_length(rest),
            _ if is_bracket(first) => Some(1),
            _ => rest.find(|character: char| character.is_whitespace() || is_bracket(character)),
        };
        let (token, after) = length.and_then(|length| rest.split_at_checked(length)).unwrap_or((rest, ""));
        tokens.push(token);
        rest = after.trim_start();
    }
    tokens
}

/// The length of the string that `text` starts with, quotes included. `None` if it is not closed.
fn quoted_string_length(text: &str) -> Option<usize> {
    let mut is_escaped = false;
    for (index, character) in text.char_indices().skip(1) {
        if character == '"' && !is_escaped {
            return Some(index + 1);
        }
        is_escaped = character == '\\' && !is_escaped;
    }
    None
}
