//! The cookie format of Python's itsdangerous `URLSafeTimedSerializer`: `[.]payload.time.signature`.

use std::io::Write;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use flate2::Compression;
use flate2::read::ZlibDecoder;
use flate2::write::ZlibEncoder;
use hmac::{Hmac, KeyInit, Mac};
use serde_json::Value;
use sha1::{Digest, Sha1};

use crate::model::denial::{Denial, Limit, Reason};
use crate::util::clock::Timestamp;
use crate::util::{inflate, json};

/// Signs and verifies cookies with one secret.
pub struct CookieSigner(Hmac<Sha1>);

/// A cookie whose signature holds.
pub struct SignedCookie<'a> {
    payload: &'a str,
    pub signed_at: Timestamp,
}

impl CookieSigner {
    /// A signer with the library's default salt, which the registry uses.
    pub fn new(secret: &[u8]) -> Self {
        Self::salted("itsdangerous", secret)
    }

    /// A signer whose cookies no signer with another salt accepts.
    pub fn salted(salt: &str, secret: &[u8]) -> Self {
        let derived = Sha1::new().chain_update(salt).chain_update("signer").chain_update(secret).finalize();
        // HMAC pads a short key with zeros, and a key of a whole block cannot be refused.
        let mut key = hmac::digest::Key::<Hmac<Sha1>>::default();
        for (slot, byte) in key.iter_mut().zip(derived) {
            *slot = byte;
        }
        Self(Hmac::new(&key))
    }

    /// Makes a cookie of `payload`, compressed if that makes it shorter.
    pub fn sign(&self, payload: &Value, now: Timestamp) -> String {
        let json = payload.to_string().into_bytes();
        let mut deflater = ZlibEncoder::new(Vec::new(), Compression::default());
        let deflated = deflater.write_all(&json).and_then(|()| deflater.finish()).ok();
        let payload = match deflated.filter(|deflated| deflated.len() + 1 < json.len()) {
            Some(deflated) => format!(".{}", URL_SAFE_NO_PAD.encode(deflated)),
            None => URL_SAFE_NO_PAD.encode(json),
        };
        let time: Vec<_> = now.to_be_bytes().into_iter().skip_while(|byte| *byte == 0).collect();
        let signed = format!("{payload}.{}", URL_SAFE_NO_PAD.encode(time));
        let signature = self.0.clone().chain_update(&signed).finalize().into_bytes();
        format!("{signed}.{}", URL_SAFE_NO_PAD.encode(signature))
    }

    /// The cookie's parts, if this signer signed it. The comparison takes constant time.
    pub fn verify<'a>(&self, cookie: &'a str) -> Option<SignedCookie<'a>> {
        let (signed, signature) = cookie.rsplit_once('.')?;
        let signature = URL_SAFE_NO_PAD.decode(signature).ok()?;
        self.0.clone().chain_update(signed).verify_slice(&signature).ok()?;
        let (payload, time) = signed.rsplit_once('.')?;
        let time = URL_SAFE_NO_PAD.decode(time).ok().filter(|bytes| bytes.len() <= 8)?;
        // The time is a big-endian number without leading zeros.
        let signed_at = time.into_iter().fold(0, |number, byte| number << 8 | u64::from(byte));
        Some(SignedCookie { payload, signed_at })
    }
}

impl SignedCookie<'_> {
    /// Decodes the payload. A leading dot marks a compressed one, which may inflate to `inflated_limit` at most.
    pub fn payload(&self, inflated_limit: Limit) -> Result<Value, Denial> {
        let broken = |what| Reason::BadCookie.because(format!("the cookie's payload is not {what}"));
        let compressed = self.payload.strip_prefix('.');
        let mut bytes =
            URL_SAFE_NO_PAD.decode(compressed.unwrap_or(self.payload)).map_err(|_| broken("base64url"))?;
        if compressed.is_some() {
            let inflated = inflate::read_limited(inflated_limit.max, ZlibDecoder::new(bytes.as_slice()));
            bytes = inflated
                .map_err(|_| broken("zlib"))?
                .ok_or_else(|| Reason::BadCookie.exceeds(inflated_limit, "the inflated cookie"))?;
        }
        json::parse(&bytes).map_err(|_| broken("JSON"))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn cookie_opens_only_under_its_own_secret() {
        let limit = Limit { name: "cookie_inflated_bytes", max: 4096 };
        for payload in [json!({"username": "a"}), json!({"groups": vec!["the same again"; 50]})] {
            let cookie = CookieSigner::new(b"one").sign(&payload, 1_780_000_000);
            let signed = CookieSigner::new(b"one").verify(&cookie).unwrap();
            assert_eq!((signed.signed_at, signed.payload(limit).unwrap()), (1_780_000_000, payload));
            assert!(CookieSigner::new(b"two").verify(&cookie).is_none());
        }
    }
}
