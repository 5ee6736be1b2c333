//! A provider's endpoints, from its OpenID Connect discovery document.

use std::sync::Arc;
use std::time::Duration;

use moka::future::Cache;
use url::Url;

use crate::config::values;
use crate::config::{Limits, ProviderSettings};
use crate::net::client::Client;
use crate::util::json::{self, Object};
use crate::util::quote::{Quoted, quoted_list};

/// The HTTP side of an issuer: a client that trusts its certificates, and its cached discovery document.
pub struct Provider {
    pub settings: ProviderSettings,
    pub client: Client,
    document: Cache<(), Arc<Object>>,
}

impl Provider {
    /// A provider of which nothing has been fetched yet.
    pub fn new(settings: &ProviderSettings, limits: &Limits) -> Self {
        Self {
            client: Client::new(&settings.certificates, limits),
            document: Cache::builder().time_to_live(Duration::from_secs(settings.ttl_seconds)).build(),
            settings: settings.clone(),
        }
    }

    /// The `configured` URL, else the one that discovery lists as `member`.
    pub async fn endpoint(&self, configured: Option<&Url>, member: &str) -> Result<Url, String> {
        if let Some(url) = configured {
            return Ok(url.clone());
        }
        let source =
            values::url(&self.settings.discovery_url).map_err(|why| format!("the discovery URL {why}"))?;
        let document = self
            .document
            .try_get_with((), self.fetch_discovery(&source))
            .await
            .map_err(|why| (*why).clone())?;
        let endpoint = self.listed_endpoint(&document, member, &source);
        if endpoint.is_err() {
            self.forget_discovery().await;
        }
        endpoint
    }

    /// Has the document read again, since what it listed did not work.
    pub async fn forget_discovery(&self) {
        self.document.invalidate(&()).await;
    }

    fn listed_endpoint(&self, document: &Object, member: &str, source: &Url) -> Result<Url, String> {
        let text = json::string(document, member)
            .ok_or_else(|| format!("the discovery document has no {member}"))?;
        let url = values::url(text).map_err(|why| format!("the discovery document's {member} {why}"))?;
        let stays_on_loopback = values::is_loopback(source) && values::is_loopback(&url);
        if url.scheme() != "https" && !stays_on_loopback && !self.settings.allow_http {
            return Err(format!("the discovery document's {member} is plain http, and allow_http is off"));
        }
        Ok(url)
    }

    async fn fetch_discovery(&self, source: &Url) -> Result<Arc<Object>, String> {
        let document = self.client.get(source).await?.object()?;
        let named = json::string(&document, "issuer").unwrap_or_default();
        // OpenID Connect Discovery section 4.3.
        if !self.settings.accepts_iss(named) {
            let ours = quoted_list(&self.settings.issuers);
            return Err(format!("the discovery document names the issuer {}, not {ours}", Quoted(named)));
        }
        Ok(Arc::new(document))
    }
}
