//! Paths into a token's claims.

use serde_json::Value;

use crate::util::json::{self, Object};
use crate::util::names::without_repeats;

/// A top-level claim of exactly this name or, failing that, a `/`-separated path.
#[derive(Clone, Debug)]
pub struct ClaimPath {
    /// The path as it was written.
    pub name: String,
    segments: Vec<String>,
}

impl ClaimPath {
    /// Any text is a valid path. In a segment, `~1` stands for `/` and `~0` for `~` (RFC 6901 section 4).
    pub fn new(name: &str) -> Self {
        let segments = name.strip_prefix('/').unwrap_or(name).split('/');
        let segments = segments.map(|segment| segment.replace("~1", "/").replace("~0", "~")).collect();
        Self { name: name.to_owned(), segments }
    }

    /// The values at the path, other than `null`. Arrays on the way are searched item by item.
    pub fn find<'a>(&self, claims: &'a Object) -> Vec<&'a Value> {
        let mut found = match json::member(claims, &self.name) {
            Some(top_level) => vec![top_level],
            None => self.follow_segments(claims),
        };
        found.retain(|value| !value.is_null());
        found
    }

    fn follow_segments<'a>(&self, claims: &'a Object) -> Vec<&'a Value> {
        let Some((first, rest)) = self.segments.split_first() else { return Vec::new() };
        let mut found = Vec::from_iter(json::member(claims, first));
        for segment in rest {
            let parents = found.into_iter().flat_map(json::items);
            found = parents.filter_map(|parent| parent.get(segment)).collect();
        }
        found
    }

    /// The values as text, each once. A final array gives its items.
    pub(super) fn texts(&self, claims: &Object) -> Vec<String> {
        let texts: Vec<_> = self.find(claims).into_iter().flat_map(json::items).map(as_text).collect();
        without_repeats(texts)
    }
}

/// A string as it is, and any other value as JSON.
pub(super) fn as_text(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), str::to_owned)
}
