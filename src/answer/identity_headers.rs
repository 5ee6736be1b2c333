//! The headers and body of an allow. What depends on the caller alone is rendered once.

use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue};
use serde::Serialize;

use super::assertion::Assertion;
use super::encoding::Encoding::{self, Ascii, Utf8};
use super::internal_tokens::InternalTokens;
use crate::config::{HeaderSet, Release, Settings};
use crate::model::denial::{Denial, Reason};
use crate::model::header;
use crate::model::identity::{CredentialKind, Identity};
use crate::model::request::{CheckRequest, McpCall, Protocol};
use crate::util::clock::Timestamp;

/// The `: ` and the line break.
const LINE_OVERHEAD: usize = 4;

pub struct Renderer {
    settings: Arc<Settings>,
    internal_tokens: Option<InternalTokens>,
}

type Line = (HeaderName, HeaderValue);

pub struct Rendered {
    lines: Arc<[Line]>,
    bytes: usize,
    assertion: Assertion,
}

/// The headers of one allow. They become a map last, so that a check can fill one that exists already.
#[derive(Clone)]
pub struct AllowHeaders {
    of_caller: Arc<[Line]>,
    /// Each replaces the caller's line of that name.
    of_request: Vec<Line>,
}

/// All values share one buffer, which keeps a cache entry small.
#[derive(Default)]
struct Draft {
    text: String,
    ends: Vec<(HeaderName, usize)>,
}

impl Draft {
    fn value(&mut self, name: HeaderName, encoding: Encoding, value: &str) {
        encoding.push_value(&mut self.text, value);
        self.ends.push((name, self.text.len()));
    }

    fn list<'a>(
        &mut self,
        name: HeaderName,
        encoding: Encoding,
        items: impl IntoIterator<Item = &'a String>,
    ) {
        encoding.push_list(&mut self.text, items);
        self.ends.push((name, self.text.len()));
    }

    fn into_lines(self) -> impl Iterator<Item = Line> {
        let (text, mut start) = (Bytes::from(self.text), 0);
        self.ends.into_iter().map(move |(name, end)| {
            // The encodings leave nothing that a header cannot hold.
            let value = (start < end).then(|| HeaderValue::from_maybe_shared(text.slice(start..end)).ok());
            start = end;
            (name, value.flatten().unwrap_or(HeaderValue::from_static("")))
        })
    }
}

fn size(lines: &[Line]) -> usize {
    lines.iter().map(|(name, value)| name.as_str().len() + value.len() + LINE_OVERHEAD).sum()
}

impl Rendered {
    /// Roughly the heap that this holds, in bytes.
    pub fn weight(&self) -> usize {
        self.bytes + size_of_val(&*self.lines)
    }
}

impl AllowHeaders {
    /// `spare` gives its memory, and none of its headers.
    pub fn into_map(self, mut spare: HeaderMap) -> HeaderMap {
        // An idle connection keeps its last answer's map.
        const MAX_SPARE: usize = 48;
        if spare.capacity() > MAX_SPARE {
            spare = HeaderMap::new();
        }
        spare.clear();
        spare.reserve(self.of_caller.len());
        for (name, value) in self.of_caller.iter().cloned().chain(self.of_request) {
            spare.insert(name, value);
        }
        spare
    }
}

impl From<AllowHeaders> for HeaderMap {
    fn from(headers: AllowHeaders) -> Self {
        headers.into_map(Self::new())
    }
}

impl Renderer {
    pub fn new(settings: Arc<Settings>) -> Self {
        Self { internal_tokens: InternalTokens::new(&settings), settings }
    }

    pub fn render(&self, identity: &Identity) -> Rendered {
        let upstream = &self.settings.upstream;
        let mut draft = Draft { text: String::with_capacity(256), ends: Vec::with_capacity(12) };
        for set in &upstream.header_sets {
            match set {
                HeaderSet::McpRegistry => {
                    draft.value(header::USER, Ascii, &identity.username);
                    draft.value(header::USERNAME, Ascii, &identity.username);
                    draft.value(header::CLIENT_ID, Ascii, &identity.client_id);
                    draft.value(header::AUTH_METHOD, Ascii, identity.auth_method);
                    draft.list(header::SCOPES, Ascii, &identity.scopes);
                    if self.sends_groups_header(identity) {
                        draft.list(header::GROUPS, Ascii, self.sent_groups(identity));
                    }
                    draft.value(header::SERVER_NAME, Ascii, "");
                    draft.value(header::TOOL_NAME, Ascii, "");
                }
                HeaderSet::Podium => {
                    draft.value(header::PODIUM_SUB, Utf8, &identity.subject);
                    draft.value(header::PODIUM_EMAIL, Utf8, identity.email.as_deref().unwrap_or_default());
                    draft.list(header::PODIUM_GROUPS, Utf8, self.sent_groups(identity));
                    draft.value(
                        header::PODIUM_ORG,
                        Utf8,
                        identity.organization.as_deref().unwrap_or_default(),
                    );
                }
                HeaderSet::Ditto => draft.list(header::DITTO, Utf8, &identity.ditto_subjects),
            }
        }
        for name in
            upstream.extra_headers.iter().chain(upstream.assertion.iter().map(|assertion| &assertion.header))
        {
            let value = identity.headers.iter().find(|(own, _)| own == name).map_or("", |(_, value)| value);
            draft.value(name.clone(), Utf8, value);
        }
        let lines: Arc<[Line]> = draft.into_lines().collect();
        Rendered { bytes: size(&lines), lines, assertion: Assertion::default() }
    }

    /// The registry's own auth server never sends it for a static key, and since 1.35 for nobody.
    fn sends_groups_header(&self, identity: &Identity) -> bool {
        let registry = &self.settings.registry;
        !registry.reads_database()
            || !(identity.credential.is_static() || registry.has(Release::NO_GROUPS_HEADER))
    }

    /// What was rendered for the caller, with all that depends on this request. The `registry_tokens` are those
    /// of the registry wing.
    pub fn headers(
        &self,
        (identity, rendered): (&Identity, &Rendered),
        call: Option<&McpCall>,
        registry_tokens: Vec<Line>,
        request: &CheckRequest,
        now: Timestamp,
    ) -> Result<AllowHeaders, Denial> {
        let upstream = &self.settings.upstream;
        let mut bytes = rendered.bytes + size(&registry_tokens);
        let mut of_request = registry_tokens;
        // Other proxies overwrite a client's copy only of a header that the answer has.
        if request.protocol != Protocol::Validate && !self.sends_groups_header(identity) {
            of_request.push((header::GROUPS, HeaderValue::from_static("")));
        }
        if let Some(call) = call.filter(|_| upstream.header_sets.contains(&HeaderSet::McpRegistry)) {
            let mut draft = Draft::default();
            draft.value(header::SERVER_NAME, Ascii, &call.server);
            draft.value(header::TOOL_NAME, Ascii, call.method.as_deref().unwrap_or_default());
            bytes += draft.text.len();
            of_request.extend(draft.into_lines());
        }
        if identity.credential != CredentialKind::None {
            let groups = || self.sent_groups(identity).collect();
            if let Some(settings) = &upstream.assertion {
                let assertion = rendered.assertion.current(settings, identity, groups, now)?;
                bytes += assertion.len();
                of_request.push((settings.header.clone(), assertion));
            }
            if let Some(minter) =
                self.internal_tokens.as_ref().filter(|_| request.protocol == Protocol::Validate)
            {
                let tokens = minter.mint(request.headers, identity, groups, call, now)?;
                bytes += size(&tokens);
                of_request.extend(tokens);
            }
        }
        let limit = self.settings.limits.answer_header_bytes;
        if bytes > limit.max {
            let what =
                format!("an answer of {bytes} bytes, for a caller in {} groups,", identity.groups.len());
            return Err(Reason::AnswerTooLarge.exceeds(limit, &what));
        }
        Ok(AllowHeaders { of_caller: rendered.lines.clone(), of_request })
    }

    /// The registry's JSON for an allow on `/validate`.
    pub fn body(&self, identity: &Identity, call: Option<&McpCall>) -> Vec<u8> {
        #[derive(Serialize)]
        struct Body<'a> {
            valid: bool,
            username: &'a str,
            client_id: &'a str,
            scopes: &'a [String],
            method: &'a str,
            groups: Vec<&'a String>,
            server_name: Option<&'a str>,
            tool_name: Option<&'a str>,
        }
        let body = Body {
            valid: true,
            username: &identity.username,
            client_id: &identity.client_id,
            scopes: &identity.scopes,
            method: identity.auth_method,
            groups: self.sent_groups(identity).collect(),
            server_name: call.map(|call| call.server.as_str()),
            tool_name: call.and_then(|call| call.method.as_deref()),
        };
        let mut json = Vec::with_capacity(256);
        let _ = serde_json::to_writer(&mut json, &body);
        json
    }

    pub fn sent_groups<'a>(&'a self, identity: &'a Identity) -> impl Iterator<Item = &'a String> {
        self.settings.upstream.sent_groups(identity)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spare_map_adds_no_header_and_a_large_one_is_let_go() {
        let line = |name, value| (name, HeaderValue::from_static(value));
        let headers = AllowHeaders {
            of_caller: [line(header::USER, "ada"), line(header::SERVER_NAME, "")].into(),
            of_request: vec![line(header::SERVER_NAME, "clock")],
        };
        let expected = HeaderMap::from_iter([line(header::USER, "ada"), line(header::SERVER_NAME, "clock")]);
        for capacity in [4, 200] {
            let mut request = HeaderMap::with_capacity(capacity);
            request.extend([line(header::USER, "root"), line(header::USER, "x"), line(header::GROUPS, "y")]);
            let answer = headers.clone().into_map(request);
            assert_eq!((&answer, answer.capacity() < 200), (&expected, true));
        }
    }
}
