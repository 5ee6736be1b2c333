//! `gatepost health`, for an image that has no shell and no curl.

use std::net::{Ipv4Addr, Ipv6Addr};
use std::process::ExitCode;
use std::time::Duration;

use clap::Args;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::{CommandError, block_on, output};
use crate::config::{Address, Sources};
use crate::server;

const TIMEOUT: Duration = Duration::from_secs(3);
const MAX_ANSWER_BYTES: u64 = 4096;

/// The arguments of `gatepost health`.
#[derive(Args)]
pub struct Health {
    /// Ask /ready instead of /health
    #[arg(long)]
    ready: bool,
}

impl Health {
    /// Succeeds if the service at `listen` answers 200 in time.
    pub fn run(self, sources: &Sources) -> Result<ExitCode, CommandError> {
        // Problems in the settings are ignored: after a bad edit, the service keeps its old ones and is healthy.
        let address = connect_address(sources.load().listen_address());
        let path = if self.ready { "/ready" } else { "/health" };
        let status = block_on(async { tokio::time::timeout(TIMEOUT, fetch_status(&address, path)).await })?;
        match status.unwrap_or_else(|elapsed| Err(elapsed.into())) {
            Ok(status) if status == "200" => output::print(if self.ready { "ready" } else { "healthy" }),
            Ok(status) => Err(format!("{path} at {address} answers {}", status.escape_debug()).into()),
            Err(error) => Err(format!("no answer from {address}: {error}").into()),
        }
    }
}

/// Where a local client connects to a service that listens at `address`. A wildcard address becomes loopback.
pub fn connect_address(mut address: Address) -> Address {
    if let Address::Tcp(address) = &mut address
        && address.ip().is_unspecified()
    {
        address.set_ip(if address.is_ipv4() {
            Ipv4Addr::LOCALHOST.into()
        } else {
            Ipv6Addr::LOCALHOST.into()
        });
    }
    address
}

/// Sends a GET for `path`, and gives the status code as text.
async fn fetch_status(address: &Address, path: &str) -> std::io::Result<String> {
    let mut stream = server::connect(address).await?;
    let request = format!("GET {path} HTTP/1.1\r\nhost: localhost\r\nconnection: close\r\n\r\n");
    stream.write_all(request.as_bytes()).await?;
    let mut answer = String::new();
    stream.take(MAX_ANSWER_BYTES).read_to_string(&mut answer).await?;
    Ok(answer.split(' ').nth(1).unwrap_or_default().to_owned())
}
