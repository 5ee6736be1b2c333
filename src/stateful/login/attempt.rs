//! A sign-in under way. Each has a signed cookie of its own, so that tabs do not disturb each other.

use axum::response::Response;
use http::header::COOKIE;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::site::{Cookie, LoginContext};
use crate::model::denial::{Denial, Reason};
use crate::model::request;
use crate::stateful::api::ApiResult;
use crate::util::clock::{self, Timestamp};
use crate::util::secret::{Digest, Secret};

const LIFE_SECONDS: u64 = 600;
const PURPOSE: &str = "gatepost sign-in attempt";
const COOKIE_PREFIX: &str = "gatepost_login_";
/// Past either, a new attempt pushes out the oldest, so that abandoned ones cannot swell a request's head.
const MAX_ATTEMPTS: usize = 10;
const MAX_BYTES: usize = 6000;

/// Where an attempt's cookie is sent.
#[derive(Clone, Copy)]
pub struct Flow {
    /// Covers both the route that starts it and the one that ends it.
    pub path: &'static str,
    /// The provider ends it with a POST from its own site.
    pub is_cross_site: bool,
}

#[derive(Deserialize, Serialize)]
pub struct LoginState {
    /// Travels through the provider, and so is no secret.
    pub id: String,
    pub provider: String,
    pub return_to: String,
    /// Known to this browser and to gatepost alone.
    pub secret: String,
}

impl LoginState {
    pub fn new(provider: &str, return_to: String) -> ApiResult<Self> {
        let random = || Secret::generate().map(|secret| secret.expose().to_owned());
        Ok(Self { id: random()?, provider: provider.to_owned(), return_to, secret: random()? })
    }

    /// This browser's attempt of that `id` at that `provider`.
    pub fn resume(site: &LoginContext, provider: &str, id: &str) -> Result<Self, Denial> {
        let cookie =
            request::cookie(&site.headers, &cookie_name(id)).and_then(|value| str::from_utf8(value).ok());
        let cookie =
            cookie.ok_or_else(|| Reason::NoAttempt.because("the browser sent no cookie of this attempt"))?;
        let opened =
            open(site, cookie).filter(|(attempt, _)| attempt.id == id && attempt.provider == provider);
        match opened {
            Some((attempt, begun)) if clock::now() < begun + LIFE_SECONDS => Ok(attempt),
            Some(_) => Err(Reason::NoAttempt.because("the attempt is more than 10 minutes old")),
            None => {
                Err(Reason::NoAttempt.because("the attempt's cookie is not ours, or is another provider's"))
            }
        }
    }

    /// What marks it as used, and until when that has to be remembered.
    pub fn once(&self) -> (Digest, Timestamp) {
        (Digest::of_parts(&[b"attempt", self.id.as_bytes()]), clock::now() + LIFE_SECONDS)
    }

    pub fn remember(&self, site: &LoginContext, flow: Flow, response: &mut Response) {
        let value = site
            .signers(PURPOSE)
            .next()
            .map(|signer| signer.sign(&json!(self), clock::now()))
            .unwrap_or_default();
        let lines =
            site.headers.get_all(COOKIE).into_iter().filter_map(|line| str::from_utf8(line.as_bytes()).ok());
        let pairs = lines.flat_map(|line| line.split(';')).filter_map(|pair| pair.trim().split_once('='));
        // Browsers list cookies of one path oldest first.
        let earlier: Vec<_> =
            pairs.filter(|(name, _)| name.starts_with(COOKIE_PREFIX)).take(4 * MAX_ATTEMPTS).collect();
        let mut bytes = value.len();
        for (count, (name, value)) in earlier.into_iter().rev().enumerate() {
            bytes += value.len();
            if count + 1 >= MAX_ATTEMPTS || bytes > MAX_BYTES {
                set(site, flow, response, (name, ""));
            }
        }
        set(site, flow, response, (&cookie_name(&self.id), &value));
    }

    pub fn forget(&self, site: &LoginContext, flow: Flow, response: &mut Response) {
        set(site, flow, response, (&cookie_name(&self.id), ""));
    }
}

fn cookie_name(id: &str) -> String {
    format!("{COOKIE_PREFIX}{:016x}", Digest::of(id.as_bytes()).first_word())
}

fn open(site: &LoginContext, cookie: &str) -> Option<(LoginState, Timestamp)> {
    let signed = site.signers(PURPOSE).find_map(|signer| signer.verify(cookie))?;
    let payload = signed.payload(site.settings().limits.cookie_inflated_bytes).ok()?;
    Some((serde_json::from_value(payload).ok()?, signed.signed_at))
}

fn set(site: &LoginContext, flow: Flow, response: &mut Response, (name, value): (&str, &str)) {
    let (path, max_age) = (&site.path(flow.path), if value.is_empty() { 0 } else { LIFE_SECONDS });
    site.set_cookie(
        response,
        &Cookie { name, value, path, domain: None, max_age, is_cross_site: flow.is_cross_site },
    );
}
