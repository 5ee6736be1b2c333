//! `gatepost check`.

use std::process::ExitCode;

use clap::Args;

use super::output::{self, FAINT, GOOD};
use super::{Failure, block_on};
use crate::config::problem;
use crate::config::{EffectiveSetting, Problem, Settings, Sources};
use crate::issuer::Issuers;
use crate::registry::RegistryWing;
use crate::stateful::Stateful;

#[derive(Args)]
pub struct Check {
    /// Also fetch each issuer's keys, each SAML provider's metadata, and the registry's database
    #[arg(long)]
    online: bool,
}

impl Check {
    pub fn run(self, sources: &Sources) -> Result<ExitCode, Failure> {
        let (settings, mut report) = sources.load().into_settings(None);
        report.shown.sort_by(|one, other| one.key.cmp(&other.key));
        report.shown.dedup_by(|one, other| one.key == other.key);
        output::print(report.shown.iter().map(line).collect::<Vec<_>>().join("\n"))?;
        if let Some(settings) = settings.filter(|_| self.online) {
            report.problems.extend(block_on(reach_issuers(&settings))?);
            let found = block_on(RegistryWing::probe(&settings))?;
            found.remarks.iter().for_each(output::remark);
            report.warnings.extend(found.warnings);
            report.problems.extend(found.problems);
        }
        output::findings(&report);
        match report.problems.len() {
            0 => output::remark(format_args!("{GOOD}The settings are valid.{GOOD:#}")),
            1 => return Err("1 problem".into()),
            count => return Err(format!("{count} problems").into()),
        }
        Ok(ExitCode::SUCCESS)
    }
}

fn line(EffectiveSetting { key, value, origin }: &EffectiveSetting) -> String {
    let origin = origin.as_ref().map(|origin| format!("  {FAINT}# {origin}{FAINT:#}"));
    format!("{key} = {value}{}", origin.unwrap_or_default())
}

async fn reach_issuers(settings: &Settings) -> Vec<Problem> {
    let mut probes = Vec::new();
    for issuer in Issuers::new(settings, None).iter() {
        let (place, keys) = (format!("issuers.{}", issuer.settings.name), issuer.keys.clone());
        probes.push((place, tokio::spawn(async move { keys.probe().await })));
    }
    let mut problems = Stateful::probe(settings).await;
    for (place, probe) in probes {
        match probe.await.unwrap_or_else(|error| Err(error.to_string())) {
            Ok(0) => problems.push(Problem::new(
                problem::ISSUER_UNREACHABLE,
                place,
                "its key set has no usable key",
            )),
            Ok(count) => output::remark(format_args!("{place}: usable keys: {count}")),
            Err(why) => problems.push(Problem::new(problem::ISSUER_UNREACHABLE, place, why)),
        }
    }
    problems
}
