//! Cookies and HS256 tokens as MCP Gateway Registry makes them, sharing no code with gatepost.

use std::io::Write;
use std::time::{SystemTime, UNIX_EPOCH};

use aws_lc_rs::{digest, hmac};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::{Value, json};

pub const SECRET_KEY: &str = "secret-key-of-the-tests-5f1c9a7e3b2d4068";
pub const COOKIE_NAME: &str = "mcp_gateway_session";

pub fn now() -> i64 {
    SystemTime::now().duration_since(UNIX_EPOCH).expect("a clock past 1970").as_secs() as i64
}

pub fn base64url(bytes: impl AsRef<[u8]>) -> String {
    URL_SAFE_NO_PAD.encode(bytes)
}

/// `base` with the members of `changes`. A `null` there removes the member.
pub fn merge(mut base: Value, changes: Value) -> Value {
    let members = base.as_object_mut().expect("an object");
    for (name, value) in changes.as_object().expect("an object") {
        match value {
            Value::Null => members.remove(name),
            _ => members.insert(name.clone(), value.clone()),
        };
    }
    base
}

/// A fresh session cookie under [`SECRET_KEY`].
pub fn cookie(payload: Value) -> String {
    cookie_at(SECRET_KEY, &payload, now())
}

/// Python's `itsdangerous.URLSafeTimedSerializer`, which compresses when that makes the payload shorter.
pub fn cookie_at(secret: &str, payload: &Value, signed_at: i64) -> String {
    let plain = payload.to_string().into_bytes();
    let mut zlib = flate2::write::ZlibEncoder::new(Vec::new(), flate2::Compression::default());
    zlib.write_all(&plain).expect("a write to memory");
    let packed = zlib.finish().expect("a write to memory");
    let body =
        if packed.len() + 1 < plain.len() { format!(".{}", base64url(packed)) } else { base64url(plain) };
    sign_cookie(secret, &body, signed_at)
}

/// Adds the time and the signature to an encoded payload.
pub fn sign_cookie(secret: &str, body: &str, signed_at: i64) -> String {
    let time: Vec<u8> = signed_at.to_be_bytes().into_iter().skip_while(|&byte| byte == 0).collect();
    with_cookie_signature(secret, &format!("{body}.{}", base64url(time)))
}

pub fn with_cookie_signature(secret: &str, signed: &str) -> String {
    with_salted_signature("itsdangerous", secret, signed)
}

pub fn with_salted_signature(salt: &str, secret: &str, signed: &str) -> String {
    let salted = format!("{salt}signer{secret}");
    let key = digest::digest(&digest::SHA1_FOR_LEGACY_USE_ONLY, salted.as_bytes());
    let key = hmac::Key::new(hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY, key.as_ref());
    format!("{signed}.{}", base64url(hmac::sign(&key, signed.as_bytes())))
}

pub fn hmac_sha256(key: impl AsRef<[u8]>, message: &[u8]) -> Vec<u8> {
    hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, key.as_ref()), message).as_ref().to_vec()
}

/// A compact JWS of any header and payload text, valid or not.
pub fn jws(header: impl ToString, payload: impl ToString, sign: impl Fn(&[u8]) -> Vec<u8>) -> String {
    let signed = format!("{}.{}", base64url(header.to_string()), base64url(payload.to_string()));
    format!("{signed}.{}", base64url(sign(signed.as_bytes())))
}

pub fn hs256(key: impl AsRef<[u8]>, claims: &Value) -> String {
    jws(json!({"alg": "HS256", "typ": "JWT"}), claims, |signed| hmac_sha256(&key, signed))
}

/// The claims of a valid self-signed token for `sam`, with `changes` merged in.
pub fn self_signed_claims(changes: Value) -> Value {
    let claims = json!({
        "iss": "mcp-auth-server", "aud": "mcp-registry", "sub": "sam", "token_use": "access",
        "iat": now(), "exp": now() + 3600,
    });
    merge(claims, changes)
}

pub fn self_signed(changes: Value) -> String {
    hs256(SECRET_KEY, &self_signed_claims(changes))
}

/// A JWT's claims, unverified.
#[track_caller]
pub fn claims_of(token: &str) -> Value {
    let payload = URL_SAFE_NO_PAD.decode(token.split('.').nth(1).expect("a JWT")).expect("base64url");
    serde_json::from_slice(&payload).expect("JSON claims")
}
