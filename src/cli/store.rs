//! `gatepost store`.

use std::process::ExitCode;

use clap::Subcommand;

use super::{Failure, block_on, output};
use crate::config::problem;
use crate::config::{Sources, StoreUrl};
use crate::stateful::directory;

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
    pub fn run(self, sources: &Sources) -> Result<ExitCode, Failure> {
        let (Self::Copy { to }, (settings, _)) = (self, super::load(sources)?);
        let from = settings
            .process
            .store
            .ok_or(format!("{}: directory.url: name the store to copy", problem::MISSING_VALUE))?;
        let to = StoreUrl::parse(&to).map_err(|why| format!("{}: --to {why}", problem::INVALID_VALUE))?;
        let counts = block_on(directory::copy(&from, &to))??;
        output::print(
            counts.iter().map(|(table, rows)| format!("{table}: {rows}")).collect::<Vec<_>>().join("\n"),
        )
    }
}
