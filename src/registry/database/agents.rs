//! `mcp_agents`: which A2A agents are registered.

use std::collections::HashSet;
use std::sync::Arc;

use super::connection::CollectionName;
use super::fields::{Fields, Malformed};
use super::follow::Source;
use super::table::Record;

/// One registered agent.
pub struct Agent {
    /// As limits name it: `/helper`.
    path: String,
}

impl Record for Agent {
    type Index = HashSet<String>;

    const SOURCE: Source = Source { collection: CollectionName::Namespaced("mcp_agents"), fields: &["_id"] };
    const AFFECTS_CALLERS: bool = false;
    const WHEN_MALFORMED: &'static str = "it names no agent";

    fn read(document: Fields) -> Result<Self, Malformed> {
        Ok(Self { path: format!("/{}", document.required_text("_id")?.trim_matches('/')) })
    }

    fn index<'a>(records: impl Iterator<Item = &'a Arc<Self>>) -> Self::Index {
        records.map(|agent| agent.path.clone()).collect()
    }
}
