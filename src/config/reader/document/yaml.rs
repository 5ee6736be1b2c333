//! Builds the tree from a YAML parser's events, with bounds on depth and on the expansion of aliases.

use std::collections::HashMap;

use figment::value::{Dict, Empty, Tag, Value};
use granit_parser::{Event, Parser, ScalarStyle};

use super::{NO_BREAK_SPACE, NO_BREAK_SPACE_HINT, refuse_code_fence, syntax_error};
use crate::util::quote::Quoted;

const MAX_DEPTH: usize = 32;
/// How many nodes all aliases together may stand for. Aliases can make a small file expand without bound.
const MAX_ALIASED_NODES: usize = 1_000_000;
/// The anchor id that the parser gives a node without an anchor.
const NO_ANCHOR: usize = 0;
/// The key whose mappings fill in what its own mapping does not set.
const MERGE_KEY: &str = "<<";

/// Parses a YAML file, which must be one mapping or empty, into its root table.
pub fn parse_yaml(text: &str) -> Result<Dict, String> {
    refuse_code_fence(text)?;
    let events = Parser::new_from_str(text).map(|event| match event {
        Ok((event, span)) => Ok((event, span.start.line())),
        Err(error) => Err(syntax_error(text, error.marker().line(), error.info())),
    });
    let mut builder = TreeBuilder { events, anchors: HashMap::new(), aliased_nodes: 0, line: 1 };
    let mut document = None;
    while let Some(event) = builder.next_node_event()? {
        match builder.read_node(event, 0)? {
            Value::Empty(..) => {}
            Value::Dict(_, entries) if document.is_none() => document = Some(entries),
            Value::Dict(..) => return Err(builder.error("the file holds a second document; join them")),
            _ => return Err(builder.error("the file must be a mapping of `key: value` lines")),
        }
    }
    Ok(document.unwrap_or_default())
}

struct TreeBuilder<I> {
    /// The parser's events, each with its line number.
    events: I,
    /// The finished nodes that have an anchor, by the anchor's id.
    anchors: HashMap<usize, Value>,
    aliased_nodes: usize,
    /// The line of the latest event, for errors.
    line: usize,
}

impl<'a, I: Iterator<Item = Result<(Event<'a>, usize), String>>> TreeBuilder<I> {
    /// The next event that starts a node, or `None` at the end of a collection or of the file.
    fn next_node_event(&mut self) -> Result<Option<Event<'a>>, String> {
        while let Some((event, line)) = self.events.next().transpose()? {
            self.line = line;
            if let Event::Scalar { value, style: ScalarStyle::Plain { .. }, .. } = &event
                && let Some(fault) = paste_artifact(value)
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

    fn read_node(&mut self, event: Event<'a>, depth: usize) -> Result<Value, String> {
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
                while let Some(event) = self.next_node_event()? {
                    items.push(self.read_node(event, depth + 1)?);
                }
                (anchor_id, Value::Array(Tag::Default, items))
            }
            Event::MappingStart { anchor_id, .. } => {
                (anchor_id, Value::Dict(Tag::Default, self.read_mapping(depth)?))
            }
            Event::Alias { anchor_id, .. } => return self.read_alias(anchor_id),
            _ => return Err(self.error("this YAML construct is not supported")),
        };
        if anchor != NO_ANCHOR {
            self.anchors.insert(anchor, value.clone());
        }
        Ok(value)
    }

    fn read_mapping(&mut self, depth: usize) -> Result<Dict, String> {
        let mut entries = Dict::new();
        let mut merge_sources = Vec::new();
        while let Some(event) = self.next_node_event()? {
            let Event::Scalar { value: key, .. } = event else {
                return Err(
                    self.error("a key must be plain text; a template such as {{ jwt:sub }} needs quotes")
                );
            };
            if entries.contains_key(&*key) {
                return Err(self.error(&format!("the key {} is repeated; keep one", Quoted(&key))));
            }
            let event = self.next_node_event()?.ok_or_else(|| self.error("a key has no value"))?;
            match self.read_node(event, depth + 1)? {
                Value::Array(_, sources) if key == MERGE_KEY => merge_sources.extend(sources),
                source if key == MERGE_KEY => merge_sources.push(source),
                value => {
                    entries.insert(key.into_owned(), value);
                }
            }
        }
        for source in merge_sources {
            let defaults = source.into_dict().ok_or_else(|| self.error("`<<` takes a mapping"))?;
            for (key, value) in defaults {
                entries.entry(key).or_insert(value);
            }
        }
        Ok(entries)
    }

    fn read_alias(&mut self, anchor: usize) -> Result<Value, String> {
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

/// Describes what a web page or word processor left in an unquoted scalar, which would otherwise become part
/// of a name in silence.
fn paste_artifact(plain: &str) -> Option<&'static str> {
    let is_syntax = |piece: &str| piece.is_empty() || piece.ends_with([':', '-']);
    if plain.contains(NO_BREAK_SPACE) && plain.split(NO_BREAK_SPACE).any(is_syntax) {
        return Some(NO_BREAK_SPACE_HINT);
    }
    plain.starts_with(['“', '‘', '„']).then_some("it has typographic quotes; use plain ones")
}
