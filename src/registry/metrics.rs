//! The metrics of the registry's database. Each name follows `gatepost_registry_`.

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::registry::Registry as Metrics;

use super::live::LiveRegistry;

/// Counters that differ in one label.
pub type LabelledCounters = Family<[(&'static str, &'static str); 1], Counter>;

/// Each of `values` starts at zero, so that an alert on its increase sees the first one.
pub fn labelled_counters(label: &'static str, values: &[&'static str]) -> LabelledCounters {
    let family = LabelledCounters::default();
    for value in values {
        family.get_or_create(&[(label, value)]).inc_by(0);
    }
    family
}

/// Adds the current values of `registry` to `metrics`.
pub fn register_database(registry: &LiveRegistry, metrics: &mut Metrics) {
    let view = &registry.view;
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
    metrics.register("audit_rows", "Rows for the registry's audit pages", registry.audit.rows.clone());
    metrics.register(
        "counter_failures",
        "Calls whose rate counter did not answer, by what became of them",
        registry.counters.failures.clone(),
    );
}
