//! The client of the registry's own auth server.

use std::sync::Arc;
use std::time::{Duration, Instant};

use http::header::{CONNECTION, CONTENT_LENGTH, DATE, EXPECT, HOST, TE, TRAILER, TRANSFER_ENCODING, UPGRADE};
use http::{HeaderMap, HeaderName, HeaderValue};
use prometheus_client::registry::Registry as Metrics;
use tokio::sync::{OnceCell, Semaphore};
use url::Url;

use super::live::LiveRegistry;
use super::metrics::{LabelledCounters, labelled_counters};
use super::shadow;
use crate::config::Settings;
use crate::model::denial::{Denial, Limit, Reason};
use crate::model::registry::{BoxFuture, Difference, RelayedAnswer};
use crate::model::request::CheckRequest;
use crate::net::client::{POOL_IDLE_TIMEOUT, root_cause};
use crate::policy::registry::AuthServer;

/// Marks a relayed request, so that a URL which leads back to gatepost does not loop.
const RELAYED: HeaderName = HeaderName::from_static("x-gatepost-relayed");
/// Each request takes a connection, and with it a descriptor.
const MAX_CONCURRENT_REQUESTS: usize = 256;
/// The default of the auth server's `RATE_LIMIT_DEFINITIONS_CACHE_TTL_SECONDS`, and a second for the check.
const QUARANTINE_CACHE_TTL: Duration = Duration::from_secs(31);

/// Relays checks to the auth server's `/validate`, and counts them.
pub struct AuthServerClient {
    database: Option<Arc<LiveRegistry>>,
    plain: OnceCell<reqwest::Client>,
    tls: OnceCell<reqwest::Client>,
    in_flight: Semaphore,
    relayed: LabelledCounters,
    comparisons: LabelledCounters,
}

impl AuthServerClient {
    /// A client that has not connected yet. `database` tells it when the auth server's cache may be behind.
    pub fn new(database: Option<Arc<LiveRegistry>>) -> Self {
        Self {
            database,
            plain: OnceCell::new(),
            tls: OnceCell::new(),
            in_flight: Semaphore::new(MAX_CONCURRENT_REQUESTS),
            relayed: LabelledCounters::default(),
            comparisons: labelled_counters("result", &["same", "documented", "unexpected"]),
        }
    }

    /// Whether the auth server may not have seen the latest quarantine yet.
    fn may_have_stale_quarantine(&self) -> bool {
        let Some(database) = &self.database else { return false };
        let now = Instant::now();
        database.view.memberships.was_edited_within(QUARANTINE_CACHE_TTL, now)
            || database.view.limits.was_edited_within(QUARANTINE_CACHE_TTL, now)
    }

    async fn ask(
        &self,
        url: &Url,
        kind: &'static str,
        headers: &HeaderMap,
        max_body: Limit,
    ) -> Result<RelayedAnswer, String> {
        let _permit = self.in_flight.acquire().await.map_err(|error| error.to_string())?;
        let mut headers = end_to_end(headers.clone());
        headers.insert(RELAYED, HeaderValue::from_static("1"));
        let request = self.client(url).await?.get(url.clone()).headers(headers);
        let mut response = request.send().await.map_err(root_cause)?;
        let mut body = Vec::new();
        while let Some(chunk) = response.chunk().await.map_err(root_cause)? {
            if body.len() + chunk.len() > max_body.max {
                return Err(format!("the reply is past {max_body}"));
            }
            body.extend_from_slice(&chunk);
        }
        let headers = end_to_end(std::mem::take(response.headers_mut()));
        Ok(RelayedAnswer { kind, status: response.status(), headers, body: body.into() })
    }

    /// Built on first use, since the system's roots take time and memory to load.
    async fn client(&self, url: &Url) -> Result<&reqwest::Client, String> {
        let is_tls = url.scheme() == "https";
        let build = move || {
            // The request holds the caller's credentials, so it goes to no proxy and follows no redirect.
            let builder = reqwest::Client::builder()
                .no_proxy()
                .redirect(reqwest::redirect::Policy::none())
                .pool_idle_timeout(POOL_IDLE_TIMEOUT);
            if is_tls { builder.build() } else { builder.tls_certs_only([]).build() }
        };
        let cell = if is_tls { &self.tls } else { &self.plain };
        cell.get_or_try_init(|| async {
            tokio::task::spawn_blocking(build).await.map_err(|error| error.to_string())?.map_err(root_cause)
        })
        .await
    }
}

/// Without the headers that describe one connection or one body (RFC 9110 section 7.6.1). nginx sends a
/// `Content-Length` with no body, for which the auth server would wait.
fn end_to_end(mut headers: HeaderMap) -> HeaderMap {
    for name in [CONNECTION, CONTENT_LENGTH, DATE, EXPECT, HOST, TE, TRAILER, TRANSFER_ENCODING, UPGRADE] {
        headers.remove(name);
    }
    headers.remove("keep-alive");
    headers
}

impl AuthServer for AuthServerClient {
    fn relay<'a>(
        &'a self,
        kind: &'static str,
        headers: &'a HeaderMap,
        settings: &'a Settings,
    ) -> BoxFuture<'a, Result<RelayedAnswer, Denial>> {
        Box::pin(async move {
            let failed = |why: &str| Reason::AuthServerUnavailable.because(format!("the auth server: {why}"));
            let url = settings.registry.validate_url.as_ref().ok_or_else(|| failed("its URL is not set"))?;
            if headers.contains_key(RELAYED) {
                return Err(failed("registry.auth_server_url leads back to gatepost"));
            }
            self.relayed.get_or_create(&[("kind", kind)]).inc();
            let limit = settings.limits.auth_server_seconds;
            let asked = self.ask(url, kind, headers, settings.limits.provider_reply_bytes);
            match tokio::time::timeout(Duration::from_secs(limit.max as u64), asked).await {
                Ok(answer) => answer.map_err(|why| failed(&why)),
                Err(_) => Err(failed(&format!("no whole reply within {limit}"))),
            }
        })
    }

    fn compare(
        &self,
        request: &CheckRequest,
        ours: &Result<HeaderMap, Denial>,
        theirs: &RelayedAnswer,
        settings: &Settings,
    ) -> Vec<Difference> {
        let differences = shadow::compare(request, ours, theirs, self.may_have_stale_quarantine(), settings);
        let result = if differences.is_empty() {
            "same"
        } else if differences.iter().all(|difference| difference.is_documented) {
            "documented"
        } else {
            "unexpected"
        };
        self.comparisons.get_or_create(&[("result", result)]).inc();
        differences
    }

    fn register_metrics(&self, metrics: &mut Metrics) {
        metrics.register("relayed", "Checks that were passed on to the auth server", self.relayed.clone());
        metrics.register("shadow_comparisons", "Answers that shadow mode compared", self.comparisons.clone());
    }
}
