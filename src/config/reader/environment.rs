//! Environment variables: the process's own, over those of an env file.

use std::collections::BTreeMap;

use super::problem::{Diagnostics, INVALID_VALUE, Impact};
use crate::util::json;

/// A variable's value, or what is wrong with it. A fault is reported only if gatepost reads that variable,
/// since an env file is often shared with other programs.
pub(super) type VariableValue = Result<String, String>;

/// The variables that settings are read from.
#[derive(Clone, Default)]
pub struct Environment {
    pub(super) variables: BTreeMap<String, VariableValue>,
}

impl Environment {
    /// The variables of this process.
    pub fn of_process() -> Self {
        let mut variables = BTreeMap::new();
        for (name, value) in std::env::vars_os() {
            let Ok(name) = name.into_string() else { continue };
            let value = value.into_string().map_err(|_| "is not UTF-8".to_owned());
            variables.insert(name, value.and_then(refuse_comment));
        }
        Self { variables }
    }

    /// Sets a variable here, and not in the process.
    pub fn set(&mut self, name: &str, value: &str) {
        self.variables.insert(name.to_owned(), Ok(value.to_owned()));
    }

    /// The names of all variables, in sorted order.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.variables.keys().map(String::as_str)
    }

    /// Whether the variable has a value. Unlike [`get`](Self::get), this reports no fault in it.
    pub fn is_set(&self, name: &str) -> bool {
        self.variables.contains_key(name) && !self.is_blank(name)
    }

    /// Whether the variable is there, with nothing in it.
    pub fn is_blank(&self, name: &str) -> bool {
        matches!(self.variables.get(name), Some(Ok(value)) if unquote(value.trim()).trim().is_empty())
    }

    /// A variable's value, without the white space and quotes that env files leave on it. `None` if the
    /// variable is unset or empty, or if it is faulty, which is reported.
    pub fn get(&self, name: &str, diagnostics: &Diagnostics) -> Option<String> {
        match self.variables.get(name)? {
            Ok(value) => {
                let value = unquote(value.trim()).trim().to_owned();
                if value.is_empty() { None } else { Some(value) }
            }
            Err(why) => {
                diagnostics
                    .with_impact(impact_of_fault(name), || diagnostics.report(INVALID_VALUE, name, why));
                None
            }
        }
    }

    /// Like [`Self::get`], but a faulty value is only a warning. It is for a variable that is not gatepost's alone.
    pub fn get_or_warn(&self, name: &str, diagnostics: &Diagnostics) -> Option<String> {
        if let Err(why) = self.variables.get(name)? {
            diagnostics.warn(name, why);
            return None;
        }
        self.get(name, diagnostics)
    }
}

fn impact_of_fault(variable: &str) -> Impact {
    if variable.starts_with("REGISTRY_API_") || variable.starts_with("GATEPOST_STATIC_KEYS__") {
        Impact::StaticKeys
    } else {
        Impact::Everything
    }
}

fn unquote(text: &str) -> String {
    if let Some(inside) = between_quotes(text, '\'') {
        inside.to_owned()
    } else if let Some(inside) = between_quotes(text, '"') {
        inside.replace("\\\"", "\"")
    } else {
        text.to_owned()
    }
}

fn between_quotes(text: &str, quote: char) -> Option<&str> {
    text.strip_prefix(quote)?.strip_suffix(quote)
}

/// Refuses a value that holds a `#` comment, which could otherwise become a guessable secret.
/// `docker run --env-file` keeps any comment in the value, and Compose keeps one that comes right after `=`.
pub(super) fn refuse_comment(value: String) -> VariableValue {
    let has_space = value.trim_end().contains(char::is_whitespace);
    let has_comment = has_space && value.split_whitespace().any(|word| word.starts_with('#'));
    if has_comment && !is_enclosed(value.trim()) {
        return Err(
            "has a `#` comment in its value; give that a line of its own, or put the value in quotes".into(),
        );
    }
    Ok(value)
}

/// Whether the quote or bracket that opens `text` is closed only by its last character.
fn is_enclosed(text: &str) -> bool {
    let is_quoted =
        |quote| between_quotes(text, quote).is_some_and(|inside| !inside.replace("\\\"", "").contains(quote));
    is_quoted('\'') || is_quoted('"') || json::parse(text.as_bytes()).is_ok()
}
