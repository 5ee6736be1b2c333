//! Our verification beside `jsonwebtoken::decode`, for every algorithm that both have.

use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::rsa::KeySize;
use aws_lc_rs::signature::{
    ECDSA_P256_SHA256_FIXED_SIGNING, ECDSA_P384_SHA384_FIXED_SIGNING, EcdsaKeyPair, EcdsaSigningAlgorithm,
    Ed25519KeyPair, KeyPair, RSA_PKCS1_SHA256, RSA_PKCS1_SHA384, RSA_PKCS1_SHA512, RSA_PSS_SHA256,
    RSA_PSS_SHA384, RSA_PSS_SHA512, RsaEncoding, RsaKeyPair,
};
use jsonwebtoken::{Algorithm, DecodingKey, Validation};
use serde_json::{Value, json};

use super::*;
use crate::util::clock::{self, LEEWAY};

const AUDIENCE: &str = "registry";

type Sign = Box<dyn Fn(&[u8]) -> Vec<u8>>;

/// A fresh key pair for one algorithm.
struct Signer {
    algorithm: Algorithm,
    jwk: Value,
    sign: Sign,
}

fn base64url(bytes: impl AsRef<[u8]>) -> String {
    URL_SAFE_NO_PAD.encode(bytes)
}

impl Signer {
    fn rsa(algorithm: Algorithm, padding: &'static dyn RsaEncoding, pkcs8: &[u8]) -> Self {
        let pair = RsaKeyPair::from_pkcs8(pkcs8).unwrap();
        let public = RsaPublicKeyComponents::<Vec<u8>>::from(pair.public_key());
        let sign = move |message: &[u8]| {
            let mut signature = vec![0; pair.public_modulus_len()];
            pair.sign(padding, &SystemRandom::new(), message, &mut signature).unwrap();
            signature
        };
        let jwk = json!({"kty": "RSA", "n": base64url(public.n), "e": base64url(public.e)});
        Self { algorithm, jwk, sign: Box::new(sign) }
    }

    fn ecdsa(algorithm: Algorithm, signing: &'static EcdsaSigningAlgorithm, curve: &str) -> Self {
        let pair = EcdsaKeyPair::generate(signing).unwrap();
        let coordinates = &pair.public_key().as_ref()[1..];
        let (x, y) = coordinates.split_at(coordinates.len() / 2);
        let jwk = json!({"kty": "EC", "crv": curve, "x": base64url(x), "y": base64url(y)});
        let sign = move |message: &[u8]| pair.sign(&SystemRandom::new(), message).unwrap().as_ref().to_vec();
        Self { algorithm, jwk, sign: Box::new(sign) }
    }

    fn ed25519() -> Self {
        let pair = Ed25519KeyPair::generate().unwrap();
        let jwk = json!({"kty": "OKP", "crv": "Ed25519", "x": base64url(pair.public_key())});
        let sign = move |message: &[u8]| pair.sign(message).as_ref().to_vec();
        Self { algorithm: Algorithm::EdDSA, jwk, sign: Box::new(sign) }
    }

    fn for_each_algorithm() -> Vec<Self> {
        let rsa = RsaKeyPair::generate(KeySize::Rsa2048).unwrap().as_der().unwrap();
        vec![
            Self::rsa(Algorithm::RS256, &RSA_PKCS1_SHA256, rsa.as_ref()),
            Self::rsa(Algorithm::RS384, &RSA_PKCS1_SHA384, rsa.as_ref()),
            Self::rsa(Algorithm::RS512, &RSA_PKCS1_SHA512, rsa.as_ref()),
            Self::rsa(Algorithm::PS256, &RSA_PSS_SHA256, rsa.as_ref()),
            Self::rsa(Algorithm::PS384, &RSA_PSS_SHA384, rsa.as_ref()),
            Self::rsa(Algorithm::PS512, &RSA_PSS_SHA512, rsa.as_ref()),
            Self::ecdsa(Algorithm::ES256, &ECDSA_P256_SHA256_FIXED_SIGNING, "P-256"),
            Self::ecdsa(Algorithm::ES384, &ECDSA_P384_SHA384_FIXED_SIGNING, "P-384"),
            Self::ed25519(),
        ]
    }

    fn token(&self, claims: &Value) -> String {
        self.token_with_header(&json!({"alg": self.algorithm}), claims)
    }

    fn token_with_header(&self, header: &Value, claims: &Value) -> String {
        let input = format!("{}.{}", base64url(header.to_string()), base64url(claims.to_string()));
        format!("{input}.{}", base64url((self.sign)(input.as_bytes())))
    }

    fn accepted_by_us(&self, token: &str) -> Option<Value> {
        let keys = parse_set(json!({"keys": [self.jwk]}).to_string().as_bytes()).unwrap();
        let claims = keys[0].verify(&Jwt::parse(token).ok()?)?;
        claims.check_times(clock::now()).ok()?;
        claims.check_audience(&[AUDIENCE]).ok()?;
        Some(Value::Object((*claims).clone()))
    }

    fn accepted_by_jsonwebtoken(&self, token: &str) -> Option<Value> {
        let key = DecodingKey::from_jwk(&serde_json::from_value(self.jwk.clone()).unwrap()).unwrap();
        let mut validation = Validation::new(self.algorithm);
        validation.leeway = LEEWAY;
        validation.validate_nbf = true;
        validation.set_audience(&[AUDIENCE]);
        validation.set_required_spec_claims(&["exp", "aud"]);
        jsonwebtoken::decode::<Value>(token, &key, &validation).ok().map(|token| token.claims)
    }

    /// Whether `token` passes, which both must agree on, as on its claims.
    fn both_accept(&self, token: &str) -> bool {
        let ours = self.accepted_by_us(token);
        assert_eq!(ours, self.accepted_by_jsonwebtoken(token), "{:?}: {token}", self.algorithm);
        ours.is_some()
    }
}

#[test]
fn claims_are_judged_as_jsonwebtoken_judges_them() {
    // jsonwebtoken reads its own clock, so each time is a day from the edge.
    let past = clock::now() - 86_400;
    let future = clock::now() + 86_400;
    let cases = [
        (json!({"aud": AUDIENCE, "exp": future, "name": "Zoë"}), true),
        (json!({"aud": ["other", AUDIENCE], "exp": future, "nbf": past}), true),
        (json!({"aud": AUDIENCE, "exp": future as f64 + 0.5}), true),
        (json!({"aud": AUDIENCE, "exp": past}), false),
        (json!({"aud": AUDIENCE, "exp": future, "nbf": future}), false),
        (json!({"aud": AUDIENCE, "exp": future.to_string()}), false),
        (json!({"aud": AUDIENCE}), false),
        (json!({"aud": "other", "exp": future}), false),
        (json!({"aud": [], "exp": future}), false),
        (json!({"exp": future}), false),
    ];
    for signer in Signer::for_each_algorithm() {
        for (claims, is_valid) in &cases {
            assert_eq!(signer.both_accept(&signer.token(claims)), *is_valid, "{claims}");
        }
    }
}

#[test]
fn forged_token_is_refused_as_jsonwebtoken_refuses_it() {
    const ALPHABET: &[u8] = b"ABCXYZabcxyz0189-_.=";
    let claims = json!({"aud": AUDIENCE, "exp": clock::now() + 86_400});
    let mut random = fastrand::Rng::with_seed(7);
    for (signer, stranger) in Signer::for_each_algorithm().iter().zip(Signer::for_each_algorithm()) {
        let token = signer.token(&claims);
        assert!(signer.both_accept(&token));

        let (input, _) = token.rsplit_once('.').unwrap();
        let mut forgeries = vec![stranger.token(&claims), format!("{input}."), format!("{token}A")];
        for algorithm in ["none", "HS256"] {
            forgeries.push(signer.token_with_header(&json!({"alg": algorithm}), &claims));
        }
        for _ in 0..100 {
            let mut bytes = token.clone().into_bytes();
            bytes[random.usize(..token.len())] = *random.choice(ALPHABET).unwrap();
            forgeries.push(String::from_utf8(bytes).unwrap());
        }
        for forged in forgeries.iter().filter(|forged| **forged != token) {
            assert!(!signer.both_accept(forged), "{forged}");
        }
    }
}
