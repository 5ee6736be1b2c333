//! What `gatepost explain` prints.

use std::fmt::Write;

use serde::Serialize;
use serde_json::Value;

use crate::answer::ErrorAnswer;
use crate::check::Decision;
use crate::cli::output::{BAD, FAINT, GOOD, STRONG};
use crate::model::explain::{Step, StepOutcome};
use crate::util::json::Object;

#[derive(Serialize)]
pub struct Report {
    allowed: bool,
    status: u16,
    code: Option<&'static str>,
    reason: Option<&'static str>,
    cause: Option<String>,
    steps: Vec<Step>,
    headers: Object,
}

impl Report {
    pub fn new(decision: &Decision, steps: Vec<Step>) -> Self {
        let denial = decision.verdict.as_ref().err();
        let headers = match &decision.verdict {
            Ok(allow) => allow.headers.clone().into(),
            Err(denial) => {
                let sign_in =
                    decision.sign_in.clone().map(|address| (crate::model::header::AUTH_REDIRECT, address));
                let mut headers = ErrorAnswer::new(denial).headers;
                headers.extend(sign_in);
                headers
            }
        };
        let shown = headers.iter().map(|(name, value)| {
            let value = if value.is_sensitive() {
                "********".into()
            } else {
                String::from_utf8_lossy(value.as_bytes())
            };
            (name.to_string(), Value::from(value))
        });
        Self {
            allowed: denial.is_none(),
            status: denial.map_or(200, |denial| denial.code().status.as_u16()),
            code: denial.map(|denial| denial.code().name),
            reason: denial.map(|denial| denial.reason.name()),
            cause: denial.map(ToString::to_string),
            steps,
            headers: shown.collect(),
        }
    }

    pub fn text(&self, request: &str) -> String {
        let mut text = format!("{STRONG}{request}{STRONG:#}\n\n");
        let width = self.steps.iter().map(|step| step.step.len()).max().unwrap_or(0);
        for Step { step, outcome, detail } in &self.steps {
            let _ = match outcome {
                StepOutcome::Ok => writeln!(text, "  {GOOD}✓{GOOD:#} {step:width$}  {detail}"),
                StepOutcome::NotApplicable => writeln!(text, "  {FAINT}· {step:width$}  {detail}{FAINT:#}"),
                StepOutcome::Refused => writeln!(text, "  {BAD}✗ {step:width$}{BAD:#}  {detail}"),
            };
        }
        if let (Some(code), Some(reason), Some(cause)) = (self.code, self.reason, &self.cause) {
            let _ = write!(text, "\n{BAD}Denied: {} {code}{BAD:#} ({reason})\n  {cause}", self.status);
            return text;
        }
        let _ = write!(text, "\n{GOOD}Allowed: 200{GOOD:#}");
        let width = self.headers.keys().map(String::len).max().unwrap_or(0);
        for (name, value) in &self.headers {
            let _ = match value.as_str().unwrap_or_default() {
                "" => write!(text, "\n  {FAINT}{name:width$}  (empty){FAINT:#}"),
                value => write!(text, "\n  {name:width$}  {value}"),
            };
        }
        text
    }
}
