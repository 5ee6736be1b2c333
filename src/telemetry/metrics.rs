//! Prometheus metrics. Every label value comes from the code or the settings, never from a request.

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::Histogram;
use prometheus_client::registry::Registry;

use super::DecisionRecord;
use crate::check::Snapshot;
use crate::policy::registry::RegistryParts;

const DURATION_BUCKETS: [f64; 13] =
    [0.000_01, 0.000_025, 0.000_05, 0.000_1, 0.000_25, 0.000_5, 0.001, 0.005, 0.025, 0.1, 0.5, 1.0, 5.0];

/// A label's name and value.
type Label = (&'static str, &'static str);

/// The metrics that are counted as things happen. The rest are read from their owners at each scrape.
pub struct Metrics {
    decisions: Family<[Label; 2], Counter>,
    duration: Histogram,
    cache_misses: Counter,
    cache_hits: Counter,
    reloads_failed: Counter,
    reloads_ok: Counter,
    last_load_successful: Gauge,
}

/// The number of lines that each log has lost.
pub struct DroppedLines {
    pub audit: u64,
    pub diagnostic: u64,
}

impl Default for Metrics {
    fn default() -> Self {
        Self {
            decisions: Family::default(),
            duration: Histogram::new(DURATION_BUCKETS),
            cache_misses: Counter::default(),
            cache_hits: Counter::default(),
            reloads_failed: Counter::default(),
            reloads_ok: Counter::default(),
            last_load_successful: Gauge::default(),
        }
    }
}

impl Metrics {
    /// Counts one decision, with its duration and its use of the token cache.
    pub fn count_decision(&self, record: &DecisionRecord) {
        let method =
            record.audit_context.caller.as_ref().map_or("none", |caller| caller.identity().auth_method);
        let code = record.denial.map_or("ok", |denial| denial.code().name);
        self.decisions.get_or_create(&[("method", method), ("code", code)]).inc();
        if let Some(started) = record.started {
            self.duration.observe(started.elapsed().as_secs_f64());
        }
        if let Some(hit) = record.cache_hit {
            let lookups = if hit { &self.cache_hits } else { &self.cache_misses };
            lookups.inc();
        }
    }

    /// Records the result of a load of the settings. The load at start-up is not counted as a reload.
    pub fn count_load(&self, is_reload: bool, is_success: bool) {
        self.last_load_successful.set(is_success.into());
        if is_reload {
            let reloads = if is_success { &self.reloads_ok } else { &self.reloads_failed };
            reloads.inc();
        }
    }

    /// All metrics in the OpenMetrics text format. The registry is built for each scrape, so that an issuer
    /// that a reload removed is gone from it.
    pub fn encode(
        &self,
        snapshot: &Snapshot,
        registry_parts: &RegistryParts,
        directory_age: Option<u64>,
        dropped_lines: DroppedLines,
    ) -> String {
        let key_fetches = Family::<_, Counter>::default();
        let key_ages = Family::<_, Gauge>::default();
        for issuer in snapshot.issuers.iter() {
            let issuer_label = ("issuer", issuer.settings.name.clone());
            let counts = issuer.keys.fetch_counts();
            for (result, count) in [("ok", counts.ok), ("error", counts.failed)] {
                key_fetches
                    .get_or_create(&[issuer_label.clone(), ("result", result.to_owned())])
                    .inc_by(count);
            }
            if let Some(last) = counts.last_ok {
                key_ages.get_or_create(&[issuer_label]).set(last.elapsed().as_secs() as i64);
            }
        }
        let cache_bytes: Gauge = Gauge::default();
        cache_bytes.set(snapshot.chain.cached_bytes() as i64);
        let lookups = counters("result", [("hit", self.cache_hits.get()), ("miss", self.cache_misses.get())]);
        let reloads =
            counters("result", [("ok", self.reloads_ok.get()), ("error", self.reloads_failed.get())]);

        let mut registry = Registry::with_prefix("gatepost");
        registry.register("decisions", "Decisions, by auth method and code", self.decisions.clone());
        registry.register("check_duration_seconds", "Time to decide", self.duration.clone());
        registry.register("token_cache_lookups", "Look-ups in the token cache", lookups);
        registry.register("token_cache_bytes", "Size of the token cache", cache_bytes);
        registry.register("key_fetches", "Fetches of an issuer's keys", key_fetches);
        registry.register("key_age_seconds", "Time since an issuer's keys were last fetched", key_ages);
        registry.register("reloads", "Reloads of the settings", reloads);
        registry.register(
            "last_reload_successful",
            "Whether all settings are applied",
            self.last_load_successful.clone(),
        );
        registry.register(
            "log_lines_dropped",
            "Lines that a stalled reader lost",
            counters("log", [("audit", dropped_lines.audit), ("diagnostic", dropped_lines.diagnostic)]),
        );
        if let Some(seconds) = directory_age {
            let age: Gauge = Gauge::default();
            age.set(seconds as i64);
            registry.register("directory_age_seconds", "Time since the directory's view was current", age);
        }
        if let Some(database) = &registry_parts.database {
            database.register_metrics(registry.sub_registry_with_prefix("registry"));
        }
        if let Some(auth_server) = &registry_parts.auth_server
            && snapshot.settings.registry.validate_url.is_some()
        {
            auth_server.register_metrics(registry.sub_registry_with_prefix("registry"));
        }
        let mut text = String::new();
        let _ = prometheus_client::encoding::text::encode(&mut text, &registry);
        text
    }
}

/// A family with one counter for each value of `label`.
fn counters(label: &'static str, counts: [(&'static str, u64); 2]) -> Family<[Label; 1], Counter> {
    let family = Family::<_, Counter>::default();
    for (value, count) in counts {
        family.get_or_create(&[(label, value)]).inc_by(count);
    }
    family
}
