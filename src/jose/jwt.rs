//! The compact form of a JWT (RFC 7515 section 7.1): parsing it, and signing one with a key of ours.

use std::fmt::Display;
use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jsonwebtoken::{EncodingKey, Header};
use serde_json::Value;

use crate::model::denial::{Denial, Reason};
use crate::util::json::{self, Object};

/// A token that has been split and decoded. Nothing in it is verified.
pub struct Jwt<'a> {
    /// The whole token, as it came.
    pub text: &'a str,
    header: Object,
    pub(super) claims: Arc<Object>,
    /// The encoded header and payload, which the signature covers.
    pub(super) signing_input: &'a str,
    /// The signature, still in base64url.
    pub(super) signature: &'a str,
}

impl<'a> Jwt<'a> {
    /// Whether `token` is a JWT at all, however broken: three parts, the first of them the start of an object.
    pub fn looks_like_one(token: &str) -> bool {
        let opens_object = |start| URL_SAFE_NO_PAD.decode(start).is_ok_and(|json| json.starts_with(b"{"));
        token.split('.').count() == 3 && token.get(..4).is_some_and(opens_object)
    }

    /// Splits and decodes `text`.
    pub fn parse(text: &'a str) -> Result<Self, Denial> {
        let malformed = || Reason::MalformedToken.because("the token does not have a JWT's three parts");
        let (signing_input, signature) = text.rsplit_once('.').ok_or_else(malformed)?;
        let (header, payload) = signing_input.split_once('.').ok_or_else(malformed)?;
        let header = decode_part("header", header)?;
        // RFC 7515 section 4.1.11: a token with an extension that we do not know is invalid.
        if json::member(&header, "crit").is_some() {
            return Err(Reason::MalformedToken.because("the token's header has critical extensions"));
        }
        // RFC 7515 section 4.1.4.
        if json::member(&header, "kid").is_some_and(|kid| !kid.is_string()) {
            return Err(Reason::MalformedToken.because("the token's kid is not text"));
        }
        let claims = Arc::new(decode_part("payload", payload)?);
        Ok(Self { text, header, claims, signing_input, signature })
    }

    /// The header's `alg`. A token without one counts as `none`, which no key accepts.
    pub fn algorithm(&self) -> &str {
        json::string(&self.header, "alg").unwrap_or("none")
    }

    /// The header's `kid`.
    pub fn key_id(&self) -> Option<&str> {
        json::string(&self.header, "kid")
    }

    /// The `iss` that the token claims. It only chooses the keys to verify the token with.
    pub fn issuer(&self) -> Option<&str> {
        json::string(&self.claims, "iss")
    }

    /// What the token claims, which anyone could have written. It may choose a key or go into a report.
    pub fn unverified_claims(&self) -> &Object {
        &self.claims
    }
}

fn decode_part(name: &str, encoded: &str) -> Result<Object, Denial> {
    let malformed = |why: &dyn Display| Reason::MalformedToken.because(format!("the token's {name}: {why}"));
    let bytes = URL_SAFE_NO_PAD.decode(encoded).map_err(|_| malformed(&"not base64url"))?;
    json::parse_object(&bytes).map_err(|error| malformed(&error))
}

/// Makes a token of `claims`, signed with `key`.
pub fn sign(header: &Header, claims: &Value, key: &EncodingKey) -> Result<String, Denial> {
    jsonwebtoken::encode(header, claims, key).map_err(signing_failed)
}

/// The refusal of a request for which a token could not be signed.
pub(super) fn signing_failed(error: jsonwebtoken::errors::Error) -> Denial {
    Reason::SigningFailed.because(format!("signing failed: {error}"))
}
