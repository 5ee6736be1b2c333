//! Tokens that the registry has bound to one server, agent or skill.

use super::{Policy, RouteMatch, mcp, target_missing};
use crate::model::denial::{Denial, Reason};
use crate::model::identity::{Resource, ResourceKind};
use crate::model::registry::Destination;
use crate::model::request::{segments, strip_prefix};
use crate::util::quote::Quoted;

impl Policy {
    pub(super) fn check_resource(&self, resource: &Resource, route_match: &RouteMatch) -> Result<(), Denial> {
        let target = route_match
            .original
            .target
            .as_ref()
            .ok_or_else(|| target_missing("URL", "a resource-bound token"))?;
        let is_open = match (
            &route_match.destination,
            route_match.destination.as_ref().and_then(Destination::parent_path),
        ) {
            (Some(Destination::Generic(_)), _) => false,
            // A virtual server's backend is reached with the token of the virtual server.
            (_, Some(parent)) => resource.kind == ResourceKind::VirtualServer && self.opens(resource, parent),
            _ => target.readings().all(|path| self.opens(resource, path)),
        };
        if is_open {
            return Ok(());
        }
        Err(Reason::OutsideResource.because(format!("the token opens only {}", Quoted(&resource.id))))
    }

    fn opens(&self, Resource { kind, id }: &Resource, full_path: &str) -> bool {
        let Some(path) = self.under_root(full_path) else { return false };
        let is_under =
            |collection| strip_prefix(path, collection).and_then(|rest| strip_prefix(rest, id)).is_some();
        let is_server = |name: &str| {
            let is_api = self.kind(full_path).api || strip_prefix(path, "api").is_some();
            !is_api && mcp::server_name(path) == name
        };
        segments(path).eq(["api", "auth", "me"])
            || match kind {
                ResourceKind::Server => is_server(id) || is_under("api/servers"),
                ResourceKind::VirtualServer => {
                    is_server(&format!("virtual/{}", id.trim_start_matches("virtual/")))
                }
                ResourceKind::Agent => is_under("api/agents"),
                ResourceKind::Skill => is_under("api/skills"),
            }
    }
}
