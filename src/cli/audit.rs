//! `gatepost audit`: who was refused and why, from the audit log.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Args, Subcommand};
use serde_json::Value;

use super::table::{self, Column};
use super::{CommandError, log_files, output};
use crate::telemetry::LogLine;
use crate::util::clock::{self, Timestamp};
use crate::util::json::{self, Object};

/// A table has only the latest refusals, so that a log of any size can be read.
const MAX_TABLE_ROWS: usize = 200;

const COLUMNS: &[Column] = &[
    ("TIME", "time"),
    ("USER", "user"),
    ("ADDRESS", "client_address"),
    ("PATH", "path"),
    ("REASON", "reason"),
    ("CAUSE", "cause"),
];

/// The subcommands of `gatepost audit`.
#[derive(Subcommand)]
pub enum Audit {
    /// Show who was refused and why: a table on a terminal, and the log's JSON lines in a pipe
    #[command(
        after_help = "Example:\n  docker compose logs gatepost | gatepost audit refusals --user ada --since 2h"
    )]
    Refusals {
        /// What `gatepost serve` wrote to stdout [default: stdin]
        #[arg(value_name = "FILE")]
        files: Vec<PathBuf>,
        #[command(flatten)]
        filter: Filter,
        /// Print JSON lines, even on a terminal
        #[arg(long)]
        json: bool,
    },
}

#[derive(Args)]
pub struct Filter {
    /// Only this username or subject, in any case
    #[arg(long)]
    user: Option<String>,
    /// Only this reason or code, such as expired or auth.forbidden
    #[arg(long)]
    reason: Option<String>,
    /// Only this client address
    #[arg(long)]
    address: Option<IpAddr>,
    /// Only from this time on: 30m, 2h, 7d, or an RFC 3339 time
    #[arg(long, value_name = "TIME", value_parser = parse_since)]
    since: Option<Timestamp>,
}

fn parse_since(text: &str) -> Result<Timestamp, &'static str> {
    match humantime::parse_duration(text) {
        Ok(age) => Ok(clock::now().saturating_sub(age.as_secs())),
        Err(_) => {
            parse_time(text).ok_or("is neither a duration such as 2h nor a time such as 2026-05-04T09:00:00Z")
        }
    }
}

fn parse_time(text: &str) -> Option<Timestamp> {
    let time = humantime::parse_rfc3339(text).ok()?;
    Some(time.duration_since(std::time::UNIX_EPOCH).ok()?.as_secs())
}

impl Filter {
    fn matches(&self, entry: &Object) -> bool {
        let member = |name| json::string(entry, name);
        let is_in_either = |wanted: &Option<String>, names: [&'static str; 2]| {
            wanted.as_ref().is_none_or(|wanted| {
                names
                    .into_iter()
                    .filter_map(member)
                    .any(|value| value.to_lowercase() == wanted.to_lowercase())
            })
        };
        let address = member("client_address").and_then(|address| address.parse().ok());
        let time = member("time").and_then(parse_time);
        member("outcome") == Some("deny")
            && is_in_either(&self.user, ["user", "subject"])
            && is_in_either(&self.reason, ["reason", "code"])
            && self.address.is_none_or(|wanted| address == Some(wanted.to_canonical()))
            && self.since.is_none_or(|since| time >= Some(since))
    }
}

/// What was found in the logs.
#[derive(Default)]
struct Findings {
    /// Allows and refusals, whatever the filter.
    decisions: usize,
    damaged_lines: usize,
    matches: usize,
    latest_matches: VecDeque<Value>,
}

impl Audit {
    /// Reads the logs, and prints the refusals that pass the filter.
    pub fn run(self) -> Result<ExitCode, CommandError> {
        let Self::Refusals { files, filter, json } = self;
        let wants_table = !json && output::is_terminal();
        let mut findings = Findings::default();
        log_files::read_lines(&files, |line| {
            let Some(refusal) = findings.count_line(line, &filter) else { return Ok(()) };
            if wants_table {
                findings.keep(refusal);
            } else {
                output::print(refusal)?;
            }
            Ok(())
        })?;

        if findings.damaged_lines > 0 {
            output::warning(format_args!("audit lines that cannot be read: {}", findings.damaged_lines));
        }
        // An empty answer would say that nobody was refused.
        if findings.decisions == 0 {
            return Err(
                "the log has no decision; give it what `gatepost serve` wrote to stdout, in UTF-8, with \
                audit.log = \"all\" or \"denied\""
                    .into(),
            );
        }
        if wants_table { output::print(findings.table()) } else { Ok(ExitCode::SUCCESS) }
    }
}

impl Findings {
    /// Counts a line, and gives it if it is a refusal that passes `filter`.
    fn count_line(&mut self, line: &str, filter: &Filter) -> Option<Value> {
        match LogLine::parse(line) {
            LogLine::Entry(entry) if matches!(json::string(&entry, "outcome"), Some("allow" | "deny")) => {
                self.decisions += 1;
                if filter.matches(&entry) {
                    self.matches += 1;
                    return Some(entry.into());
                }
            }
            LogLine::Damaged => self.damaged_lines += 1,
            LogLine::Entry(_) | LogLine::Other => {}
        }
        None
    }

    fn keep(&mut self, refusal: Value) {
        if self.latest_matches.len() == MAX_TABLE_ROWS {
            self.latest_matches.pop_front();
        }
        self.latest_matches.push_back(refusal);
    }

    fn table(&self) -> String {
        let Self { decisions, matches, latest_matches, .. } = self;
        let mut text = table::render(COLUMNS, latest_matches);
        text += &format!("\n\nRefusals that match: {matches}. Decisions in the log: {decisions}.");
        if *matches > MAX_TABLE_ROWS {
            text += &format!(" The last {MAX_TABLE_ROWS} are shown; --json gives all.");
        }
        text
    }
}
