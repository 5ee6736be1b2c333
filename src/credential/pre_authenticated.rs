//! The last step of the chain: headers from an SSO in front, believed on the strength of a proxy secret.

use http::{HeaderMap, HeaderName};

use super::{Chain, Outcome, UncheckedCaller, VerifiedIdentity};
use crate::config::{PreAuthenticated, SsoHeaders};
use crate::model::denial::{Denial, Reason};
use crate::model::explain::{Explanation, StepOutcome};
use crate::model::identity::{CredentialKind, Identity};
use crate::model::request::single_header;
use crate::model::{header, subject_prefix};
use crate::util::clock::Timestamp;
use crate::util::names::unique;
use crate::util::quote::Quoted;
use crate::util::secret::Digest;

const STEP: &str = "pre-authenticated";

/// What the SSO says of a caller, in a request that has the right proxy secret. A missing header is empty.
#[derive(Default)]
struct SsoUser<'a> {
    /// From Ditto's header, a list of subjects.
    subject: &'a str,
    email: &'a str,
    groups: &'a str,
    organization: &'a str,
}

impl SsoUser<'_> {
    fn cache_key(&self) -> Digest {
        Digest::of_parts(
            &["sso", self.subject, self.email, self.groups, self.organization].map(str::as_bytes),
        )
    }
}

impl Chain {
    /// The step itself. Identity headers with a wrong proxy secret end the chain.
    pub(super) fn try_pre_authenticated(
        &self,
        headers: &HeaderMap,
        now: Timestamp,
        explanation: &mut Explanation,
    ) -> Outcome<UncheckedCaller> {
        let Some(sso) = &self.settings.credentials.pre_authenticated else {
            return Outcome::NotApplicable(None);
        };
        let user = match explanation.record_err(STEP, self.verify_sso_headers(sso, headers)) {
            Ok(Some(user)) => user,
            Ok(None) => {
                explanation.record(STEP, StepOutcome::NotApplicable, || "the SSO names no caller");
                return Outcome::NotApplicable(None);
            }
            Err(denial) => return Outcome::Rejected(denial),
        };
        let cache_key = user.cache_key();
        if let Some(caller) = self.cache.get(&cache_key, now, explanation) {
            return Outcome::Verified(caller);
        }
        let identity = match sso.headers {
            SsoHeaders::Podium => self.podium_identity(&user, sso.primary),
            SsoHeaders::Ditto => self.ditto_identity(&user),
        };
        let identity = match explanation.record_err(STEP, identity) {
            Ok(identity) => identity,
            Err(denial) => return Outcome::Rejected(denial),
        };
        explanation.record(STEP, StepOutcome::Ok, || format!("the SSO names {}", Quoted(&identity.username)));
        let verified = VerifiedIdentity::without_expiry(identity);
        Outcome::Verified(self.cache_new_caller(cache_key, verified, now, explanation))
    }

    /// `None` if the headers name nobody. Naming someone without the proxy secret is an error.
    fn verify_sso_headers<'a>(
        &self,
        sso: &PreAuthenticated,
        headers: &'a HeaderMap,
    ) -> Result<Option<SsoUser<'a>>, Denial> {
        let text = |name| self.header_text(headers, name);
        let subject = text(match sso.headers {
            SsoHeaders::Podium => header::PODIUM_SUB,
            SsoHeaders::Ditto => header::DITTO,
        })?;
        if subject.is_empty() {
            return Ok(None);
        }
        let sent_secret = Digest::of(text(header::PODIUM_PROXY_SECRET)?.as_bytes());
        if sso.proxy_secret.is_some_and(|secret| secret != sent_secret) {
            let cause = "identity headers came without the right X-Podium-Proxy-Secret";
            return Err(Reason::WrongProxySecret.because(cause));
        }
        Ok(Some(match sso.headers {
            SsoHeaders::Podium => SsoUser {
                subject,
                email: text(header::PODIUM_EMAIL)?,
                groups: text(header::PODIUM_GROUPS)?,
                organization: text(header::PODIUM_ORG)?,
            },
            SsoHeaders::Ditto => SsoUser { subject, ..SsoUser::default() },
        }))
    }

    fn header_text<'a>(&self, headers: &'a HeaderMap, name: HeaderName) -> Result<&'a str, Denial> {
        let value = single_header(headers, &name)
            .map_err(|_| Reason::RepeatedHeader.because(format!("{name} is repeated")))?;
        let text = str::from_utf8(value.unwrap_or_default())
            .map_err(|_| Reason::MalformedToken.because(format!("{name} is not UTF-8")))?;
        let limit = self.settings.limits.credential_bytes;
        if text.len() > limit.max {
            return Err(Reason::CredentialTooLarge.exceeds(limit, name.as_str()));
        }
        Ok(text.trim())
    }

    fn podium_identity(&self, user: &SsoUser, is_primary: bool) -> Result<Identity, Denial> {
        let prefixed = format!("{}:{}", subject_prefix::SSO, user.subject);
        let groups = split_at_commas(user.groups);
        let unless_empty = |text: &str| (!text.is_empty()).then(|| text.to_owned());
        Ok(Identity {
            username: user.subject.to_owned(),
            subject: if is_primary { self.subjects.unprefixed(user.subject)? } else { prefixed.clone() },
            email: unless_empty(user.email),
            organization: unless_empty(user.organization),
            scopes: self.settings.scopes.of_groups(&groups),
            groups,
            ditto_subjects: vec![prefixed],
            ..Identity::new(CredentialKind::PreAuthenticated)
        })
    }

    fn ditto_identity(&self, user: &SsoUser) -> Result<Identity, Denial> {
        const OWN_PREFIXES: [&str; 3] =
            [subject_prefix::KEY, subject_prefix::SESSION, subject_prefix::SELF_SIGNED];
        let malformed =
            || Reason::MalformedToken.because("x-ditto-pre-authenticated must list <issuer>:<subject>");
        let subjects = split_at_commas(user.subject);
        for subject in &subjects {
            let (issuer, name) = subject.split_once(':').ok_or_else(malformed)?;
            if issuer.is_empty() || name.is_empty() {
                return Err(malformed());
            }
            if OWN_PREFIXES.contains(&issuer) || self.settings.identity_providers.named(issuer).is_some() {
                let cause = format!("the SSO may not use the prefix {}", Quoted(issuer));
                return Err(Reason::ReservedSubject.because(cause));
            }
        }
        let first = subjects.first().ok_or_else(malformed)?.clone();
        Ok(Identity {
            username: first.clone(),
            subject: first,
            ditto_subjects: subjects,
            ..Identity::new(CredentialKind::PreAuthenticated)
        })
    }
}

fn split_at_commas(list: &str) -> Vec<String> {
    unique(list.split(',').map(str::trim).filter(|piece| !piece.is_empty()))
}
