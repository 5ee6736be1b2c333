//! HS256 (RFC 7518 section 3.2), for the tokens that gatepost and the registry sign with a secret that they share.

use jsonwebtoken::{Algorithm, DecodingKey, EncodingKey, Header};
use serde_json::Value;

use super::claims::VerifiedClaims;
use super::jwt::{self, Jwt};
use crate::model::denial::Denial;

/// An HS256 secret. No JWKS can produce one, so a public key is never taken for a secret (RFC 8725 section 2.1).
pub struct SharedKey(Vec<u8>);

impl SharedKey {
    /// A key of the raw bytes of `secret`.
    pub fn new(secret: &[u8]) -> Self {
        Self(secret.to_vec())
    }

    /// Makes a token of `claims`.
    pub fn sign(&self, claims: &Value) -> Result<String, Denial> {
        let key = EncodingKey::from_secret(&self.0).map_err(jwt::signing_failed)?;
        jwt::sign(&Header::new(Algorithm::HS256), claims, &key)
    }

    /// The token's claims, if this key signed it with HS256.
    pub fn verify(&self, token: &Jwt) -> Option<VerifiedClaims> {
        if token.algorithm() != "HS256" {
            return None;
        }
        let key = DecodingKey::from_secret(&self.0).ok()?;
        let message = token.signing_input.as_bytes();
        let is_valid = jsonwebtoken::crypto::verify(token.signature, message, &key, Algorithm::HS256).ok()?;
        is_valid.then(|| VerifiedClaims::of_signed(token))
    }
}
