//! `gatepost admin`: a client of the management routes.

mod calls;

use std::process::ExitCode;
use std::time::Duration;

use clap::Args;
use http::header::CONTENT_TYPE;
use url::Url;

use self::calls::{Call, Subject};
use super::{Failure, block_on, health, output};
use crate::config::{Address, Sources};
use crate::config::{problem, values};
use crate::util::json;

#[derive(Args)]
pub struct Admin {
    #[command(subcommand)]
    subject: Subject,
    /// Where the service is [default: its `listen`]
    #[arg(long, global = true, value_parser = values::url)]
    url: Option<Url>,
    /// A bearer of an admin or operator [variable: GATEPOST_ADMIN_TOKEN, or GATEPOST_ADMIN_TOKEN_FILE]
    #[arg(long, global = true, allow_hyphen_values = true)]
    token: Option<String>,
}

impl Admin {
    pub fn run(self, sources: &Sources) -> Result<ExitCode, Failure> {
        let token = self.token.map_or_else(|| sources.admin_token(), |token| Ok(Some(token)))?;
        let token =
            token.ok_or(format!("{}: set GATEPOST_ADMIN_TOKEN, or pass --token", problem::MISSING_VALUE))?;
        let (loaded, Call { method, path, query, body }) = (sources.load(), self.subject.into_call()?);
        let token_header = loaded.token_header().unwrap_or(http::header::AUTHORIZATION);
        let mut client = reqwest::Client::builder()
            .timeout(Duration::from_secs(60))
            .redirect(reqwest::redirect::Policy::none());
        let mut url = match (self.url, health::reachable(loaded.listen())) {
            (Some(url), _) => url,
            (None, Address::Tcp(address)) => format!("http://{address}").parse()?,
            (None, Address::Unix(path)) => {
                client = client.unix_socket(path);
                "http://localhost".parse()?
            }
        };
        if url.scheme() == "http" {
            client = client.no_proxy().tls_certs_only([]);
        }
        url.path_segments_mut().map_err(|()| "--url cannot take a path")?.pop_if_empty().extend(path);
        if let Some((name, value)) = query {
            url.query_pairs_mut().append_pair(name, &value);
        }
        let (status, answer) = block_on(async {
            let mut request =
                client.build()?.request(method, url.clone()).header(token_header, format!("Bearer {token}"));
            if let Some(body) = body {
                request = request.header(CONTENT_TYPE, "application/json").body(body.to_string());
            }
            let response = request.send().await?;
            Ok((response.status(), response.bytes().await?))
        })?
        .map_err(|error| format!("no answer from {}: {}", url.authority(), crate::issuer::describe(error)))?;
        let answer = json::parse(&answer).ok();
        let said = |name| {
            answer
                .as_ref()
                .and_then(|answer| answer.get(name)?.as_str())
                .unwrap_or_default()
                .replace(char::is_control, " ")
        };
        match &answer {
            _ if !status.is_success() => {
                Err(format!("{} {}: {}", status.as_u16(), said("code"), said("message")).into())
            }
            Some(answer) => output::print(format_args!("{answer:#}")),
            None => Ok(ExitCode::SUCCESS),
        }
    }
}
