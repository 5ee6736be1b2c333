//! `gatepost explain`: one check, with a report of every step.

mod report;

use std::io::Read;
use std::process::ExitCode;

use bytes::Bytes;
use clap::Args;
use http::header::COOKIE;
use http::{HeaderMap, HeaderName, HeaderValue};

use self::report::Report;
use super::{CommandError, block_on, output};
use crate::check::Snapshot;
use crate::config::Sources;
use crate::model::explain::{Explanation, StepOutcome};
use crate::model::header;
use crate::model::request::{CheckRequest, OriginalRequest, Protocol, RawRequestLine, Target};
use crate::net::body;
use crate::registry::RegistryWing;
use crate::server::validate_body;
use crate::stateful::Stateful;
use crate::util::clock;

/// The arguments of `gatepost explain`, which are named as curl's are.
#[derive(Args)]
pub struct Explain {
    /// The original request's URL, or its path
    url: String,
    /// Its method [default: GET, or POST with a body]
    #[arg(short = 'X', long = "request", value_name = "METHOD")]
    method: Option<String>,
    /// A header, as 'Name: value'; may be repeated
    #[arg(short = 'H', long = "header", value_name = "HEADER")]
    headers: Vec<String>,
    /// Cookies, as 'name=value; other=value'
    #[arg(short = 'b', long = "cookie", value_name = "COOKIES")]
    cookies: Vec<String>,
    /// The body, or @FILE, or @- for stdin
    #[arg(short, long, aliases = ["data-raw", "data-binary"], value_name = "BODY", allow_hyphen_values = true)]
    data: Option<String>,
    /// Ignored. A browser's "Copy as cURL" adds it
    #[arg(long = "compressed", hide = true)]
    _compressed: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Explain {
    /// Runs the service's own check on the described request. The exit code is 0 for an allow, and 1 for a
    /// denial.
    pub fn run(self, sources: &Sources) -> Result<ExitCode, CommandError> {
        let (settings, settings_report) = super::load_settings(sources)?;
        output::diagnostics(&settings_report);
        let headers = self.header_map()?;
        let data = self.body()?;
        let has_body = self.data.is_some() || headers.contains_key(header::BODY);
        let method = self.method.as_deref().unwrap_or(if has_body { "POST" } else { "GET" });
        let url = self.full_url();
        let original = Target::from_url(url.as_bytes())
            .and_then(|target| OriginalRequest::new(Some(method.as_bytes()), Some(target)));
        let request = CheckRequest {
            protocol: Protocol::Validate,
            headers: &headers,
            client_address: None,
            original,
            raw: RawRequestLine::default(),
        };

        let mut explanation = Explanation::recording();
        let trusts_body_header = settings.policy.trust_body_header;
        // nginx puts the body in `X-Body`, and other proxies send the body itself. The settings do not name the
        // proxy, so it is inferred.
        let is_behind_nginx = settings.policy.fronts_registry || headers.contains_key(header::BODY);
        let mut has_read_body = false;
        let decision = block_on(async {
            let directory = Stateful::open_read_only(&settings).await;
            let registry = RegistryWing::open_read_only(&settings).await?;
            let snapshot = Snapshot::new(settings, directory, registry, None);
            let body = async {
                has_read_body = true;
                body::require_whole(&headers)?;
                if is_behind_nginx && (self.data.is_none() || !trusts_body_header) {
                    return validate_body(&headers, &snapshot.settings);
                }
                body::within_limit(&data, &snapshot.settings.limits)
            };
            Ok::<_, CommandError>(snapshot.check(&request, body, clock::now(), &mut explanation).await)
        })??;
        if has_read_body && !data.is_empty() && !trusts_body_header {
            explanation.record(
                "body",
                StepOutcome::NotApplicable,
                || "mcp.trust_body_header is off, so behind nginx gatepost would see no body",
            );
        }
        let report = Report::new(&decision, explanation.into_steps());
        if self.json {
            output::print(serde_json::to_string_pretty(&report)?)?;
        } else {
            // The query may hold a secret, so it is not printed.
            let url = self.url.split('?').next().unwrap_or_default();
            output::print(report.text(&format!("{} {}", method.escape_debug(), url.escape_debug())))?;
        }
        Ok(if decision.verdict.is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
    }

    /// The URL with the scheme and the path that curl would add. A bare path stays as it is.
    fn full_url(&self) -> String {
        if self.url.starts_with('/') {
            return self.url.clone();
        }
        let (scheme, rest) = match self.url.split_once("://") {
            Some((scheme, rest)) if !scheme.contains(['/', '?']) => (scheme, rest),
            _ => ("http", self.url.as_str()),
        };
        let host_end = rest.find(['/', '?']).unwrap_or(rest.len());
        let (host, path_and_query) = rest.split_at(host_end);
        let missing_slash = if path_and_query.starts_with('/') { "" } else { "/" };
        format!("{scheme}://{host}{missing_slash}{path_and_query}")
    }

    /// The headers of `--header` and `--cookie`.
    fn header_map(&self) -> Result<HeaderMap, CommandError> {
        let mut headers = HeaderMap::new();
        for (line, number) in self.headers.iter().zip(1..) {
            // The line may hold a secret, so the error gives only its number.
            let (name, value) =
                parse_header_line(line).ok_or(format!("header {number} is not 'Name: value' on one line"))?;
            headers.try_append(name, value)?;
        }
        for cookies in &self.cookies {
            headers.try_append(COOKIE, HeaderValue::from_bytes(cookies.as_bytes())?)?;
        }
        Ok(headers)
    }

    /// The body that `--data` gives or names.
    fn body(&self) -> Result<Bytes, CommandError> {
        let data = self.data.as_deref().unwrap_or_default();
        let bytes = match data.strip_prefix('@') {
            None => data.as_bytes().to_vec(),
            Some("-") => {
                let mut bytes = Vec::new();
                std::io::stdin().read_to_end(&mut bytes)?;
                bytes
            }
            Some(path) => std::fs::read(path).map_err(|error| format!("cannot read {path}: {error}"))?,
        };
        Ok(bytes.into())
    }
}

fn parse_header_line(line: &str) -> Option<(HeaderName, HeaderValue)> {
    let (name, value) = line.split_once(':')?;
    let name = HeaderName::try_from(name).ok()?;
    let value = HeaderValue::from_bytes(value.trim().as_bytes()).ok()?;
    Some((name, value))
}
