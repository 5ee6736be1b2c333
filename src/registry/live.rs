//! The core's [`Registry`] trait, on the view of a real database.

use std::sync::{Arc, Once};
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::{HeaderName, HeaderValue};
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::registry::Registry as Metrics;

use super::database::{AuditWriter, Counters, Database, View, Writes};
use super::nginx::NginxHeaders;
use super::rules::{self, Rules, hand_over};
use super::{audit_row, internal_tokens};
use crate::config::problem;
use crate::config::{Problem, RegistryRules, Release, Settings};
use crate::credential::registry::RegistryLookup;
use crate::jose::claims::VerifiedClaims;
use crate::model::denial::{Denial, Reason};
use crate::model::explain::Explanation;
use crate::model::identity::{CredentialKind, Identity, SessionUser};
use crate::model::registry::{BoxFuture, Destination};
use crate::model::request::{CheckRequest, McpCall, Protocol, Target};
use crate::model::scopes::Scopes;
use crate::policy::registry::{Registry, RegistryCheck};
use crate::policy::{Permit, needs_auth_server};
use crate::util::clock::Timestamp;

/// The registry's database, as a check sees it.
pub struct LiveRegistry {
    pub database: Arc<Database>,
    pub view: View,
    pub counters: Counters,
    pub audit: Arc<AuditWriter>,
    writes: Writes,
    warned_of_release: Once,
}

impl LiveRegistry {
    /// `None` if the settings name no database.
    pub fn start(settings: &Settings, writes: Writes) -> Result<Option<Arc<Self>>, Problem> {
        let Some(connection) = &settings.process.registry_database else { return Ok(None) };
        let database = Database::new(connection.clone()).map_err(unreachable_database)?;
        Ok(Some(Arc::new(Self {
            view: View::follow(&database),
            counters: Counters::new(&database),
            audit: AuditWriter::start(&database),
            database,
            writes,
            warned_of_release: Once::new(),
        })))
    }

    /// Returns once there is a view, or the first attempt to read one has failed.
    pub async fn open_read_only(settings: &Settings) -> Result<Option<Arc<Self>>, Problem> {
        let Some(registry) = Self::start(settings, Writes::Forbidden)? else { return Ok(None) };
        registry.view.first_reading().await.map_err(unreachable_database)?;
        Ok(Some(registry))
    }

    /// Writes the audit rows that are still waiting.
    pub async fn flush(&self) {
        self.audit.flush().await;
    }

    /// In shadow mode the auth server counts each call and writes its row, so gatepost must not.
    fn writes(&self, settings: &Settings) -> Writes {
        if settings.registry.shadow { Writes::Forbidden } else { self.writes }
    }

    fn rules<'a>(&'a self, settings: &'a Settings) -> Result<Rules<'a>, Denial> {
        Ok(Rules { view: &self.view, settings, registry: registry_rules(settings)? })
    }
}

/// A reload cannot turn the rules off, so they are always there.
fn registry_rules(settings: &Settings) -> Result<&RegistryRules, Denial> {
    let rules = settings.registry.rules.as_ref();
    rules.ok_or_else(|| Reason::RegistryUnavailable.because("the settings no longer name the database"))
}

fn unreachable_database(why: impl ToString) -> Problem {
    Problem::new(problem::REGISTRY_UNREACHABLE, "registry.mongodb", why)
}

impl RegistryLookup for LiveRegistry {
    fn require_fresh_view(&self, settings: &Settings) -> Result<(), Denial> {
        if !settings.scopes.from_registry {
            return Err(Reason::RegistryUnavailable.because("the registry's database has not been read yet"));
        }
        let limit = settings.limits.stale_registry_seconds;
        if self.view.age() > Duration::from_secs(limit.max as u64) {
            return Err(
                Reason::RegistryUnavailable.exceeds(limit, "the age of the view of the registry's database")
            );
        }
        Ok(())
    }

    fn session<'a>(
        &'a self,
        id: &'a str,
        settings: &'a Settings,
        now: Timestamp,
    ) -> BoxFuture<'a, Result<SessionUser, Denial>> {
        Box::pin(async move {
            let session = self.view.session(id).await?;
            self.rules(settings)?.session_user(id, session, now)
        })
    }

    fn add_groups_and_scopes(
        &self,
        identity: &mut Identity,
        token: &str,
        claims: &VerifiedClaims,
        settings: &Settings,
    ) -> Result<(), Denial> {
        self.rules(settings)?.add_groups_and_scopes(identity, token, claims)
    }
}

impl Registry for LiveRegistry {
    fn locate(
        &self,
        request: &CheckRequest,
        target: &Target,
        is_api_path: bool,
        settings: &Settings,
    ) -> Result<Option<Destination>, Denial> {
        let rules = registry_rules(settings)?;
        let nginx = NginxHeaders::of(request, settings);
        if !rules.has(Release::ROUTE_BINDING) && nginx.has_binding_secret() {
            self.warned_of_release.call_once(|| {
                tracing::warn!(
                    "registry.release is {}, but nginx sends the headers of {} or later; the newer rules are \
                     not enforced until it is raised",
                    rules.release,
                    Release::ROUTE_BINDING
                );
            });
        }
        rules::destination::locate(&nginx, target, is_api_path, settings)
    }

    fn unknown_federation_token(&self, request: &CheckRequest, settings: &Settings) -> Option<Denial> {
        let may_be_known_there = request.protocol == Protocol::Validate
            && hand_over::asks_about_federation_token(settings)
            && hand_over::may_be_federation_token(request.headers, settings);
        may_be_known_there.then(|| needs_auth_server(hand_over::FEDERATION_TOKEN))
    }

    fn authorize<'a>(
        &'a self,
        check: &'a RegistryCheck<'a>,
        destination: &'a Destination,
        body: Result<Bytes, Denial>,
        explanation: &'a mut Explanation,
    ) -> BoxFuture<'a, Result<Option<McpCall>, Denial>> {
        Box::pin(async move {
            let rules = self.rules(check.settings)?;
            let call = rules.check_access(check, destination, body, explanation)?;
            if call.as_ref().is_some_and(|call| rules.needs_connector_url(check, destination, call)) {
                return Err(needs_auth_server(hand_over::MCP_APP));
            }
            if let Some(settings) = rules.registry.rate_limits {
                rules.require_current_quarantine(settings)?;
                let limits = rules.limits_for(check.identity, destination, explanation)?;
                let writes = self.writes(check.settings);
                rules::limits::enforce(&limits, &self.counters, settings, writes, check.now, explanation)
                    .await?;
            }
            Ok(call)
        })
    }

    fn audit_and_mint_tokens(
        &self,
        check: &RegistryCheck,
        destination: Option<&Destination>,
        permit: &Permit,
        started: Instant,
    ) -> Result<Vec<(HeaderName, HeaderValue)>, Denial> {
        if check.identity.credential == CredentialKind::None {
            return Ok(Vec::new());
        }
        if check.identity.credential == CredentialKind::FederationToken
            && hand_over::asks_about_federation_token(check.settings)
        {
            return Err(needs_auth_server(hand_over::FEDERATION_TOKEN));
        }
        let rules = registry_rules(check.settings)?;
        let row_id = permit.call.as_ref().map(|_| audit_row::new_id());
        let tokens = internal_tokens::mint(check, rules, destination, row_id.as_deref())?;
        if let Some(call) = &permit.call
            && let Some(id) = row_id
            && let Some(settings) = rules.audit
            && self.writes(check.settings) == Writes::Allowed
        {
            self.audit.queue(audit_row::build(check, rules, settings, call, &id, started.elapsed()));
        }
        Ok(tokens)
    }

    fn is_unreachable(&self) -> bool {
        self.view.fault().is_some()
    }

    fn scopes(&self) -> Option<Arc<Scopes>> {
        self.view.is_complete().then(|| self.view.scopes.index().of_groups.clone())
    }

    fn scopes_changed(&self) -> BoxFuture<'_, ()> {
        Box::pin(self.view.callers_changed())
    }

    fn register_metrics(&self, metrics: &mut Metrics) {
        // Each name follows `gatepost_registry_`.
        let view = &self.view;
        metrics.register(
            "view_age_seconds",
            "Time since the view of the database was last known to be current",
            ConstGauge::new(view.age().as_secs_f64()),
        );
        metrics.register(
            "malformed_documents",
            "Documents in the view that could not be read",
            ConstGauge::new(view.malformed().len() as i64),
        );
        metrics.register("sessions", "Sessions in the view", ConstGauge::new(view.sessions.count() as i64));
        metrics.register(
            "session_queries",
            "Queries for sessions that were not in the view",
            view.sessions.queries.clone(),
        );
        metrics.register("audit_rows", "Rows for the registry's audit pages", self.audit.rows.clone());
        metrics.register(
            "counter_failures",
            "Calls whose rate counter did not answer, by what became of them",
            self.counters.failures.clone(),
        );
    }
}
