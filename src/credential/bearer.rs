//! Finding a request's bearer token (RFC 6750 section 2.1).

use http::HeaderMap;
use http::header::AUTHORIZATION;

use super::PathKind;
use crate::config::Settings;
use crate::model::denial::{Denial, Reason};
use crate::model::explain::{Explanation, StepOutcome};
use crate::model::header::X_AUTHORIZATION;
use crate::model::request::{RepeatedHeader, bearer_token, single_header};
use crate::util::secret::Digest;

const STEP: &str = "bearer";

/// A token that is within the length limit, and not verified yet.
pub struct Bearer<'a> {
    pub token: &'a [u8],
    /// What keys are compared by, and what the cache knows the token by.
    pub digest: Digest,
}

impl<'a> Bearer<'a> {
    /// Refuses a token that is past `limits.credential_bytes`.
    pub fn new(token: &'a [u8], settings: &Settings) -> Result<Self, Denial> {
        let limit = settings.limits.credential_bytes;
        if token.len() > limit.max {
            return Err(Reason::CredentialTooLarge.exceeds(limit, "the token's length"));
        }
        Ok(Self { token, digest: Digest::of(token) })
    }

    /// The token that signs the request in, if it has one.
    pub fn of_request(
        headers: &'a HeaderMap,
        path: PathKind,
        settings: &Settings,
        explanation: &mut Explanation,
    ) -> Result<Option<Self>, Denial> {
        let value = token_header(headers, path, settings)
            .map_err(|RepeatedHeader| Reason::RepeatedHeader.because("the token's header is repeated"));
        let value = explanation.record_err(STEP, value)?;
        let Some(token) = value.and_then(bearer_token) else {
            let why = match value {
                Some(_) => "the header is not `Bearer <token>`",
                None if path.agent => "there is none in X-Authorization; Authorization belongs to the agent",
                None => "there is none",
            };
            explanation.record(STEP, StepOutcome::NotApplicable, || why);
            return Ok(None);
        };
        explanation.record_err(STEP, Self::new(token, settings)).map(Some)
    }
}

/// The value of the header that carries the token. On an agent's path that is never `Authorization`, which the agent
/// receives.
fn token_header<'a>(
    headers: &'a HeaderMap,
    path: PathKind,
    settings: &Settings,
) -> Result<Option<&'a [u8]>, RepeatedHeader> {
    match &settings.credentials.token_header {
        Some(name) if path.agent && name == AUTHORIZATION => single_header(headers, X_AUTHORIZATION),
        Some(name) => single_header(headers, name),
        None => match single_header(headers, X_AUTHORIZATION)? {
            None if !path.agent => single_header(headers, AUTHORIZATION),
            value => Ok(value),
        },
    }
}
