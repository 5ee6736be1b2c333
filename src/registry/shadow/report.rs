//! `gatepost shadow report`: the differences in a log, grouped by cause.

use std::collections::BTreeMap;
use std::fmt::Write;

use serde::Serialize;

use super::documented;
use crate::service::relay::SHADOW;
use crate::telemetry::LogLine;
use crate::util::json::{self, Object};
use crate::util::quote::clip;

/// The fields of a difference's line that an example shows.
const EXAMPLE_FIELDS: [&str; 7] = ["time", "user", "method", "path", "request_id", "gatepost", "auth_server"];

/// What a log says of shadow mode.
#[derive(Default)]
pub struct Report {
    /// The requests that both sides answered, as far as the audit log has them.
    compared: u64,
    /// The requests that gatepost would hand over, by kind. Nothing is compared of those.
    handed_over: BTreeMap<String, u64>,
    /// The lines that look like gatepost's, but cannot be read.
    damaged_lines: u64,
    unexpected: BTreeMap<String, Cause>,
    documented: BTreeMap<String, Cause>,
}

/// The differences that have one cause.
#[derive(Serialize)]
struct Cause {
    cause: String,
    count: u64,
    /// The first of them.
    example: Object,
}

impl Report {
    /// Takes in one line of a log. Other programs' lines are passed over, and so is a prefix such as Compose's.
    pub fn add_line(&mut self, line: &str) {
        let entry = match LogLine::parse(line) {
            LogLine::Entry(entry) => entry,
            LogLine::Damaged => {
                self.damaged_lines += 1;
                return;
            }
            LogLine::Other => return,
        };
        match json::string(&entry, "relayed") {
            Some(SHADOW) => self.compared += 1,
            Some(kind) => *self.handed_over.entry(kind.to_owned()).or_default() += 1,
            None if json::string(&entry, "event") == Some("shadow_difference") => {
                if let Some(cause) = json::string(&entry, "cause") {
                    self.add_difference(cause, &entry);
                }
            }
            None => {}
        }
    }

    fn add_difference(&mut self, cause: &str, entry: &Object) {
        let is_documented = entry.get("documented").is_some_and(|flag| flag == true);
        let causes = if is_documented { &mut self.documented } else { &mut self.unexpected };
        let first = || {
            let fields =
                EXAMPLE_FIELDS.iter().filter_map(|name| Some((name.to_string(), entry.get(*name)?.clone())));
            Cause { cause: cause.to_owned(), count: 0, example: fields.collect() }
        };
        causes.entry(cause.to_owned()).or_insert_with(first).count += 1;
    }

    /// Whether the log has no trace of shadow mode, and so shows nothing either way.
    pub fn is_empty(&self) -> bool {
        self.compared == 0 && self.unexpected.is_empty() && self.documented.is_empty()
    }

    /// Whether the log shows no reason to wait with the switch.
    pub fn is_clean(&self) -> bool {
        self.unexpected.is_empty() && self.damaged_lines == 0
    }

    /// The report for a program.
    pub fn json(&self) -> serde_json::Value {
        serde_json::json!({
            "compared": self.compared,
            "handed_over": self.handed_over,
            "damaged_lines": self.damaged_lines,
            "unexpected": most_frequent_first(&self.unexpected),
            "documented": most_frequent_first(&self.documented),
        })
    }

    /// The report for people. The log holds callers' text, so all of it is escaped for the terminal.
    pub fn text(&self) -> String {
        let mut text = format!("Requests compared: {}\n", self.compared);
        for (kind, count) in &self.handed_over {
            let _ = writeln!(text, "Handed over as {}, and not compared: {count}", printable(kind));
        }
        if self.damaged_lines > 0 {
            let _ = writeln!(text, "Lines that are cut short or damaged: {}", self.damaged_lines);
        }
        if !self.unexpected.is_empty() {
            text.push_str("\nUnexpected differences\n");
        }
        for cause in most_frequent_first(&self.unexpected) {
            let _ = writeln!(text, "{:>8}  {}", cause.count, printable(&cause.cause));
            for (name, value) in &cause.example {
                let _ =
                    writeln!(text, "{:12}{name:12} {}", "", printable(value.as_str().unwrap_or_default()));
            }
        }
        if !self.documented.is_empty() {
            text.push_str("\nDocumented differences\n");
        }
        for cause in most_frequent_first(&self.documented) {
            let known = documented::ALL.iter().find(|known| known.name == cause.cause);
            let summary = known.map_or("", |known| known.summary);
            let _ = writeln!(text, "{:>8}  {:18} {summary}", cause.count, printable(&cause.cause));
        }
        text.push_str(if self.is_clean() {
            "\nNo unexpected difference. If this traffic is typical, shadow mode can be turned off."
        } else if self.unexpected.is_empty() {
            "\nA damaged line may hide a difference. Run this again on a whole log."
        } else {
            "\nKeep shadow mode on until each is understood. Check registry.release first."
        });
        text
    }
}

fn most_frequent_first(causes: &BTreeMap<String, Cause>) -> Vec<&Cause> {
    let mut causes: Vec<_> = causes.values().collect();
    causes.sort_by_key(|cause| std::cmp::Reverse(cause.count));
    causes
}

fn printable(text: &str) -> String {
    let escape =
        |next: char| if next.is_control() { next.escape_default().to_string() } else { next.to_string() };
    clip(text, 300).chars().map(escape).collect()
}
