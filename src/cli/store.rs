//! `gatepost store`: works on the directory's store, with no running service.

use std::process::ExitCode;

use clap::Subcommand;

use super::{CommandError, block_on, output};
use crate::config::problem;
use crate::config::{Problem, Sources, StoreUrl};
use crate::stateful::directory;

/// The subcommands of `gatepost store`.
#[derive(Subcommand)]
pub enum Store {
    /// Copy the store at directory.url into an empty one: a backup, or a move to PostgreSQL
    Copy {
        /// sqlite://FILE or postgres://…; PGPASSWORD keeps a password off the command line
        #[arg(long, value_name = "URL")]
        to: String,
    },
}

impl Store {
    /// Copies the store, and prints each table's number of rows.
    pub fn run(self, sources: &Sources) -> Result<ExitCode, CommandError> {
        let Self::Copy { to } = self;
        let (settings, _) = super::load_settings(sources)?;
        let Some(source) = settings.process.store else {
            return Err(format!("{}: directory.url: name the store to copy", problem::MISSING_VALUE).into());
        };
        let mut warnings = Vec::new();
        let variables = |name: &str| std::env::var(name).ok().filter(|value| !value.is_empty());
        let destination = StoreUrl::parse(&to, &variables, &mut warnings)
            .map_err(|error| Problem::new(error.code, "--to", error.message))?;
        for warning in warnings {
            output::note(format_args!("warning: --to: {}", warning.message));
        }
        let row_counts = block_on(directory::copy(&source, &destination))??;
        let lines: Vec<String> =
            row_counts.iter().map(|table| format!("{}: {}", table.name, table.rows)).collect();
        output::print(lines.join("\n"))
    }
}
