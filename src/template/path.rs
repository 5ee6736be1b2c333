//! Paths into a token's claims.

use serde_json::Value;

use crate::util::json::{self, Object};
use crate::util::names::without_repeats;

/// A top-level claim of exactly this name or, failing that, a `/`-separated path.
#[derive(Clone, Debug)]
pub struct ClaimPath {
    pub name: String,
    segments: Vec<String>,
}

impl ClaimPath {
    pub fn new(name: &str) -> Self {
        let segments = name.strip_prefix('/').unwrap_or(name).split('/');
        let segments = segments.map(|segment| segment.replace("~1", "/").replace("~0", "~")).collect();
        Self { name: name.to_owned(), segments }
    }

    /// Whatever is at the path, but `null`. Arrays on the way are searched item by item.
    pub fn find<'a>(&self, claims: &'a Object) -> Vec<&'a Value> {
        let mut found: Vec<_> = json::member(claims, &self.name).into_iter().collect();
        if let ([], [first, rest @ ..]) = (found.as_slice(), self.segments.as_slice()) {
            found = rest.iter().fold(
                json::member(claims, first).into_iter().collect(),
                |parents: Vec<_>, segment| {
                    parents
                        .into_iter()
                        .flat_map(json::items)
                        .filter_map(|parent| parent.get(segment))
                        .collect()
                },
            );
        }
        found.retain(|value| !value.is_null());
        found
    }

    /// The values as text, each once. A final array gives its items.
    pub(super) fn texts(&self, claims: &Object) -> Vec<String> {
        let texts: Vec<_> = self.find(claims).into_iter().flat_map(json::items).map(as_text).collect();
        without_repeats(texts)
    }
}

pub(super) fn as_text(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), str::to_owned)
}
