//! `gatepost shadow`: sums up where gatepost and the registry's auth server decided differently.

use std::path::PathBuf;
use std::process::ExitCode;

use clap::Subcommand;

use super::{CommandError, log_files, output};
use crate::registry::shadow::Report;

/// The subcommands of `gatepost shadow`.
#[derive(Subcommand)]
pub enum Shadow {
    /// Group the differences in a log by cause. Exits with 1 if any is not a documented one
    #[command(after_help = "Example:\n  docker compose logs gatepost | gatepost shadow report")]
    Report {
        /// What `gatepost serve` wrote to stdout [default: stdin]
        #[arg(value_name = "FILE")]
        files: Vec<PathBuf>,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
}

impl Shadow {
    /// Reads the logs, and prints the report.
    pub fn run(self) -> Result<ExitCode, CommandError> {
        let Self::Report { files, json } = self;
        let mut report = Report::default();
        log_files::read_lines(&files, |line| {
            report.add_line(line);
            Ok(())
        })?;
        if report.is_empty() {
            return Err(
                "the log has no request that shadow mode compared; give it what `gatepost serve` wrote \
                to stdout, in UTF-8, with registry.shadow = true and audit.log = \"all\""
                    .into(),
            );
        }
        output::print(if json { serde_json::to_string_pretty(&report.json())? } else { report.text() })?;
        Ok(if report.is_clean() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
    }
}
