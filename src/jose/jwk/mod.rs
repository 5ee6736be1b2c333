//! Public keys from a JWKS (RFC 7517), parsed once so that a check only verifies.
//!
//! Signatures are checked by aws-lc-rs directly, because jsonwebtoken lacks ES512 and rebuilds an RSA key for each
//! token. The tests compare the two.

#[cfg(test)]
mod tests;

use std::ops::RangeInclusive;

use aws_lc_rs::signature::{self as aws, ParsedPublicKey, RsaPublicKeyComponents};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

use super::claims::VerifiedClaims;
use super::jwt::Jwt;
use crate::util::json::{self, Object};
use crate::util::secret::Digest;

/// The algorithms that an issuer may sign with (RFC 7518 section 3.1, RFC 8037 section 3.1).
pub const ALGORITHMS: [&str; 10] =
    ["RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256", "ES384", "ES512", "EdDSA"];

/// RFC 7518 section 3.3 sets the least size. The greatest bounds the time of one verification.
const RSA_BITS: RangeInclusive<usize> = 2048..=8192;

/// The members that make a key what it is.
const FINGERPRINT_MEMBERS: [&str; 8] = ["kid", "kty", "alg", "crv", "n", "e", "x", "y"];

/// One signing key of an issuer.
pub struct PublicKey {
    /// Its `kid`.
    pub id: Option<String>,
    /// A digest of the key, which is equal for a key that is published again unchanged.
    pub fingerprint: Digest,
    verifiers: Vec<Verifier>,
}

/// A key, prepared for one algorithm.
struct Verifier {
    algorithm: &'static str,
    key: ParsedPublicKey,
}

/// The usable keys of a JWKS. A key that we cannot use is skipped, and fails no other (RFC 7517 section 5).
pub fn parse_set(document: &[u8]) -> Result<Vec<PublicKey>, String> {
    let set = json::parse_object(document).map_err(|error| format!("not a key set: {error}"))?;
    let keys =
        set.get("keys").and_then(|keys| keys.as_array()).ok_or("not a key set: it has no list of keys")?;
    let mut usable: Vec<PublicKey> = Vec::new();
    for key in keys.iter().filter_map(|key| PublicKey::parse(key.as_object()?)) {
        if !usable.iter().any(|seen| seen.fingerprint == key.fingerprint) {
            usable.push(key);
        }
    }
    Ok(usable)
}

impl PublicKey {
    fn parse(jwk: &Object) -> Option<Self> {
        if !is_for_verifying(jwk) {
            return None;
        }
        // RFC 7517 section 4.4: a key that names an algorithm is used with no other.
        let declared = json::string(jwk, "alg").map(|name| if name == "Ed25519" { "EdDSA" } else { name });
        let verifiers: Vec<Verifier> = ALGORITHMS
            .into_iter()
            .filter(|algorithm| declared.is_none_or(|declared| declared == *algorithm))
            .filter_map(|algorithm| Some(Verifier { algorithm, key: parse_key(jwk, algorithm)? }))
            .collect();
        if verifiers.is_empty() {
            return None;
        }
        let members = FINGERPRINT_MEMBERS.map(|name| json::string(jwk, name).unwrap_or_default().as_bytes());
        Some(Self {
            id: json::string(jwk, "kid").map(str::to_owned),
            fingerprint: Digest::of_parts(&members),
            verifiers,
        })
    }

    /// Whether this key can verify a signature made with `algorithm`.
    pub fn supports(&self, algorithm: &str) -> bool {
        self.verifiers.iter().any(|verifier| verifier.algorithm == algorithm)
    }

    /// The token's claims, if this key signed it.
    pub fn verify(&self, token: &Jwt) -> Option<VerifiedClaims> {
        let verifier = self.verifiers.iter().find(|verifier| verifier.algorithm == token.algorithm())?;
        let signature = URL_SAFE_NO_PAD.decode(token.signature).ok()?;
        verifier.key.verify_sig(token.signing_input.as_bytes(), &signature).ok()?;
        Some(VerifiedClaims::of_signed(token))
    }
}

/// Whether `use` and `key_ops` allow it (RFC 7517 sections 4.2 and 4.3).
fn is_for_verifying(jwk: &Object) -> bool {
    let use_allows = json::string(jwk, "use").is_none_or(|purpose| purpose == "sig");
    let operations_allow =
        !jwk.contains_key("key_ops") || json::strings(jwk, "key_ops").any(|operation| operation == "verify");
    use_allows && operations_allow
}

fn parse_key(jwk: &Object, algorithm: &str) -> Option<ParsedPublicKey> {
    match (json::string(jwk, "kty")?, json::string(jwk, "crv"), algorithm) {
        ("RSA", _, "RS256") => rsa_key(jwk, &aws::RSA_PKCS1_2048_8192_SHA256),
        ("RSA", _, "RS384") => rsa_key(jwk, &aws::RSA_PKCS1_2048_8192_SHA384),
        ("RSA", _, "RS512") => rsa_key(jwk, &aws::RSA_PKCS1_2048_8192_SHA512),
        ("RSA", _, "PS256") => rsa_key(jwk, &aws::RSA_PSS_2048_8192_SHA256),
        ("RSA", _, "PS384") => rsa_key(jwk, &aws::RSA_PSS_2048_8192_SHA384),
        ("RSA", _, "PS512") => rsa_key(jwk, &aws::RSA_PSS_2048_8192_SHA512),
        ("EC", Some("P-256"), "ES256") => ec_key(jwk, &aws::ECDSA_P256_SHA256_FIXED, 32),
        ("EC", Some("P-384"), "ES384") => ec_key(jwk, &aws::ECDSA_P384_SHA384_FIXED, 48),
        ("EC", Some("P-521"), "ES512") => ec_key(jwk, &aws::ECDSA_P521_SHA512_FIXED, 66),
        // RFC 8037 section 2.
        ("OKP", Some("Ed25519"), "EdDSA") => ParsedPublicKey::new(&aws::ED25519, bytes(jwk, "x")?).ok(),
        _ => None,
    }
}

/// RFC 7518 section 6.3.1.
fn rsa_key(jwk: &Object, parameters: &'static aws::RsaParameters) -> Option<ParsedPublicKey> {
    let components = RsaPublicKeyComponents { n: integer(jwk, "n")?, e: integer(jwk, "e")? };
    let bits = components.n.len() * 8 - components.n.first()?.leading_zeros() as usize;
    if !RSA_BITS.contains(&bits) {
        return None;
    }
    components.to_parsed_public_key(parameters).ok()
}

/// RFC 7518 section 6.2.1.
fn ec_key(
    jwk: &Object,
    algorithm: &'static aws::EcdsaVerificationAlgorithm,
    coordinate_bytes: usize,
) -> Option<ParsedPublicKey> {
    /// The first byte of a point that is given by both coordinates (SEC 1 section 2.3.3).
    const UNCOMPRESSED: u8 = 4;
    let mut point = vec![UNCOMPRESSED];
    for coordinate in [integer(jwk, "x")?, integer(jwk, "y")?] {
        let padding = coordinate_bytes.checked_sub(coordinate.len())?;
        point.extend(std::iter::repeat_n(0, padding));
        point.extend(coordinate);
    }
    ParsedPublicKey::new(algorithm, point).ok()
}

/// A big-endian number, without the leading zeros that some providers add.
fn integer(jwk: &Object, name: &str) -> Option<Vec<u8>> {
    Some(bytes(jwk, name)?.into_iter().skip_while(|byte| *byte == 0).collect())
}

/// A base64url member. Some providers write plain base64, or pad it with `=`.
fn bytes(jwk: &Object, name: &str) -> Option<Vec<u8>> {
    let encoded = json::string(jwk, name)?.trim_end_matches('=').replace('+', "-").replace('/', "_");
    URL_SAFE_NO_PAD.decode(encoded).ok()
}
