//! The traits through which the core reaches the `registry` wing: MCP Gateway Registry's database and auth server.

#![cfg_attr(not(feature = "registry"), expect(dead_code, reason = "only the registry wing makes these"))]

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue};
use prometheus_client::registry::Registry as Metrics;

use super::Permit;
use crate::config::{Problem, Settings, Warning};
use crate::credential::registry::RegistryLookup;
use crate::model::denial::Denial;
use crate::model::explain::Explanation;
use crate::model::identity::Identity;
use crate::model::registry::{BoxFuture, Destination, Difference, RelayedAnswer};
use crate::model::request::{CheckRequest, McpCall, Target};
use crate::model::scopes::Scopes;
use crate::util::clock::Timestamp;

/// The registry's data and its rules. The methods for a check are in the order in which a check calls them.
pub trait Registry: RegistryLookup {
    /// Where the request leads. `None` for the registry's own API, which has no rules here.
    fn locate(
        &self,
        request: &CheckRequest,
        target: &Target,
        is_api_path: bool,
        settings: &Settings,
    ) -> Result<Option<Destination>, Denial>;

    /// Hands over a request for a federation path whose bearer gatepost does not know, if the auth server may.
    fn unknown_federation_token(&self, request: &CheckRequest, settings: &Settings) -> Option<Denial>;

    /// Applies the scopes' rules, blocked tools, quarantine and rate limits. It waits only on a rate counter.
    fn authorize<'a>(
        &'a self,
        check: &'a RegistryCheck<'a>,
        destination: &'a Destination,
        body: Result<Bytes, Denial>,
        explanation: &'a mut Explanation,
    ) -> BoxFuture<'a, Result<Option<McpCall>, Denial>>;

    /// Queues the audit row of an allowed request, and mints the internal tokens that nginx asks for.
    /// A request with the federation token is handed over instead, where the auth server is known.
    fn audit_and_mint_tokens(
        &self,
        check: &RegistryCheck,
        destination: Option<&Destination>,
        permit: &Permit,
        started: Instant,
    ) -> Result<Vec<(HeaderName, HeaderValue)>, Denial>;

    /// Whether the last attempt to read the database failed.
    fn is_unreachable(&self) -> bool;

    /// The scopes of each group, once there is a view.
    fn scopes(&self) -> Option<Arc<Scopes>>;

    /// Returns when anyone's groups or scopes may have changed since the last call.
    fn scopes_changed(&self) -> BoxFuture<'_, ()>;

    /// Adds this part's metrics to a scrape.
    fn register_metrics(&self, metrics: &mut Metrics);
}

/// The registry's own auth server, which answers what gatepost cannot, and everything in shadow mode.
pub trait AuthServer: Send + Sync {
    /// Sends a request for `/validate` on, and counts it under `kind`.
    fn relay<'a>(
        &'a self,
        kind: &'static str,
        headers: &'a HeaderMap,
        settings: &'a Settings,
    ) -> BoxFuture<'a, Result<RelayedAnswer, Denial>>;

    /// Counts whether the two answers agree, and gives each way in which they do not.
    fn compare(
        &self,
        request: &CheckRequest,
        ours: &Result<HeaderMap, Denial>,
        theirs: &RelayedAnswer,
        settings: &Settings,
    ) -> Vec<Difference>;

    /// Adds this part's metrics to a scrape.
    fn register_metrics(&self, metrics: &mut Metrics);
}

/// The parts of the wing that the settings turn on.
#[derive(Clone, Default)]
pub struct RegistryParts {
    pub database: Option<Arc<dyn Registry>>,
    pub auth_server: Option<Arc<dyn AuthServer>>,
}

/// What `gatepost check --online` found out about the registry's database and auth server.
#[derive(Default)]
pub struct Probe {
    pub remarks: Vec<String>,
    pub warnings: Vec<Warning>,
    pub problems: Vec<Problem>,
}

/// A check whose caller is known.
pub struct RegistryCheck<'a> {
    pub request: &'a CheckRequest<'a>,
    pub identity: &'a Identity,
    pub settings: &'a Settings,
    pub now: Timestamp,
}
