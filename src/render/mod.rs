//! An identity as the headers that upstreams read.
//!
//! What depends on the caller alone is rendered once, and cached with the caller. Each header of a set is always
//! there, empty if need be, so that the proxy overwrites a client's own copy.

mod encoding;

use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderName, HeaderValue};
use parking_lot::Mutex;

use self::encoding::Encoding::{self, Ascii, Utf8};
use crate::config::{HeaderSet, Release, Settings};
use crate::model::header;
use crate::model::identity::Identity;
use crate::model::request::McpCall;
use crate::util::clock::Timestamp;

/// The `: ` and the line break.
const LINE_OVERHEAD_BYTES: usize = 4;

/// A header's name and value.
pub type HeaderLine = (HeaderName, HeaderValue);

/// Renders the header sets that the settings turn on.
pub struct Renderer {
    settings: Arc<Settings>,
}

/// The identity headers of one caller.
pub struct RenderedHeaders {
    pub lines: Arc<[HeaderLine]>,
    /// Their size on the wire.
    pub bytes: usize,
    /// The caller's latest signed assertion, which is reused while most of its life remains.
    pub assertion: Mutex<Option<CachedAssertion>>,
}

/// A signed assertion, ready to be sent.
pub struct CachedAssertion {
    pub value: HeaderValue,
    pub signed_at: Timestamp,
}

impl RenderedHeaders {
    /// Roughly the heap that this holds, in bytes.
    pub fn weight(&self) -> usize {
        self.bytes + size_of_val(&*self.lines)
    }
}

/// The size of `lines` on the wire.
pub fn wire_size(lines: &[HeaderLine]) -> usize {
    lines.iter().map(|(name, value)| name.as_str().len() + value.len() + LINE_OVERHEAD_BYTES).sum()
}

/// The headers that name an MCP call's server and method. The registry calls the method the tool.
pub fn mcp_call_headers(call: &McpCall) -> impl Iterator<Item = HeaderLine> {
    let mut lines = HeaderBuffer::default();
    lines.push_value(header::SERVER_NAME, Ascii, &call.server);
    lines.push_value(header::TOOL_NAME, Ascii, call.method.as_deref().unwrap_or_default());
    lines.into_lines()
}

impl Renderer {
    /// A renderer for one version of the settings.
    pub fn new(settings: Arc<Settings>) -> Self {
        Self { settings }
    }

    /// The headers that are the same for each request of `identity`.
    pub fn render(&self, identity: &Identity) -> RenderedHeaders {
        let upstream = &self.settings.upstream;
        let mut lines = HeaderBuffer { values: String::with_capacity(256), ends: Vec::with_capacity(12) };
        for set in &upstream.header_sets {
            match set {
                HeaderSet::McpRegistry => {
                    lines.push_value(header::USER, Ascii, &identity.username);
                    lines.push_value(header::USERNAME, Ascii, &identity.username);
                    lines.push_value(header::CLIENT_ID, Ascii, &identity.client_id);
                    lines.push_value(header::AUTH_METHOD, Ascii, identity.auth_method);
                    lines.push_list(header::SCOPES, Ascii, &identity.scopes);
                    if self.sends_groups_header(identity) {
                        lines.push_list(header::GROUPS, Ascii, upstream.sent_groups(identity));
                    }
                    // An MCP call's answer replaces these two.
                    lines.push_value(header::SERVER_NAME, Ascii, "");
                    lines.push_value(header::TOOL_NAME, Ascii, "");
                }
                HeaderSet::Podium => {
                    lines.push_value(header::PODIUM_SUB, Utf8, &identity.subject);
                    lines.push_value(
                        header::PODIUM_EMAIL,
                        Utf8,
                        identity.email.as_deref().unwrap_or_default(),
                    );
                    lines.push_list(header::PODIUM_GROUPS, Utf8, upstream.sent_groups(identity));
                    lines.push_value(
                        header::PODIUM_ORG,
                        Utf8,
                        identity.organization.as_deref().unwrap_or_default(),
                    );
                }
                HeaderSet::Ditto => lines.push_list(header::DITTO, Utf8, &identity.ditto_subjects),
            }
        }
        let assertion_header = upstream.assertion.iter().map(|assertion| &assertion.header);
        for name in upstream.extra_headers.iter().chain(assertion_header) {
            let value = identity.headers.iter().find(|(own, _)| own == name).map_or("", |(_, value)| value);
            lines.push_value(name.clone(), Utf8, value);
        }
        let lines: Arc<[HeaderLine]> = lines.into_lines().collect();
        RenderedHeaders { bytes: wire_size(&lines), lines, assertion: Mutex::default() }
    }

    /// Whether `X-Groups` is rendered. Where gatepost reads the registry's database, it does as the registry's auth
    /// server, which leaves the header out for a static key, and since 1.35 for everyone.
    pub fn sends_groups_header(&self, identity: &Identity) -> bool {
        let registry = &self.settings.registry;
        if !registry.reads_database() {
            return true;
        }
        !identity.credential.is_static() && !registry.has(Release::NO_GROUPS_HEADER)
    }
}

/// Headers whose values share one allocation, which keeps a cache entry small.
#[derive(Default)]
struct HeaderBuffer {
    values: String,
    /// Each header's name, and where its value ends in `values`.
    ends: Vec<(HeaderName, usize)>,
}

impl HeaderBuffer {
    fn push_value(&mut self, name: HeaderName, encoding: Encoding, value: &str) {
        encoding.push_value(&mut self.values, value);
        self.ends.push((name, self.values.len()));
    }

    fn push_list<'a>(
        &mut self,
        name: HeaderName,
        encoding: Encoding,
        items: impl IntoIterator<Item = &'a String>,
    ) {
        encoding.push_list(&mut self.values, items);
        self.ends.push((name, self.values.len()));
    }

    fn into_lines(self) -> impl Iterator<Item = HeaderLine> {
        const EMPTY: HeaderValue = HeaderValue::from_static("");
        let values = Bytes::from(self.values);
        let mut start = 0;
        self.ends.into_iter().map(move |(name, end)| {
            let value = if start == end {
                EMPTY
            } else {
                // This cannot fail, as the encodings leave nothing that a header cannot hold.
                HeaderValue::from_maybe_shared(values.slice(start..end)).unwrap_or(EMPTY)
            };
            start = end;
            (name, value)
        })
    }
}
