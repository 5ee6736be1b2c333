//! The kind of counter that the wing's parts keep.

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;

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
