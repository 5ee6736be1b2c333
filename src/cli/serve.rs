//! `gatepost serve`: starts the service and its wings, and stops them in order.

use std::process::ExitCode;
use std::sync::Arc;

use clap::Args;
use tokio::runtime::{Builder, Runtime};

use super::dev::Demo;
use super::{CommandError, output};
use crate::config::{Flag, Sources};
use crate::registry::RegistryWing;
use crate::server::Server;
use crate::service::Service;
use crate::stateful::Stateful;
use crate::telemetry::Telemetry;

/// The arguments of `gatepost serve`.
#[derive(Args)]
pub struct Serve {
    /// Run on loopback with throwaway secrets, and print a curl command for each credential
    #[arg(long)]
    dev: bool,
    /// Do not start if the settings have a warning [setting: strict]
    #[arg(long)]
    strict: bool,
}

impl Serve {
    /// Serves until a signal stops the service.
    pub fn run(self, mut sources: Sources) -> Result<ExitCode, CommandError> {
        let demo = if self.dev { Some(Demo::replace_settings(&mut sources)?) } else { None };
        sources.flags.extend(self.strict.then(Flag::strict));
        let (settings, mut report) = super::load_settings(&sources)?;
        report.apply_strict();
        if report.warning_rules.strict && !report.problems.is_empty() {
            output::diagnostics(&report);
            return Err("strict is on, so gatepost does not start with these settings".into());
        }
        if self.dev {
            Demo::require_loopback(&settings.process)?;
        }
        let telemetry = Arc::new(Telemetry::start(&settings.process)?);
        let runtime = build_runtime(settings.process.workers)?;
        let result = runtime.block_on(async {
            let server = Server::bind(&settings.process).await?;
            if let Some(demo) = demo {
                output::print(demo.curl_commands(server.address()))?;
            }
            let stateful = Stateful::start(&settings).await?;
            let registry = RegistryWing::start(&settings)?;
            let service = Service::start(
                sources,
                settings,
                report,
                telemetry.clone(),
                stateful.directory_lookup(),
                registry.parts(),
            );
            stateful.audit_to(&service);
            server.run(service.clone(), stateful.routes(&service)).await;
            stateful.stop().await;
            registry.stop().await;
            Ok(ExitCode::SUCCESS)
        });
        runtime.shutdown_background();
        telemetry.finish();
        result
    }
}

fn build_runtime(workers: Option<usize>) -> std::io::Result<Runtime> {
    match workers.unwrap_or_else(|| std::thread::available_parallelism().map_or(1, usize::from)) {
        // With nobody to share work with, the simpler scheduler is cheaper.
        1 => Builder::new_current_thread().enable_all().build(),
        workers => Builder::new_multi_thread().worker_threads(workers).enable_all().build(),
    }
}
