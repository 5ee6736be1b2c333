//! One configured provider, as a request meets it.

use std::sync::Arc;

use gamlastan::crypto::Key;
use url::Url;

use super::metadata::{self, Freshness};
use super::outbound::Outbound;
use super::queue;
use super::signature::Unverified;
use crate::config::{IdpMetadata, Limits, SamlSettings};
use crate::model::denial::{Denial, Reason};
use crate::model::tenant::{DEFAULT_TENANT, tenant_named};
use crate::stateful::api::{ApiError, ApiResult};
use crate::stateful::login::site::LoginContext;
use crate::stateful::login::unavailable;
use crate::util::secret::Digest;

pub struct Provider {
    pub settings: Arc<SamlSettings>,
    limits: Limits,
}

impl Provider {
    pub fn named(site: &LoginContext, name: &str) -> Option<Self> {
        let settings = site.settings().saml.iter().find(|provider| provider.name == name)?.clone();
        Some(Self { settings, limits: site.settings().limits })
    }

    /// A provider is found under its own tenant alone.
    pub fn at(site: &LoginContext, (tenant, name): &(String, String)) -> ApiResult<Self> {
        let is_there = |provider: &Self| {
            tenant_named(provider.settings.tenant.as_deref().unwrap_or(DEFAULT_TENANT))
                == tenant_named(tenant)
        };
        Self::named(site, name).filter(is_there).ok_or_else(|| ApiError::not_found("provider"))
    }

    pub async fn metadata(&self, want: Freshness) -> Result<Arc<IdpMetadata>, Denial> {
        metadata::of(&self.settings, &self.limits, want).await.map_err(unavailable)
    }

    pub fn outbound<'a>(&'a self, endpoint: &'a Url, relay_state: Option<&'a str>) -> Outbound<'a> {
        Outbound { provider: &self.settings, endpoint, relay_state }
    }

    /// Reads a message with the provider's keys, and again with newer ones if none fits.
    pub async fn verify<T: Send + 'static>(
        &self,
        read: impl Fn(&SamlSettings, &[Key]) -> Result<T, Unverified> + Send + Sync + 'static,
    ) -> Result<T, Denial> {
        let read = Arc::new(read);
        let read_with = |metadata: Arc<IdpMetadata>| {
            let (read, settings) = (read.clone(), self.settings.clone());
            queue::in_turn(move || read(&settings, &metadata.keys))
        };
        let cached = self.metadata(Freshness::Cached).await?;
        let mut result = read_with(cached.clone()).await;
        if let Ok(Err(Unverified::NoKeyFits(_))) = result {
            let newest = self.metadata(Freshness::Newest).await?;
            if !Arc::ptr_eq(&newest, &cached) {
                result = read_with(newest).await;
            }
        }
        result
            .map_err(unavailable)?
            .map_err(|(Unverified::NoKeyFits(why) | Unverified::Refused(why))| bad_answer(why))
    }

    /// Stands for something that this provider has named: a user, a session, a message.
    pub fn handle(&self, kind: &str, names: &[&str]) -> Digest {
        let parts = ["saml", kind, &self.settings.name].into_iter().chain(names.iter().copied());
        Digest::of_parts(&Vec::from_iter(parts.map(str::as_bytes)))
    }
}

pub fn bad_answer(why: String) -> Denial {
    Reason::BadProviderAnswer.because(why)
}
