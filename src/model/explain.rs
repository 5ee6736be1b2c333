//! The steps that a check took, for `gatepost explain`.
//!
//! A step's text comes from a closure that runs only while recording, so a served check does not pay for it.

use serde::Serialize;

/// How one step of a check ended.
#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum StepOutcome {
    Ok,
    /// The step did not apply, and the next one ran.
    #[serde(rename = "pass")]
    NotApplicable,
    Refused,
}

/// One line of an explanation.
#[derive(Serialize)]
pub struct Step {
    /// The name of the stage, such as `route`.
    pub step: &'static str,
    pub outcome: StepOutcome,
    pub detail: String,
}

/// Collects the steps of one check. The default one keeps only `cache_hit`.
#[derive(Default)]
pub struct Explanation {
    /// `None` unless recording.
    steps: Option<Vec<Step>>,
    /// Whether the last look-up in the token cache hit, if there was one.
    pub cache_hit: Option<bool>,
}

impl Explanation {
    /// An explanation that keeps its steps.
    pub fn recording() -> Self {
        Self { steps: Some(Vec::new()), cache_hit: None }
    }

    /// Records a step. `detail` is called only while recording.
    #[inline]
    pub fn record<T: Into<String>>(
        &mut self,
        step: &'static str,
        outcome: StepOutcome,
        detail: impl FnOnce() -> T,
    ) {
        if let Some(steps) = &mut self.steps {
            steps.push(Step { step, outcome, detail: detail().into() });
        }
    }

    /// Returns `result` unchanged. If it is an error, records it as a refusal under `step`.
    #[inline]
    pub fn record_err<T, E: ToString>(&mut self, step: &'static str, result: Result<T, E>) -> Result<T, E> {
        result.inspect_err(|error| self.record(step, StepOutcome::Refused, || error.to_string()))
    }

    /// The recorded steps, in order.
    pub fn into_steps(self) -> Vec<Step> {
        self.steps.unwrap_or_default()
    }
}
