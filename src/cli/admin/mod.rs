//! `gatepost admin`: a client of the management routes.

mod requests;
mod views;

use std::process::ExitCode;
use std::time::Duration;

use clap::Args;
use http::HeaderMap;
use http::header::{AUTHORIZATION, CONTENT_TYPE};
use reqwest::{ClientBuilder, RequestBuilder};
use serde_json::Value;
use url::Url;

use self::requests::{ApiRequest, Resource};
use self::views::View;
use super::{CommandError, block_on, health, output};
use crate::config::{Address, Sources};
use crate::config::{problem, values};
use crate::util::escape::escape_hidden;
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
    /// Print a list as JSON, even on a terminal
    #[arg(long, global = true)]
    json: bool,
}

impl Admin {
    /// Sends the command's request, and prints its answer.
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
        let ApiRequest { method, path, tenant, body, view } = self.resource.into_request()?;

        let (client, mut url) = client_and_base_url(self.url, loaded.listen_address())?;
        url.path_segments_mut().map_err(|()| "--url cannot take a path")?.pop_if_empty().extend(path);
        if let Some(tenant) = tenant {
            url.query_pairs_mut().append_pair("tenant", &tenant);
        }
        let client = client.build()?;
        let request = |page_token: Option<&str>| {
            let mut url = url.clone();
            if let Some(page_token) = page_token {
                url.query_pairs_mut().append_pair("page_token", page_token);
            }
            let request =
                client.request(method.clone(), url).header(&token_header, format!("Bearer {token}"));
            match &body {
                Some(body) => request.header(CONTENT_TYPE, "application/json").body(body.to_string()),
                None => request,
            }
        };
        let Answer { headers, body } = block_on(send_for_all_pages(request, url.authority()))??;

        if let View::Logout(user) = &view {
            views::report_logout(user, &headers);
        }
        let Some(body) = body else { return Ok(ExitCode::SUCCESS) };
        if let View::Table(columns) = view
            && !self.json
            && output::is_terminal()
            && let Some(table) = views::table(columns, &body)
        {
            return output::print(table);
        }
        output::print(format_args!("{body:#}"))
    }
}

/// A successful answer.
struct Answer {
    headers: HeaderMap,
    /// `None` if there is no JSON.
    body: Option<Value>,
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

/// Sends `request`. If the answer is a page of a list, it asks for the other pages too, and gives them as one.
async fn send_for_all_pages(
    request: impl Fn(Option<&str>) -> RequestBuilder,
    service: &str,
) -> Result<Answer, CommandError> {
    let mut answer = send(request(None), service).await?;
    let Some(Value::Object(list)) = &mut answer.body else { return Ok(answer) };
    while let Some(Value::String(page_token)) = list.get("next_page") {
        let mut page = send(request(Some(page_token)), service).await?.body.unwrap_or_default();
        let next_page = page.get("next_page").cloned().unwrap_or_default();
        let is_progress = next_page != *page_token;
        match (list.get_mut("items"), page.get_mut("items")) {
            (Some(Value::Array(items)), Some(Value::Array(more))) if is_progress => items.append(more),
            _ => return Err(format!("{service} did not answer with the list's next page").into()),
        }
        list.insert("next_page".into(), next_page);
    }
    Ok(answer)
}

/// Sends one request. An answer that is no success becomes an error with its code and message.
async fn send(request: RequestBuilder, service: &str) -> Result<Answer, CommandError> {
    let no_answer = |error| format!("no answer from {service}: {}", crate::net::client::root_cause(error));
    let response = request.send().await.map_err(no_answer)?;
    let status = response.status();
    let headers = response.headers().clone();
    let body = json::parse(&response.bytes().await.map_err(no_answer)?).ok();
    if !status.is_success() {
        let member =
            |name| escape_hidden(body.as_ref().and_then(|body| body.get(name)?.as_str()).unwrap_or_default());
        return Err(format!("{} {}: {}", status.as_u16(), member("code"), member("message")).into());
    }
    Ok(Answer { headers, body })
}
