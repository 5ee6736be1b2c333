//! XML from outside: bounded, with no DTD, and read by exact names from parent to child.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use gamlastan::xml::uppsala::{Document, Element, NodeId};
use gamlastan::xml::{SecureParseConfig, parse_secure_with_config};

use super::clock::{self, Timestamp};
use super::quote::{Quoted, clip};

// Parsing and canonical form cost about the product of these, and come before any signature is checked.
const MAX_DEPTH: u32 = 32;
const MAX_TAGS_AND_ATTRIBUTES: usize = 30_000;
const MAX_ATTRIBUTES_IN_TAG: usize = 64;
const MAX_ATTRIBUTE_BYTES: usize = 1024;
const MAX_NAMESPACES_IN_SCOPE: usize = 64;

/// A namespace and a local name.
pub type Name = (&'static str, &'static str);

pub struct Xml<'a>(Document<'a>);

/// An element.
#[derive(Clone, Copy)]
pub struct Node<'a> {
    document: &'a Document<'a>,
    element: &'a Element<'a>,
    pub id: NodeId,
}

impl<'a> Xml<'a> {
    /// Refuses comments, which a signature does not cover.
    pub fn message(text: &'a str) -> Result<Self, String> {
        Self::parse(text, SecureParseConfig::new())
    }

    pub fn with_comments(text: &'a str) -> Result<Self, String> {
        let strict = SecureParseConfig::new();
        Self::parse(text, strict.with_forbid_comments(false).with_forbid_pis(false).with_forbid_cdata(false))
    }

    fn parse(text: &'a str, policy: SecureParseConfig) -> Result<Self, String> {
        check_size(text)?;
        let policy = policy.with_forbid_dtd(true).with_max_depth(MAX_DEPTH);
        let document = parse_secure_with_config(text, &policy)
            .map_err(|error| format!("the XML is refused: {}", Quoted(&error.to_string())))?;
        let xml = Self(document);
        if xml.root()?.most_namespaces() > MAX_NAMESPACES_IN_SCOPE {
            return Err(format!("the XML has more than {MAX_NAMESPACES_IN_SCOPE} namespaces in scope"));
        }
        Ok(xml)
    }

    pub fn root(&self) -> Result<Node<'_>, String> {
        let root = self.0.document_element().and_then(|id| Node::new(&self.0, id));
        root.ok_or_else(|| "the XML has no element".into())
    }
}

/// Measures without parsing. No tag can hide from it, since none may hold a `<`.
fn check_size(text: &str) -> Result<(), String> {
    let mut parts = 0;
    for tag in text.split('<') {
        let (mut rest, mut attributes) = (if tag.starts_with(['!', '?']) { "" } else { tag }, 0);
        while let Some(after) = after_attribute(rest) {
            attributes += 1;
            if attributes > MAX_ATTRIBUTES_IN_TAG || rest.len() - after.len() > MAX_ATTRIBUTE_BYTES {
                return Err(format!(
                    "an XML tag is past {MAX_ATTRIBUTES_IN_TAG} attributes, or {MAX_ATTRIBUTE_BYTES} bytes in one"
                ));
            }
            rest = after;
        }
        parts += 1 + attributes;
        if parts > MAX_TAGS_AND_ATTRIBUTES {
            return Err(format!("the XML is past {MAX_TAGS_AND_ATTRIBUTES} tags and attributes"));
        }
    }
    Ok(())
}

fn after_attribute(tag: &str) -> Option<&str> {
    let mut rest = tag.get(tag.find(['"', '\'', '>'])?..)?.chars();
    let quote = rest.next().filter(|next| *next != '>')?;
    Some(rest.as_str().split_once(quote)?.1)
}

impl<'a> Node<'a> {
    fn new(document: &'a Document<'a>, id: NodeId) -> Option<Self> {
        Some(Self { document, element: document.element(id)?, id })
    }

    pub fn is(self, (namespace, local): Name) -> bool {
        self.element.matches_name_ns(namespace, local)
    }

    /// For messages.
    pub fn name(self) -> &'a str {
        clip(&self.element.name.local_name, 64)
    }

    pub fn children(self) -> impl Iterator<Item = Self> {
        self.document.children_iter(self.id).filter_map(|id| Self::new(self.document, id))
    }

    pub fn descendants(self) -> impl Iterator<Item = Self> {
        self.document.descendants(self.id).into_iter().filter_map(|id| Self::new(self.document, id))
    }

    pub fn all(self, name: Name) -> impl Iterator<Item = Self> {
        self.children().filter(move |child| child.is(name))
    }

    pub fn optional(self, name: Name) -> Result<Option<Self>, String> {
        let mut found = self.all(name);
        match (found.next(), found.next()) {
            (first, None) => Ok(first),
            _ => Err(format!("the {} has more than one {}", self.name(), name.1)),
        }
    }

    pub fn one(self, name: Name) -> Result<Self, String> {
        self.optional(name)?.ok_or_else(|| self.lacks(name.1))
    }

    /// The parser's own look-up would take `x:ID` for `ID`.
    pub fn attribute(self, name: &str) -> Option<&'a str> {
        let found = self.element.attributes.iter().find(|attribute| attribute.name.matches(None, name));
        found.map(|attribute| &*attribute.value)
    }

    pub fn has_prefixed_attribute(self) -> bool {
        self.element.attributes.iter().any(|attribute| attribute.name.prefix.is_some())
    }

    pub fn require(self, name: &str) -> Result<&'a str, String> {
        self.attribute(name).filter(|value| !value.is_empty()).ok_or_else(|| self.lacks(name))
    }

    pub fn time(self, name: &str) -> Result<Option<Timestamp>, String> {
        let wrong = |text| format!("the {name} of the {} is {}, which is no time", self.name(), Quoted(text));
        self.attribute(name).map(|text| clock::parse_rfc3339(text).ok_or_else(|| wrong(text))).transpose()
    }

    /// All the text inside, however it is split.
    pub fn text(self) -> String {
        self.document.text_content_deep(self.id)
    }

    pub fn lacks(self, what: &str) -> String {
        format!("the {} has no {what}", self.name())
    }

    fn most_namespaces(self) -> usize {
        self.element.namespace_declarations.len()
            + self.children().map(Self::most_namespaces).max().unwrap_or(0)
    }
}

/// Base64 as XML holds it, in lines.
pub fn base64(text: &str) -> Option<Vec<u8>> {
    STANDARD.decode(text.split_ascii_whitespace().collect::<String>()).ok()
}

pub fn utf8(bytes: &[u8]) -> Result<&str, String> {
    let text = str::from_utf8(bytes).map_err(|_| "the XML is not UTF-8")?;
    Ok(text.trim_start_matches('\u{FEFF}'))
}
