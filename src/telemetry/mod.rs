//! What gatepost reports: diagnostics, audit lines, metrics and traces. None of it can stall a check.

mod audit;
mod log_line;
mod metrics;
mod sink;
mod traces;

use std::net::IpAddr;
use std::time::{Duration, Instant};

pub use self::log_line::LogLine;
use self::metrics::{DroppedLines, Metrics};
use self::sink::LogSink;
use self::traces::SpanRecorder;
use crate::check::{AuditContext, Snapshot};
use crate::config::{AuditLog, ProcessSettings};
use crate::model::denial::Denial;
use crate::model::registry::{Difference, RelayedAnswer};
use crate::model::request::CheckRequest;
use crate::policy::registry::RegistryParts;

/// How long each output may hold up the exit.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(1);

/// The process's outputs. The audit log goes to stdout and diagnostics to stderr. Metrics and traces exist
/// only if they are configured.
pub struct Telemetry {
    audit: LogSink,
    diagnostics: LogSink,
    metrics: Option<Metrics>,
    spans: Option<SpanRecorder>,
}

/// One decision, as it is reported.
pub struct DecisionRecord<'a> {
    /// The check. It is absent if the request was refused before it could be checked.
    pub request: Option<&'a CheckRequest<'a>>,
    /// The address that the proxy reports for the client.
    pub client_address: Option<IpAddr>,
    /// What the check found out about the caller and the route before it ended.
    pub audit_context: &'a AuditContext,
    /// Why the request was refused. It is absent for an allow.
    pub denial: Option<&'a Denial>,
    /// The answer of the registry's auth server, if that was sent in place of gatepost's own.
    pub relayed: Option<&'a RelayedAnswer>,
    /// Whether the token cache had the credential. It is absent if the cache was not consulted.
    pub cache_hit: Option<bool>,
    /// When the check began, from [`Telemetry::start_clock`].
    pub started: Option<Instant>,
}

impl Telemetry {
    /// Starts the writer threads, and installs the process's `tracing` subscriber. Call it outside the async
    /// runtime, since the trace exporter's HTTP client blocks.
    pub fn start(process: &ProcessSettings) -> std::io::Result<Self> {
        let diagnostics = LogSink::start("diagnostics", std::io::stderr())?;
        diagnostics.collect_diagnostics(process.log_level);
        Ok(Self {
            audit: LogSink::start("audit", std::io::stdout())?,
            diagnostics,
            metrics: process.metrics_listen.as_ref().map(|_| Metrics::default()),
            spans: process.traces.as_ref().and_then(SpanRecorder::start),
        })
    }

    /// The start time of a check. The clock is read only if metrics or traces need the check's duration.
    pub fn start_clock(&self) -> Option<Instant> {
        (self.metrics.is_some() || self.spans.is_some()).then(Instant::now)
    }

    /// Reports one decision to metrics and traces, and to the audit log if `log` asks for it.
    pub fn record(&self, record: &DecisionRecord, log: AuditLog) {
        if log == AuditLog::All || (log == AuditLog::Denied && record.denial.is_some()) {
            self.audit.append(|line| audit::write_decision(line, record));
        }
        if let Some(metrics) = &self.metrics {
            metrics.count_decision(record);
        }
        if let Some(spans) = &self.spans {
            spans.record(record);
        }
    }

    /// Writes an audit line for each difference that shadow mode found. Those lines are the mode's purpose,
    /// so `audit.log` does not turn them off.
    pub fn record_differences(&self, record: &DecisionRecord, differences: &[Difference]) {
        for difference in differences {
            self.audit.append(|line| audit::write_difference(line, record, difference));
        }
    }

    /// Writes an audit line for something that was issued, revoked or changed. `details` are names and
    /// values.
    #[cfg(feature = "directory")]
    pub fn record_event(
        &self,
        event: &str,
        details: &[(&str, &str)],
        client_address: Option<IpAddr>,
        log: AuditLog,
    ) {
        if log != AuditLog::None {
            self.audit.append(|line| audit::write_event(line, event, details, client_address));
        }
    }

    /// Counts a load of the settings. It is a success if it had no problem at all.
    pub fn record_load(&self, is_reload: bool, is_success: bool) {
        if let Some(metrics) = &self.metrics {
            metrics.count_load(is_reload, is_success);
        }
    }

    /// All metrics in the OpenMetrics text format, or nothing if metrics are off.
    pub fn scrape(
        &self,
        snapshot: &Snapshot,
        registry: &RegistryParts,
        directory_age: Option<u64>,
    ) -> String {
        let Some(metrics) = &self.metrics else { return String::new() };
        let dropped = DroppedLines { audit: self.audit.dropped(), diagnostic: self.diagnostics.dropped() };
        metrics.encode(snapshot, registry, directory_age, dropped)
    }

    /// Flushes every output before the process exits, waiting a bounded time for each.
    pub fn finish(&self) {
        if let Some(spans) = &self.spans {
            spans.finish(FLUSH_TIMEOUT);
        }
        self.audit.wait_until_written(FLUSH_TIMEOUT);
        self.diagnostics.wait_until_written(FLUSH_TIMEOUT);
    }
}
