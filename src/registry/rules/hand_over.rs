//! The requests that only the registry's auth server can answer. Each kind is a label of a metric.

use http::HeaderMap;
use http::header::AUTHORIZATION;

use super::Rules;
use crate::config::Settings;
use crate::jose::jwt::Jwt;
use crate::model::header;
use crate::model::identity::{CredentialKind, Identity, Privilege};
use crate::model::registry::{Destination, RouteBinding};
use crate::model::request::{McpCall, bearer_token, cookie};
use crate::policy::registry::RegistryCheck;
use crate::registry::nginx::NginxHeaders;

/// An Entra token whose groups are in Microsoft Graph.
pub const ENTRA_GROUPS: &str = "entra_groups";
/// An Entra token with groups, whose `scp` may add a scope to theirs.
pub const ENTRA_SCOPES: &str = "entra_scopes";
/// A caller whose group may count under another spelling.
pub const GROUP_SPELLING: &str = "group_spelling";
/// A token that is bound to a skill.
pub const SKILL_TOKEN: &str = "skill_token";
/// The federation token, or a bearer that may have replaced it.
pub const FEDERATION_TOKEN: &str = "federation_token";
/// A request that may fetch the page of an MCP App.
pub const MCP_APP: &str = "mcp_app";

impl Rules<'_> {
    /// Whether the registry needs the connector URL in this call's token. The name of that claim is not known.
    ///
    /// Only its reply to `resources/read` on a direct route depends on the URL.
    pub fn needs_connector_url(
        &self,
        check: &RegistryCheck,
        destination: &Destination,
        call: &McpCall,
    ) -> bool {
        let Destination::Server(route) = destination else { return false };
        call.method.as_deref() == Some("resources/read")
            && !matches!(route.binding, Some(RouteBinding::Virtual { .. }))
            && NginxHeaders::of(check.request, check.settings).connector_url().is_some()
            && self.has_auth_server()
            && self.is_known_to_auth_server(check.identity)
    }

    /// It would refuse a credential that only gatepost knows.
    fn is_known_to_auth_server(&self, identity: &Identity) -> bool {
        match identity.credential {
            CredentialKind::Cookie => identity.registry_session.is_some(),
            CredentialKind::SelfSigned => true,
            CredentialKind::IdpJwt => {
                identity.privilege != Privilege::Delegated && self.provider_of(identity).is_some()
            }
            _ => false,
        }
    }
}

/// Whether the auth server has the last word on the federation token. Its `/admin/federation-token` replaces or
/// revokes that token in its own memory alone.
pub fn asks_about_federation_token(settings: &Settings) -> bool {
    settings.registry.validate_url.is_some()
}

/// Whether the auth server could take this request's bearer for a federation token, and for nothing else.
///
/// A cookie or JWT that gatepost has refused must not get a second chance there.
pub fn may_be_federation_token(headers: &HeaderMap, settings: &Settings) -> bool {
    let is_opaque = |value: &http::HeaderValue| {
        let token = bearer_token(value.as_bytes()).and_then(|token| str::from_utf8(token).ok());
        token.is_some_and(|token| !Jwt::looks_like_one(token.trim()))
    };
    let mut values = headers.get_all(header::X_AUTHORIZATION).iter().chain(headers.get_all(AUTHORIZATION));
    cookie(headers, &settings.credentials.cookie_name).is_none()
        && values.all(|value| value.is_empty() || is_opaque(value))
}
