//! The two signed tokens that MCP Gateway Registry wants beside the identity headers.
//!
//! Where gatepost reads the registry's database, the `registry` wing mints them by release instead.

use http::{HeaderMap, HeaderName, HeaderValue};
use serde_json::{Value, json};

use super::assertion::signed_value;
use crate::config::{InternalTokenSettings, Settings};
use crate::jose::jwt::SharedKey;
use crate::model::denial::Denial;
use crate::model::header;
use crate::model::identity::Identity;
use crate::model::request::{McpCall, segments, single_header};
use crate::util::clock::Timestamp;
use crate::util::secret::{Digest, Secret};

/// The registry does not let `JWT_ISSUER` change this one.
pub const ISSUER: &str = "mcp-auth-server";

pub struct InternalTokens {
    key: SharedKey,
    settings: InternalTokenSettings,
}

impl InternalTokens {
    pub fn new(settings: &Settings) -> Option<Self> {
        if settings.registry.reads_database() {
            return None;
        }
        let key = SharedKey::new(settings.credentials.secret_keys.first()?.expose().as_bytes());
        Some(Self { key, settings: settings.upstream.internal_tokens })
    }

    /// The tokens that the `request` asks for.
    pub fn mint<'a>(
        &self,
        request: &HeaderMap,
        identity: &Identity,
        groups: impl FnOnce() -> Vec<&'a String>,
        call: Option<&McpCall>,
        now: Timestamp,
    ) -> Result<Vec<(HeaderName, HeaderValue)>, Denial> {
        let asked = |name| single_header(request, name).ok().flatten();
        let mut tokens = Vec::new();
        if asked(header::REGISTRY_API_AUTH).is_some() {
            let claims = json!({
                "scopes": [],
                "session_id": identity.registry_session.as_ref().map_or("", Secret::expose),
                "groups": groups(),
                "client_id": identity.client_id,
            });
            tokens.push((
                header::INTERNAL_TOKEN_REGISTRY,
                self.sign("mcp-registry-ui", identity, claims, now)?,
            ));
        }
        // Whoever can name the upstream can have the registry's proxy call any URL, hence the marker.
        let is_from_proxy = || match self.settings.marker_secret {
            Some(marker) => asked(header::MARKER_SECRET).map(Digest::of) == Some(marker),
            None => self.settings.mint_without_marker,
        };
        if let Some(upstream) = asked(header::RESOLVED_UPSTREAM).filter(|_| is_from_proxy()) {
            let claims = json!({
                "scopes": identity.scopes,
                "server": call.and_then(|call| segments(&call.server).next()).unwrap_or_default(),
                "upstream_url": String::from_utf8_lossy(upstream),
            });
            tokens.push((header::INTERNAL_TOKEN, self.sign("mcp-proxy", identity, claims, now)?));
        }
        Ok(tokens)
    }

    fn sign(
        &self,
        audience: &str,
        identity: &Identity,
        own: Value,
        now: Timestamp,
    ) -> Result<HeaderValue, Denial> {
        let is_static = identity.credential.is_static();
        let mut claims = json!({
            "iss": ISSUER,
            "aud": audience,
            "token_use": audience,
            "sub": identity.username,
            "iat": now,
            "exp": now + self.settings.ttl_seconds,
            "auth_method": if is_static { identity.auth_method } else { "oauth2" },
            "egress_user": if is_static { "" } else { identity.egress_user.as_ref().unwrap_or(&identity.username) },
        });
        if let (Some(claims), Value::Object(own)) = (claims.as_object_mut(), own) {
            claims.extend(own);
        }
        signed_value(self.key.sign(&claims)?)
    }
}
