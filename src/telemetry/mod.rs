//! What gatepost reports: diagnostics, audit lines, metrics and traces. None of it can stall a check.

mod audit;
mod metrics;
mod sink;
mod traces;

use std::time::{Duration, Instant};

use self::metrics::Metrics;
use self::sink::Sink;
use self::traces::Tracing;
use crate::check::{AuditContext, Snapshot};
use crate::config::{AuditLog, ProcessSettings};
use crate::model::denial::Denial;
use crate::model::registry::{Difference, RegistryParts, RelayedAnswer};
use crate::model::request::CheckRequest;

/// How long each output may hold up the exit.
const LAST_WRITE: Duration = Duration::from_secs(1);

pub struct Telemetry {
    audit: Sink,
    diagnostics: Sink,
    metrics: Option<Metrics>,
    tracing: Option<Tracing>,
}

/// One decision, as it is reported.
pub struct Record<'a> {
    /// Absent when what arrived was not a check.
    pub request: Option<&'a CheckRequest<'a>>,
    pub known: &'a AuditContext,
    pub denial: Option<&'a Denial>,
    /// The registry's auth server gave this answer.
    pub relayed: Option<&'a RelayedAnswer>,
    pub cache_hit: Option<bool>,
    pub started: Option<Instant>,
}

impl Telemetry {
    /// Also takes over the process's diagnostics. Call it outside the async runtime.
    pub fn start(process: &ProcessSettings) -> std::io::Result<Self> {
        let diagnostics = Sink::start("diagnostics", std::io::stderr())?;
        diagnostics.collect_diagnostics(process.log_level);
        Ok(Self {
            audit: Sink::start("audit", std::io::stdout())?,
            diagnostics,
            metrics: process.metrics_listen.as_ref().map(|_| Metrics::default()),
            tracing: process.traces.as_ref().map(Tracing::start).transpose()?,
        })
    }

    /// The clock is read only if someone wants the duration.
    pub fn start_clock(&self) -> Option<Instant> {
        (self.metrics.is_some() || self.tracing.is_some()).then(Instant::now)
    }

    pub fn record(&self, record: &Record, log: AuditLog) {
        if log == AuditLog::All || (log == AuditLog::Denied && record.denial.is_some()) {
            self.audit.append(|line| audit::write_decision(line, record));
        }
        if let Some(metrics) = &self.metrics {
            metrics.count_decision(record);
        }
        if let Some(tracing) = &self.tracing {
            tracing.span(record);
        }
    }

    /// What shadow mode found. It is the purpose of that mode, so `audit.log` does not turn it off.
    pub fn record_differences(&self, record: &Record, differences: &[Difference]) {
        for difference in differences {
            self.audit.append(|line| audit::write_difference(line, record, difference));
        }
    }

    /// Something was issued, revoked or changed.
    #[cfg(feature = "directory")]
    pub fn record_event(&self, event: &str, details: &[(&str, &str)], log: AuditLog) {
        if log != AuditLog::None {
            self.audit.append(|line| audit::write_event(line, event, details));
        }
    }

    pub fn record_load(&self, is_reload: bool, is_whole: bool) {
        if let Some(metrics) = &self.metrics {
            metrics.count_load(is_reload, is_whole);
        }
    }

    pub fn scrape(&self, snapshot: &Snapshot, registry: &RegistryParts) -> String {
        let dropped = [("audit", self.audit.dropped()), ("diagnostic", self.diagnostics.dropped())];
        self.metrics.as_ref().map(|metrics| metrics.encode(snapshot, registry, dropped)).unwrap_or_default()
    }

    pub fn finish(&self) {
        if let Some(tracing) = &self.tracing {
            tracing.finish(LAST_WRITE);
        }
        self.audit.wait_until_written(LAST_WRITE);
        self.diagnostics.wait_until_written(LAST_WRITE);
    }
}
