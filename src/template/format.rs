//! `fn:format`, which renders objects so that the fields of one stay together.

use serde_json::Value;

use super::path::{ClaimPath, as_text};
use super::{product, too_many_values};
use crate::model::denial::{Denial, Limit};
use crate::util::json;

const MAX_DEPTH: usize = 10;

#[derive(Clone, Debug)]
pub(super) struct Format(Vec<Node>);

#[derive(Clone, Debug)]
enum Node {
    Literal(String),
    /// `{.}`
    Current,
    /// `{name}` or `{/a/b}`
    Field(ClaimPath),
    /// `{#name}…{/name}`
    Section(ClaimPath, Format),
}

impl Format {
    pub fn parse(mut text: &str) -> Result<Self, String> {
        Self::parse_section(&mut text, None, 0)
    }

    fn parse_section(text: &mut &str, open: Option<&str>, depth: usize) -> Result<Self, String> {
        if depth > MAX_DEPTH {
            return Err(format!("`fn:format` nests more than {MAX_DEPTH} sections"));
        }
        let mut nodes = Vec::new();
        while let Some((literal, rest)) = text.split_once('{') {
            let (tag, rest) = rest.split_once('}').ok_or("a `{` in `fn:format` is not closed")?;
            *text = rest;
            nodes.push(Node::Literal(literal.to_owned()));
            if open.is_some() && tag.strip_prefix('/') == open {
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
        open.map_or(Ok(Self(nodes)), |name| Err(format!("`{{#{name}}}` in `fn:format` has no `{{/{name}}}`")))
    }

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
        Ok(or_empty_text(rendered))
    }

    fn render(&self, item: &Value, limit: Limit) -> Result<Vec<String>, Denial> {
        let at = |path: &ClaimPath| {
            item.as_object()
                .map(|object| path.find(object))
                .unwrap_or_default()
                .into_iter()
                .flat_map(json::items)
        };
        let choices = self.0.iter().map(|node| match node {
            Node::Literal(text) => Ok(vec![text.clone()]),
            Node::Current => Ok(vec![as_text(item)]),
            Node::Field(path) => Ok(or_empty_text(at(path).map(as_text).collect())),
            Node::Section(path, format) => format.render_each(at(path), limit),
        });
        product(choices.collect::<Result<Vec<_>, _>>()?, limit)
    }
}

fn or_empty_text(values: Vec<String>) -> Vec<String> {
    if values.is_empty() { vec![String::new()] } else { values }
}
