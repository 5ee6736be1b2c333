//! `gatepost check`: validates the settings, and prints them.
//!
//! What a person needs comes first, on stderr: the problems, the warnings, and what is switched on. stdout has
//! only `key = value` lines, for scripts as well.

use std::io::IsTerminal;
use std::process::ExitCode;

use clap::Args;

use super::output::{self, BOLD, DIM, SUCCESS};
use super::{CommandError, block_on};
#[cfg(feature = "directory")]
use crate::config::StoreUrl;
use crate::config::problem;
use crate::config::{EffectiveSetting, Flag, Problem, Settings, Sources};
use crate::issuer::Issuers;
use crate::registry::RegistryWing;
use crate::stateful::Stateful;

/// The arguments of `gatepost check`.
#[derive(Args)]
pub struct Check {
    /// Also fetch each issuer's keys, each SAML provider's metadata, the store and the registry's database
    #[arg(long)]
    online: bool,
    /// Treat each warning as an error [setting: strict]
    #[arg(long)]
    strict: bool,
    /// Also list the settings that have their default, as is done in a pipe if the check passes
    #[arg(long)]
    all: bool,
}

impl Check {
    /// Prints what is wrong with the settings, and then the settings. A warning is an error only under `strict`.
    pub fn run(self, mut sources: Sources) -> Result<ExitCode, CommandError> {
        sources.flags.extend(self.strict.then(Flag::strict));
        let (settings, mut report) = sources.load().into_settings(None);
        if self.online
            && let Some(settings) = &settings
        {
            report.problems.extend(block_on(probe_identity_providers(settings))?);
            block_on(Stateful::probe_store(settings, &mut report))?;
            let registry = block_on(RegistryWing::probe(settings))?;
            for remark in &registry.remarks {
                output::note(remark);
            }
            report.add_warnings(registry.warnings);
            report.problems.extend(registry.problems);
        }
        report.apply_strict();
        output::diagnostics(&report);
        if let Some(settings) = &settings {
            print_summary(settings);
        }
        let is_for_script = !std::io::stdout().is_terminal() && report.problems.is_empty();
        print_settings(&mut report.effective_settings, self.all || is_for_script)?;
        match (report.problems.len(), report.warnings.len()) {
            (0, 0) => output::note(format_args!("{SUCCESS}The settings are valid.{SUCCESS:#}")),
            (0, count) => output::note(format_args!(
                "The settings are valid. See the {} above.",
                counted(count, "warning")
            )),
            (count, _) => return Err(counted(count, "problem").into()),
        }
        Ok(ExitCode::SUCCESS)
    }
}

fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// Prints what is switched on. What is off is named too, where an operator may be counting on it.
fn print_summary(settings: &Settings) {
    let line = |label: &str, text: &str| output::note(format_args!("{BOLD}{label:<13}{BOLD:#}{text}"));
    let credentials = settings.credential_names().join(", ");
    line("Credentials", if credentials.is_empty() { "none" } else { &credentials });
    match settings.policy.routes.len() {
        0 => line("Route rules", "none, so every path needs a credential"),
        count => line("Route rules", &count.to_string()),
    }
    if settings.registry.reads_database() {
        line("Scopes", "from the registry's database");
    } else {
        line("Scopes", &format!("for {}", counted(settings.scopes.by_group.len(), "group")));
    }
    line("MCP rules", if settings.has_mcp_paths() { "on" } else { "off" });
    #[cfg(feature = "directory")]
    match &settings.process.store {
        Some(StoreUrl::Sqlite(_)) => line("Directory", "in SQLite"),
        Some(StoreUrl::Postgres(_)) => line("Directory", "in PostgreSQL"),
        None => line("Directory", "off"),
    }
    if let Some(sign_in) = &settings.sign_in {
        line("Sign-in", &format!("at {}", sign_in.base));
    }
}

/// Prints one `key = value  # origin` line for each key that is set, and then, if asked, a line for each default.
fn print_settings(settings: &mut Vec<EffectiveSetting>, with_defaults: bool) -> Result<(), CommandError> {
    settings.sort_by(|one, other| one.key.cmp(&other.key));
    settings.dedup_by(|one, other| one.key == other.key);
    settings.sort_by_key(|setting| setting.origin.is_none());
    settings.retain(|setting| with_defaults || setting.origin.is_some());
    let lines: Vec<String> = settings.iter().map(format_setting).collect();
    if !lines.is_empty() {
        output::print(lines.join("\n"))?;
    }
    Ok(())
}

fn format_setting(setting: &EffectiveSetting) -> String {
    let EffectiveSetting { key, value, origin } = setting;
    match origin {
        Some(origin) => format!("{key} = {value}  {DIM}# {origin}{DIM:#}"),
        None => format!("{key} = {value}"),
    }
}

/// Fetches each issuer's JWKS and each SAML provider's metadata, and gives what failed.
async fn probe_identity_providers(settings: &Settings) -> Vec<Problem> {
    let mut probes = Vec::new();
    for issuer in Issuers::new(settings, None).iter() {
        let location = format!("issuers.{}", issuer.settings.name);
        let keys = issuer.keys.clone();
        probes.push((location, tokio::spawn(async move { keys.probe().await })));
    }
    let mut problems = Stateful::probe(settings).await;
    for (location, probe) in probes {
        let unreachable = |why: &str| Problem::new(problem::ISSUER_UNREACHABLE, &location, why);
        match probe.await.unwrap_or_else(|error| Err(error.to_string())) {
            Ok(0) => problems.push(unreachable("its key set has no usable key")),
            Ok(key_count) => output::note(format_args!("{location}: usable keys: {key_count}")),
            Err(why) => problems.push(unreachable(&why)),
        }
    }
    problems
}
