//! The last step: headers from an SSO in front, believed on the strength of a proxy secret.

use http::{HeaderMap, HeaderName};

use super::{Chain, Outcome, Proof};
use crate::config::{PreAuthenticated, SsoHeaders};
use crate::model::denial::{Denial, Reason};
use crate::model::explain::{Explanation, StepOutcome};
use crate::model::header;
use crate::model::identity::{CredentialKind, Identity};
use crate::model::request::single_header;
use crate::model::subject::prefix;
use crate::util::clock::Timestamp;
use crate::util::names::unique;
use crate::util::quote::Quoted;
use crate::util::secret::Digest;

const STEP: &str = "pre-authenticated";

impl Chain {
    pub(super) fn pre_authenticated(
        &self,
        headers: &HeaderMap,
        now: Timestamp,
        explanation: &mut Explanation,
    ) -> Outcome {
        let Some(sso) = &self.settings.credentials.pre_authenticated else {
            return Outcome::NotApplicable(None);
        };
        let values = match explanation.record_err(STEP, self.believed_values(sso, headers)) {
            Ok(Some(values)) => values,
            Ok(None) => {
                explanation.record(STEP, StepOutcome::NotApplicable, || "the SSO names no caller");
                return Outcome::NotApplicable(None);
            }
            Err(denial) => return Outcome::Rejected(denial),
        };
        let digest = Digest::of_parts(&values.map(str::as_bytes));
        if let Some(caller) = self.cache.get(&digest, now, explanation) {
            return Outcome::Verified(caller);
        }
        let identity = match sso.headers {
            SsoHeaders::Podium => self.podium_identity(values, sso.primary),
            SsoHeaders::Ditto => self.ditto_identity(values),
        };
        explanation.record_err(STEP, identity).map_or_else(Outcome::Rejected, |identity| {
            explanation
                .record(STEP, StepOutcome::Ok, || format!("the SSO names {}", Quoted(&identity.username)));
            self.keep(digest, Proof::lasting(identity), now, explanation)
        })
    }

    /// The subject, email, groups and organization, if there is a subject and the secret is right.
    fn believed_values<'a>(
        &self,
        sso: &PreAuthenticated,
        headers: &'a HeaderMap,
    ) -> Result<Option<[&'a str; 4]>, Denial> {
        let limit = self.settings.limits.credential_bytes;
        let text = |name: HeaderName| {
            let value = single_header(headers, &name)
                .map_err(|_| Reason::RepeatedHeader.because(format!("{name} is repeated")))?;
            match str::from_utf8(value.unwrap_or_default()) {
                Ok(text) if text.len() > limit.max => {
                    Err(Reason::CredentialTooLarge.exceeds(limit, name.as_str()))
                }
                Ok(text) => Ok(text.trim()),
                Err(_) => Err(Reason::MalformedToken.because(format!("{name} is not UTF-8"))),
            }
        };
        let subject =
            text(if sso.headers == SsoHeaders::Podium { header::PODIUM_SUB } else { header::DITTO })?;
        if subject.is_empty() {
            return Ok(None);
        }
        let sent = Digest::of(text(header::PODIUM_PROXY_SECRET)?.as_bytes());
        if sso.proxy_secret.is_some_and(|secret| secret != sent) {
            return Err(Reason::WrongProxySecret
                .because("identity headers came without the right X-Podium-Proxy-Secret"));
        }
        Ok(Some(match sso.headers {
            SsoHeaders::Podium => [
                subject,
                text(header::PODIUM_EMAIL)?,
                text(header::PODIUM_GROUPS)?,
                text(header::PODIUM_ORG)?,
            ],
            SsoHeaders::Ditto => [subject, "", "", ""],
        }))
    }

    fn podium_identity(
        &self,
        [subject, email, groups, organization]: [&str; 4],
        primary: bool,
    ) -> Result<Identity, Denial> {
        let (prefixed, groups) = (format!("{}:{subject}", prefix::SSO), pieces(groups));
        let given = |text: &str| (!text.is_empty()).then(|| text.to_owned());
        Ok(Identity {
            username: subject.to_owned(),
            subject: if primary { self.subjects.bare(subject)? } else { prefixed.clone() },
            email: given(email),
            organization: given(organization),
            scopes: self.settings.scopes.of_groups(&groups),
            groups,
            ditto_subjects: vec![prefixed],
            ..Identity::new(CredentialKind::PreAuthenticated)
        })
    }

    fn ditto_identity(&self, [subjects, ..]: [&str; 4]) -> Result<Identity, Denial> {
        let subjects = pieces(subjects);
        let malformed =
            || Reason::MalformedToken.because("x-ditto-pre-authenticated must list <issuer>:<subject>");
        for subject in &subjects {
            let parts =
                subject.split_once(':').filter(|(issuer, name)| !issuer.is_empty() && !name.is_empty());
            let (issuer, _) = parts.ok_or_else(malformed)?;
            let is_ours = [prefix::KEY, prefix::SESSION, prefix::SELF_SIGNED].contains(&issuer);
            if is_ours || self.settings.identity_providers.named(issuer).is_some() {
                return Err(Reason::ReservedSubject
                    .because(format!("the SSO may not use the prefix {}", Quoted(issuer))));
            }
        }
        let first = subjects.first().ok_or_else(malformed)?;
        Ok(Identity {
            username: first.clone(),
            subject: first.clone(),
            ditto_subjects: subjects.clone(),
            ..Identity::new(CredentialKind::PreAuthenticated)
        })
    }
}

fn pieces(list: &str) -> Vec<String> {
    unique(list.split(',').map(str::trim).filter(|piece| !piece.is_empty()))
}
