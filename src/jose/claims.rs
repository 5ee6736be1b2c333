//! Verified claims, and the checks of them that every kind of token shares.

use std::ops::Deref;
use std::sync::Arc;

use serde_json::Value;

use super::jwt::Jwt;
use crate::model::denial::{Denial, Reason};
use crate::util::clock::{self, LEEWAY, Timestamp};
use crate::util::json::{self, Object};
use crate::util::quote::{Quoted, quoted_list};

/// How the nonces of gatepost's own sign-ins begin.
pub const SIGN_IN_NONCE_PREFIX: &str = "gatepost-";

/// Claims that are known to come from their issuer: by a signature, or as its answer to our own request.
/// Their times and audience are still to be checked.
#[derive(Clone)]
pub struct VerifiedClaims(Arc<Object>);

/// A provider's answer to a request of ours, which needs no signature since we chose where to ask.
///
/// Implement it only for a type that cannot be made without such a request.
pub trait ProviderAnswer {
    /// The claims in the answer.
    fn claims(&self) -> Arc<Object>;
}

impl Deref for VerifiedClaims {
    type Target = Object;

    fn deref(&self) -> &Object {
        &self.0
    }
}

impl VerifiedClaims {
    /// The claims of a token whose signature a key has just verified.
    pub(super) fn of_signed(token: &Jwt) -> Self {
        Self(token.claims.clone())
    }

    /// The claims that a provider gave in answer to a look-up, such as introspection.
    pub fn of_answer(answer: &impl ProviderAnswer) -> Self {
        Self(answer.claims())
    }

    /// Checks `exp` (RFC 7519 section 4.1.4) and the start. Gives the first second in which the token is refused.
    pub fn check_times(&self, now: Timestamp) -> Result<Timestamp, Denial> {
        let expiry =
            time(self, "exp")?.ok_or_else(|| Reason::InvalidClaim.because("the token has no exp"))?;
        let refused_from = expiry.saturating_add(LEEWAY);
        if now >= refused_from {
            let cause = format!("the token expired at {}, {} s ago", clock::rfc3339(expiry), now - expiry);
            return Err(Reason::Expired.because(cause));
        }
        self.check_start(now)?;
        Ok(refused_from)
    }

    /// Checks `nbf` (RFC 7519 section 4.1.5), and `iat` in the same way: a token that is dated in the future would
    /// outlast a revocation.
    pub fn check_start(&self, now: Timestamp) -> Result<(), Denial> {
        for name in ["nbf", "iat"] {
            if let Some(start) = time(self, name)?
                && start > now.saturating_add(LEEWAY)
            {
                let cause = format!("the token is not valid before its {name}, {}", clock::rfc3339(start));
                return Err(Reason::NotYetValid.because(cause));
            }
        }
        Ok(())
    }

    /// When the token was issued, as far as it says.
    pub fn issued_at(&self) -> Result<Option<Timestamp>, Denial> {
        let issued_at = time(self, "iat")?;
        let not_before = time(self, "nbf")?;
        Ok(issued_at.or(not_before))
    }

    /// Checks `aud` (RFC 7519 section 4.1.3). Gives the first of the token's audiences that is `accepted`.
    pub fn check_audience(&self, accepted: &[impl AsRef<str>]) -> Result<&str, Denial> {
        let audiences = json::strings(self, "aud");
        let is_accepted = |audience: &&str| accepted.iter().any(|ours| ours.as_ref() == *audience);
        audiences.clone().find(is_accepted).ok_or_else(|| {
            Reason::WrongAudience.because(format!(
                "the token's audience is {}, this issuer accepts {}",
                quoted_list(audiences),
                quoted_list(accepted)
            ))
        })
    }

    /// Refuses a token that is signed like a user's but meant for something else (RFC 8725 section 3.12).
    /// Gives the `token_kind`, which must be among `accepted_kinds`.
    pub fn check_is_for_user(&self, accepted_kinds: &[&str]) -> Result<&str, Denial> {
        if json::member(self, "purpose").is_some() {
            return Err(Reason::ServiceToken.because("the token has a purpose claim, so it is a service's"));
        }
        // RFC 8417 section 2.2.
        if json::member(self, "events").is_some_and(Value::is_object) {
            return Err(Reason::ServiceToken.because("the token reports an event, such as a logout"));
        }
        // A logout shows the sign-in's ID token to the browser, where it must not outlive the session.
        if json::string(self, "nonce").is_some_and(|nonce| nonce.starts_with(SIGN_IN_NONCE_PREFIX)) {
            return Err(Reason::ServiceToken.because("this is the ID token of a browser's sign-in here"));
        }
        let kind = json::member(self, "token_kind").map_or("user", |kind| kind.as_str().unwrap_or_default());
        if !accepted_kinds.contains(&kind) {
            let cause = format!("the token_kind {} is not a user's", Quoted(kind));
            return Err(Reason::ServiceToken.because(cause));
        }
        Ok(kind)
    }
}

#[cfg(feature = "directory")]
impl VerifiedClaims {
    /// Removes the claim `name`, and gives its value.
    pub fn take(&mut self, name: &str) -> Option<Value> {
        Arc::make_mut(&mut self.0).remove(name)
    }

    /// Adds each claim of `userinfo` that is missing or empty here.
    pub fn fill_in_from(&mut self, userinfo: &Self) {
        let claims = Arc::make_mut(&mut self.0);
        // That userinfo has verified one address says nothing of another.
        let is_same_email = claims.get("email").is_none_or(|email| Some(email) == userinfo.get("email"));
        for (name, value) in userinfo.iter() {
            let is_missing = claims.get(name).is_none_or(|own| json::items(own).is_empty());
            if is_missing && (is_same_email || name != "email_verified") {
                claims.insert(name.clone(), value.clone());
            }
        }
    }
}

/// A claim that is a NumericDate (RFC 7519 section 2). One of another type is an error, never taken as absent.
pub fn time(claims: &Object, name: &str) -> Result<Option<Timestamp>, Denial> {
    let Some(value) = json::member(claims, name) else { return Ok(None) };
    match value.as_f64() {
        Some(seconds) => Ok(Some(seconds as Timestamp)),
        None => Err(Reason::InvalidClaim.because(format!("the token's {name} is not a number"))),
    }
}

/// The values of a claim that is a space-separated string (RFC 8693 section 4.2) or a list.
pub fn scopes<'a>(claims: &'a Object, name: &str) -> Vec<&'a str> {
    match claims.get(name) {
        Some(Value::String(scopes)) => scopes.split_ascii_whitespace().collect(),
        _ => json::strings(claims, name).collect(),
    }
}

/// When a token's `email` is believed, going by its `email_verified` (OpenID Connect Core section 5.1).
#[derive(Clone, Copy, Default, PartialEq)]
pub enum EmailTrust {
    Never,
    Verified,
    #[default]
    UnlessUnverified,
}

impl EmailTrust {
    /// The values of the setting `trust_email`.
    pub const CHOICES: [(&str, Self); 3] =
        [("unless-unverified", Self::UnlessUnverified), ("verified", Self::Verified), ("never", Self::Never)];
}

/// The claim `email`, if it is one plain address and `trust` believes it.
pub fn email(claims: &Object, trust: EmailTrust) -> Option<String> {
    if trust == EmailTrust::Never {
        return None;
    }
    let is_trusted = match json::member(claims, "email_verified") {
        None | Some(Value::Null) => trust == EmailTrust::UnlessUnverified,
        Some(Value::Bool(is_verified)) => *is_verified,
        // Some providers send the flag as text.
        Some(Value::String(flag)) => flag.eq_ignore_ascii_case("true"),
        Some(_) => false,
    };
    json::string(claims, "email").filter(|email| is_trusted && is_plain_email(email)).map(str::to_owned)
}

/// Whether `email` is one `name@domain`. Podium matches its `users` by subject or by email, so an email must not be
/// able to pass for a subject with a prefix, or for another domain's address.
pub fn is_plain_email(email: &str) -> bool {
    let is_special = |next: char| next.is_whitespace() || next.is_control() || "@:,".contains(next);
    let is_plain = |part: &str| !part.is_empty() && !part.contains(is_special);
    email.split_once('@').is_some_and(|(name, domain)| is_plain(name) && is_plain(domain))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn reason(claims: Value, now: Timestamp) -> Option<Reason> {
        let claims = VerifiedClaims(Arc::new(claims.as_object().unwrap().clone()));
        claims.check_times(now).err().map(|denial| denial.reason)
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
