//! `gatepost explain`: one check, with every step told.

mod report;

use std::io::Read;
use std::process::ExitCode;

use bytes::Bytes;
use clap::Args;
use http::header::COOKIE;
use http::{HeaderMap, HeaderName, HeaderValue};

use self::report::Report;
use super::{Failure, block_on, output};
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
    pub fn run(self, sources: &Sources) -> Result<ExitCode, Failure> {
        let (settings, findings) = super::load(sources)?;
        output::findings(&findings);
        let (headers, data) = (self.header_map()?, self.body()?);
        let has_body = self.data.is_some() || headers.contains_key(header::BODY);
        let method = self.method.as_deref().unwrap_or(if has_body { "POST" } else { "GET" });
        let url = self.full_url();
        let original = Target::from_url(url.as_bytes())
            .and_then(|target| OriginalRequest::new(Some(method.as_bytes()), Some(target)));
        let request = CheckRequest {
            protocol: Protocol::Validate,
            headers: &headers,
            original,
            raw: RawRequestLine::default(),
        };

        let mut explanation = Explanation::recording();
        let trusts_body_header = settings.policy.trust_body_header;
        // Other proxies than nginx send the body itself, and the settings do not say which proxy there is.
        let is_behind_nginx = settings.policy.fronts_registry || headers.contains_key(header::BODY);
        let mut has_read_body = false;
        let decision = block_on(async {
            let roster = Stateful::open_read_only(&settings).await;
            let registry = RegistryWing::open_read_only(&settings).await?;
            let snapshot = Snapshot::new(settings, roster, registry, None);
            let body = async {
                has_read_body = true;
                body::require_whole(&headers)?;
                if is_behind_nginx && (self.data.is_none() || !trusts_body_header) {
                    return validate_body(&headers, &snapshot.settings);
                }
                body::within_limit(&data, &snapshot.settings.limits)
            };
            Ok::<_, Failure>(snapshot.check(&request, body, clock::now(), &mut explanation).await)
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
            // The query may hold a secret.
            let url = self.url.split('?').next().unwrap_or_default();
            output::print(report.text(&format!("{} {}", method.escape_debug(), url.escape_debug())))?;
        }
        Ok(if decision.verdict.is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
    }

    /// As curl does, takes a URL with no scheme or no path.
    fn full_url(&self) -> String {
        if self.url.starts_with('/') {
            return self.url.clone();
        }
        let named = self.url.split_once("://").filter(|(scheme, _)| !scheme.contains(['/', '?']));
        let (scheme, rest) = named.unwrap_or(("http", &self.url));
        let (host, uri) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
        format!("{scheme}://{host}{}{uri}", if uri.starts_with('/') { "" } else { "/" })
    }

    fn header_map(&self) -> Result<HeaderMap, Failure> {
        let mut headers = HeaderMap::new();
        for (line, number) in self.headers.iter().zip(1..) {
            let parsed = line.split_once(':').and_then(|(name, value)| {
                HeaderName::try_from(name).ok().zip(HeaderValue::from_bytes(value.trim().as_bytes()).ok())
            });
            // The line may hold a secret, so it is named by its place.
            let (name, value) = parsed.ok_or(format!("header {number} is not 'Name: value' on one line"))?;
            headers.try_append(name, value)?;
        }
        for cookies in &self.cookies {
            headers.try_append(COOKIE, HeaderValue::from_bytes(cookies.as_bytes())?)?;
        }
        Ok(headers)
    }

    fn body(&self) -> Result<Bytes, Failure> {
        let data = self.data.as_deref().unwrap_or_default();
        let mut bytes = Vec::new();
        match data.strip_prefix('@') {
            None => bytes.extend(data.bytes()),
            Some("-") => drop(std::io::stdin().read_to_end(&mut bytes)?),
            Some(path) => {
                bytes = std::fs::read(path).map_err(|error| format!("cannot read {path}: {error}"))?
            }
        }
        Ok(bytes.into())
    }
}
