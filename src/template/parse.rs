//! The syntax of a template: `text {{ jwt:claim | fn:name('argument') }} text`.

use super::Part;
use super::function::{Argument, Function};
use super::path::ClaimPath;

const MAX_FUNCTIONS: usize = 10;

/// Splits a template into its literals and placeholders. `${ … }` is another way to write `{{ … }}`.
pub(super) fn parts(text: &str) -> Result<Vec<Part>, String> {
    let mut parser = Parser { rest: text };
    let mut parts = Vec::new();
    loop {
        let literal = parser.take_until(|rest| rest.starts_with("{{") || rest.starts_with("${"));
        if literal.contains("}}") {
            return Err("a `}}` has no `{{` before it".into());
        }
        if !literal.is_empty() {
            parts.push(Part::Literal(literal.to_owned()));
        }
        let closing = if parser.consume("{{") {
            "}}"
        } else if parser.consume("${") {
            "}"
        } else {
            return Ok(parts);
        };
        parts.push(parser.placeholder(closing)?);
    }
}

/// A recursive-descent parser. Each method consumes what it is named for.
struct Parser<'a> {
    rest: &'a str,
}

impl<'a> Parser<'a> {
    fn placeholder(&mut self, closing: &str) -> Result<Part, String> {
        let path = self.claim("|}")?;
        let mut functions = Vec::new();
        while self.consume("|") {
            functions.push(self.function()?);
        }
        if !self.consume(closing) {
            return Err(self.expected(&format!("`|` or `{closing}`")));
        }
        if functions.len() > MAX_FUNCTIONS {
            return Err(format!("a placeholder takes at most {MAX_FUNCTIONS} functions"));
        }
        if functions.iter().any(|function| matches!(function, Function::Delete)) {
            return Ok(Part::Literal(String::new()));
        }
        Ok(Part::Placeholder(path, functions))
    }

    /// Consumes `jwt:<name>`. The name ends at whitespace, or at any character of `terminators`.
    fn claim(&mut self, terminators: &str) -> Result<ClaimPath, String> {
        if !self.consume("jwt:") {
            return Err(self.expected("`jwt:<claim>`"));
        }
        let ends_name = |next: char| next.is_whitespace() || terminators.contains(next);
        match self.take_until(|rest| rest.starts_with(ends_name)) {
            "" => Err(self.expected("a claim's name after `jwt:`")),
            name => Ok(ClaimPath::new(name)),
        }
    }

    fn function(&mut self) -> Result<Function, String> {
        if !self.consume("fn:") {
            return Err(self.expected("`fn:<name>(…)`"));
        }
        let name =
            self.take_until(|rest| !rest.starts_with(|next: char| next.is_alphanumeric() || next == '-'));
        if !self.consume("(") {
            return Err(self.expected("`(`"));
        }
        let mut arguments = Vec::new();
        while !self.consume(")") {
            if !arguments.is_empty() && !self.consume(",") {
                return Err(self.expected("`,` or `)`"));
            }
            arguments.push(self.argument()?);
        }
        Function::new(name, &arguments)
    }

    fn argument(&mut self) -> Result<Argument, String> {
        let Some(quote) = ["'", "\""].into_iter().find(|quote| self.consume(quote)) else {
            let claim = self.claim(",)|}").map_err(|_| self.expected("quoted text or `jwt:<claim>`"))?;
            return Ok(Argument::Claim(claim));
        };
        let (text, rest) = self.rest.split_once(quote).ok_or("a quote is not closed")?;
        self.rest = rest;
        Ok(Argument::Constant(text.to_owned()))
    }

    /// Consumes `token` and the whitespace before it, if the token comes next. Tells whether it did.
    fn consume(&mut self, token: &str) -> bool {
        let Some(rest) = self.rest.trim_start().strip_prefix(token) else { return false };
        self.rest = rest;
        true
    }

    /// Consumes and returns the text up to the first position whose remainder satisfies `is_end`.
    fn take_until(&mut self, is_end: impl Fn(&str) -> bool) -> &'a str {
        let mut splits = self.rest.char_indices().map(|(index, _)| self.rest.split_at(index));
        let (taken, rest) = splits.find(|(_, rest)| is_end(rest)).unwrap_or((self.rest, ""));
        self.rest = rest;
        taken
    }

    /// The message for a syntax error at the current position.
    fn expected(&self, what: &str) -> String {
        match self.rest.trim() {
            "" => format!("expected {what} at the end"),
            rest => format!("expected {what} before `{rest}`"),
        }
    }
}
