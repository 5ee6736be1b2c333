//! Step 1: the session cookie. A bad one never ends the chain.

use http::HeaderMap;
use serde_json::Value;

use super::directory::SESSION_MEMBER;
use super::{Chain, Outcome, Proof, skip};
use crate::config::Release;
use crate::jose::jwt;
use crate::model::denial::{Denial, Reason};
use crate::model::explain::{Explanation, StepOutcome};
use crate::model::identity::{CredentialKind, Identity};
use crate::model::request;
use crate::model::subject::prefix;
use crate::util::clock::{self, LEEWAY, Timestamp};
use crate::util::json::{self, Object};
use crate::util::names::unique;
use crate::util::quote::Quoted;
use crate::util::secret::Digest;

const STEP: &str = "session cookie";

impl Chain {
    pub(super) async fn cookie(
        &self,
        headers: &HeaderMap,
        now: Timestamp,
        explanation: &mut Explanation,
    ) -> Outcome {
        match self.in_good_standing(self.signed_cookie(headers, now, explanation).await, now, explanation) {
            Outcome::Rejected(denial) => Outcome::NotApplicable(Some(denial)),
            outcome => outcome,
        }
    }

    async fn signed_cookie(
        &self,
        headers: &HeaderMap,
        now: Timestamp,
        explanation: &mut Explanation,
    ) -> Outcome {
        let name = &self.settings.credentials.cookie_name;
        let Some(cookie) = request::cookie(headers, name).filter(|cookie| !cookie.is_empty()) else {
            explanation
                .record(STEP, StepOutcome::NotApplicable, || format!("there is no cookie named {name}"));
            return Outcome::NotApplicable(None);
        };
        if self.settings.registry.has(Release::STRICT_COOKIES) && request::cookies(headers, name).count() > 1
        {
            return skip(
                STEP,
                Reason::BadCookie.because(format!("there are several cookies named {name}")),
                explanation,
            );
        }
        let limit = self.settings.limits.credential_bytes;
        if cookie.len() > limit.max {
            return skip(STEP, Reason::BadCookie.exceeds(limit, "the cookie's length"), explanation);
        }
        let digest = Digest::of_parts(&[b"cookie", cookie]);
        if let Some(caller) = self.cache.get(&digest, now, explanation) {
            return Outcome::Verified(caller);
        }
        match Box::pin(self.verify_cookie(str::from_utf8(cookie).unwrap_or_default(), now)).await {
            Ok(proof) => {
                explanation.record(STEP, StepOutcome::Ok, || {
                    format!("signed for {}", Quoted(&proof.identity.username))
                });
                self.keep(digest, proof, now, explanation)
            }
            Err(denial) => skip(STEP, denial, explanation),
        }
    }

    /// The id of the session of ours that the request's cookie names, whether or not it is over.
    #[cfg(feature = "directory")]
    pub fn session_id(&self, headers: &HeaderMap) -> Option<crate::util::secret::Secret> {
        let cookie =
            str::from_utf8(request::cookie(headers, &self.settings.credentials.cookie_name)?).ok()?;
        let signed = self.cookie_signers.iter().find_map(|signer| signer.verify(cookie))?;
        let payload = signed.payload(self.settings.limits.cookie_inflated_bytes).ok()?;
        payload.get(SESSION_MEMBER)?.as_str().map(crate::util::secret::Secret::new)
    }

    pub(super) fn is_own_cookie(&self, text: &str) -> bool {
        // Only a signature of SHA-1's length is worth the work.
        const SIGNATURE_CHARACTERS: usize = 27;
        text.rsplit('.').next().is_some_and(|signature| signature.len() == SIGNATURE_CHARACTERS)
            && self.cookie_signers.iter().any(|signer| signer.verify(text).is_some())
    }

    async fn verify_cookie(&self, cookie: &str, now: Timestamp) -> Result<Proof, Denial> {
        let bad = |cause: String| Reason::BadCookie.because(cause);
        if self.cookie_signers.is_empty() {
            return Err(bad("cookies are off, as SECRET_KEY is not set".into()));
        }
        let signed = self.cookie_signers.iter().find_map(|signer| signer.verify(cookie));
        let signed = signed.ok_or_else(|| bad("the cookie is not signed with SECRET_KEY".into()))?;
        let end = signed.time.saturating_add(self.settings.credentials.cookie_max_age + 1);
        if now >= end || signed.time > now + LEEWAY {
            let fault = if now >= end { "past session.max_age_seconds" } else { "in the future" };
            return Err(bad(format!("the cookie is from {}, which is {fault}", clock::rfc3339(signed.time))));
        }
        let (identity, good_until) = match signed.payload(self.settings.limits.cookie_inflated_bytes)? {
            Value::Object(payload) => match json::string(&payload, SESSION_MEMBER) {
                Some(session) => (self.own_session(session).await?, end),
                None if self.settings.registry.has(Release::STORED_SESSIONS) => {
                    return Err(bad(
                        "the cookie holds a user, but this release keeps sessions in its database".into(),
                    ));
                }
                None => (self.session_identity(&payload)?, end),
            },
            Value::String(session_id) => match &self.registry {
                Some(registry) => self.registry_session(registry.as_ref(), &session_id, now).await?,
                None => self.remote_session(cookie, session_id, now).await?,
            },
            _ => return Err(bad("the cookie holds neither a user nor a session id".into())),
        };
        let identity = Identity { issued_at: identity.issued_at.or(Some(signed.time)), ..identity };
        Ok(Proof::until(good_until.min(end), identity))
    }

    pub(super) fn session_identity(&self, payload: &Object) -> Result<Identity, Denial> {
        let username = json::string(payload, "username").filter(|name| !name.trim().is_empty());
        let username = username.ok_or_else(|| Reason::BadCookie.because("the cookie has no username"))?;
        let groups = unique(json::strings(payload, "groups"));
        Ok(Identity {
            username: username.to_owned(),
            subject: self
                .subjects
                .bare(username)
                .map_err(|denial| Reason::BadCookie.because(denial.cause))?,
            email: jwt::email(payload, jwt::EmailTrust::UnlessUnverified),
            scopes: self.settings.scopes.of_groups(&groups),
            groups,
            ditto_subjects: vec![format!("{}:{username}", prefix::SESSION)],
            ..Identity::new(CredentialKind::Cookie)
        })
    }
}
