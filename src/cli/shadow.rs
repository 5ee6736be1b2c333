//! `gatepost shadow`: sums up where gatepost and the registry's auth server decided differently.

use std::fs::File;
use std::io::{self, BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::Subcommand;

use super::{CommandError, output};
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
        let Self::Report { mut files, json } = self;
        if files.is_empty() {
            files.push("-".into());
        }
        let mut report = Report::default();
        for path in &files {
            add_log_file(&mut report, path)
                .map_err(|error| format!("cannot read {}: {error}", path.display()))?;
        }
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

/// Adds each line of a log to `report`. The path `-` is stdin.
fn add_log_file(report: &mut Report, path: &Path) -> io::Result<()> {
    let input: Box<dyn BufRead> =
        if path == "-" { Box::new(io::stdin().lock()) } else { Box::new(BufReader::new(File::open(path)?)) };
    for line in input.split(b'\n') {
        report.add_line(&String::from_utf8_lossy(&line?));
    }
    Ok(())
}
