//! Public keys from a JWK set (RFC 7517), parsed once so that a check only verifies.

use aws_lc_rs::signature::{self as aws, ParsedPublicKey, RsaPublicKeyComponents};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

use super::jwt::Jwt;
use crate::util::json::{self, Object};
use crate::util::secret::Digest;

pub const ALGORITHMS: [&str; 10] =
    ["RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256", "ES384", "ES512", "EdDSA"];

pub struct PublicKey {
    pub id: Option<String>,
    /// Equal for a key that is published again unchanged.
    pub fingerprint: Digest,
    verifiers: Vec<(&'static str, ParsedPublicKey)>,
}

/// The usable keys. One that we cannot use is skipped, since it must not fail the others.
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
        let signs = json::string(jwk, "use").is_none_or(|purpose| purpose == "sig")
            && (!jwk.contains_key("key_ops")
                || json::strings(jwk, "key_ops").any(|operation| operation == "verify"));
        let declared = json::string(jwk, "alg").map(|name| if name == "Ed25519" { "EdDSA" } else { name });
        let algorithms =
            ALGORITHMS.into_iter().filter(|name| signs && declared.is_none_or(|only| only == *name));
        let verifiers: Vec<_> = algorithms.filter_map(|name| Some((name, verifier(jwk, name)?))).collect();
        let members = ["kid", "kty", "alg", "crv", "n", "e", "x", "y"];
        (!verifiers.is_empty()).then(|| Self {
            id: json::string(jwk, "kid").map(str::to_owned),
            fingerprint: Digest::of_parts(
                &members.map(|name| json::string(jwk, name).unwrap_or_default().as_bytes()),
            ),
            verifiers,
        })
    }

    pub fn fits(&self, algorithm: &str) -> bool {
        self.verifiers.iter().any(|(name, _)| *name == algorithm)
    }

    pub fn has_signed(&self, token: &Jwt) -> bool {
        let verifier = self.verifiers.iter().find(|(name, _)| *name == token.algorithm());
        verifier.zip(URL_SAFE_NO_PAD.decode(token.signature).ok()).is_some_and(|((_, key), signature)| {
            key.verify_sig(token.signed_part.as_bytes(), &signature).is_ok()
        })
    }
}

fn verifier(jwk: &Object, algorithm: &str) -> Option<ParsedPublicKey> {
    match (json::string(jwk, "kty")?, json::string(jwk, "crv"), algorithm) {
        ("RSA", _, "RS256") => rsa(jwk, &aws::RSA_PKCS1_2048_8192_SHA256),
        ("RSA", _, "RS384") => rsa(jwk, &aws::RSA_PKCS1_2048_8192_SHA384),
        ("RSA", _, "RS512") => rsa(jwk, &aws::RSA_PKCS1_2048_8192_SHA512),
        ("RSA", _, "PS256") => rsa(jwk, &aws::RSA_PSS_2048_8192_SHA256),
        ("RSA", _, "PS384") => rsa(jwk, &aws::RSA_PSS_2048_8192_SHA384),
        ("RSA", _, "PS512") => rsa(jwk, &aws::RSA_PSS_2048_8192_SHA512),
        ("EC", Some("P-256"), "ES256") => curve(jwk, &aws::ECDSA_P256_SHA256_FIXED, 32),
        ("EC", Some("P-384"), "ES384") => curve(jwk, &aws::ECDSA_P384_SHA384_FIXED, 48),
        ("EC", Some("P-521"), "ES512") => curve(jwk, &aws::ECDSA_P521_SHA512_FIXED, 66),
        ("OKP", Some("Ed25519"), "EdDSA") => ParsedPublicKey::new(&aws::ED25519, bytes(jwk, "x")?).ok(),
        _ => None,
    }
}

fn rsa(jwk: &Object, parameters: &'static aws::RsaParameters) -> Option<ParsedPublicKey> {
    let components = RsaPublicKeyComponents { n: integer(jwk, "n")?, e: integer(jwk, "e")? };
    let bits = components.n.len() * 8 - components.n.first()?.leading_zeros() as usize;
    (2048..=8192).contains(&bits).then(|| components.to_parsed_public_key(parameters).ok())?
}

fn curve(
    jwk: &Object,
    algorithm: &'static aws::EcdsaVerificationAlgorithm,
    width: usize,
) -> Option<ParsedPublicKey> {
    const UNCOMPRESSED: u8 = 4;
    let mut point = vec![UNCOMPRESSED];
    for coordinate in [integer(jwk, "x")?, integer(jwk, "y")?] {
        point.extend(std::iter::repeat_n(0, width.checked_sub(coordinate.len())?).chain(coordinate));
    }
    ParsedPublicKey::new(algorithm, point).ok()
}

/// Some providers pad their numbers with zeros, and some their base64 with `=`.
fn integer(jwk: &Object, name: &str) -> Option<Vec<u8>> {
    Some(bytes(jwk, name)?.into_iter().skip_while(|byte| *byte == 0).collect())
}

fn bytes(jwk: &Object, name: &str) -> Option<Vec<u8>> {
    URL_SAFE_NO_PAD
        .decode(json::string(jwk, name)?.trim_end_matches('=').replace('+', "-").replace('/', "_"))
        .ok()
}
