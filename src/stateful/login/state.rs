//! The state of a sign-in that is under way, kept in a signed cookie while the browser is at the provider.
//!
//! The cookie is the defence against login CSRF (RFC 6749 section 10.12): a provider's answer counts
//! only in the browser that started the sign-in. Each sign-in has a cookie of its own, so that
//! several tabs do not disturb each other.

use axum::response::Response;
use http::HeaderMap;
use http::header::COOKIE;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::context::{Cookie, LoginContext, SameSite};
use super::session::ReplayGuard;
use crate::model::denial::{Denial, Reason};
use crate::model::request;
use crate::stateful::api::ApiResult;
use crate::util::clock::{self, Timestamp};
use crate::util::secret::{Digest, Secret};

const LIFETIME_SECONDS: u64 = 600;
const SIGNING_PURPOSE: &str = "gatepost sign-in attempt";
const COOKIE_PREFIX: &str = "gatepost_login_";

// Past either limit a new cookie evicts the oldest, so that abandoned sign-ins cannot swell a
// request's headers.
const MAX_COOKIES: usize = 10;
const MAX_TOTAL_COOKIE_BYTES: usize = 6000;
/// Bounds the `Set-Cookie` headers that a request with very many cookies can cause.
const MAX_COOKIES_EXAMINED: usize = 4 * MAX_COOKIES;

/// With which requests a browser sends the state cookie. It differs between the protocols.
#[derive(Clone, Copy)]
pub struct CookieScope {
    /// Covers both the route that starts a sign-in and the route that finishes it.
    pub path: &'static str,
    pub same_site: SameSite,
}

/// One sign-in that is under way. The fields' names are those in the cookie.
#[derive(Deserialize, Serialize)]
pub struct LoginState {
    /// OAuth's `state` or SAML's `RelayState`. It travels through the provider, so it is no secret.
    pub id: String,
    /// The name of the provider at which the sign-in was started.
    pub provider: String,
    /// The checked URL to which the browser goes afterwards.
    pub return_to: String,
    /// The PKCE verifier, and the source of the nonce or the SAML request's id. It is in no URL.
    pub secret: String,
}

impl LoginState {
    /// A state with a random id and secret.
    pub fn new(provider: &str, return_to: String) -> ApiResult<Self> {
        Ok(Self {
            id: Secret::generate()?.expose().to_owned(),
            provider: provider.to_owned(),
            return_to,
            secret: Secret::generate()?.expose().to_owned(),
        })
    }

    /// Reads the state `id` from the request's cookie. It must be for `provider`, and not have expired.
    pub fn from_cookie(context: &LoginContext, provider: &str, id: &str) -> Result<Self, Denial> {
        let cookie = request::cookie(&context.headers, &cookie_name(id));
        let Some(cookie) = cookie.and_then(|value| str::from_utf8(value).ok()) else {
            return Err(Reason::NoAttempt.because("the browser sent no cookie of this attempt"));
        };
        let foreign =
            || Reason::NoAttempt.because("the attempt's cookie is not ours, or is another provider's");
        let signed = context.verify(SIGNING_PURPOSE, cookie).ok_or_else(foreign)?;
        let state: Self = serde_json::from_value(signed.payload).map_err(|_| foreign())?;
        if state.id != id || state.provider != provider {
            return Err(foreign());
        }
        if is_expired(signed.signed_at, clock::now()) {
            return Err(Reason::NoAttempt.because("the attempt is more than 10 minutes old"));
        }
        Ok(state)
    }

    /// Lets this state start only one session, even if its cookie has been copied.
    pub fn replay_guard(&self) -> ReplayGuard {
        ReplayGuard {
            digest: Digest::of_parts(&[b"attempt", self.id.as_bytes()]),
            expires: clock::now() + LIFETIME_SECONDS,
        }
    }

    /// Sets this state's cookie, and removes the oldest others if there are too many.
    pub fn set_cookie(&self, context: &LoginContext, scope: CookieScope, response: &mut Response) {
        let value = context.sign(SIGNING_PURPOSE, &json!(self), clock::now()).unwrap_or_default();
        for name in cookies_to_evict(&context.headers, value.len()) {
            scope.remove(context, response, name);
        }
        scope.set(context, response, &cookie_name(&self.id), &value, LIFETIME_SECONDS);
    }

    /// Removes this state's cookie, and leaves those of other sign-ins.
    pub fn clear_cookie(&self, context: &LoginContext, scope: CookieScope, response: &mut Response) {
        scope.remove(context, response, &cookie_name(&self.id));
    }
}

impl CookieScope {
    fn set(self, context: &LoginContext, response: &mut Response, name: &str, value: &str, max_age: u64) {
        let path = &context.public_path(self.path);
        let cookie = Cookie { name, value, path, domain: None, max_age, same_site: self.same_site };
        context.set_cookie(response, &cookie);
    }

    fn remove(self, context: &LoginContext, response: &mut Response, name: &str) {
        self.set(context, response, name, "", 0);
    }
}

fn is_expired(started_at: Timestamp, now: Timestamp) -> bool {
    now >= started_at + LIFETIME_SECONDS
}

fn cookie_name(id: &str) -> String {
    format!("{COOKIE_PREFIX}{:016x}", Digest::of(id.as_bytes()).first_word())
}

/// The names of the state cookies that must go, to make room for a new one of `new_cookie_bytes`.
fn cookies_to_evict(headers: &HeaderMap, new_cookie_bytes: usize) -> Vec<&str> {
    let lines = headers.get_all(COOKIE).into_iter().filter_map(|line| str::from_utf8(line.as_bytes()).ok());
    let cookies = lines.flat_map(|line| line.split(';')).filter_map(|pair| pair.trim().split_once('='));
    // Browsers list the cookies of one path oldest first (RFC 6265 section 5.4).
    let oldest_first: Vec<_> =
        cookies.filter(|(name, _)| name.starts_with(COOKIE_PREFIX)).take(MAX_COOKIES_EXAMINED).collect();

    let mut count = 1;
    let mut total_bytes = new_cookie_bytes;
    let mut evicted = Vec::new();
    for (name, value) in oldest_first.into_iter().rev() {
        count += 1;
        total_bytes += value.len();
        if count > MAX_COOKIES || total_bytes > MAX_TOTAL_COOKIE_BYTES {
            evicted.push(name);
        }
    }
    evicted
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn state_expires_after_exactly_ten_minutes() {
        for (now, expected) in [(1000, false), (1599, false), (1600, true)] {
            assert_eq!(is_expired(1000, now), expected, "at {now}");
        }
    }
}
