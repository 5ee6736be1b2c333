//! The request that a proxy asks about, in one form for every proxy protocol.

pub mod client_address;
mod lenient;
mod target;

use std::net::IpAddr;

use http::header::AsHeaderName;
use http::{HeaderMap, HeaderName, HeaderValue};

pub use self::lenient::fold_case;
pub use self::target::{Target, normalize_host, segments, strip_prefix};
use super::denial::{Denial, Reason};

/// The way in which a proxy asks for a check.
#[derive(Clone, Copy, PartialEq)]
pub enum Protocol {
    /// `/validate`, for nginx's `auth_request`.
    Validate,
    /// `/forward-auth`, for proxies that describe the request in `X-Forwarded-*` headers.
    ForwardAuth,
    /// `/ext-authz/`, for Envoy's external authorization over HTTP.
    ExtAuthz,
    /// Envoy's external authorization over gRPC.
    Grpc,
}

impl Protocol {
    /// The protocol's stable name in the audit log and the traces.
    pub fn name(self) -> &'static str {
        match self {
            Self::Validate => "validate",
            Self::ForwardAuth => "forward-auth",
            Self::ExtAuthz => "ext-authz",
            Self::Grpc => "grpc",
        }
    }
}

/// A proxy's question about one request, which is called the *original* request.
pub struct CheckRequest<'a> {
    pub protocol: Protocol,
    /// The client's headers as the proxy passed them on, with any that the proxy added.
    pub headers: &'a HeaderMap,
    /// The address that the proxy reports for the client.
    pub client_address: Option<IpAddr>,
    /// The original method and URL, or why they are refused. The check reports that refusal, so that it is
    /// recorded like any other.
    pub original: Result<OriginalRequest<'a>, Denial>,
    /// What the audit log shows when `original` is an error.
    pub raw: RawRequestLine<'a>,
}

/// The original method and URL, unparsed, for the audit log.
#[derive(Default)]
pub struct RawRequestLine<'a> {
    pub method: &'a [u8],
    pub url: &'a [u8],
}

impl<'a> RawRequestLine<'a> {
    /// Takes the method from `method_header`, and the URL from the first of `url_headers` that is present.
    pub fn in_headers(headers: &'a HeaderMap, method_header: HeaderName, url_headers: &[HeaderName]) -> Self {
        let value_of = |name: &HeaderName| headers.get(name).map(HeaderValue::as_bytes);
        Self {
            method: value_of(&method_header).unwrap_or_default(),
            url: url_headers.iter().find_map(value_of).unwrap_or_default(),
        }
    }

    /// The URL's path alone. The authority, the query and the fragment may each hold a secret.
    pub fn path(&self) -> &'a [u8] {
        let after_scheme = strip_scheme(self.url);
        let before_query = after_scheme.split(|byte| b"?#".contains(byte)).next().unwrap_or_default();
        let path_start = before_query.iter().position(|byte| *byte == b'/');
        path_start.and_then(|start| before_query.get(start..)).unwrap_or_default()
    }
}

/// What follows `scheme://`, or the whole of `url` if it does not start that way.
fn strip_scheme(url: &[u8]) -> &[u8] {
    let mut pieces = url.splitn(3, |byte| *byte == b'/');
    if let Some([.., b':']) = pieces.next()
        && let Some(b"") = pieces.next()
    {
        return pieces.next().unwrap_or_default();
    }
    url
}

/// What the proxy said of the original request. What it left out is `None`, and is never guessed.
#[derive(Default)]
pub struct OriginalRequest<'a> {
    pub method: Option<&'a str>,
    pub target: Option<Target<'a>>,
}

impl<'a> OriginalRequest<'a> {
    /// Fails if `method` is not one word.
    pub fn new(method: Option<&'a [u8]>, target: Option<Target<'a>>) -> Result<Self, Denial> {
        Ok(Self { method: method.map(parse_method).transpose()?, target })
    }
}

/// Accepts letters, `-` and `_`, which is stricter than the token of RFC 9110 section 9.1.
fn parse_method(method: &[u8]) -> Result<&str, Denial> {
    let is_word = method.iter().all(|byte| byte.is_ascii_alphabetic() || b"-_".contains(byte));
    match str::from_utf8(method) {
        Ok(method) if is_word => Ok(method),
        _ => Err(Reason::AmbiguousPath.because("the original method is not one word")),
    }
}

/// What a request on an MCP path asks for. The fields other than `server` are set only for a body with a
/// single message.
#[derive(Default)]
#[cfg_attr(
    not(feature = "registry"),
    expect(dead_code, reason = "only the registry's audit rows have all of it")
)]
pub struct McpCall {
    pub server: String,
    pub method: Option<String>,
    pub tool: Option<String>,
    /// The URI of the MCP resource that the message is about.
    pub resource_uri: Option<String>,
    /// The message's JSON-RPC id.
    pub id: Option<String>,
}

/// The error for a header that came more than once but is not a list (RFC 9110 section 5.3). Programs
/// disagree on which of the lines counts.
pub struct RepeatedHeader;

/// The trimmed value of a header that may come only once. An empty value counts as absent.
pub fn single_header(headers: &HeaderMap, name: impl AsHeaderName) -> Result<Option<&[u8]>, RepeatedHeader> {
    let mut values = headers.get_all(name).into_iter().map(HeaderValue::as_bytes);
    let first = values.next();
    if values.next().is_some() {
        return Err(RepeatedHeader);
    }
    Ok(first.map(<[u8]>::trim_ascii).filter(|value| !value.is_empty()))
}

/// The value of a header in which a proxy describes the original request. Repeating it is a denial.
pub fn proxy_header(headers: &HeaderMap, name: HeaderName) -> Result<Option<&[u8]>, Denial> {
    single_header(headers, &name)
        .map_err(|RepeatedHeader| Reason::AmbiguousPath.because(format!("{name} is repeated")))
}

/// The value of the first cookie called `name`, without the double quotes that may surround it (RFC 6265
/// section 4.1.1). Python quotes some values.
pub fn cookie<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a [u8]> {
    let value = cookies(headers, name).next()?;
    Some(value.strip_prefix(b"\"").and_then(|inner| inner.strip_suffix(b"\"")).unwrap_or(value))
}

/// The value of each cookie called `name`, from every `Cookie` line (RFC 6265 section 4.2.1).
pub fn cookies<'a>(headers: &'a HeaderMap, name: &str) -> impl Iterator<Item = &'a [u8]> {
    let lines = headers.get_all(http::header::COOKIE).into_iter();
    let pairs = lines.flat_map(|line| line.as_bytes().split(|byte| *byte == b';'));
    pairs.filter_map(move |pair| pair.trim_ascii().strip_prefix(name.as_bytes())?.strip_prefix(b"="))
}

/// The token in a `Bearer <token>` value (RFC 6750 section 2.1). The scheme's case does not matter (RFC 9110
/// section 11.1).
pub fn bearer_token(value: &[u8]) -> Option<&[u8]> {
    const PREFIX: &[u8] = b"bearer ";
    let (scheme, token) = value.split_at_checked(PREFIX.len())?;
    scheme.eq_ignore_ascii_case(PREFIX).then(|| token.trim_ascii())
}
