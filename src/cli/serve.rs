//! `gatepost serve`.

use std::process::ExitCode;
use std::sync::Arc;

use clap::Args;
use tokio::runtime::{Builder, Runtime};

use super::dev::Demo;
use super::{Failure, output};
use crate::config::Sources;
use crate::registry::RegistryWing;
use crate::server::Server;
use crate::service::Service;
use crate::stateful::Stateful;
use crate::telemetry::Telemetry;

#[derive(Args)]
pub struct Serve {
    /// Run on loopback with throwaway secrets, and print a curl command for each credential
    #[arg(long)]
    dev: bool,
}

impl Serve {
    pub fn run(self, mut sources: Sources) -> Result<ExitCode, Failure> {
        let demo = self.dev.then(|| Demo::take_over(&mut sources)).transpose()?;
        let (settings, report) = super::load(&sources)?;
        demo.as_ref().map(|_| Demo::require_loopback(&settings.process)).transpose()?;
        let telemetry = Arc::new(Telemetry::start(&settings.process)?);
        let runtime = runtime(settings.process.workers)?;
        let served = runtime.block_on(async {
            let server = Server::bind(&settings.process).await?;
            if let Some(demo) = demo {
                output::print(demo.commands(server.address()))?;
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
            server.run(service.clone(), stateful.routes(&service)).await;
            stateful.stop().await;
            registry.stop().await;
            Ok(ExitCode::SUCCESS)
        });
        runtime.shutdown_background();
        telemetry.finish();
        served
    }
}

fn runtime(workers: Option<usize>) -> std::io::Result<Runtime> {
    match workers.unwrap_or_else(|| std::thread::available_parallelism().map_or(1, usize::from)) {
        // With nobody to share work with, the simpler scheduler is cheaper.
        1 => Builder::new_current_thread().enable_all().build(),
        workers => Builder::new_multi_thread().worker_threads(workers).enable_all().build(),
    }
}
