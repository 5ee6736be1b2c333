//! The running service: the snapshot in force, and its replacement on a reload.

pub mod relay;

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use arc_swap::ArcSwap;
use bytes::Bytes;

use crate::check::{AuditContext, Decision, Snapshot};
use crate::config::problem;
use crate::config::{Impact, Problem, Report, Settings, Sources, WatchedFiles};
use crate::credential::UsedServiceTokens;
use crate::credential::directory::DirectoryLookup;
use crate::model::denial::Denial;
use crate::model::explain::Explanation;
use crate::model::request::CheckRequest;
use crate::policy::registry::{Registry, RegistryParts};
use crate::telemetry::{Record, Telemetry};
use crate::util::clock;

/// A change counts once two looks agree, so that a file is not read halfway through a write.
const LOOK_EVERY: Duration = Duration::from_millis(500);
const LOOK_AGAIN: Duration = Duration::from_millis(100);

pub struct Service {
    sources: Sources,
    snapshot: ArcSwap<Snapshot>,
    /// Held throughout a reload, so that an older read never replaces a newer one.
    files: Mutex<Files>,
    /// Held while the snapshot is replaced. It is not `files`, so that a file system that hangs does not hold
    /// up a change in the registry's database.
    replacing: Mutex<()>,
    is_stopping: AtomicBool,
    directory: Option<Arc<dyn DirectoryLookup>>,
    pub registry: RegistryParts,
    pub telemetry: Arc<Telemetry>,
    pub used_service_tokens: UsedServiceTokens,
}

struct Files {
    last_read: WatchedFiles,
    last_applied: WatchedFiles,
}

impl Service {
    pub fn start(
        sources: Sources,
        settings: Settings,
        report: Report,
        telemetry: Arc<Telemetry>,
        directory: Option<Arc<dyn DirectoryLookup>>,
        registry: RegistryParts,
    ) -> Arc<Self> {
        log(&report);
        if !report.problems.is_empty() {
            tracing::error!("all static keys are off");
        }
        telemetry.record_load(false, report.problems.is_empty());
        let service = Arc::new(Self {
            sources,
            snapshot: ArcSwap::new(activate(settings, directory.clone(), registry.database.clone(), None)),
            files: Mutex::new(Files { last_applied: report.watched.clone(), last_read: report.watched }),
            replacing: Mutex::default(),
            is_stopping: AtomicBool::new(false),
            directory,
            registry,
            telemetry,
            used_service_tokens: UsedServiceTokens::default(),
        });
        tokio::spawn(service.clone().reload_on_change());
        if let Some(registry) = service.registry.database.clone() {
            tokio::spawn(service.clone().follow_scopes(registry));
        }
        service
    }

    pub fn snapshot(&self) -> Arc<Snapshot> {
        self.snapshot.load_full()
    }

    pub fn is_stopping(&self) -> bool {
        self.is_stopping.load(Relaxed)
    }

    pub fn has_started(&self) -> bool {
        self.waits_for().is_none()
    }

    /// What gatepost has no first view of yet.
    pub fn waits_for(&self) -> Option<&'static str> {
        if self.directory.as_ref().is_some_and(|directory| !directory.has_view()) {
            return Some("the directory");
        }
        let database = self.registry.database.as_ref()?;
        let settings = &self.snapshot().settings;
        // In shadow mode the auth server answers, so a fault of gatepost's own must not keep the gateway down.
        if settings.scopes.from_registry || (settings.registry.shadow && database.is_unreachable()) {
            return None;
        }
        Some("the registry's database")
    }

    pub fn begin_to_stop(&self) {
        self.is_stopping.store(true, Relaxed);
    }

    /// Checks, and reports the decision.
    pub async fn decide(
        &self,
        snapshot: &Snapshot,
        request: &CheckRequest<'_>,
        body: impl Future<Output = Result<Bytes, Denial>>,
    ) -> Decision {
        let (started, mut explanation) = (self.telemetry.start_clock(), Explanation::default());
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
        let record = Record {
            request: Some(request),
            known: &decision.audit,
            denial: if relayed.is_some() { relayed_denial.as_ref() } else { decision.verdict.as_ref().err() },
            relayed,
            cache_hit: explanation.cache_hit,
            started,
        };
        self.telemetry.record(&record, settings.audit);
        self.telemetry.record_differences(&record, &differences);
        decision
    }

    /// Reports something that was refused before it could be checked.
    pub fn record_refusal(&self, denial: &Denial) {
        let known = &AuditContext::default();
        let record = Record {
            request: None,
            known,
            denial: Some(denial),
            relayed: None,
            cache_hit: None,
            started: None,
        };
        self.telemetry.record(&record, self.snapshot().settings.audit);
    }

    /// Reads every source again, and gives what was wrong.
    pub async fn reload(self: &Arc<Self>) -> Vec<Problem> {
        let service = self.clone();
        let reloaded = tokio::task::spawn_blocking(move || service.reload_now()).await;
        reloaded.unwrap_or_else(|error| vec![Problem::new(problem::UNREADABLE_FILE, "reload", error)])
    }

    fn reload_now(&self) -> Vec<Problem> {
        let mut files = self.files.lock().unwrap_or_else(PoisonError::into_inner);
        let old = self.snapshot();
        let (mut settings, mut report) = self
            .sources
            .load()
            .reject_files_emptied_since(&files.last_applied)
            .into_settings(Some(&old.settings.scopes));
        if settings
            .take_if(|new| new.registry.reads_database() != old.settings.registry.reads_database())
            .is_some()
        {
            let message = "whether gatepost reads the registry's database changes only with a restart";
            report.problems.push(Problem::new(problem::CONFLICT, "registry.database", message));
        }
        if let Some(settings) = settings {
            files.last_applied = report.watched.clone();
            if settings.process != old.settings.process {
                tracing::warn!(
                    "a changed address, socket_mode, workers, log, traces, directory.url, registry.mongodb, \
                     limits.connections or limits.large_requests takes a restart"
                );
            }
            let mut settings = Settings { process: old.settings.process.clone(), ..settings };
            // Taking the last grant away must not open every server.
            if old.settings.has_mcp_paths() && !settings.has_mcp_paths() && settings.policy.mcp.is_none() {
                tracing::warn!(
                    "no server rule is left, so MCP paths are refused now but open after a restart; set mcp.enabled"
                );
                settings.policy.mcp = Some(true);
            }
            self.replace_snapshot(|_| settings);
        }
        self.telemetry.record_load(true, report.problems.is_empty());
        log(&report);
        let reaches = |reach| report.problems.iter().any(|problem| problem.impact == reach);
        match (reaches(Impact::Everything), reaches(Impact::Scopes), reaches(Impact::StaticKeys)) {
            (true, ..) => tracing::error!("reload failed: the old settings still serve"),
            (_, true, true) => {
                tracing::error!("reload failed in part: old scopes serve, and static keys are off")
            }
            (_, true, _) => tracing::error!("reload failed in part: the old scopes still serve"),
            (.., true) => tracing::error!("reload failed in part: all static keys are off"),
            _ => tracing::info!("reloaded"),
        }
        files.last_read = report.watched;
        report.problems
    }

    /// `settings` makes the new settings from those in force.
    fn replace_snapshot(&self, settings: impl FnOnce(&Settings) -> Settings) {
        let _replacing = self.replacing.lock().unwrap_or_else(PoisonError::into_inner);
        let old = self.snapshot();
        let registry = self.registry.database.clone();
        self.snapshot.store(activate(settings(&old.settings), self.directory.clone(), registry, Some(&old)));
    }

    /// A cached caller holds the scopes of their groups, so a change to those takes a new snapshot, as a changed
    /// scopes file does.
    async fn follow_scopes(self: Arc<Self>, registry: Arc<dyn Registry>) {
        loop {
            registry.scopes_changed().await;
            let service = self.clone();
            // Freeing the old cache can take a while.
            let _ = tokio::task::spawn_blocking(move || service.replace_snapshot(Settings::clone)).await;
        }
    }

    async fn reload_on_change(self: Arc<Self>) {
        let mut pending = None;
        loop {
            tokio::time::sleep(if pending.is_some() { LOOK_AGAIN } else { LOOK_EVERY }).await;
            let service = self.clone();
            // A file system can hang, and must not take a worker with it.
            let look = tokio::task::spawn_blocking(move || {
                let files = service.files.lock().unwrap_or_else(PoisonError::into_inner);
                Some(files.last_read.with_current_metadata()).filter(|now| *now != files.last_read)
            });
            let changed = look.await.ok().flatten();
            if changed.is_some() && changed == pending {
                self.reload().await;
                pending = None;
            } else {
                pending = changed;
            }
        }
    }
}

fn activate(
    settings: Settings,
    directory: Option<Arc<dyn DirectoryLookup>>,
    registry: Option<Arc<dyn Registry>>,
    previous: Option<&Snapshot>,
) -> Arc<Snapshot> {
    let snapshot = Snapshot::new(settings, directory, registry, previous);
    snapshot.issuers.iter().for_each(|issuer| issuer.keys.refresh_in_background());
    Arc::new(snapshot)
}

fn log(report: &Report) {
    report.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    report.problems.iter().for_each(|problem| tracing::error!("{problem}"));
}
