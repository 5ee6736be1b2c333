//! Step 1 of the chain: the session cookie. A bad one never ends the chain, so a token beside it still counts.

use http::HeaderMap;
use serde_json::Value;

use super::directory::SESSION_MEMBER;
use super::itsdangerous::SignedCookie;
use super::{Chain, Outcome, UncheckedCaller, VerifiedIdentity, skip};
use crate::config::Release;
use crate::jose::claims::{self, EmailTrust};
use crate::model::denial::{Denial, Reason};
use crate::model::explain::{Explanation, StepOutcome};
use crate::model::identity::{CredentialKind, Identity, SessionUser};
use crate::model::{request, subject_prefix};
use crate::util::clock::{self, LEEWAY, Timestamp};
use crate::util::json::{self, Object};
use crate::util::names::unique;
use crate::util::quote::Quoted;
use crate::util::secret::Digest;

const STEP: &str = "session cookie";
/// The length of an HMAC-SHA1 in base64url.
const SIGNATURE_CHARACTERS: usize = 27;

impl Chain {
    /// The step itself. A refused cookie, even a revoked one, lets the chain go on, since a browser sends a stale
    /// cookie beside a good token.
    pub(super) async fn try_cookie(
        &self,
        headers: &HeaderMap,
        now: Timestamp,
        explanation: &mut Explanation,
    ) -> Outcome {
        let outcome = self.find_and_verify_cookie(headers, now, explanation).await;
        match self.apply_directory(outcome, now, explanation) {
            Outcome::Rejected(denial) => Outcome::NotApplicable(Some(denial)),
            outcome => outcome,
        }
    }

    /// The id of the session of ours that the request's cookie names, whether or not that session is over.
    #[cfg(feature = "directory")]
    pub fn session_id(&self, headers: &HeaderMap) -> Option<crate::util::secret::Secret> {
        let cookie = request::cookie(headers, &self.settings.credentials.cookie_name)?;
        let signed = self.verify_cookie_signature(str::from_utf8(cookie).ok()?)?;
        let payload = signed.payload(self.settings.limits.cookie_inflated_bytes).ok()?;
        payload.get(SESSION_MEMBER)?.as_str().map(crate::util::secret::Secret::new)
    }

    /// Whether `text`, which came as a bearer, is a cookie that is signed with `SECRET_KEY`.
    pub(super) fn is_own_cookie(&self, text: &str) -> bool {
        let signature = text.rsplit('.').next().unwrap_or_default();
        // The length spares every real token an HMAC.
        signature.len() == SIGNATURE_CHARACTERS && self.verify_cookie_signature(text).is_some()
    }

    async fn find_and_verify_cookie(
        &self,
        headers: &HeaderMap,
        now: Timestamp,
        explanation: &mut Explanation,
    ) -> Outcome<UncheckedCaller> {
        let name = &self.settings.credentials.cookie_name;
        let Some(cookie) = request::cookie(headers, name).filter(|cookie| !cookie.is_empty()) else {
            explanation
                .record(STEP, StepOutcome::NotApplicable, || format!("there is no cookie named {name}"));
            return Outcome::NotApplicable(None);
        };
        if self.settings.registry.has(Release::STRICT_COOKIES) && request::cookies(headers, name).count() > 1
        {
            let denial = Reason::BadCookie.because(format!("there are several cookies named {name}"));
            return skip(STEP, denial, explanation);
        }
        let limit = self.settings.limits.credential_bytes;
        if cookie.len() > limit.max {
            return skip(STEP, Reason::BadCookie.exceeds(limit, "the cookie's length"), explanation);
        }

        // The label keeps a cookie and a bearer with the same text apart.
        let cache_key = Digest::of_parts(&[b"cookie", cookie]);
        if let Some(caller) = self.cache.get(&cache_key, now, explanation) {
            return Outcome::Verified(caller);
        }
        match Box::pin(self.verify_cookie(str::from_utf8(cookie).unwrap_or_default(), now)).await {
            Ok(verified) => {
                let username = Quoted(&verified.identity.username);
                explanation.record(STEP, StepOutcome::Ok, || format!("signed for {username}"));
                Outcome::Verified(self.cache_new_caller(cache_key, verified, now, explanation))
            }
            Err(denial) => skip(STEP, denial, explanation),
        }
    }

    fn verify_cookie_signature<'a>(&self, cookie: &'a str) -> Option<SignedCookie<'a>> {
        self.cookie_signers.iter().find_map(|signer| signer.verify(cookie))
    }

    async fn verify_cookie(&self, cookie: &str, now: Timestamp) -> Result<VerifiedIdentity, Denial> {
        if self.cookie_signers.is_empty() {
            return Err(Reason::BadCookie.because("cookies are off, as SECRET_KEY is not set"));
        }
        let Some(signed) = self.verify_cookie_signature(cookie) else {
            return Err(Reason::BadCookie.because("the cookie is not signed with SECRET_KEY"));
        };
        let too_old_from = signed.signed_at.saturating_add(self.settings.credentials.cookie_max_age + 1);
        if now >= too_old_from || signed.signed_at > now + LEEWAY {
            let fault = if now >= too_old_from { "past session.max_age_seconds" } else { "in the future" };
            let cause = format!("the cookie is from {}, which is {fault}", clock::rfc3339(signed.signed_at));
            return Err(Reason::BadCookie.because(cause));
        }

        let payload = signed.payload(self.settings.limits.cookie_inflated_bytes)?;
        let SessionUser { mut identity, expires_at } = match payload {
            Value::Object(payload) => SessionUser {
                identity: self.object_cookie_identity(&payload).await?,
                expires_at: too_old_from,
            },
            Value::String(session_id) => match &self.registry {
                Some(registry) => self.registry_session(registry.as_ref(), &session_id, now).await?,
                None => self.remote_session(cookie, session_id, now).await?,
            },
            _ => return Err(Reason::BadCookie.because("the cookie holds neither a user nor a session id")),
        };
        identity.issued_at.get_or_insert(signed.signed_at);
        Ok(VerifiedIdentity::until(expires_at.min(too_old_from), identity))
    }

    /// The user of a cookie that holds an object: a session of our own, or a user as older registries wrote one.
    async fn object_cookie_identity(&self, payload: &Object) -> Result<Identity, Denial> {
        if let Some(session_id) = json::string(payload, SESSION_MEMBER) {
            return self.own_session_identity(session_id).await;
        }
        if self.settings.registry.has(Release::STORED_SESSIONS) {
            let cause = "the cookie holds a user, but this release keeps sessions in its database";
            return Err(Reason::BadCookie.because(cause));
        }
        self.registry_user_identity(payload)
    }

    /// Reads a user in the registry's form, from a signed cookie or from the auth server's answer.
    pub(super) fn registry_user_identity(&self, user: &Object) -> Result<Identity, Denial> {
        let Some(username) = json::string(user, "username").filter(|name| !name.trim().is_empty()) else {
            return Err(Reason::BadCookie.because("the cookie has no username"));
        };
        let subject =
            self.subjects.unprefixed(username).map_err(|denial| Reason::BadCookie.because(denial.cause))?;
        let groups = unique(json::strings(user, "groups"));
        Ok(Identity {
            username: username.to_owned(),
            subject,
            email: claims::email(user, EmailTrust::UnlessUnverified),
            scopes: self.settings.scopes.of_groups(&groups),
            groups,
            ditto_subjects: vec![format!("{}:{username}", subject_prefix::SESSION)],
            ..Identity::new(CredentialKind::Cookie)
        })
    }
}
