//! `fn:format`, which renders objects so that the fields of one stay together.

use serde_json::Value;

use super::path::{ClaimPath, as_text};
use super::{cartesian_product, or_empty_string, too_many_values};
use crate::model::denial::{Denial, Limit};
use crate::util::json;

const MAX_DEPTH: usize = 10;

/// The compiled argument of `fn:format`, such as `{org}:{#roles}{.}{/roles}`.
#[derive(Clone, Debug)]
pub(super) struct Format(Vec<Node>);

#[derive(Clone, Debug)]
enum Node {
    Literal(String),
    /// `{.}`: the item that is being rendered.
    Current,
    /// `{name}` or `{/a/b}`: a field of that item.
    Field(ClaimPath),
    /// `{#name}…{/name}`: the inner format, rendered for each item of a field.
    Section(ClaimPath, Format),
}

impl Format {
    /// Compiles `text`.
    pub fn parse(mut text: &str) -> Result<Self, String> {
        Self::parse_section(&mut text, None, 0)
    }

    /// Consumes `text` up to the closing tag of `open_section`, or to its end if no section is open.
    fn parse_section(text: &mut &str, open_section: Option<&str>, depth: usize) -> Result<Self, String> {
        if depth > MAX_DEPTH {
            return Err(format!("`fn:format` nests more than {MAX_DEPTH} sections"));
        }
        let mut nodes = Vec::new();
        while let Some((literal, rest)) = text.split_once('{') {
            let (tag, rest) = rest.split_once('}').ok_or("a `{` in `fn:format` is not closed")?;
            *text = rest;
            nodes.push(Node::Literal(literal.to_owned()));
            if open_section.is_some() && tag.strip_prefix('/') == open_section {
                return Ok(Self(nodes));
            }
            nodes.push(match tag.strip_prefix('#') {
                Some(name) => {
                    Node::Section(ClaimPath::new(name), Self::parse_section(text, Some(name), depth + 1)?)
                }
                None if tag == "." => Node::Current,
                None => Node::Field(ClaimPath::new(tag)),
            });
        }
        nodes.push(Node::Literal((*text).to_owned()));
        match open_section {
            None => Ok(Self(nodes)),
            Some(name) => Err(format!("`{{#{name}}}` in `fn:format` has no `{{/{name}}}`")),
        }
    }

    /// Renders each of `values` that is a JSON object, and skips the others.
    pub fn apply(&self, values: &[String], limit: Limit) -> Result<Vec<String>, Denial> {
        let parsed: Vec<_> = values.iter().filter_map(|value| json::parse(value.as_bytes()).ok()).collect();
        self.render_each(parsed.iter().filter(|value| value.is_object()), limit)
    }

    fn render_each<'a>(
        &self,
        items: impl Iterator<Item = &'a Value>,
        limit: Limit,
    ) -> Result<Vec<String>, Denial> {
        let mut rendered = Vec::new();
        for item in items {
            rendered.extend(self.render(item, limit)?);
            if rendered.len() > limit.max {
                return Err(too_many_values(limit));
            }
        }
        Ok(or_empty_string(rendered))
    }

    fn render(&self, item: &Value, limit: Limit) -> Result<Vec<String>, Denial> {
        let items_at = |path: &ClaimPath| {
            let found = item.as_object().map(|object| path.find(object)).unwrap_or_default();
            found.into_iter().flat_map(json::items)
        };
        let mut values_by_node = Vec::with_capacity(self.0.len());
        for node in &self.0 {
            values_by_node.push(match node {
                Node::Literal(text) => vec![text.clone()],
                Node::Current => vec![as_text(item)],
                Node::Field(path) => or_empty_string(items_at(path).map(as_text).collect()),
                Node::Section(path, format) => format.render_each(items_at(path), limit)?,
            });
        }
        cartesian_product(values_by_node, limit)
    }
}
