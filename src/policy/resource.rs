//! Resource-bound tokens: those that the registry has limited to one server, agent or skill.

use super::{Policy, RouteMatch, mcp, target_missing};
use crate::model::denial::{Denial, Reason};
use crate::model::identity::{Resource, ResourceKind};
use crate::model::registry::Destination;
use crate::model::request::{segments, strip_prefix};
use crate::util::quote::Quoted;

impl Policy {
    /// Refuses a request that leads anywhere but to the `resource` that its token is bound to.
    pub(super) fn check_resource(&self, resource: &Resource, route_match: &RouteMatch) -> Result<(), Denial> {
        let Some(target) = &route_match.original.target else {
            return Err(target_missing("URL", "a resource-bound token"));
        };
        let destination = route_match.destination.as_ref();
        let is_covered = if matches!(destination, Some(Destination::Generic(_))) {
            false
        } else if let Some(parent_path) = destination.and_then(Destination::parent_path) {
            // A virtual server's backend is reached with the token of the virtual server.
            resource.kind == ResourceKind::VirtualServer && self.resource_covers(resource, parent_path)
        } else {
            target.readings().all(|path| self.resource_covers(resource, path))
        };
        if is_covered {
            return Ok(());
        }
        Err(Reason::OutsideResource.because(format!("the token opens only {}", Quoted(&resource.id))))
    }

    /// Whether a token bound to `resource` may be used on `full_path`, which includes the root path.
    fn resource_covers(&self, resource: &Resource, full_path: &str) -> bool {
        let Some(path) = self.strip_root_path(full_path) else { return false };
        // Any token may ask the registry whom it stands for.
        if segments(path).eq(["api", "auth", "me"]) {
            return true;
        }
        let is_api_entry_in = |collection| {
            strip_prefix(path, collection).is_some_and(|rest| strip_prefix(rest, &resource.id).is_some())
        };
        let is_mcp_path_of = |server: &str| {
            let is_api = self.path_kind(full_path).api || strip_prefix(path, "api").is_some();
            !is_api && mcp::server_name(path) == server
        };
        match resource.kind {
            ResourceKind::Server => is_mcp_path_of(&resource.id) || is_api_entry_in("api/servers"),
            ResourceKind::VirtualServer => {
                is_mcp_path_of(&format!("virtual/{}", resource.id.trim_start_matches("virtual/")))
            }
            ResourceKind::Agent => is_api_entry_in("api/agents"),
            ResourceKind::Skill => is_api_entry_in("api/skills"),
        }
    }
}
