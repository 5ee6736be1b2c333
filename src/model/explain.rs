//! What a check did on its way. Only `gatepost explain` pays for the words.

use serde::Serialize;

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum StepOutcome {
    Ok,
    /// The step did not apply, and the next one ran.
    #[serde(rename = "pass")]
    NotApplicable,
    Refused,
}

#[derive(Serialize)]
pub struct Step {
    pub step: &'static str,
    pub outcome: StepOutcome,
    pub detail: String,
}

#[derive(Default)]
pub struct Explanation {
    steps: Option<Vec<Step>>,
    /// Whether the last look-up in the token cache hit, if there was one.
    pub cache_hit: Option<bool>,
}

impl Explanation {
    pub fn recording() -> Self {
        Self { steps: Some(Vec::new()), cache_hit: None }
    }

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

    /// Notes a refusal under `step`, and hands the result on.
    #[inline]
    pub fn record_err<T, E: ToString>(&mut self, step: &'static str, result: Result<T, E>) -> Result<T, E> {
        result.inspect_err(|error| self.record(step, StepOutcome::Refused, || error.to_string()))
    }

    pub fn into_steps(self) -> Vec<Step> {
        self.steps.unwrap_or_default()
    }
}
