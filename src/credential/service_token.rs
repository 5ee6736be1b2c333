//! The token with which the registry itself calls `/internal/…`. No user's token passes as one.

use std::sync::{Mutex, PoisonError};

use aws_lc_rs::hmac;
use http::HeaderMap;
use http::header::AUTHORIZATION;

use super::Chain;
use super::self_signed::check_signature;
use crate::jose::jwt::{self, Jwt, SharedKey};
use crate::model::denial::{Denial, Reason};
use crate::model::request::{bearer_token, single_header};
use crate::util::clock::Timestamp;
use crate::util::json;
use crate::util::secret::{Digest, DigestMap, Secret};

/// The `jti` of each single-use token that is spent, with its end. It outlives reloads.
#[derive(Default)]
pub struct SpentTokens(Mutex<DigestMap<Timestamp>>);

impl SpentTokens {
    fn spend(&self, id: &str, end: Timestamp, now: Timestamp) -> bool {
        let mut spent = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        spent.retain(|_, end| now < *end);
        spent.insert(Digest::of(id.as_bytes()), end).is_none()
    }
}

impl Chain {
    pub fn service_token(
        &self,
        headers: &HeaderMap,
        purpose: &str,
        spent: &SpentTokens,
        now: Timestamp,
    ) -> Result<(), Denial> {
        let credentials = &self.settings.credentials;
        let bearer = single_header(headers, AUTHORIZATION).ok().flatten().and_then(bearer_token);
        let bearer =
            bearer.ok_or_else(|| Reason::NoCredential.because("the request has no service token"))?;
        let token = Jwt::parse(str::from_utf8(bearer).unwrap_or_default())?;
        let refused = |cause: &'static str| Err(Reason::ServiceToken.because(cause));

        // Later registry releases sign with a derived key, and use each token once.
        let is_single_use = json::string(&token.claims, "token_kind") == Some("internal-service");
        let derived: Vec<_> = credentials.secret_keys.iter().map(derived_key).collect();
        check_signature(&token, if is_single_use { &derived } else { &self.shared_keys })?;
        let end = jwt::check_times(&token.claims, now)?;
        let audience = if is_single_use { "mcp-internal" } else { &credentials.self_signed_audience };
        jwt::audience(&token.claims, &[audience])?;
        if !self.is_self_signed(&token) || json::string(&token.claims, "purpose") != Some(purpose) {
            return refused("the token is not the registry's service token for this purpose");
        }
        if is_single_use && !json::string(&token.claims, "jti").is_some_and(|id| spent.spend(id, end, now)) {
            return refused("the service token has no jti, or was used before");
        }
        Ok(())
    }
}

fn derived_key(secret: &Secret) -> SharedKey {
    let key = hmac::Key::new(hmac::HMAC_SHA256, secret.expose().as_bytes());
    SharedKey::new(hmac::sign(&key, b"mcp-internal-token-v1").as_ref())
}
