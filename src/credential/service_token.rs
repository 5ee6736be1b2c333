//! The token with which the registry itself calls `/internal/…`. No user's token passes as one.

use hmac::{Hmac, KeyInit, Mac};
use http::HeaderMap;
use http::header::AUTHORIZATION;
use parking_lot::Mutex;
use sha2::Sha256;

use super::Chain;
use super::self_signed::verify_signature;
use crate::jose::claims::VerifiedClaims;
use crate::jose::jwt::Jwt;
use crate::jose::shared_key::SharedKey;
use crate::model::denial::{Denial, Reason};
use crate::model::request::{bearer_token, single_header};
use crate::util::clock::Timestamp;
use crate::util::json;
use crate::util::secret::{Digest, DigestMap, Secret};

/// Proof that a request comes from the registry itself.
pub struct ServiceToken {
    _claims: VerifiedClaims,
}

/// The registry names the user for whom it wants a token.
#[cfg(feature = "directory")]
impl super::Attestation for ServiceToken {}

/// The `jti` of each single-use token that has been used, until it expires, to refuse a replay. It outlives reloads.
#[derive(Default)]
pub struct UsedServiceTokens(Mutex<DigestMap<Timestamp>>);

impl UsedServiceTokens {
    /// Records a use, and tells whether it is the first.
    fn record_first_use(&self, jti: &str, expires_at: Timestamp, now: Timestamp) -> bool {
        let mut used = self.0.lock();
        used.retain(|_, expires_at| now < *expires_at);
        used.insert(Digest::of(jti.as_bytes()), expires_at).is_none()
    }
}

impl Chain {
    /// Verifies that the request's bearer is a service token of the registry, made for `purpose`.
    pub fn verify_service_token(
        &self,
        headers: &HeaderMap,
        purpose: &str,
        used: &UsedServiceTokens,
        now: Timestamp,
    ) -> Result<ServiceToken, Denial> {
        let credentials = &self.settings.credentials;
        let Some(bearer) = single_header(headers, AUTHORIZATION).ok().flatten().and_then(bearer_token) else {
            return Err(Reason::NoCredential.because("the request has no service token"));
        };
        let token = Jwt::parse(str::from_utf8(bearer).unwrap_or_default())?;

        // Later releases of the registry sign with a derived key, and use each token once.
        let is_single_use = json::string(token.unverified_claims(), "token_kind") == Some("internal-service");
        let derived_keys: Vec<_> = credentials.secret_keys.iter().filter_map(derived_key).collect();
        let claims = verify_signature(&token, if is_single_use { &derived_keys } else { &self.shared_keys })?;
        let expires_at = claims.check_times(now)?;
        let audience = if is_single_use { "mcp-internal" } else { &credentials.self_signed_audience };
        claims.check_audience(&[audience])?;

        if !self.claims_to_be_self_signed(&token) || json::string(&claims, "purpose") != Some(purpose) {
            let cause = "the token is not the registry's service token for this purpose";
            return Err(Reason::ServiceToken.because(cause));
        }
        let is_first_use = |jti| used.record_first_use(jti, expires_at, now);
        if is_single_use && !json::string(&claims, "jti").is_some_and(is_first_use) {
            return Err(Reason::ServiceToken.because("the service token has no jti, or was used before"));
        }
        Ok(ServiceToken { _claims: claims })
    }
}

/// The key that the registry derives from `SECRET_KEY` for its single-use tokens.
fn derived_key(secret: &Secret) -> Option<SharedKey> {
    let mac = Hmac::<Sha256>::new_from_slice(secret.expose().as_bytes()).ok()?;
    Some(SharedKey::new(&mac.chain_update("mcp-internal-token-v1").finalize().into_bytes()))
}
