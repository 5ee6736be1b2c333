//! What `gatepost explain` prints.

use std::fmt::Write;

use http::{HeaderMap, HeaderValue};
use serde::Serialize;
use serde_json::Value;

use crate::answer::ErrorAnswer;
use crate::check::Decision;
use crate::cli::output::{BOLD, DIM, ERROR, SUCCESS};
use crate::model::explain::{Step, StepOutcome};
use crate::util::json::Object;

/// The outcome of one check. Its fields are the members that `--json` prints.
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
    /// Describes `decision`, which was reached by `steps`.
    pub fn new(decision: &Decision, steps: Vec<Step>) -> Self {
        let denial = decision.verdict.as_ref().err();
        let headers: HeaderMap = match &decision.verdict {
            Ok(allow) => allow.headers.clone().into(),
            Err(denial) => {
                let sign_in =
                    decision.sign_in.clone().map(|address| (crate::model::header::AUTH_REDIRECT, address));
                let mut headers = ErrorAnswer::new(denial).headers;
                headers.extend(sign_in);
                headers
            }
        };
        let headers = headers.iter().map(|(name, value)| (name.to_string(), printable(value))).collect();
        Self {
            allowed: denial.is_none(),
            status: denial.map_or(200, |denial| denial.code().status.as_u16()),
            code: denial.map(|denial| denial.code().name),
            reason: denial.map(|denial| denial.reason.name()),
            cause: denial.map(ToString::to_string),
            steps,
            headers,
        }
    }

    /// The report for a terminal, under the heading `request`.
    pub fn text(&self, request: &str) -> String {
        let mut text = format!("{BOLD}{request}{BOLD:#}\n\n");
        let width = self.steps.iter().map(|step| step.step.len()).max().unwrap_or(0);
        for Step { step, outcome, detail } in &self.steps {
            let _ = match outcome {
                StepOutcome::Ok => writeln!(text, "  {SUCCESS}✓{SUCCESS:#} {step:width$}  {detail}"),
                StepOutcome::NotApplicable => writeln!(text, "  {DIM}· {step:width$}  {detail}{DIM:#}"),
                StepOutcome::Refused => writeln!(text, "  {ERROR}✗ {step:width$}{ERROR:#}  {detail}"),
            };
        }
        if let (Some(code), Some(reason), Some(cause)) = (self.code, self.reason, &self.cause) {
            let _ = write!(text, "\n{ERROR}Denied: {} {code}{ERROR:#} ({reason})\n  {cause}", self.status);
            return text;
        }
        let _ = write!(text, "\n{SUCCESS}Allowed: 200{SUCCESS:#}");
        let width = self.headers.keys().map(String::len).max().unwrap_or(0);
        for (name, value) in &self.headers {
            let _ = match value.as_str().unwrap_or_default() {
                "" => write!(text, "\n  {DIM}{name:width$}  (empty){DIM:#}"),
                value => write!(text, "\n  {name:width$}  {value}"),
            };
        }
        text
    }
}

/// A header's value as JSON text. One that holds a token is masked.
fn printable(value: &HeaderValue) -> Value {
    if value.is_sensitive() { "********".into() } else { String::from_utf8_lossy(value.as_bytes()).into() }
}
