//! `mcp_servers`: which servers are registered, and the tools that an admin has blocked on each.

use std::collections::HashMap;
use std::sync::Arc;

use mongodb::bson::RawBsonRef;

use super::connection::CollectionName;
use super::fields::{Fields, Malformed};
use super::follow::Source;
use super::table::Record;

/// One registered server.
pub struct Server {
    /// Its path without outer slashes.
    name: String,
    blocked: BlockedTools,
}

/// The tools of a server that nobody may call.
#[derive(Clone, Default)]
pub struct BlockedTools {
    names: Vec<String>,
    /// The document is malformed, so it is not known which.
    blocks_all: bool,
}

/// The blocked tools of each registered server, by its name.
pub type ServerIndex = HashMap<String, BlockedTools>;

impl BlockedTools {
    /// Whether `tool` is blocked.
    pub fn contains(&self, tool: &str) -> bool {
        self.blocks_all || self.names.iter().any(|name| name == tool)
    }

    /// Whether no tool is blocked.
    pub fn is_empty(&self) -> bool {
        !self.blocks_all && self.names.is_empty()
    }
}

fn name_of(document: Fields) -> Result<String, Malformed> {
    Ok(document.required_text("_id")?.trim_matches('/').to_owned())
}

impl Record for Server {
    type Index = ServerIndex;

    const SOURCE: Source =
        Source { collection: CollectionName::Namespaced("mcp_servers"), fields: &["tool_overrides"] };
    const AFFECTS_CALLERS: bool = false;
    const WHEN_MALFORMED: &'static str = "all of that server's tools are blocked";

    fn read(document: Fields) -> Result<Self, Malformed> {
        let malformed = || Malformed { field: "tool_overrides", expected: "an object for each tool" };
        let mut blocked = BlockedTools::default();
        for entry in
            document.read("tool_overrides", "an object", RawBsonRef::as_document)?.into_iter().flatten()
        {
            match entry.map_err(|_| malformed())? {
                (tool, RawBsonRef::Document(settings)) => {
                    if Fields(settings).flag("blocked")? == Some(true) {
                        blocked.names.push(tool.as_str().to_owned());
                    }
                }
                (_, RawBsonRef::Null) => {}
                _ => return Err(malformed()),
            }
        }
        Ok(Self { name: name_of(document)?, blocked })
    }

    fn in_place_of_malformed(document: Fields) -> Option<Self> {
        Some(Self {
            name: name_of(document).ok()?,
            blocked: BlockedTools { names: Vec::new(), blocks_all: true },
        })
    }

    /// A path can be there both with and without its last slash. What either blocks is blocked.
    fn index<'a>(records: impl Iterator<Item = &'a Arc<Self>>) -> ServerIndex {
        let mut index = ServerIndex::new();
        for server in records {
            let blocked = index.entry(server.name.clone()).or_default();
            blocked.names.extend(server.blocked.names.iter().cloned());
            blocked.blocks_all |= server.blocked.blocks_all;
        }
        index
    }
}
