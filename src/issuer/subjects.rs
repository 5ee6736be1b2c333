//! Subjects as they are sent upstream, where no two callers may share one.
//!
//! A user of the primary provider keeps the provider's own subject. Anyone else gets a prefix, as in `partner:u-1`.
//! So a subject that is sent without a prefix is refused if it looks like one with a prefix.

use std::collections::HashSet;
use std::sync::Arc;

use crate::config::{Settings, SsoHeaders};
use crate::model::denial::{Denial, Reason};
use crate::model::identity::IssuerSubject;
use crate::model::subject_prefix;
use crate::model::tenant::tenant_named;
use crate::util::quote::Quoted;

/// Makes the subjects of callers, for one version of the settings.
pub struct Subjects {
    settings: Arc<Settings>,
    prefixes_in_use: HashSet<String>,
    /// Ditto's SSO picks prefixes of its own, so any might be in use.
    is_every_prefix_reserved: bool,
}

impl Subjects {
    /// Finds the prefixes that `settings` put in use.
    pub fn new(settings: Arc<Settings>) -> Self {
        let other_providers = settings.identity_providers.iter().filter(|provider| !provider.primary);
        let mut prefixes_in_use: HashSet<_> = other_providers.map(|provider| provider.name.clone()).collect();
        prefixes_in_use.insert(subject_prefix::KEY.to_owned());
        let sso = settings.credentials.pre_authenticated.as_ref();
        if sso.is_some_and(|sso| !sso.primary) {
            prefixes_in_use.insert(subject_prefix::SSO.to_owned());
        }
        let is_every_prefix_reserved = sso.is_some_and(|sso| sso.headers == SsoHeaders::Ditto);
        Self { settings, prefixes_in_use, is_every_prefix_reserved }
    }

    /// The subject of a provider's user, as today's settings have it. It fails if the provider is gone or is pinned
    /// to another tenant, which ends what was issued to its users.
    pub fn of_user(&self, user: &IssuerSubject, organization: Option<&str>) -> Result<String, Denial> {
        let Some(provider) = self.settings.identity_providers.named(&user.issuer) else {
            return Err(Reason::UnknownIssuer.because(format!("the issuer {} is gone", Quoted(&user.issuer))));
        };
        if provider.tenant.is_some_and(|pinned| organization.map(tenant_named) != Some(pinned)) {
            let cause = format!("the issuer {} is now pinned to another tenant", provider.name);
            return Err(Reason::WrongTenant.because(cause));
        }
        self.prefixed_unless_primary(user, provider.primary)
    }

    /// The subject of a user whose provider is known to be configured.
    pub(super) fn prefixed_unless_primary(
        &self,
        user: &IssuerSubject,
        is_primary: bool,
    ) -> Result<String, Denial> {
        if is_primary {
            return self.unprefixed(&user.subject);
        }
        Ok(format!("{}:{}", user.issuer, user.subject))
    }

    /// `subject` as it is, unless it could be taken for another caller's.
    pub fn unprefixed(&self, subject: &str) -> Result<String, Denial> {
        if let Some((prefix, _)) = subject.split_once(':')
            && (self.is_every_prefix_reserved || self.prefixes_in_use.contains(prefix))
        {
            return Err(Reason::ReservedSubject.because(format!(
                "the subject {} could be taken for another caller's, as the prefix {} is reserved",
                Quoted(subject),
                Quoted(prefix)
            )));
        }
        Ok(subject.to_owned())
    }
}
