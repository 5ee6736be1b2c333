//! The one parser of the original URL.
//!
//! gatepost cannot rewrite what the upstream receives, so a path that servers resolve differently is refused.

use std::borrow::Cow;

use percent_encoding::{percent_decode, percent_decode_str};

use crate::model::denial::{Denial, Reason};

#[derive(Debug)]
pub struct Target<'a> {
    pub host: Option<Cow<'a, str>>,
    /// Decoded, and still with any repeated slashes: compare it by [`segments`].
    pub path: Cow<'a, str>,
    /// The path as read by servers that keep `%2F` inside a segment or drop `;parameters`. Mostly empty.
    pub other_readings: Vec<String>,
    pub raw_path: &'a [u8],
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
        let is_web =
            [&b"https"[..], b"http", b"wss", b"ws"].iter().any(|known| scheme.eq_ignore_ascii_case(known));
        let rest = rest.strip_prefix(b"://").filter(|_| is_web);
        // The host ends at the first slash alone: a proxy joins it to the URI, and a `?` that the client
        // put in its Host header must not turn the real path into a query.
        let (host, uri) =
            split_before(rest.ok_or(ambiguous("the original URL is not an http(s) URL"))?, b'/');
        Self::from_parts(Some(host), if uri.is_empty() { b"/" } else { uri })
    }

    pub fn from_parts(host: Option<&'a [u8]>, uri: &'a [u8]) -> Result<Self, Denial> {
        let host = host.filter(|host| !host.is_empty()).map(|host| {
            let host = str::from_utf8(host).ok().and_then(normalize_host);
            host.ok_or(ambiguous("the original host is not a host name"))
        });
        if !uri.starts_with(b"/") {
            return Err(ambiguous("the original path does not start with a slash"));
        }
        if uri.contains(&b'#') {
            return Err(ambiguous("the original URL has a fragment"));
        }
        let (raw_path, query) = split_before(uri, b'?');
        let path = decode(raw_path)?;
        refuse_tricks(&path)?;
        let other_readings = other_readings(raw_path, &path)?;
        Ok(Self {
            host: host.transpose()?,
            path,
            other_readings,
            raw_path,
            query: query.get(1..).unwrap_or_default(),
        })
    }

    pub fn readings(&self) -> impl Iterator<Item = &str> {
        std::iter::once(&*self.path).chain(self.other_readings.iter().map(String::as_str))
    }

    /// A quick test for the usual case, which spares parsing `uri`.
    pub fn is_uri(&self, uri: &[u8]) -> bool {
        let (path, query) = split_before(uri, b'?');
        self.raw_path == path && self.query == query.get(1..).unwrap_or_default()
    }

    pub fn has_same_uri(&self, other: &Target) -> bool {
        self.raw_path == other.raw_path && self.query == other.query
    }

    /// With its `?`, if there is a query.
    pub fn raw_query(&self) -> Vec<u8> {
        if self.query.is_empty() { Vec::new() } else { [b"?", self.query].concat() }
    }

    pub fn has_query_parameter(&self, name: &str) -> bool {
        self.query.split(|byte| matches!(byte, b'&' | b';')).any(|pair| {
            Cow::from(percent_decode(split_before(pair, b'=').0)).eq_ignore_ascii_case(name.as_bytes())
        })
    }
}

pub fn segments(path: &str) -> impl DoubleEndedIterator<Item = &str> + Clone {
    path.split('/').filter(|segment| !segment.is_empty())
}

/// What follows `prefix` in `path`, comparing whole segments.
pub fn strip_prefix<'a>(path: &'a str, prefix: &str) -> Option<&'a str> {
    segments(prefix).try_fold(path, |rest, segment| {
        let rest = rest.trim_start_matches('/').strip_prefix(segment)?;
        (rest.is_empty() || rest.starts_with('/')).then_some(rest)
    })
}

/// Lower case, with no port and no final dot. `None` if it is not a host.
pub fn normalize_host(authority: &str) -> Option<Cow<'_, str>> {
    let host = match authority.rsplit_once(':') {
        Some((host, port)) if port.bytes().all(|byte| byte.is_ascii_digit()) => host,
        _ => authority,
    };
    let host = host.strip_suffix('.').unwrap_or(host);
    let valid = match host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
        Some(address) => address.parse::<std::net::Ipv6Addr>().is_ok(),
        None => {
            host.bytes().all(|byte| byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'.' | b'_'))
                && !host.is_empty()
                && !host.ends_with('.')
        }
    };
    let has_capitals = host.bytes().any(|byte| byte.is_ascii_uppercase());
    valid.then(|| if has_capitals { host.to_ascii_lowercase().into() } else { host.into() })
}

fn split_before(bytes: &[u8], separator: u8) -> (&[u8], &[u8]) {
    bytes.split_at(bytes.iter().position(|byte| *byte == separator).unwrap_or(bytes.len()))
}

fn decode(raw: &[u8]) -> Result<Cow<'_, str>, Denial> {
    let mut escapes = raw.split(|byte| *byte == b'%').skip(1);
    if !escapes.all(|rest| rest.get(..2).is_some_and(|digits| digits.iter().all(u8::is_ascii_hexdigit))) {
        return Err(ambiguous("the path has a broken percent escape"));
    }
    percent_decode(raw).decode_utf8().map_err(|_| ambiguous("the path is not UTF-8"))
}

fn refuse_tricks(path: &str) -> Result<(), Denial> {
    if path.chars().any(|character| character.is_control() || character == '\\') {
        return Err(ambiguous("the path has a backslash or a control character"));
    }
    // Some upstreams decode twice, so look for dot segments under further layers of escapes too.
    let mut layer = Cow::from(path);
    for _ in 0..4 {
        let names = layer.split(['/', '\\']).map(|segment| segment.split(';').next().unwrap_or_default());
        if names.into_iter().any(|name| name == "." || name == "..") {
            return Err(ambiguous("the path has a dot segment"));
        }
        match percent_decode_str(&layer).decode_utf8_lossy() {
            Cow::Owned(decoded) => layer = decoded.into(),
            Cow::Borrowed(_) => return Ok(()),
        }
    }
    Err(ambiguous("the path is percent-encoded many times over"))
}

fn other_readings(raw_path: &[u8], path: &str) -> Result<Vec<String>, Denial> {
    if raw_path.len() == path.len() && !raw_path.contains(&b';') {
        return Ok(Vec::new());
    }
    let without_parameters = |segment| split_before(segment, b';').0;
    let mut readings = Vec::new();
    for (drop_parameters, slash) in [(false, "%2F"), (true, "%2F"), (true, "/")] {
        let segments = raw_path.split(|byte| *byte == b'/').map(|segment| {
            let segment = if drop_parameters { without_parameters(segment) } else { segment };
            Ok(decode(segment)?.replace('/', slash))
        });
        readings.push(segments.collect::<Result<Vec<_>, Denial>>()?.join("/"));
    }
    // Parameters may also be dropped after decoding.
    let names: Vec<_> = path.split('/').filter_map(|segment| segment.split(';').next()).collect();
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
