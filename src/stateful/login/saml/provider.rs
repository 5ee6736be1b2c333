//! One configured SAML identity provider, as the handlers use it.

use std::sync::Arc;

use gamlastan::crypto::Key;
use serde::Deserialize;
use url::Url;

use super::metadata::{self, Freshness};
use super::outbound::OutboundMessage;
use super::signature::VerifyError;
use super::{checks, queue};
use crate::config::{IdpMetadata, Limits, SamlSettings};
use crate::model::denial::{Denial, Reason};
use crate::model::tenant::{DEFAULT_TENANT, tenant_named};
use crate::stateful::api::{ApiError, ApiResult};
use crate::stateful::login::context::LoginContext;
use crate::stateful::login::provider_unavailable;
use crate::stateful::login::session::ReplayGuard;
use crate::stateful::login::state::LoginState;
use crate::util::clock::Timestamp;
use crate::util::secret::Digest;

/// The parameters of `/login/{tenant}/saml/{provider}`.
#[derive(Deserialize)]
pub struct ProviderPath {
    tenant: String,
    provider: String,
}

/// A provider's settings, with access to its metadata and keys.
pub struct Provider {
    pub settings: Arc<SamlSettings>,
    limits: Limits,
}

impl Provider {
    /// The provider in `[saml.<name>]`.
    pub fn by_name(context: &LoginContext, name: &str) -> Option<Self> {
        let settings = context.settings().saml.iter().find(|provider| provider.name == name)?;
        Some(Self { settings: settings.clone(), limits: context.settings().limits })
    }

    /// The provider that a URL names. Under any tenant but its own, it is a 404.
    pub fn from_path(context: &LoginContext, path: &ProviderPath) -> ApiResult<Self> {
        let not_found = || ApiError::not_found("provider");
        let provider = Self::by_name(context, &path.provider).ok_or_else(not_found)?;
        let own_tenant = provider.settings.tenant.as_deref().unwrap_or(DEFAULT_TENANT);
        if tenant_named(own_tenant) != tenant_named(&path.tenant) {
            return Err(not_found());
        }
        Ok(provider)
    }

    /// The provider's metadata, from the cache or fetched.
    pub async fn metadata(&self, freshness: Freshness) -> Result<Arc<IdpMetadata>, Denial> {
        metadata::get(&self.settings, &self.limits, freshness).await.map_err(provider_unavailable)
    }

    /// The state that `relay_state` names, if this browser has its cookie.
    pub fn login_state(
        &self,
        context: &LoginContext,
        relay_state: Option<&str>,
    ) -> Result<LoginState, Denial> {
        LoginState::from_cookie(context, &self.settings.name, relay_state.unwrap_or_default())
    }

    /// Starts a message to one of the provider's endpoints.
    pub fn message_to<'a>(&'a self, endpoint: &'a Url, relay_state: Option<&'a str>) -> OutboundMessage<'a> {
        OutboundMessage { provider: &self.settings, endpoint, relay_state }
    }

    /// Runs `verify_message` in the queue, with the provider's keys. If no key matches, it runs once
    /// more with newer metadata, since the provider may have rotated its key.
    pub async fn verify<T: Send + 'static>(
        &self,
        verify_message: impl Fn(&SamlSettings, &[Key]) -> Result<T, VerifyError> + Send + Sync + 'static,
    ) -> Result<T, Denial> {
        let verify_message = Arc::new(verify_message);
        let verify_with = |metadata: Arc<IdpMetadata>| {
            let verify_message = verify_message.clone();
            let settings = self.settings.clone();
            queue::run_serially(move || verify_message(&settings, &metadata.keys))
        };
        let cached = self.metadata(Freshness::Cached).await?;
        let mut result = verify_with(cached.clone()).await.map_err(provider_unavailable)?;
        if let Err(VerifyError::NoMatchingKey(_)) = result {
            let newest = self.metadata(Freshness::Newest).await?;
            if !Arc::ptr_eq(&newest, &cached) {
                result = verify_with(newest).await.map_err(provider_unavailable)?;
            }
        }
        result.map_err(|error| bad_message(error.into_cause()))
    }

    /// The digest by which a logout request finds all the sessions of a user.
    pub fn user_digest(&self, name_id: &str) -> Digest {
        self.digest("user", &[name_id])
    }

    /// The digest by which a logout request finds one session.
    pub fn session_digest(&self, name_id: &str, session_index: &str) -> Digest {
        self.digest("session", &[name_id, session_index])
    }

    /// Lets an assertion be used only once (SAML Profiles section 4.1.4.5).
    pub fn assertion_replay_guard(&self, id: &str, issued_at: Timestamp) -> ReplayGuard {
        ReplayGuard { digest: self.digest("assertion", &[id]), expires: checks::replay_window_end(issued_at) }
    }

    /// Lets a logout request be used only once, so that it cannot end the user's later sessions.
    pub fn logout_replay_guard(&self, id: &str, issued_at: Timestamp) -> ReplayGuard {
        ReplayGuard { digest: self.digest("logout", &[id]), expires: checks::replay_window_end(issued_at) }
    }

    /// These digests are stored, so their inputs must never change.
    fn digest(&self, kind: &str, names: &[&str]) -> Digest {
        let mut parts = vec![b"saml".as_slice(), kind.as_bytes(), self.settings.name.as_bytes()];
        parts.extend(names.iter().map(|name| name.as_bytes()));
        Digest::of_parts(&parts)
    }
}

/// The denial for a message that fails a check. `cause` goes to the audit log, and not to the page.
pub fn bad_message(cause: String) -> Denial {
    Reason::BadProviderAnswer.because(cause)
}
