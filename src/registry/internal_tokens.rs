//! The signed tokens that the registry's app and its two proxies want, with the claims of each release.

use http::{HeaderName, HeaderValue};
use serde_json::{Value, json};

use super::nginx::{self, NginxHeaders};
use super::rules::caller::registry_auth_method;
use crate::answer::{INTERNAL_ISSUER, signed_value};
use crate::config::{RegistryRules, Release};
use crate::jose::shared_key::SharedKey;
use crate::model::denial::{Denial, Reason};
use crate::model::header;
use crate::model::registry::{Destination, GenericRoute, RouteBinding, ServerRoute};
use crate::model::request::segments;
use crate::policy::registry::RegistryCheck;
use crate::util::json::{self, Object};
use crate::util::secret::Secret;

/// The header with the token for the generic proxy.
pub const GENERIC_TOKEN: HeaderName = HeaderName::from_static("x-internal-token-generic");
/// The `X-Resolved-Version` of a request that pins a version which the server does not have.
const INVALID_VERSION: &str = "__invalid_version__";
/// The registry's bound on one token.
const MAX_TOKEN_BYTES: usize = 40 << 10;
const MIN_TTL_SECONDS: u64 = 5;

/// The tokens that nginx asks for. `row_id` is the id of the request's audit row.
pub fn mint(
    check: &RegistryCheck,
    rules: &RegistryRules,
    destination: Option<&Destination>,
    row_id: Option<&str>,
) -> Result<Vec<(HeaderName, HeaderValue)>, Denial> {
    let Some(secret) = check.settings.credentials.secret_keys.first() else { return Ok(Vec::new()) };
    let minter = Minter { check, rules, secret, nginx: NginxHeaders::of(check.request, check.settings) };
    let ttl_seconds = check.settings.upstream.internal_tokens.ttl_seconds;
    let mut tokens = Vec::new();
    if let Some(claims) = minter.registry_claims() {
        tokens.push((header::INTERNAL_TOKEN_REGISTRY, minter.sign("mcp-registry-ui", ttl_seconds, claims)?));
    }
    if let Some(Destination::Server(route)) = destination
        && let Some(claims) = minter.proxy_claims(route, row_id)
    {
        tokens.push((header::INTERNAL_TOKEN, minter.sign("mcp-proxy", ttl_seconds, claims)?));
    }
    if let Some(Destination::Generic(route)) = destination
        && let Some(claims) = minter.generic_claims(route)
    {
        let ttl_seconds = rules.generic_proxy.token_ttl_seconds.unwrap_or(ttl_seconds).max(MIN_TTL_SECONDS);
        tokens.push((GENERIC_TOKEN, minter.sign("generic-proxy", ttl_seconds, claims)?));
    }
    Ok(tokens)
}

struct Minter<'a> {
    check: &'a RegistryCheck<'a>,
    rules: &'a RegistryRules,
    secret: &'a Secret,
    nginx: NginxHeaders<'a>,
}

impl Minter<'_> {
    /// Whoever can name the upstream can have the registry's proxy call any URL, hence the marker.
    fn is_from_proxy(&self) -> bool {
        let settings = &self.check.settings.upstream.internal_tokens;
        match settings.marker_secret {
            Some(_) => self.nginx.has_source_secret(),
            None => settings.mint_without_marker,
        }
    }

    /// For the registry's own API.
    fn registry_claims(&self) -> Option<Value> {
        self.nginx.get(header::REGISTRY_API_AUTH)?;
        if self.rules.has(Release::MARKED_REGISTRY_TOKEN) && !self.is_from_proxy() {
            return None;
        }
        let identity = self.check.identity;
        let session_id = identity.registry_session.as_ref().map(Secret::expose);
        // The registry reads a session's groups from its row.
        let leaves_groups_out = session_id.is_some() && self.rules.has(Release::NO_GROUPS_HEADER);
        let groups = self.check.settings.upstream.sent_groups(identity).filter(|_| !leaves_groups_out);
        Some(json!({
            "scopes": [],
            "session_id": session_id.unwrap_or_default(),
            "groups": groups.collect::<Vec<_>>(),
            "client_id": identity.client_id,
            "auth_method": self.auth_method(),
            "egress_user": self.egress_user(),
        }))
    }

    /// For `/mcp-proxy/`.
    fn proxy_claims(&self, route: &ServerRoute, row_id: Option<&str>) -> Option<Value> {
        let upstream = self.nginx.get(header::RESOLVED_UPSTREAM).filter(|_| self.is_from_proxy())?;
        let identity = self.check.identity;
        let is_virtual = matches!(route.binding, Some(RouteBinding::Virtual { .. }));
        let bearer_digest = identity.registry.as_ref().and_then(|facts| facts.bearer_digest.as_ref());
        let claims = json!({
            "scopes": identity.scopes,
            "server": segments(&route.name).next().unwrap_or_default(),
            "upstream_url": upstream,
            "auth_method": self.rules.has(Release::COMMON_AUTH_METHOD).then(|| self.auth_method()),
            "egress_user": self.egress_user(),
            "audit_identity": self.audit_identity(row_id),
            "obo_subject_sha256": bearer_digest,
        });
        if !self.nginx.has_binding_secret() {
            return Some(claims);
        }
        let version = self.nginx.get(nginx::RESOLVED_VERSION).unwrap_or_default();
        if version == INVALID_VERSION {
            return None;
        }
        Some(json::extended(
            claims,
            json!({"server": route.name, "version_id": version, "virtual_backend": is_virtual}),
        ))
    }

    /// For `/proxy/`. A generic route is recognised only with the marker.
    fn generic_claims(&self, route: &GenericRoute) -> Option<Value> {
        let method = self.check.request.original.as_ref().ok()?.method?;
        Some(json!({
            "scopes": self.check.identity.scopes,
            "entity_type": route.kind,
            "server": route.entity_path,
            "upstream_url": self.nginx.get(nginx::GENERIC_UPSTREAM)?,
            "method": method.to_ascii_uppercase(),
            "streaming": self.nginx.get(nginx::GENERIC_STREAMING) == Some("1"),
            "has_upstream_auth": self.nginx.get(nginx::GENERIC_UPSTREAM_AUTH) == Some("1"),
        }))
    }

    /// With `egress_user`, this is the key of a user's saved credentials, so both tokens must agree on it.
    fn auth_method(&self) -> &'static str {
        let identity = self.check.identity;
        if self.rules.has(Release::COMMON_AUTH_METHOD) && !identity.credential.is_static() {
            return "oauth2";
        }
        registry_auth_method(identity)
    }

    fn egress_user(&self) -> Option<&str> {
        let user = self.check.identity.egress_user.as_deref().unwrap_or_default();
        self.rules.has(Release::EGRESS_USER).then_some(user)
    }

    /// Lets the proxy's own audit rows name the caller as ours does.
    fn audit_identity(&self, row_id: Option<&str>) -> Option<Object> {
        let facts =
            self.check.identity.registry.as_ref().filter(|_| self.rules.has(Release::AUDIT_IDENTITY))?;
        let mut members = Object::new();
        members.insert("display".into(), facts.display_name.as_str().into());
        members.extend(facts.audit_ids.iter().map(|(name, id)| (name.to_string(), id.as_str().into())));
        members.insert("rid".into(), row_id?.into());
        Some(members)
    }

    /// A member of `claims` that is `null` is left out.
    fn sign(&self, audience: &str, ttl_seconds: u64, claims: Value) -> Result<HeaderValue, Denial> {
        self.check.settings.credentials.check_can_sign()?;
        let common = json!({
            "iss": INTERNAL_ISSUER,
            "aud": audience,
            "token_use": audience,
            "sub": self.check.identity.username,
            "iat": self.check.now,
            "exp": self.check.now + ttl_seconds,
        });
        let token = SharedKey::new(self.secret.expose().as_bytes()).sign(&json::extended(common, claims))?;
        if token.len() > MAX_TOKEN_BYTES {
            let cause = format!("an internal token of {} bytes is more than the registry takes", token.len());
            return Err(Reason::AnswerTooLarge.because(cause));
        }
        signed_value(token)
    }
}
