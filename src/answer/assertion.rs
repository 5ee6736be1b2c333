//! The identity as a short-lived JWT, for upstreams that verify rather than trust the network.

use std::sync::{Mutex, PoisonError};

use http::HeaderValue;
use jsonwebtoken::Header;
use serde_json::{Value, json};

use crate::config::AssertionSettings;
use crate::jose::jwt;
use crate::model::denial::{Denial, Reason};
use crate::model::identity::Identity;
use crate::util::clock::Timestamp;
use crate::util::json::without_nulls;

/// One caller's latest assertion, and when it was signed.
#[derive(Default)]
pub struct Assertion(Mutex<Option<(HeaderValue, Timestamp)>>);

impl Assertion {
    pub fn current<'a>(
        &self,
        settings: &AssertionSettings,
        identity: &Identity,
        groups: impl FnOnce() -> Vec<&'a String>,
        now: Timestamp,
    ) -> Result<HeaderValue, Denial> {
        let mut latest = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let reusable_for = (settings.ttl_seconds * 3 / 4).max(1);
        // A check that waited for keys carries an earlier time, so only a clock set well back counts.
        let is_fresh = |signed: Timestamp| now.abs_diff(signed) < reusable_for;
        if let Some((value, _)) = latest.as_ref().filter(|(_, signed)| is_fresh(*signed)) {
            return Ok(value.clone());
        }
        let claims = without_nulls(json!({
            "iss": settings.issuer,
            "aud": settings.audience,
            "sub": identity.subject,
            "iat": now,
            "exp": now + settings.ttl_seconds,
            "preferred_username": identity.username,
            "groups": groups(),
            "auth_method": identity.auth_method,
            "scopes": identity.scopes,
            "email": identity.email,
            "org_id": identity.organization,
            "client_id": Some(&identity.client_id).filter(|id| !id.is_empty()),
        }));
        let mut header = Header::new(settings.key.algorithm);
        header.kid.clone_from(&settings.key.public.common.key_id);
        let value = signed_value(format!("Bearer {}", jwt::sign(&header, &claims, &settings.key.private)?))?;
        *latest = Some((value.clone(), now));
        Ok(value)
    }
}

/// Marked sensitive, so that neither `Debug` nor `explain` shows it.
pub fn signed_value(text: String) -> Result<HeaderValue, Denial> {
    let mut value =
        HeaderValue::try_from(text).map_err(|_| Reason::SigningFailed.because("a token fits no header"))?;
    value.set_sensitive(true);
    Ok(value)
}

pub fn discovery_document(settings: &AssertionSettings) -> Value {
    json!({
        "issuer": settings.issuer,
        "jwks_uri": format!("{}/.well-known/jwks.json", settings.issuer),
        "response_types_supported": ["id_token"],
        "subject_types_supported": ["public"],
        "id_token_signing_alg_values_supported": [settings.key.algorithm],
    })
}

pub fn key_set(settings: &AssertionSettings) -> Value {
    let previous = settings.previous_key.iter().filter(|key| key.public != settings.key.public);
    let keys: Vec<_> = [&settings.key].into_iter().chain(previous).map(|key| &key.public).collect();
    json!({"keys": keys})
}
