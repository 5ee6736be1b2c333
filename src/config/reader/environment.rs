//! Variables: the process's own, over those of a Compose-style env file.

use std::collections::BTreeMap;

use super::problem::{Diagnostics, INVALID_VALUE, Impact};
use crate::util::json;

/// Each variable's value, or what is wrong with it. A fault matters only if gatepost reads that variable.
#[derive(Clone, Default)]
pub struct Environment(BTreeMap<String, Result<String, String>>);

impl Environment {
    pub fn of_process() -> Self {
        let variables = std::env::vars_os().filter_map(|(name, value)| {
            let value = value.into_string().map_err(|_| "is not UTF-8".to_owned());
            Some((name.into_string().ok()?, value.and_then(without_comment)))
        });
        Self(variables.collect())
    }

    pub fn set(&mut self, name: &str, value: &str) {
        self.0.insert(name.to_owned(), Ok(value.to_owned()));
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.0.keys().map(String::as_str)
    }

    /// The value without the white space and quotes that env files leave on it. Empty is unset.
    pub fn get(&self, name: &str, diagnostics: &Diagnostics) -> Option<String> {
        let holds_keys = name.starts_with("REGISTRY_API_") || name.starts_with("GATEPOST_STATIC_KEYS__");
        let reach = if holds_keys { Impact::StaticKeys } else { Impact::Everything };
        let report = |why: &&String| {
            diagnostics.confined(reach, || diagnostics.report(INVALID_VALUE, name, why));
        };
        let value = self.0.get(name)?.as_ref().inspect_err(report).ok()?;
        let value = value.trim();
        let inside = |quote| value.strip_prefix(quote)?.strip_suffix(quote);
        let unquoted = inside('\'').map(str::to_owned).or_else(|| Some(inside('"')?.replace("\\\"", "\"")));
        Some(unquoted.as_deref().unwrap_or(value).trim().to_owned()).filter(|value| !value.is_empty())
    }

    pub fn add_file(&mut self, text: &str) -> Result<(), String> {
        let is_set =
            |value: &Result<String, String>| !value.as_ref().is_ok_and(|value| value.trim().is_empty());
        let own: Vec<_> =
            self.0.iter().filter(|(_, value)| is_set(value)).map(|(name, _)| name.clone()).collect();
        let mut lines = text.lines().zip(1..);
        while let Some((line, number)) = lines.next() {
            let line = line.trim_start();
            let line = line.strip_prefix("export ").unwrap_or(line).trim_start();
            if line.starts_with('#') || line.trim_end().chars().all(is_name_character) {
                continue;
            }
            let assignment = line.split_once('=').map(|(name, value)| (name.trim_end(), value));
            let is_name =
                |name: &str| name.chars().all(|next| is_name_character(next) || "-.".contains(next));
            let (name, value) = assignment
                .filter(|(name, _)| is_name(name))
                .ok_or_else(|| format!("line {number}: expected NAME=value"))?;
            let value = self
                .value(value, &mut lines)
                .ok_or_else(|| format!("line {number}: a quote is not closed"))?;
            if !own.iter().any(|own| own == name) {
                self.0.insert(
                    name.to_owned(),
                    value.map_err(|why| format!("line {number} of the env file {why}")),
                );
            }
        }
        Ok(())
    }

    /// `None` if a quote stays open to the end of the file, or to where a later value opens its own.
    fn value<'a>(
        &self,
        first_line: &str,
        lines: &mut impl Iterator<Item = (&'a str, usize)>,
    ) -> Option<Result<String, String>> {
        let mut start = first_line.trim_start().chars();
        let quote = match start.next() {
            Some(quote @ ('\'' | '"')) => quote,
            Some('“' | '‘' | '„') => return Some(Err("has typographic quotes; use plain ones".into())),
            _ => {
                let comment = [" #", "\t#"].into_iter().filter_map(|mark| first_line.find(mark)).min();
                let value = first_line.split_at(comment.unwrap_or(first_line.len())).0.trim();
                return Some(without_comment(value.to_owned()).and_then(|value| self.expand(&value)));
            }
        };
        let (mut value, mut rest, mut spans_lines) = (String::new(), start, false);
        loop {
            match rest.next() {
                None => {
                    value.push('\n');
                    (rest, spans_lines) = (lines.next()?.0.chars(), true);
                }
                Some(next) if next == quote => break,
                Some('\\') if quote == '"' => match rest.next() {
                    Some('n') => value.push('\n'),
                    Some('$') => value.push_str("$$"),
                    Some(escaped @ ('"' | '\\')) => value.push(escaped),
                    other => value.extend(['\\'].into_iter().chain(other)),
                },
                Some(next) => value.push(next),
            }
        }
        Some(match rest.as_str().trim_start().chars().next() {
            Some(next) if spans_lines && next != '#' => return None,
            None | Some('#') if quote == '"' => self.expand(&value),
            None | Some('#') => Ok(value),
            Some(_) => Err("has text after its closing quote; put JSON in single quotes".into()),
        })
    }

    fn expand(&self, text: &str) -> Result<String, String> {
        // What follows a `$` may be part of a secret, so the message does not name it.
        let unset = "has a `$` before a variable that is not set; if it is meant as text, use single quotes";
        // Taken as unset, a faulty one would give way to a default.
        let lookup = |name: &str| {
            let value = self.0.get(name).map(Result::as_deref).transpose();
            value.map_err(|_| "has a `$` before a variable whose own value is faulty")
        };
        let (mut expanded, mut rest) = (String::new(), text);
        while let Some((before, after)) = rest.split_once('$') {
            expanded.push_str(before);
            let (name, tail) = split_name(after);
            let (value, tail) = if let Some(braced) = after.strip_prefix('{') {
                let (inside, tail) = braced.split_once('}').ok_or("has a `${` that is not closed")?;
                let (name, rule) = split_name(inside);
                // With the colon, an empty variable counts as one that is not set.
                let value = lookup(name)?.filter(|value| !(rule.starts_with(':') && value.is_empty()));
                let value = match rule.strip_prefix(':').unwrap_or(rule).split_at_checked(1) {
                    None if rule.is_empty() => value,
                    Some(("?", _)) => value,
                    Some(("-", default)) => value.or(Some(default)),
                    Some(("+", other)) => Some(value.map_or("", |_| other)),
                    _ => return Err("has a `${…}` with a rule other than `-`, `?` and `+`".into()),
                };
                (value.filter(|_| !inside.contains('$')), tail)
            } else if after.starts_with('(') {
                return Err("has a `$(command)`, which an env file does not run; paste its output".into());
            } else if name.starts_with(|first: char| !first.is_ascii_digit()) {
                (lookup(name)?, tail)
            } else {
                (Some("$"), after.strip_prefix('$').unwrap_or(after))
            };
            expanded.push_str(value.ok_or(unset)?);
            rest = tail;
        }
        Ok(expanded + rest)
    }
}

/// A comment makes a poor secret. `docker run --env-file` keeps any in the value, and Compose one right after `=`.
fn without_comment(value: String) -> Result<String, String> {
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
    let is_quoted = |quote| {
        let inside = text.strip_prefix(quote).and_then(|rest| rest.strip_suffix(quote));
        inside.is_some_and(|inside| !inside.replace("\\\"", "").contains(quote))
    };
    is_quoted('\'') || is_quoted('"') || json::parse(text.as_bytes()).is_ok()
}

fn split_name(text: &str) -> (&str, &str) {
    text.split_at(text.find(|next| !is_name_character(next)).unwrap_or(text.len()))
}

fn is_name_character(character: char) -> bool {
    character.is_ascii_alphanumeric() || character == '_'
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(file: &str) -> Result<Option<String>, String> {
        let (mut environment, diagnostics) = (Environment::default(), Diagnostics::default());
        environment.set("OWN", "own");
        environment.add_file(file)?;
        let value = environment.get("A", &diagnostics);
        diagnostics.problems.take().pop().map_or(Ok(value), |problem| Err(problem.message))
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
