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

/// An element's namespace URI and local name.
pub type Name = (&'static str, &'static str);

/// A parsed document that is within the bounds above.
pub struct Xml<'a>(Document<'a>);

/// An element of an [`Xml`] document. Errors are text for the log, and name the element.
#[derive(Clone, Copy)]
pub struct Node<'a> {
    document: &'a Document<'a>,
    element: &'a Element<'a>,
    /// The parser's number for this element. The SAML signature verifier parses the same text again and names
    /// elements by these numbers, so both parses must number alike. The test
    /// `node_ids_match_the_signature_verifiers` guards that.
    pub id: NodeId,
}

impl<'a> Xml<'a> {
    /// Parses a protocol message. Comments are refused, since a signature does not cover them.
    pub fn message(text: &'a str) -> Result<Self, String> {
        Self::parse(text, SecureParseConfig::new())
    }

    /// Parses a document that people edit, such as metadata: comments, processing instructions and CDATA are
    /// allowed.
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
        if xml.root()?.max_namespaces_in_scope() > MAX_NAMESPACES_IN_SCOPE {
            return Err(format!("the XML has more than {MAX_NAMESPACES_IN_SCOPE} namespaces in scope"));
        }
        Ok(xml)
    }

    /// The document element.
    pub fn root(&self) -> Result<Node<'_>, String> {
        let root = self.0.document_element().and_then(|id| Node::new(&self.0, id));
        root.ok_or_else(|| "the XML has no element".into())
    }
}

/// Bounds the tags and attributes without parsing. No tag can hide from this count, since an attribute value
/// may not hold a `<` (XML 1.0 section 3.1).
fn check_size(text: &str) -> Result<(), String> {
    let mut tags_and_attributes = 0;
    for tag in text.split('<') {
        // Comments, CDATA and processing instructions have no attributes.
        let mut rest = if tag.starts_with(['!', '?']) { "" } else { tag };
        let mut attributes = 0;
        while let Some(after) = skip_attribute(rest) {
            attributes += 1;
            if attributes > MAX_ATTRIBUTES_IN_TAG || rest.len() - after.len() > MAX_ATTRIBUTE_BYTES {
                return Err(format!(
                    "an XML tag is past {MAX_ATTRIBUTES_IN_TAG} attributes, or {MAX_ATTRIBUTE_BYTES} bytes in one"
                ));
            }
            rest = after;
        }
        tags_and_attributes += 1 + attributes;
        if tags_and_attributes > MAX_TAGS_AND_ATTRIBUTES {
            return Err(format!("the XML is past {MAX_TAGS_AND_ATTRIBUTES} tags and attributes"));
        }
    }
    Ok(())
}

/// What follows the next quoted value in `tag`, or `None` if the tag ends first.
fn skip_attribute(tag: &str) -> Option<&str> {
    let delimiter_at = tag.find(['"', '\'', '>'])?;
    let mut rest = tag.get(delimiter_at..)?.chars();
    let quote = rest.next().filter(|delimiter| *delimiter != '>')?;
    let (_value, after_value) = rest.as_str().split_once(quote)?;
    Some(after_value)
}

impl<'a> Node<'a> {
    fn new(document: &'a Document<'a>, id: NodeId) -> Option<Self> {
        Some(Self { document, element: document.element(id)?, id })
    }

    /// Whether this element has exactly this namespace and local name.
    pub fn is(self, name: Name) -> bool {
        let (namespace, local) = name;
        self.element.matches_name_ns(namespace, local)
    }

    /// The local name, clipped for use in messages.
    pub fn name(self) -> &'a str {
        clip(&self.element.name.local_name, 64)
    }

    /// The child elements.
    pub fn children(self) -> impl Iterator<Item = Self> {
        self.document.children_iter(self.id).filter_map(|id| Self::new(self.document, id))
    }

    /// The elements at any depth below this one.
    pub fn descendants(self) -> impl Iterator<Item = Self> {
        self.document.descendants(self.id).into_iter().filter_map(|id| Self::new(self.document, id))
    }

    /// The children called `name`.
    pub fn all(self, name: Name) -> impl Iterator<Item = Self> {
        self.children().filter(move |child| child.is(name))
    }

    /// The child called `name`, if there is one. Two are an error.
    pub fn optional(self, name: Name) -> Result<Option<Self>, String> {
        let (_, local) = name;
        let mut found = self.all(name);
        match (found.next(), found.next()) {
            (first, None) => Ok(first),
            _ => Err(format!("the {} has more than one {local}", self.name())),
        }
    }

    /// The only child called `name`. None or two are an error.
    pub fn one(self, name: Name) -> Result<Self, String> {
        let (_, local) = name;
        self.optional(name)?.ok_or_else(|| self.lacks(local))
    }

    /// The value of the attribute `name` that has no namespace. The parser's own look-up would take `x:ID`
    /// for `ID`.
    pub fn attribute(self, name: &str) -> Option<&'a str> {
        let found = self.element.attributes.iter().find(|attribute| attribute.name.matches(None, name));
        found.map(|attribute| &*attribute.value)
    }

    /// Whether any attribute has a namespace prefix.
    pub fn has_prefixed_attribute(self) -> bool {
        self.element.attributes.iter().any(|attribute| attribute.name.prefix.is_some())
    }

    /// The value of the attribute `name`, which must be present and not empty.
    pub fn require(self, name: &str) -> Result<&'a str, String> {
        self.attribute(name).filter(|value| !value.is_empty()).ok_or_else(|| self.lacks(name))
    }

    /// The attribute `name` as a time, if it is present.
    pub fn time(self, name: &str) -> Result<Option<Timestamp>, String> {
        let not_a_time =
            |text| format!("the {name} of the {} is {}, which is no time", self.name(), Quoted(text));
        self.attribute(name)
            .map(|text| clock::parse_rfc3339(text).ok_or_else(|| not_a_time(text)))
            .transpose()
    }

    /// All the text inside, however it is split.
    pub fn text(self) -> String {
        self.document.text_content_deep(self.id)
    }

    /// The message for a missing child or attribute.
    pub fn lacks(self, what: &str) -> String {
        format!("the {} has no {what}", self.name())
    }

    fn max_namespaces_in_scope(self) -> usize {
        self.element.namespace_declarations.len()
            + self.children().map(Self::max_namespaces_in_scope).max().unwrap_or(0)
    }
}

/// Decodes base64 that may be broken into lines.
pub fn base64(text: &str) -> Option<Vec<u8>> {
    STANDARD.decode(text.split_ascii_whitespace().collect::<String>()).ok()
}

/// The text of a document, without a byte order mark.
pub fn utf8(bytes: &[u8]) -> Result<&str, String> {
    let text = str::from_utf8(bytes).map_err(|_| "the XML is not UTF-8")?;
    Ok(text.trim_start_matches('\u{FEFF}'))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The verifier's library parses with the parser's defaults, and [`Xml`] with stricter settings.
    #[test]
    fn node_ids_match_the_signature_verifiers() {
        let text = "<?xml version='1.0'?>\n<a xmlns:n='urn:n' ID='1'> x &amp; y <n:b ID='2'><c ID='3'/></n:b>\n<c ID='4'/></a>";
        let ours = Xml::message(text).unwrap();
        let theirs = gamlastan::xml::uppsala::parse(text).unwrap();
        let root = ours.root().unwrap();
        let mut ids = Vec::new();
        for node in [root].into_iter().chain(root.descendants()) {
            let same_node = Node::new(&theirs, node.id).unwrap();
            ids.push(same_node.attribute("ID").unwrap());
        }
        assert_eq!(ids, ["1", "2", "3", "4"]);
    }
}
