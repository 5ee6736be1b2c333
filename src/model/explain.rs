//! What a check did on its way. Only `gatepost explain` pays for the words.

use serde::Serialize;

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Mark {
    Ok,
    /// The step did not apply, and the next one ran.
    Pass,
    Refused,
}

#[derive(Serialize)]
pub struct Step {
    pub step: &'static str,
    pub outcome: Mark,
    pub detail: String,
}

#[derive(Default)]
pub struct Trail {
    steps: Option<Vec<Step>>,
    /// Whether the last look-up in the token cache hit, if there was one.
    pub cache_hit: Option<bool>,
}

impl Trail {
    pub fn recording() -> Self {
        Self { steps: Some(Vec::new()), cache_hit: None }
    }

    #[inline]
    pub fn note<T: Into<String>>(&mut self, step: &'static str, outcome: Mark, detail: impl FnOnce() -> T) {
        if let Some(steps) = &mut self.steps {
            steps.push(Step { step, outcome, detail: detail().into() });
        }
    }

    /// Notes a refusal under `step`, and hands the result on.
    #[inline]
    pub fn watch<T, E: ToString>(&mut self, step: &'static str, result: Result<T, E>) -> Result<T, E> {
        result.inspect_err(|error| self.note(step, Mark::Refused, || error.to_string()))
    }

    pub fn into_steps(self) -> Vec<Step> {
        self.steps.unwrap_or_default()
    }
}
