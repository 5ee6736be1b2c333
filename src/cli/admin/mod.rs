//! `gatepost admin`: a client of the management routes.

mod requests;

use std::process::ExitCode;
use std::time::Duration;

use clap::Args;
use http::StatusCode;
use http::header::{AUTHORIZATION, CONTENT_TYPE};
use reqwest::ClientBuilder;
use url::Url;

use self::requests::{ApiRequest, Resource};
use super::{CommandError, block_on, health, output};
use crate::config::{Address, Sources};
use crate::config::{problem, values};
use crate::util::json;

const TIMEOUT: Duration = Duration::from_secs(60);

/// The arguments of `gatepost admin`.
#[derive(Args)]
pub struct Admin {
    #[command(subcommand)]
    resource: Resource,
    /// Where the service is [default: its `listen`]
    #[arg(long, global = true, value_parser = values::url)]
    url: Option<Url>,
    /// A bearer of an admin or operator [variable: GATEPOST_ADMIN_TOKEN, or GATEPOST_ADMIN_TOKEN_FILE]
    #[arg(long, global = true, allow_hyphen_values = true)]
    token: Option<String>,
}

impl Admin {
    /// Sends one request, and prints its answer.
    pub fn run(self, sources: &Sources) -> Result<ExitCode, CommandError> {
        let token = match self.token {
            Some(token) => token,
            None => sources
                .admin_token()?
                .ok_or(format!("{}: set GATEPOST_ADMIN_TOKEN, or pass --token", problem::MISSING_VALUE))?,
        };
        // Problems in the settings are ignored, since the service may still run on its old ones.
        let loaded = sources.load();
        let token_header = loaded.token_header().unwrap_or(AUTHORIZATION);
        let ApiRequest { method, path, tenant, body } = self.resource.into_request()?;

        let (client, mut url) = client_and_base_url(self.url, loaded.listen_address())?;
        url.path_segments_mut().map_err(|()| "--url cannot take a path")?.pop_if_empty().extend(path);
        if let Some(tenant) = tenant {
            url.query_pairs_mut().append_pair("tenant", &tenant);
        }
        let exchange = async {
            let mut request =
                client.build()?.request(method, url.clone()).header(token_header, format!("Bearer {token}"));
            if let Some(body) = body {
                request = request.header(CONTENT_TYPE, "application/json").body(body.to_string());
            }
            let response = request.send().await?;
            let status = response.status();
            Ok((status, response.bytes().await?))
        };
        match block_on(exchange)? {
            Ok((status, body)) => print_answer(status, &body),
            Err(error) => {
                Err(format!("no answer from {}: {}", url.authority(), crate::net::client::root_cause(error))
                    .into())
            }
        }
    }
}

/// A client for the service at `--url`, or else at the address where it listens.
fn client_and_base_url(url: Option<Url>, listen: Address) -> Result<(ClientBuilder, Url), CommandError> {
    let mut client = reqwest::Client::builder().timeout(TIMEOUT).redirect(reqwest::redirect::Policy::none());
    let url = match url {
        Some(url) => url,
        None => match health::connect_address(listen) {
            Address::Tcp(address) => format!("http://{address}").parse()?,
            Address::Unix(path) => {
                client = client.unix_socket(path);
                "http://localhost".parse()?
            }
        },
    };
    if url.scheme() == "http" {
        // A proxy would see the token in the clear, and plain http needs no certificates from the system.
        client = client.no_proxy().tls_certs_only([]);
    }
    Ok((client, url))
}

/// Prints the JSON of a successful answer. Any other answer becomes an error with its code and message.
fn print_answer(status: StatusCode, body: &[u8]) -> Result<ExitCode, CommandError> {
    let answer = json::parse(body).ok();
    if !status.is_success() {
        let member = |name| {
            let text = answer.as_ref().and_then(|answer| answer.get(name)?.as_str());
            text.unwrap_or_default().replace(char::is_control, " ")
        };
        return Err(format!("{} {}: {}", status.as_u16(), member("code"), member("message")).into());
    }
    match answer {
        Some(answer) => output::print(format_args!("{answer:#}")),
        None => Ok(ExitCode::SUCCESS),
    }
}
