//! The identity as a short-lived JWT, for upstreams that verify rather than trust the network.

use http::HeaderValue;
use jsonwebtoken::Header;
use serde_json::{Value, json};

use crate::config::{AssertionSettings, UpstreamSettings};
use crate::credential::Caller;
use crate::jose::jwt;
use crate::model::denial::{Denial, Reason};
use crate::render::CachedAssertion;
use crate::util::clock::Timestamp;
use crate::util::json::without_nulls;

/// The caller's assertion. One is reused for three quarters of its life, since a signature costs more than a check.
pub fn reuse_or_sign(
    caller: &Caller,
    settings: &AssertionSettings,
    upstream: &UpstreamSettings,
    now: Timestamp,
) -> Result<HeaderValue, Denial> {
    let mut latest = caller.rendered().assertion.lock();
    let reusable_seconds = (settings.ttl_seconds * 3 / 4).max(1);
    // A check that waited for keys carries an earlier time, so `now` may be a little before the signature.
    if let Some(latest) = &*latest
        && now.abs_diff(latest.signed_at) < reusable_seconds
    {
        return Ok(latest.value.clone());
    }
    let value = sign(caller, settings, upstream, now)?;
    *latest = Some(CachedAssertion { value: value.clone(), signed_at: now });
    Ok(value)
}

fn sign(
    caller: &Caller,
    settings: &AssertionSettings,
    upstream: &UpstreamSettings,
    now: Timestamp,
) -> Result<HeaderValue, Denial> {
    let key =
        settings.key.as_ref().ok_or_else(|| Reason::SigningFailed.because("assertion.key is withdrawn"))?;
    let identity = caller.identity();
    let claims = without_nulls(json!({
        "iss": settings.issuer,
        "aud": settings.audience,
        "sub": identity.subject,
        "iat": now,
        "exp": now + settings.ttl_seconds,
        "preferred_username": identity.username,
        "groups": Vec::from_iter(upstream.sent_groups(identity)),
        "auth_method": identity.auth_method,
        "scopes": identity.scopes,
        "email": identity.email,
        "org_id": identity.organization,
        "client_id": Some(&identity.client_id).filter(|id| !id.is_empty()),
    }));
    let mut header = Header::new(key.algorithm);
    header.kid.clone_from(&key.public.common.key_id);
    signed_value(format!("Bearer {}", jwt::sign(&header, &claims, &key.private)?))
}

/// A token as a header's value. It is marked sensitive, so that neither `Debug` nor `explain` shows it.
pub fn signed_value(text: String) -> Result<HeaderValue, Denial> {
    let mut value =
        HeaderValue::try_from(text).map_err(|_| Reason::SigningFailed.because("a token fits no header"))?;
    value.set_sensitive(true);
    Ok(value)
}

/// What an upstream finds the keys by (OpenID Connect Discovery section 3).
pub fn discovery_document(settings: &AssertionSettings) -> Value {
    json!({
        "issuer": settings.issuer,
        "jwks_uri": format!("{}/.well-known/jwks.json", settings.issuer),
        "response_types_supported": ["id_token"],
        "subject_types_supported": ["public"],
        "id_token_signing_alg_values_supported": Vec::from_iter(settings.key.iter().map(|key| key.algorithm)),
    })
}

/// The JWKS that verifies assertions: the current key, then the previous one.
pub fn key_set(settings: &AssertionSettings) -> Value {
    let mut keys: Vec<_> = settings.key.iter().chain(&settings.previous_key).map(|key| &key.public).collect();
    keys.dedup();
    json!({"keys": keys})
}
