//! Parses an env file as Docker Compose does: quotes, comments and the interpolation of `$NAME`.
//!
//! No message quotes the file, since any part of it may be a secret.

use super::environment::{Environment, VariableValue, refuse_comment};

const UNSET_VARIABLE: &str =
    "has a `$` before a variable that is not set; if it is meant as text, use single quotes";

/// A quote stays open to the end of the file, or to where a later value opens its own.
struct UnclosedQuote;

impl Environment {
    /// Adds the variables of an env file. One that is already set, and not blank, keeps its value.
    ///
    /// An error means that the file as a whole cannot be parsed. A fault in one value is kept with its variable.
    pub fn add_file(&mut self, text: &str) -> Result<(), String> {
        let already_set: Vec<String> = self
            .variables
            .iter()
            .filter(|(_, value)| !is_blank(value))
            .map(|(name, _)| name.clone())
            .collect();
        let mut lines = text.lines().zip(1..);
        while let Some((line, line_number)) = lines.next() {
            let line = line.trim_start();
            let line = line.strip_prefix("export ").unwrap_or(line).trim_start();
            let is_blank_or_bare_name = line.trim_end().chars().all(is_name_character);
            if line.starts_with('#') || is_blank_or_bare_name {
                continue;
            }
            let Some((name, value_start)) = split_assignment(line) else {
                return Err(format!("line {line_number}: expected NAME=value"));
            };
            let later_lines = lines.by_ref().map(|(line, _)| line);
            let Ok(value) = self.parse_value(value_start, later_lines) else {
                return Err(format!("line {line_number}: a quote is not closed"));
            };
            if !already_set.iter().any(|set_name| set_name == name) {
                let value = value.map_err(|why| format!("line {line_number} of the env file {why}"));
                self.variables.insert(name.to_owned(), value);
            }
        }
        Ok(())
    }

    /// Parses what follows `=`. A quoted value takes as many of `later_lines` as it spans.
    fn parse_value<'a>(
        &self,
        first_line: &'a str,
        later_lines: impl Iterator<Item = &'a str>,
    ) -> Result<VariableValue, UnclosedQuote> {
        let mut characters = first_line.trim_start().chars();
        match characters.next() {
            Some(quote @ ('\'' | '"')) => self.parse_quoted(quote, characters.as_str(), later_lines),
            Some('“' | '‘' | '„') => Ok(Err("has typographic quotes; use plain ones".into())),
            _ => Ok(self.parse_unquoted(first_line)),
        }
    }

    fn parse_unquoted(&self, line: &str) -> VariableValue {
        let comment_start = [" #", "\t#"].into_iter().filter_map(|marker| line.find(marker)).min();
        let (value, _comment) = line.split_at(comment_start.unwrap_or(line.len()));
        let value = refuse_comment(value.trim().to_owned())?;
        self.interpolate(&value)
    }

    /// Only double quotes have escapes and interpolation.
    fn parse_quoted<'a>(
        &self,
        quote: char,
        after_quote: &'a str,
        mut later_lines: impl Iterator<Item = &'a str>,
    ) -> Result<VariableValue, UnclosedQuote> {
        let mut value = String::new();
        let mut rest = after_quote.chars();
        let mut spans_lines = false;
        loop {
            match rest.next() {
                None => {
                    value.push('\n');
                    rest = later_lines.next().ok_or(UnclosedQuote)?.chars();
                    spans_lines = true;
                }
                Some(character) if character == quote => break,
                Some('\\') if quote == '"' => match rest.next() {
                    Some('n') => value.push('\n'),
                    // Interpolation turns this back into one `$`.
                    Some('$') => value.push_str("$$"),
                    Some(escaped @ ('"' | '\\')) => value.push(escaped),
                    other => {
                        value.push('\\');
                        value.extend(other);
                    }
                },
                Some(character) => value.push(character),
            }
        }
        let trailing = rest.as_str().trim_start();
        if !trailing.is_empty() && !trailing.starts_with('#') {
            if spans_lines {
                // What looked like the closing quote opens the value of a later variable.
                return Err(UnclosedQuote);
            }
            return Ok(Err("has text after its closing quote; put JSON in single quotes".into()));
        }
        Ok(if quote == '"' { self.interpolate(&value) } else { Ok(value) })
    }

    /// Replaces each `$NAME` and `${…}`. A variable that is not set is a fault and not empty text, since the `$`
    /// may be part of a secret.
    fn interpolate(&self, text: &str) -> VariableValue {
        let mut result = String::new();
        let mut rest = text;
        while let Some((before, after_dollar)) = rest.split_once('$') {
            result.push_str(before);
            let (name, after_name) = split_name(after_dollar);
            if let Some(after_brace) = after_dollar.strip_prefix('{') {
                let (expression, tail) =
                    after_brace.split_once('}').ok_or("has a `${` that is not closed")?;
                result.push_str(self.evaluate_braces(expression)?);
                rest = tail;
            } else if after_dollar.starts_with('(') {
                return Err("has a `$(command)`, which an env file does not run; paste its output".into());
            } else if name.starts_with(|first: char| !first.is_ascii_digit()) {
                result.push_str(self.lookup(name)?.ok_or(UNSET_VARIABLE)?);
                rest = after_name;
            } else {
                // `$$`, or a `$` before something that is no name, is a plain `$`.
                result.push('$');
                rest = after_dollar.strip_prefix('$').unwrap_or(after_dollar);
            }
        }
        Ok(result + rest)
    }

    /// Evaluates the inside of `${NAME}`, `${NAME?message}`, `${NAME-default}` or `${NAME+replacement}`.
    fn evaluate_braces<'a>(&'a self, expression: &'a str) -> Result<&'a str, &'static str> {
        let (name, modifier) = split_name(expression);
        let mut value = self.lookup(name)?;
        // With a colon before the operator, an empty variable counts as one that is not set.
        if modifier.starts_with(':') && value == Some("") {
            value = None;
        }
        let operator_and_operand = modifier.strip_prefix(':').unwrap_or(modifier).split_at_checked(1);
        let result = match operator_and_operand {
            None if modifier.is_empty() => value,
            Some(("?", _message)) => value,
            Some(("-", default)) => value.or(Some(default)),
            Some(("+", replacement)) => Some(if value.is_some() { replacement } else { "" }),
            _ => return Err("has a `${…}` with a rule other than `-`, `?` and `+`"),
        };
        // Interpolation inside an operand is not supported.
        if expression.contains('$') {
            return Err(UNSET_VARIABLE);
        }
        result.ok_or(UNSET_VARIABLE)
    }

    /// A variable's value. A faulty variable is an error: taken as unset, it would give way to a default.
    fn lookup(&self, name: &str) -> Result<Option<&str>, &'static str> {
        match self.variables.get(name) {
            None => Ok(None),
            Some(Ok(value)) => Ok(Some(value)),
            Some(Err(_)) => Err("has a `$` before a variable whose own value is faulty"),
        }
    }
}

fn is_blank(value: &VariableValue) -> bool {
    value.as_ref().is_ok_and(|value| value.trim().is_empty())
}

/// Splits `NAME=value`. The name may also have `-` and `.`, as other programs' variables do.
fn split_assignment(line: &str) -> Option<(&str, &str)> {
    let (name, value) = line.split_once('=')?;
    let name = name.trim_end();
    let is_name = name.chars().all(|character| is_name_character(character) || "-.".contains(character));
    is_name.then_some((name, value))
}

/// Splits `text` after the variable's name that it starts with, which may be empty.
fn split_name(text: &str) -> (&str, &str) {
    let name_end = text.find(|character| !is_name_character(character)).unwrap_or(text.len());
    text.split_at(name_end)
}

fn is_name_character(character: char) -> bool {
    character.is_ascii_alphanumeric() || character == '_'
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::reader::problem::Diagnostics;

    /// The value that `file` gives the variable `A`, in a process that has `OWN=own`.
    fn read(file: &str) -> Result<Option<String>, String> {
        let mut environment = Environment::default();
        let diagnostics = Diagnostics::default();
        environment.set("OWN", "own");
        environment.add_file(file)?;
        let value = environment.get("A", &diagnostics);
        diagnostics.take_problems().pop().map_or(Ok(value), |problem| Err(problem.message))
    }

    #[test]
    fn env_file_is_read_as_compose_reads_it() {
        for (file, expected) in [
            ("# note\n\nexport A = x y # note", "x y"),
            ("A=x#y", "x#y"),
            ("A=1\nA=2", "2"),
            (r#"A='{"k":"$v"}' # note"#, r#"{"k":"$v"}"#),
            (r#"A={"k":"v"}"#, r#"{"k":"v"}"#),
            (r#"A="q\"\$x $OWN""#, "q\"$x own"),
            ("A='one\ntwo'", "one\ntwo"),
            ("B=b\nOWN=file\nA=${B}/$OWN/${C:-c}/$$/$1", "b/own/c/$/$1"),
            ("B=$UNSET\nA=fine", "fine"),
            ("A=${OWN:?must be set - see the manual}/${OWN?a:-b}", "own/own"),
            ("B=\nA=${OWN:+x}/${B:+y}/${B+z}/${B-w}/${C-a-b}/${B:-v}", "x//z//a-b/v"),
        ] {
            assert_eq!(read(file), Ok(Some(expected.into())), "{file}");
        }
        assert_eq!(read("A= # none"), Ok(None));
    }

    #[test]
    fn faulty_variable_does_not_give_way_to_a_default() {
        for rule in [":-default", "-default", ":+other", ""] {
            let error = read(&format!("B=x$hunter2\nA=${{B{rule}}}")).unwrap_err();
            assert!(error.contains("line 2") && error.contains("faulty"), "{error}");
        }
    }

    #[test]
    fn value_that_would_be_misread_is_refused_without_showing_it() {
        for file in [
            "A=x$hunter2",
            "A=$(hunter2)",
            r#"A="{"hunter2":1}""#,
            "A='hunter2",
            "A hunter2",
            "A=“hunter2”",
            "A=${UNSET:?no - hunter2}",
            "A=${OWN/hunter2/x}",
            "B='hunter2\nA='swallowed'",
        ] {
            let error = read(file).unwrap_err();
            assert!(error.contains("line 1") && !error.contains("hunter2"), "{error}");
        }
    }
}
