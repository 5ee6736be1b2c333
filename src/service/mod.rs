//! The running service: the snapshot in force, what outlives a snapshot, and the path from a request to a
//! recorded decision.

pub mod relay;
mod reload;

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use arc_swap::ArcSwap;
use bytes::Bytes;
use parking_lot::Mutex;

use self::reload::FileState;
use crate::check::{AuditContext, Decision, Snapshot};
use crate::config::{Report, Settings, Sources};
use crate::credential::UsedServiceTokens;
use crate::credential::directory::DirectoryLookup;
use crate::model::denial::Denial;
use crate::model::explain::Explanation;
use crate::model::request::CheckRequest;
use crate::policy::registry::RegistryParts;
use crate::telemetry::{DecisionRecord, Telemetry};
use crate::util::clock;

/// The state that every listener and request shares.
pub struct Service {
    /// Where the settings come from, for reading them again.
    sources: Sources,
    snapshot: ArcSwap<Snapshot>,
    /// The state of the watched files. Its lock is held throughout a reload, so that an older read never
    /// replaces a newer one.
    files: Mutex<FileState>,
    /// Held while the snapshot is replaced. It is a lock apart from `files`, so that a file system that hangs
    /// does not hold up a change in the registry's database.
    snapshot_writer: Mutex<()>,
    is_stopping: AtomicBool,
    directory: Option<Arc<dyn DirectoryLookup>>,
    pub registry: RegistryParts,
    pub telemetry: Arc<Telemetry>,
    pub used_service_tokens: UsedServiceTokens,
}

impl Service {
    /// Builds the first snapshot, and spawns the tasks that keep it current. `report` is that of the load
    /// which gave `settings`. Its only possible problems are with static keys, since any other stops the
    /// start.
    pub fn start(
        sources: Sources,
        settings: Settings,
        report: Report,
        telemetry: Arc<Telemetry>,
        directory: Option<Arc<dyn DirectoryLookup>>,
        registry: RegistryParts,
    ) -> Arc<Self> {
        reload::log_report(&report);
        if !report.problems.is_empty() {
            tracing::error!("all static keys are off");
        }
        telemetry.record_load(false, report.problems.is_empty());
        let snapshot = reload::start_snapshot(settings, directory.clone(), registry.database.clone(), None);
        let service = Arc::new(Self {
            sources,
            snapshot: ArcSwap::new(snapshot),
            files: Mutex::new(FileState::new(report.watched)),
            snapshot_writer: Mutex::default(),
            is_stopping: AtomicBool::new(false),
            directory,
            registry,
            telemetry,
            used_service_tokens: UsedServiceTokens::default(),
        });
        tokio::spawn(service.clone().reload_on_file_change());
        if let Some(registry) = service.registry.database.clone() {
            tokio::spawn(service.clone().follow_registry_scopes(registry));
        }
        service
    }

    /// The snapshot in force. A request takes it once, so that a reload cannot change the rules midway.
    pub fn snapshot(&self) -> Arc<Snapshot> {
        self.snapshot.load_full()
    }

    /// Whether a shutdown has begun.
    pub fn is_stopping(&self) -> bool {
        self.is_stopping.load(Relaxed)
    }

    /// Whether every database that checks depend on has been loaded once.
    pub fn has_started(&self) -> bool {
        self.pending_source().is_none()
    }

    /// The database whose first load gatepost is still waiting for, named for a message.
    pub fn pending_source(&self) -> Option<&'static str> {
        if self.directory.as_ref().is_some_and(|directory| !directory.has_view()) {
            return Some("the directory");
        }
        let database = self.registry.database.as_ref()?;
        let settings = &self.snapshot().settings;
        let has_loaded = settings.scopes.from_registry;
        // In shadow mode the auth server answers, so a fault of gatepost's own must not keep the gateway down.
        if has_loaded || (settings.registry.shadow && database.is_unreachable()) {
            return None;
        }
        Some("the registry's database")
    }

    /// The age of the directory's view in seconds. `None` without a directory.
    pub fn directory_age(&self) -> Option<u64> {
        Some(self.directory.as_ref()?.view_age(clock::now()))
    }

    /// Marks the service as stopping. It goes on answering checks.
    pub fn begin_shutdown(&self) {
        self.is_stopping.store(true, Relaxed);
    }

    /// Runs a check, relays it to the registry's auth server where that has to answer, and records the
    /// decision in the audit log, the metrics and the traces.
    pub async fn decide(
        &self,
        snapshot: &Snapshot,
        request: &CheckRequest<'_>,
        body: impl Future<Output = Result<Bytes, Denial>>,
    ) -> Decision {
        let started = self.telemetry.start_clock();
        let mut explanation = Explanation::default();
        let mut decision = snapshot.check(request, body, clock::now(), &mut explanation).await;
        let settings = &snapshot.settings;

        let mut differences = Vec::new();
        if let Some(auth_server) = &self.registry.auth_server
            && (settings.registry.shadow || decision.audit.hand_over.is_some())
        {
            differences =
                Box::pin(relay::relay(auth_server.as_ref(), request, &mut decision, settings)).await;
        }

        let relayed = decision.relayed.as_ref();
        let relayed_denial = relayed.and_then(relay::as_denial);
        let record = DecisionRecord {
            request: Some(request),
            client_address: request.client_address,
            audit_context: &decision.audit,
            denial: if relayed.is_some() { relayed_denial.as_ref() } else { decision.verdict.as_ref().err() },
            relayed,
            cache_hit: explanation.cache_hit,
            started,
        };
        self.telemetry.record(&record, settings.audit);
        self.telemetry.record_differences(&record, &differences);
        decision
    }

    /// Records a request that was refused before it could be checked.
    pub fn record_refusal(&self, denial: &Denial, client_address: Option<IpAddr>) {
        let record = DecisionRecord {
            request: None,
            client_address,
            audit_context: &AuditContext::default(),
            denial: Some(denial),
            relayed: None,
            cache_hit: None,
            started: None,
        };
        self.telemetry.record(&record, self.snapshot().settings.audit);
    }
}
