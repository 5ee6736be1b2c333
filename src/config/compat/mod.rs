//! The variables of MCP Gateway Registry and Podium, read as gatepost's own settings.

pub(super) mod aliases;
mod providers;
