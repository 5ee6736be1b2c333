//! The variables of MCP Gateway Registry, Podium and Stigmem, read as gatepost's own settings.
//!
//! `tests/deploy/test_registry_variables.py` finds the variables' names in the source of `aliases` and
//! `providers`, to keep `deploy/mcp-registry/variables.txt` complete.

mod aliases;
mod mapper;
mod providers;

pub(super) use self::mapper::VariableMapper;

/// Sets each setting that another product's variable stands for.
pub(super) fn apply(mapper: &mut VariableMapper) {
    aliases::apply(mapper);
    providers::apply(mapper);
}
