//! `gatepost check`: validates the settings, and prints them.

use std::process::ExitCode;

use clap::Args;

use super::output::{self, DIM, SUCCESS};
use super::{CommandError, block_on};
use crate::config::problem;
use crate::config::{EffectiveSetting, Problem, Settings, Sources};
use crate::issuer::Issuers;
use crate::registry::RegistryWing;
use crate::stateful::Stateful;

/// The arguments of `gatepost check`.
#[derive(Args)]
pub struct Check {
    /// Also fetch each issuer's keys, each SAML provider's metadata, and the registry's database
    #[arg(long)]
    online: bool,
}

impl Check {
    /// Prints the settings and what is wrong with them. Any problem is an error, and a warning is not.
    pub fn run(self, sources: &Sources) -> Result<ExitCode, CommandError> {
        let (settings, mut report) = sources.load().into_settings(None);
        print_settings(&mut report.effective_settings)?;
        if self.online
            && let Some(settings) = settings
        {
            report.problems.extend(block_on(probe_identity_providers(&settings))?);
            let registry = block_on(RegistryWing::probe(&settings))?;
            for remark in &registry.remarks {
                output::note(remark);
            }
            report.warnings.extend(registry.warnings);
            report.problems.extend(registry.problems);
        }
        output::diagnostics(&report);
        match report.problems.len() {
            0 => output::note(format_args!("{SUCCESS}The settings are valid.{SUCCESS:#}")),
            1 => return Err("1 problem".into()),
            count => return Err(format!("{count} problems").into()),
        }
        Ok(ExitCode::SUCCESS)
    }
}

/// Prints one `key = value  # origin` line for each key, in sorted order.
fn print_settings(settings: &mut Vec<EffectiveSetting>) -> Result<ExitCode, CommandError> {
    settings.sort_by(|one, other| one.key.cmp(&other.key));
    settings.dedup_by(|one, other| one.key == other.key);
    let lines: Vec<String> = settings.iter().map(format_setting).collect();
    output::print(lines.join("\n"))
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
