//! The compact JWT form, the claims that every verifier checks, and signing with our own keys.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jsonwebtoken::{Algorithm, DecodingKey, EncodingKey, Header};
use serde_json::Value;

use crate::model::denial::{Denial, Reason};
use crate::util::clock::{self, LEEWAY, Timestamp};
use crate::util::json::{self, Object};
use crate::util::quote::{Quoted, quoted_list};

/// A token that has been split and decoded. Nothing in it is verified.
pub struct Jwt<'a> {
    header: Object,
    pub claims: Object,
    pub signed_part: &'a str,
    pub signature: &'a str,
}

impl<'a> Jwt<'a> {
    /// Whether `token` is a JWT at all, however broken: three parts, the first of them the start of an object.
    pub fn is_shaped(token: &str) -> bool {
        let opens_object = |start| URL_SAFE_NO_PAD.decode(start).is_ok_and(|json| json.starts_with(b"{"));
        token.split('.').count() == 3 && token.get(..4).is_some_and(opens_object)
    }

    pub fn parse(token: &'a str) -> Result<Self, Denial> {
        let malformed = || Reason::MalformedToken.because("the token does not have a JWT's three parts");
        let (signed_part, signature) = token.rsplit_once('.').ok_or_else(malformed)?;
        let (header, claims) = signed_part.split_once('.').ok_or_else(malformed)?;
        let header = decode_part("header", header)?;
        // RFC 7515 section 4.1.11: extensions that we do not know must fail.
        if json::member(&header, "crit").is_some() {
            return Err(Reason::MalformedToken.because("the token's header has critical extensions"));
        }
        if json::member(&header, "kid").is_some_and(|kid| !kid.is_string()) {
            return Err(Reason::MalformedToken.because("the token's kid is not text"));
        }
        Ok(Self { header, claims: decode_part("payload", claims)?, signed_part, signature })
    }

    pub fn algorithm(&self) -> &str {
        json::string(&self.header, "alg").unwrap_or("none")
    }

    pub fn key_id(&self) -> Option<&str> {
        json::string(&self.header, "kid")
    }

    pub fn issuer(&self) -> Option<&str> {
        json::string(&self.claims, "iss")
    }
}

fn decode_part(name: &str, part: &str) -> Result<Object, Denial> {
    let malformed =
        |why: &dyn std::fmt::Display| Reason::MalformedToken.because(format!("the token's {name}: {why}"));
    let bytes = URL_SAFE_NO_PAD.decode(part).map_err(|_| malformed(&"not base64url"))?;
    json::parse_object(&bytes).map_err(|error| malformed(&error))
}

/// A time claim. One of the wrong type is an error, never taken as absent.
pub fn time(claims: &Object, name: &str) -> Result<Option<Timestamp>, Denial> {
    match json::member(claims, name).map(Value::as_f64) {
        None => Ok(None),
        Some(Some(seconds)) => Ok(Some(seconds as Timestamp)),
        Some(None) => Err(Reason::InvalidClaim.because(format!("the token's {name} is not a number"))),
    }
}

/// When the token was issued, as far as it says.
pub fn issue_time(claims: &Object) -> Result<Option<Timestamp>, Denial> {
    Ok(time(claims, "iat")?.or(time(claims, "nbf")?))
}

/// Checks `exp` and `nbf`, and returns the first second in which the token no longer counts.
pub fn check_times(claims: &Object, now: Timestamp) -> Result<Timestamp, Denial> {
    let expiry = time(claims, "exp")?.ok_or_else(|| Reason::InvalidClaim.because("the token has no exp"))?;
    let end = expiry.saturating_add(LEEWAY);
    if now >= end {
        let cause = format!("the token expired at {}, {} s ago", clock::rfc3339(expiry), now - expiry);
        return Err(Reason::Expired.because(cause));
    }
    check_start(claims, now).map(|()| end)
}

/// A token that is dated in the future would outlast a revocation, so `iat` counts as `nbf` does.
pub fn check_start(claims: &Object, now: Timestamp) -> Result<(), Denial> {
    for name in ["nbf", "iat"] {
        if let Some(start) = time(claims, name)?.filter(|start| *start > now.saturating_add(LEEWAY)) {
            let cause = format!("the token is not valid before its {name}, {}", clock::rfc3339(start));
            return Err(Reason::NotYetValid.because(cause));
        }
    }
    Ok(())
}

/// The first of the token's audiences that is `accepted`.
pub fn audience<'a>(claims: &'a Object, accepted: &[impl AsRef<str>]) -> Result<&'a str, Denial> {
    let audiences = json::strings(claims, "aud");
    audiences.clone().find(|named| accepted.iter().any(|ours| ours.as_ref() == *named)).ok_or_else(|| {
        let (named, accepted) = (quoted_list(audiences), quoted_list(accepted));
        Reason::WrongAudience
            .because(format!("the token's audience is {named}, this issuer accepts {accepted}"))
    })
}

/// How the nonces of gatepost's own sign-ins begin.
pub const SIGN_IN_NONCE: &str = "gatepost-";

/// Refuses tokens that are signed like a user's but meant for something else. Returns the `token_kind`.
pub fn user_token_kind<'a>(claims: &'a Object, understood: &[&str]) -> Result<&'a str, Denial> {
    if json::member(claims, "purpose").is_some() {
        return Err(Reason::ServiceToken.because("the token has a purpose claim, so it is a service's"));
    }
    if json::member(claims, "events").is_some_and(Value::is_object) {
        return Err(Reason::ServiceToken.because("the token reports an event, such as a logout"));
    }
    // Logout shows it to the browser, and it must not outlive the session there.
    if json::string(claims, "nonce").is_some_and(|nonce| nonce.starts_with(SIGN_IN_NONCE)) {
        return Err(Reason::ServiceToken.because("this is the ID token of a browser's sign-in here"));
    }
    let kind = json::member(claims, "token_kind").map_or("user", |kind| kind.as_str().unwrap_or_default());
    if !understood.contains(&kind) {
        return Err(Reason::ServiceToken.because(format!("the token_kind {} is not a user's", Quoted(kind))));
    }
    Ok(kind)
}

/// The values of a claim that is a space-separated string or a list.
pub fn scopes<'a>(claims: &'a Object, name: &str) -> Vec<&'a str> {
    match claims.get(name) {
        Some(Value::String(scopes)) => scopes.split_ascii_whitespace().collect(),
        _ => json::strings(claims, name).collect(),
    }
}

/// When a token's email is believed.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum EmailTrust {
    Never,
    Verified,
    #[default]
    UnlessUnverified,
}

impl EmailTrust {
    pub const CHOICES: [(&str, Self); 3] =
        [("unless-unverified", Self::UnlessUnverified), ("verified", Self::Verified), ("never", Self::Never)];
}

pub fn email(claims: &Object, trust: EmailTrust) -> Option<String> {
    let trusted = match json::member(claims, "email_verified") {
        _ if trust == EmailTrust::Never => false,
        None | Some(Value::Null) => trust == EmailTrust::UnlessUnverified,
        Some(flag) => flag == true || flag.as_str().is_some_and(|flag| flag.eq_ignore_ascii_case("true")),
    };
    json::string(claims, "email").filter(|email| trusted && is_one_address(email)).map(str::to_owned)
}

/// Podium matches its `users` by subject or by email, so an email must not be able to pass for a subject
/// with a prefix, or for another domain's address.
pub fn is_one_address(email: &str) -> bool {
    let is_odd = |next: char| next.is_whitespace() || next.is_control() || "@:,".contains(next);
    let is_plain = |part: &str| !part.is_empty() && !part.contains(is_odd);
    email.split_once('@').is_some_and(|(name, domain)| is_plain(name) && is_plain(domain))
}

pub fn sign(header: &Header, claims: &Value, key: &EncodingKey) -> Result<String, Denial> {
    jsonwebtoken::encode(header, claims, key).map_err(signing_failed)
}

fn signing_failed(error: jsonwebtoken::errors::Error) -> Denial {
    Reason::SigningFailed.because(format!("signing failed: {error}"))
}

/// An HS256 secret. No key set can produce one, so a public key is never taken for a secret.
pub struct SharedKey(Vec<u8>);

impl SharedKey {
    pub fn new(secret: &[u8]) -> Self {
        Self(secret.to_vec())
    }

    pub fn sign(&self, claims: &Value) -> Result<String, Denial> {
        let key = EncodingKey::from_secret(&self.0).map_err(signing_failed)?;
        sign(&Header::new(Algorithm::HS256), claims, &key)
    }

    pub fn has_signed(&self, token: &Jwt) -> bool {
        let verify = |key| {
            jsonwebtoken::crypto::verify(
                token.signature,
                token.signed_part.as_bytes(),
                &key,
                Algorithm::HS256,
            )
        };
        token.algorithm() == "HS256" && DecodingKey::from_secret(&self.0).and_then(verify).unwrap_or(false)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn reason(claims: Value, now: Timestamp) -> Option<Reason> {
        check_times(claims.as_object().unwrap(), now).err().map(|denial| denial.reason)
    }

    #[test]
    fn leeway_is_thirty_seconds_on_both_sides() {
        let claims = json!({"nbf": 1000, "exp": 2000.5});
        assert_eq!(reason(claims.clone(), 969), Some(Reason::NotYetValid));
        assert_eq!(reason(claims.clone(), 970), None);
        assert_eq!(reason(claims.clone(), 2029), None);
        assert_eq!(reason(claims, 2030), Some(Reason::Expired));
    }

    #[test]
    fn time_of_the_wrong_type_is_not_absent() {
        for claims in
            [json!({}), json!({"exp": "2000"}), json!({"exp": null}), json!({"exp": 2000, "nbf": "9999"})]
        {
            assert_eq!(reason(claims, 1000), Some(Reason::InvalidClaim));
        }
        assert_eq!(reason(json!({"exp": -5}), 1000), Some(Reason::Expired));
        assert_eq!(reason(json!({"exp": 1e300}), 1000), None);
    }
}
