//! Replacing the snapshot while the service runs.
//!
//! A reload reads every source of settings again. It runs on request, and when a watched file changes. A
//! change to the scopes in the registry's database also replaces the snapshot, but reads no file. Checks wait
//! for neither: each goes on with the snapshot that it began with.

use std::sync::Arc;
use std::time::Duration;

use tokio::task::spawn_blocking;

use super::Service;
use crate::check::Snapshot;
use crate::config::{Impact, Problem, Report, Settings, WatchedFiles, problem};
use crate::credential::directory::DirectoryLookup;
use crate::policy::registry::Registry;

/// How often the watched files are polled.
const POLL_INTERVAL: Duration = Duration::from_millis(500);
/// How long after a change the files are polled again. A change counts only once two polls agree, so that a
/// file is not read halfway through a write.
const DEBOUNCE_INTERVAL: Duration = Duration::from_millis(100);

/// The watched files, as earlier loads saw them.
pub(super) struct FileState {
    /// At the last load, even a failed one. Polls compare with this, so a broken file is reported once.
    last_read: WatchedFiles,
    /// At the load whose settings are in force. A reload refuses a file that has been emptied since.
    last_applied: WatchedFiles,
}

impl FileState {
    /// The state after the load at start.
    pub(super) fn new(watched: WatchedFiles) -> Self {
        Self { last_read: watched.clone(), last_applied: watched }
    }
}

impl Service {
    /// Reads every source again, applies what can be applied, and returns the problems found.
    pub async fn reload(self: &Arc<Self>) -> Vec<Problem> {
        let service = self.clone();
        let result = spawn_blocking(move || service.reload_blocking()).await;
        result.unwrap_or_else(|error| {
            self.telemetry.record_load(true, false);
            tracing::error!("reload failed: {error}");
            vec![Problem::new(problem::UNREADABLE_FILE, "reload", error)]
        })
    }

    fn reload_blocking(&self) -> Vec<Problem> {
        let mut files = self.files.lock();
        let old_snapshot = self.snapshot();
        let old = &old_snapshot.settings;
        let (loaded, kept_primaries) = self.sources.reload(old, &files.last_applied);
        let (settings, mut report) = loaded.into_settings(Some(&old.scopes));
        match &settings {
            Some(new) => report.apply_strict_to_reload(&new.policy, &old.policy),
            None => report.apply_strict(),
        }

        let mut awaits_restart = false;
        if let Some(mut new) = settings {
            let refusals = refusals(&new, old);
            if refusals.is_empty() {
                if let Some(directory) = &self.directory {
                    directory.apply_settings(&new);
                }
                for kept in &kept_primaries {
                    tracing::warn!("a primary is kept as it was until a restart, where {}", kept.advice());
                    awaits_restart = true;
                }
                awaits_restart |= keep_process_settings(&mut new, old);
                awaits_restart |= keep_mcp_paths_closed(&mut new, old);
                if report.problems.iter().any(|problem| problem.impact == Impact::Routes) {
                    new.policy.routes = old.policy.routes.clone();
                    new.policy.rule_warnings = old.policy.rule_warnings.clone();
                }
                files.last_applied = report.watched.clone();
                self.replace_snapshot(|_| new);
            }
            report.problems.extend(refusals);
        }

        self.telemetry.record_load(true, report.problems.is_empty() && !awaits_restart);
        log_report(&report);
        log_reload_outcome(&report.problems, awaits_restart);
        files.last_read = report.watched;
        report.problems
    }

    /// Puts a new snapshot in force. `new_settings` makes its settings from the current ones.
    fn replace_snapshot(&self, new_settings: impl FnOnce(&Settings) -> Settings) {
        let _writer = self.snapshot_writer.lock();
        let old = self.snapshot();
        let settings = new_settings(&old.settings);
        let new =
            start_snapshot(settings, self.directory.clone(), self.registry.database.clone(), Some(&old));
        self.snapshot.store(new);
    }

    /// Replaces the snapshot whenever the scopes in the registry's database change. A cached caller holds the
    /// scopes of its groups, and a new snapshot has a new cache.
    pub(super) async fn follow_registry_scopes(self: Arc<Self>, registry: Arc<dyn Registry>) {
        loop {
            registry.scopes_changed().await;
            let service = self.clone();
            // Freeing the old cache can take a while.
            let replaced = spawn_blocking(move || service.replace_snapshot(Settings::clone)).await;
            if let Err(error) = replaced {
                self.telemetry.record_load(true, false);
                tracing::error!(
                    "the registry's changed scopes are not applied, so a reload follows: {error}"
                );
                self.reload().await;
            }
        }
    }

    /// Polls the watched files for as long as the service runs, and reloads once a change has settled.
    pub(super) async fn reload_on_file_change(self: Arc<Self>) {
        let mut unsettled_change = None;
        loop {
            let interval = if unsettled_change.is_some() { DEBOUNCE_INTERVAL } else { POLL_INTERVAL };
            tokio::time::sleep(interval).await;
            let service = self.clone();
            // A file system can hang, and must not take an async worker with it.
            let change = spawn_blocking(move || service.poll_files()).await.ok().flatten();
            if change.is_some() && change == unsettled_change {
                self.reload().await;
                unsettled_change = None;
            } else {
                unsettled_change = change;
            }
        }
    }

    /// The current state of the watched files, if it differs from that at the last load.
    fn poll_files(&self) -> Option<WatchedFiles> {
        let files = self.files.lock();
        let current = files.last_read.with_current_metadata();
        (current != files.last_read).then_some(current)
    }
}

/// Why `new`, though valid, cannot follow `old` in a running service.
fn refusals(new: &Settings, old: &Settings) -> Vec<Problem> {
    let mut problems = Vec::new();
    if new.registry.reads_database() != old.registry.reads_database() {
        let message = "whether gatepost reads the registry's database changes only with a restart";
        problems.push(Problem::new(problem::CONFLICT, "registry.database", message));
    }
    problems
}

/// Keeps the old values of the settings that only a restart can change. Warns and returns true if they differ.
fn keep_process_settings(new: &mut Settings, old: &Settings) -> bool {
    let differs = new.process != old.process;
    if differs {
        tracing::warn!(
            "a changed address, socket_mode, workers, log, traces, directory.url, registry.mongodb, \
             limits.connections or limits.large_requests takes a restart"
        );
    }
    new.process = old.process.clone();
    differs
}

/// Keeps the MCP rules on when a reload removes the last grant. Unless `mcp.enabled` is set, they are on only
/// while some scope grants a server, so taking the last grant away would open every server. Returns true if
/// it had to.
fn keep_mcp_paths_closed(new: &mut Settings, old: &Settings) -> bool {
    let would_open = old.has_mcp_paths() && !new.has_mcp_paths() && new.policy.mcp.is_none();
    if would_open {
        tracing::warn!(
            "no server rule is left, so MCP paths are refused now but open after a restart; set mcp.enabled"
        );
        new.policy.mcp = Some(true);
    }
    would_open
}

/// Builds a snapshot, and starts the background refresh of its issuers' keys.
pub(super) fn start_snapshot(
    settings: Settings,
    directory: Option<Arc<dyn DirectoryLookup>>,
    registry: Option<Arc<dyn Registry>>,
    previous: Option<&Snapshot>,
) -> Arc<Snapshot> {
    let snapshot = Snapshot::new(settings, directory, registry, previous);
    for issuer in snapshot.issuers.iter() {
        issuer.keys.refresh_in_background();
    }
    Arc::new(snapshot)
}

/// Logs each warning and problem of a load.
pub(super) fn log_report(report: &Report) {
    for warning in &report.warnings {
        tracing::warn!("{warning}");
    }
    for problem in &report.problems {
        tracing::error!("{problem}");
    }
}

/// Logs one line that says what is in force after a reload with these problems.
fn log_reload_outcome(problems: &[Problem], awaits_restart: bool) {
    let has_impact = |impact| problems.iter().any(|problem| problem.impact == impact);
    if has_impact(Impact::Everything) {
        tracing::error!("reload failed: the old settings still serve");
    } else if has_impact(Impact::Scopes) && has_impact(Impact::StaticKeys) {
        tracing::error!("reload failed in part: old scopes serve, and static keys are off");
    } else if has_impact(Impact::Scopes) {
        tracing::error!("reload failed in part: the old scopes still serve");
    } else if has_impact(Impact::StaticKeys) {
        tracing::error!("reload failed in part: all static keys are off");
    } else if has_impact(Impact::Credential) {
        tracing::error!("reload failed in part: the credential at fault is off, and a restart would fail");
    } else if has_impact(Impact::Routes) {
        tracing::error!("reload failed in part: the old route rules still serve");
    } else if has_impact(Impact::StartUp) {
        tracing::error!(
            "reload failed under strict: the new settings serve, but gatepost would not start with them"
        );
    } else if awaits_restart {
        tracing::warn!("reloaded, apart from what takes a restart");
    } else {
        tracing::info!("reloaded");
    }
}
