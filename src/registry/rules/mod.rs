//! What the registry's `/validate` decides, as a function of the view, the release and the request.

mod access;
pub mod caller;
pub mod destination;
pub mod hand_over;
mod json_rpc_error;
pub mod limits;
mod mcp;
mod message;

use super::database::View;
use crate::config::{RegistryRules, Release, Settings};

pub use self::json_rpc_error::MCP_ERROR_BODY;

/// The rules in force. Each file of this module adds the methods for one step of a check.
#[derive(Clone, Copy)]
pub struct Rules<'a> {
    pub view: &'a View,
    pub settings: &'a Settings,
    pub registry: &'a RegistryRules,
}

impl Rules<'_> {
    fn has(&self, since: Release) -> bool {
        self.registry.has(since)
    }

    fn has_auth_server(&self) -> bool {
        self.settings.registry.validate_url.is_some()
    }
}
