//! The two signed tokens that MCP Gateway Registry wants beside the identity headers.
//!
//! Where gatepost reads the registry's database, the `registry` wing mints them by release instead.

use http::{HeaderMap, HeaderValue};
use serde_json::{Value, json};

use super::assertion::signed_value;
use crate::config::{InternalTokenSettings, Settings, UpstreamSettings};
use crate::credential::Caller;
use crate::jose::shared_key::SharedKey;
use crate::model::denial::Denial;
use crate::model::header;
use crate::model::identity::Identity;
use crate::model::request::{segments, single_header};
use crate::policy::Permit;
use crate::render::HeaderLine;
use crate::util::clock::Timestamp;
use crate::util::json::extended;
use crate::util::secret::{Digest, Secret};

/// The `iss` of internal tokens. The registry does not let `JWT_ISSUER` change it.
pub const ISSUER: &str = "mcp-auth-server";

/// Mints the internal tokens of a registry whose database gatepost does not read.
pub struct InternalTokens {
    /// An error while `secret_key` is withdrawn.
    key: Result<SharedKey, Denial>,
    settings: InternalTokenSettings,
}

impl InternalTokens {
    /// `None` if there is no `SECRET_KEY` to sign with, or the `registry` wing mints instead.
    pub fn new(settings: &Settings) -> Option<Self> {
        if settings.registry.reads_database() {
            return None;
        }
        let key = SharedKey::new(settings.credentials.secret_keys.first()?.expose().as_bytes());
        let key = settings.credentials.check_can_sign().map(|()| key);
        Some(Self { key, settings: settings.upstream.internal_tokens })
    }

    /// The tokens that the request's headers ask for.
    pub fn mint(
        &self,
        caller: &Caller,
        permit: &Permit,
        request: &HeaderMap,
        upstream: &UpstreamSettings,
        now: Timestamp,
    ) -> Result<Vec<HeaderLine>, Denial> {
        let identity = caller.identity();
        let header_value = |name| single_header(request, name).ok().flatten();
        let mut tokens = Vec::new();
        if header_value(header::REGISTRY_API_AUTH).is_some() {
            let claims = json!({
                "scopes": [],
                "session_id": identity.registry_session.as_ref().map_or("", Secret::expose),
                "groups": Vec::from_iter(upstream.sent_groups(identity)),
                "client_id": identity.client_id,
            });
            tokens.push((
                header::INTERNAL_TOKEN_REGISTRY,
                self.sign("mcp-registry-ui", identity, claims, now)?,
            ));
        }
        // Whoever can name the upstream can have the registry's proxy call any URL, hence the marker.
        let is_from_proxy = || match self.settings.marker_secret {
            Some(marker) => header_value(header::MARKER_SECRET).map(Digest::of) == Some(marker),
            None => self.settings.mint_without_marker,
        };
        if let Some(upstream_url) = header_value(header::RESOLVED_UPSTREAM).filter(|_| is_from_proxy()) {
            let claims = json!({
                "scopes": identity.scopes,
                "server": permit.call.as_ref().and_then(|call| segments(&call.server).next()).unwrap_or_default(),
                "upstream_url": String::from_utf8_lossy(upstream_url),
            });
            tokens.push((header::INTERNAL_TOKEN, self.sign("mcp-proxy", identity, claims, now)?));
        }
        Ok(tokens)
    }

    fn sign(
        &self,
        audience: &str,
        identity: &Identity,
        extra_claims: Value,
        now: Timestamp,
    ) -> Result<HeaderValue, Denial> {
        let key = self.key.as_ref().map_err(Denial::clone)?;
        let is_static = identity.credential.is_static();
        let claims = json!({
            "iss": ISSUER,
            "aud": audience,
            "token_use": audience,
            "sub": identity.username,
            "iat": now,
            "exp": now + self.settings.ttl_seconds,
            "auth_method": if is_static { identity.auth_method } else { "oauth2" },
            "egress_user": if is_static { "" } else { identity.egress_user.as_ref().unwrap_or(&identity.username) },
        });
        signed_value(key.sign(&extended(claims, extra_claims))?)
    }
}
