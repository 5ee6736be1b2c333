//! The request that a proxy asks about, in one form for every dialect.

mod target;

use http::header::AsHeaderName;
use http::{HeaderMap, HeaderName, HeaderValue};

pub use self::target::{Target, normalize_host, segments, strip_prefix};
use super::denial::{Denial, Reason};

#[derive(Clone, Copy, PartialEq)]
pub enum Protocol {
    Validate,
    ForwardAuth,
    ExtAuthz,
    Grpc,
}

impl Protocol {
    pub fn name(self) -> &'static str {
        match self {
            Self::Validate => "validate",
            Self::ForwardAuth => "forward-auth",
            Self::ExtAuthz => "ext-authz",
            Self::Grpc => "grpc",
        }
    }
}

pub struct CheckRequest<'a> {
    pub protocol: Protocol,
    pub headers: &'a HeaderMap,
    pub original: Result<OriginalRequest<'a>, Denial>,
    /// Needed only where `original` is refused.
    pub raw: RawRequestLine<'a>,
}

/// The original method and URL, unparsed, for the audit log.
#[derive(Default)]
pub struct RawRequestLine<'a> {
    pub method: &'a [u8],
    pub url: &'a [u8],
}

impl<'a> RawRequestLine<'a> {
    /// The URL is in the first of `urls` that is there.
    pub fn in_headers(headers: &'a HeaderMap, method: HeaderName, urls: &[HeaderName]) -> Self {
        let value = |name: &HeaderName| headers.get(name).map(HeaderValue::as_bytes);
        Self {
            method: value(&method).unwrap_or_default(),
            url: urls.iter().find_map(value).unwrap_or_default(),
        }
    }

    /// Without the authority and the query, either of which may hold a secret.
    pub fn path(&self) -> &'a [u8] {
        let mut pieces = self.url.splitn(3, |byte| *byte == b'/');
        let rest = match (pieces.next(), pieces.next()) {
            (Some([.., b':']), Some(b"")) => pieces.next().unwrap_or_default(),
            _ => self.url,
        };
        let rest = rest.split(|byte| b"?#".contains(byte)).next().unwrap_or_default();
        rest.iter().position(|byte| *byte == b'/').and_then(|start| rest.get(start..)).unwrap_or_default()
    }
}

/// What the proxy told us of the original request. What it left out is never guessed.
#[derive(Default)]
pub struct OriginalRequest<'a> {
    pub method: Option<&'a str>,
    pub target: Option<Target<'a>>,
}

impl<'a> OriginalRequest<'a> {
    pub fn new(method: Option<&'a [u8]>, target: Option<Target<'a>>) -> Result<Self, Denial> {
        let method = method.map(|method| {
            let is_token = method.iter().all(|byte| byte.is_ascii_alphabetic() || b"-_".contains(byte));
            let method = str::from_utf8(method).ok().filter(|_| is_token);
            method.ok_or_else(|| Reason::AmbiguousPath.because("the original method is not one word"))
        });
        Ok(Self { method: method.transpose()?, target })
    }
}

/// What a request on an MCP path asks for. All but the server is known only of a body with one message.
#[derive(Default)]
#[cfg_attr(
    not(feature = "registry"),
    expect(dead_code, reason = "only the registry's audit rows have all of it")
)]
pub struct McpCall {
    pub server: String,
    pub method: Option<String>,
    pub tool: Option<String>,
    pub resource_uri: Option<String>,
    pub id: Option<String>,
}

/// A header came more than once, and programs disagree on which line counts.
pub struct RepeatedHeader;

/// The value of a header that may come once. An empty one counts as absent.
pub fn single_header(headers: &HeaderMap, name: impl AsHeaderName) -> Result<Option<&[u8]>, RepeatedHeader> {
    let mut values = headers.get_all(name).into_iter().map(HeaderValue::as_bytes);
    match (values.next(), values.next()) {
        (_, Some(_)) => Err(RepeatedHeader),
        (value, None) => Ok(value.map(<[u8]>::trim_ascii).filter(|value| !value.is_empty())),
    }
}

/// A header in which a proxy describes the original request.
pub fn proxy_header(headers: &HeaderMap, name: HeaderName) -> Result<Option<&[u8]>, Denial> {
    single_header(headers, &name)
        .map_err(|RepeatedHeader| Reason::AmbiguousPath.because(format!("{name} is repeated")))
}

/// The first cookie called `name`, without the quotes that Python puts around some values.
pub fn cookie<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a [u8]> {
    let value = cookies(headers, name).next()?;
    Some(value.strip_prefix(b"\"").and_then(|inner| inner.strip_suffix(b"\"")).unwrap_or(value))
}

/// The value of each cookie called `name`.
pub fn cookies<'a>(headers: &'a HeaderMap, name: &str) -> impl Iterator<Item = &'a [u8]> {
    let lines = headers.get_all(http::header::COOKIE).into_iter();
    let pairs = lines.flat_map(|line| line.as_bytes().split(|byte| *byte == b';'));
    pairs.filter_map(move |pair| pair.trim_ascii().strip_prefix(name.as_bytes())?.strip_prefix(b"="))
}

/// The token in a `Bearer <token>` value.
pub fn bearer_token(value: &[u8]) -> Option<&[u8]> {
    let (scheme, token) = value.split_at_checked(7)?;
    scheme.eq_ignore_ascii_case(b"bearer ").then(|| token.trim_ascii())
}
