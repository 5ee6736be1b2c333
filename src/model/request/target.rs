//! The one parser of the original URL.
//!
//! gatepost cannot rewrite the URL that the upstream receives, so its rules must hold however the upstream
//! reads the path. Servers differ in two ways, which get two treatments:
//!
//! - Dot segments, backslashes and control characters could lead anywhere. Such a path is refused.
//! - An encoded slash (`%2F`) or a path parameter (`;name=value`) has honest uses, and only a few possible
//!   meanings. Each meaning is a *reading* of the path, and policy checks them all.
//!
//! [`super::lenient`] has the further readings of servers that decode twice, trim names or ignore case.

use std::borrow::Cow;

use percent_encoding::{percent_decode, percent_decode_str};

use crate::model::denial::{Denial, Reason};

/// How many layers of percent-encoding are searched for dot segments. A path with more is refused.
const MAX_ENCODING_LAYERS: usize = 4;

/// The URL of the original request, parsed.
#[derive(Debug)]
pub struct Target<'a> {
    /// The host as [`normalize_host`] gives it, if the proxy sent one.
    pub host: Option<Cow<'a, str>>,
    /// The percent-decoded path. It keeps any repeated slashes, so compare it by [`segments`].
    pub path: Cow<'a, str>,
    /// The path as read by servers that keep `%2F` inside a segment or drop `;parameters`, where that differs
    /// from `path`. For most paths there are none.
    pub other_readings: Vec<String>,
    /// The path as the client sent it.
    pub raw_path: &'a [u8],
    /// The query as the client sent it, without its `?`.
    pub query: &'a [u8],
}

fn ambiguous(cause: &'static str) -> Denial {
    Reason::AmbiguousPath.because(cause)
}

impl<'a> Target<'a> {
    /// Reads `scheme://host/path?query`, or a bare `/path?query`.
    pub fn from_url(url: &'a [u8]) -> Result<Self, Denial> {
        if url.starts_with(b"/") {
            return Self::from_parts(None, url);
        }
        let (scheme, rest) = split_before(url, b':');
        let authority_and_uri = match rest.strip_prefix(b"://") {
            Some(rest) if is_web_scheme(scheme) => rest,
            _ => return Err(ambiguous("the original URL is not an http(s) URL")),
        };
        // Unlike in RFC 3986 section 3.2, only a slash ends the authority. A proxy joins the client's Host
        // header to the URI, and a `?` in that header must not turn the real path into a query.
        let (authority, uri) = split_before(authority_and_uri, b'/');
        Self::from_parts(Some(authority), if uri.is_empty() { b"/" } else { uri })
    }

    /// Parses an authority (`host:port`) and a `/path?query` that the proxy sent apart. An empty authority
    /// counts as absent.
    pub fn from_parts(authority: Option<&'a [u8]>, uri: &'a [u8]) -> Result<Self, Denial> {
        if !uri.starts_with(b"/") {
            return Err(ambiguous("the original path does not start with a slash"));
        }
        // A request's target has no fragment (RFC 9110 section 7.1), so servers differ on what `#` means in one.
        if uri.contains(&b'#') {
            return Err(ambiguous("the original URL has a fragment"));
        }
        let (raw_path, query) = split_path_and_query(uri);
        let path = decode_strictly(raw_path)?;
        reject_traversal(&path)?;
        let other_readings = other_readings(raw_path, &path)?;
        let host = authority.filter(|authority| !authority.is_empty()).map(parse_host).transpose()?;
        Ok(Self { host, path, other_readings, raw_path, query })
    }

    /// Every reading of the path: `path`, then `other_readings`.
    pub fn readings(&self) -> impl Iterator<Item = &str> {
        std::iter::once(&*self.path).chain(self.other_readings.iter().map(String::as_str))
    }

    /// Whether the unparsed `uri` is exactly this path and query. It spares parsing `uri` for
    /// [`Self::has_same_uri`] in the usual case.
    pub fn is_uri(&self, uri: &[u8]) -> bool {
        let (raw_path, query) = split_path_and_query(uri);
        self.raw_path == raw_path && self.query == query
    }

    /// Whether both have the same path and query, byte for byte. The hosts may differ.
    pub fn has_same_uri(&self, other: &Target) -> bool {
        self.raw_path == other.raw_path && self.query == other.query
    }

    /// The query with its leading `?`, or nothing if the query is empty.
    pub fn raw_query(&self) -> Vec<u8> {
        if self.query.is_empty() { Vec::new() } else { [b"?", self.query].concat() }
    }

    /// Whether any server might find the parameter `name` in the query: case and percent-encoding are
    /// ignored, and `;` separates parameters as `&` does.
    pub fn has_query_parameter(&self, name: &str) -> bool {
        self.query.split(|byte| matches!(byte, b'&' | b';')).any(|pair| {
            let (raw_name, _value) = split_before(pair, b'=');
            Cow::from(percent_decode(raw_name)).eq_ignore_ascii_case(name.as_bytes())
        })
    }
}

/// The segments of `path`, without the empty ones that leading, trailing and repeated slashes make.
pub fn segments(path: &str) -> impl DoubleEndedIterator<Item = &str> + Clone {
    path.split('/').filter(|segment| !segment.is_empty())
}

/// What follows `prefix` in `path`, comparing whole segments. `None` if `path` is not under `prefix`.
pub fn strip_prefix<'a>(path: &'a str, prefix: &str) -> Option<&'a str> {
    let mut rest = path;
    for segment in segments(prefix) {
        rest = rest.trim_start_matches('/').strip_prefix(segment)?;
        let is_whole_segment = rest.is_empty() || rest.starts_with('/');
        if !is_whole_segment {
            return None;
        }
    }
    Some(rest)
}

/// The host of `authority`, in lower case (RFC 3986 section 6.2.2.1), with no port and no final dot. `None`
/// if it is not a valid host.
pub fn normalize_host(authority: &str) -> Option<Cow<'_, str>> {
    let host = match authority.rsplit_once(':') {
        Some((host, port)) if port.bytes().all(|byte| byte.is_ascii_digit()) => host,
        _ => authority,
    };
    let host = host.strip_suffix('.').unwrap_or(host);
    if !is_valid_host(host) {
        return None;
    }
    let has_capitals = host.bytes().any(|byte| byte.is_ascii_uppercase());
    Some(if has_capitals { host.to_ascii_lowercase().into() } else { host.into() })
}

/// Whether `host` is an IPv6 address in brackets, or a name or IPv4 address. Names are held to fewer characters
/// than RFC 3986 section 3.2.2 allows.
fn is_valid_host(host: &str) -> bool {
    if let Some(address) = host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
        return address.parse::<std::net::Ipv6Addr>().is_ok();
    }
    !host.is_empty()
        && !host.ends_with('.')
        && host.bytes().all(|byte| byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'.' | b'_'))
}

fn parse_host(authority: &[u8]) -> Result<Cow<'_, str>, Denial> {
    let host = str::from_utf8(authority).ok().and_then(normalize_host);
    host.ok_or_else(|| ambiguous("the original host is not a host name"))
}

/// A scheme's case does not matter (RFC 3986 section 3.1).
fn is_web_scheme(scheme: &[u8]) -> bool {
    ["https", "http", "wss", "ws"].iter().any(|known| scheme.eq_ignore_ascii_case(known.as_bytes()))
}

/// Splits at the first `separator`, which starts the second part. Without one, the second part is empty.
fn split_before(bytes: &[u8], separator: u8) -> (&[u8], &[u8]) {
    bytes.split_at(bytes.iter().position(|byte| *byte == separator).unwrap_or(bytes.len()))
}

/// Splits at the first `?`, which is in neither part.
fn split_path_and_query(uri: &[u8]) -> (&[u8], &[u8]) {
    let (path, rest) = split_before(uri, b'?');
    (path, rest.get(1..).unwrap_or_default())
}

/// Percent-decodes `raw`. Each `%` must have two hex digits after it (RFC 3986 section 2.1), and the result
/// must be UTF-8.
fn decode_strictly(raw: &[u8]) -> Result<Cow<'_, str>, Denial> {
    let starts_with_hex_pair =
        |text: &[u8]| text.get(..2).is_some_and(|digits| digits.iter().all(u8::is_ascii_hexdigit));
    let mut after_each_percent = raw.split(|byte| *byte == b'%').skip(1);
    if !after_each_percent.all(starts_with_hex_pair) {
        return Err(ambiguous("the path has a broken percent escape"));
    }
    percent_decode(raw).decode_utf8().map_err(|_| ambiguous("the path is not UTF-8"))
}

/// Refuses a decoded path that an upstream might resolve to some other path.
fn reject_traversal(path: &str) -> Result<(), Denial> {
    if path.chars().any(|character| character.is_control() || character == '\\') {
        return Err(ambiguous("the path has a backslash or a control character"));
    }
    // Some upstreams decode twice, so look for dot segments under further layers of escapes too.
    let mut layer = Cow::from(path);
    for _ in 0..MAX_ENCODING_LAYERS {
        if has_dot_segment(&layer) {
            return Err(ambiguous("the path has a dot segment"));
        }
        match percent_decode_str(&layer).decode_utf8_lossy() {
            Cow::Owned(decoded) => layer = decoded.into(),
            // Nothing was left to decode.
            Cow::Borrowed(_) => return Ok(()),
        }
    }
    Err(ambiguous("the path is percent-encoded many times over"))
}

/// Whether `path` has a `.` or `..` segment (RFC 3986 section 3.3), also to a server that takes a backslash
/// for a slash or drops path parameters.
pub(super) fn has_dot_segment(path: &str) -> bool {
    path.split(['/', '\\']).map(without_parameters).any(|name| name == "." || name == "..")
}

pub(super) fn without_parameters(segment: &str) -> &str {
    segment.split(';').next().unwrap_or_default()
}

/// How a server that splits a path into segments before decoding it treats each segment.
struct SegmentDecoding {
    drops_parameters: bool,
    /// What `%2F` becomes.
    encoded_slash: &'static str,
}

/// The fourth combination, which keeps parameters and decodes `%2F`, gives [`Target::path`] itself.
const SEGMENT_DECODINGS: [SegmentDecoding; 3] = [
    SegmentDecoding { drops_parameters: false, encoded_slash: "%2F" },
    SegmentDecoding { drops_parameters: true, encoded_slash: "%2F" },
    SegmentDecoding { drops_parameters: true, encoded_slash: "/" },
];

impl SegmentDecoding {
    fn read(&self, raw_path: &[u8]) -> Result<String, Denial> {
        let mut decoded_segments = Vec::new();
        for segment in raw_path.split(|byte| *byte == b'/') {
            let kept = if self.drops_parameters { split_before(segment, b';').0 } else { segment };
            decoded_segments.push(decode_strictly(kept)?.replace('/', self.encoded_slash));
        }
        Ok(decoded_segments.join("/"))
    }
}

/// The readings of `raw_path` that differ from `path`, its plain decoding. They are sorted, and each comes once.
fn other_readings(raw_path: &[u8], path: &str) -> Result<Vec<String>, Denial> {
    let has_escapes = raw_path.len() != path.len();
    if !has_escapes && !raw_path.contains(&b';') {
        return Ok(Vec::new());
    }
    let mut readings = Vec::new();
    for decoding in &SEGMENT_DECODINGS {
        readings.push(decoding.read(raw_path)?);
    }
    // A server may also decode the whole path first, and drop the parameters afterwards.
    let names: Vec<_> = path.split('/').map(without_parameters).collect();
    readings.push(names.join("/"));

    readings.retain(|reading| reading != path);
    readings.sort_unstable();
    readings.dedup();
    Ok(readings)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn url_is_split_into_host_path_and_query() {
        for (url, host, path, query) in [
            ("/a/b?c=/d", None, "/a/b", "c=/d"),
            ("//evil/api", None, "//evil/api", ""),
            ("HTTPS://Reg.Example.:8443/%61pi/caf%C3%A9", Some("reg.example"), "/api/café", ""),
            ("http://[::1]:80", Some("[::1]"), "/", ""),
            ("http://[::1]/a?%zz", Some("[::1]"), "/a", "%zz"),
            ("/a/.well-known/.../100%25", None, "/a/.well-known/.../100%", ""),
        ] {
            let target = Target::from_url(url.as_bytes()).unwrap();
            assert_eq!((target.host.as_deref(), &*target.path, target.query), (host, path, query.as_bytes()));
            assert!(target.other_readings.is_empty(), "{url}");
        }
    }

    #[test]
    fn path_that_servers_resolve_differently_is_refused() {
        let urls = r"/a/../b /a/. /a/%2e%2E/b /a/.%2e /a/..;x/b /a%2f..%2fb /a/%252e%252e/b /a/..%255cb /a\b /a%5Cb
            /a%00 /a%0d%0a /a%c2%85 /a#b /a?b#c /a%zz /a% /a%c0%ae a/b ftp://h/a http://h?/a http://u@h/a
            http://h#/a http://h../a http://a,b/c /%2525252541";
        for url in urls.split_whitespace() {
            assert_eq!(Target::from_url(url.as_bytes()).unwrap_err().reason, Reason::AmbiguousPath, "{url}");
        }
    }

    #[test]
    fn encoded_slash_and_parameters_give_other_readings() {
        let readings = |url: &str| Target::from_url(url.as_bytes()).unwrap().other_readings;
        assert_eq!(readings("/s/io.x%2fclock"), ["/s/io.x%2Fclock"]);
        assert_eq!(readings("/admin;x=1/users"), ["/admin/users"]);
        assert_eq!(readings("/a;x%2Fb/c"), ["/a/b/c", "/a/c", "/a;x%2Fb/c"]);
    }

    #[test]
    fn prefix_matches_whole_segments() {
        assert_eq!(strip_prefix("/api//peers/1", "/api/peers/"), Some("/1"));
        assert_eq!(strip_prefix("/api/peers", "/api/peers/"), Some(""));
        assert_eq!(strip_prefix("/api/peersX", "/api/peers/"), None);
        assert_eq!(strip_prefix("/apipeers", "/api/peers/"), None);
    }
}
