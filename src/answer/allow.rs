//! The headers and body of an allow: the caller's rendered headers, and all that depends on the request.

use std::sync::Arc;

use http::{HeaderMap, HeaderValue};
use serde::Serialize;

use super::assertion;
use super::internal_tokens::InternalTokens;
use crate::config::{HeaderSet, Settings};
use crate::credential::Caller;
use crate::model::denial::{Denial, Reason};
use crate::model::header;
use crate::model::identity::{CredentialKind, Identity};
use crate::model::request::{CheckRequest, McpCall, Protocol};
use crate::policy::Permit;
use crate::render::{self, HeaderLine, Renderer};
use crate::util::clock::Timestamp;

/// An idle connection keeps the map of its last answer, so a larger one is not reused.
const MAX_REUSED_CAPACITY: usize = 48;

/// Makes the answers to allowed requests, and mints the tokens in them.
pub struct AllowBuilder {
    settings: Arc<Settings>,
    renderer: Arc<Renderer>,
    internal_tokens: Option<InternalTokens>,
}

/// The headers of one allow. They become a map last, so that a check can fill one that exists already.
#[derive(Clone)]
pub struct AllowHeaders {
    per_caller: Arc<[HeaderLine]>,
    /// Each of these replaces the caller's line of that name.
    per_request: Vec<HeaderLine>,
}

impl AllowHeaders {
    /// The headers as a map. It reuses the memory of `reusable`, and none of its headers.
    pub fn into_map(self, mut reusable: HeaderMap) -> HeaderMap {
        if reusable.capacity() > MAX_REUSED_CAPACITY {
            reusable = HeaderMap::new();
        }
        reusable.clear();
        reusable.reserve(self.per_caller.len());
        for (name, value) in self.per_caller.iter().cloned().chain(self.per_request) {
            reusable.insert(name, value);
        }
        reusable
    }
}

impl From<AllowHeaders> for HeaderMap {
    fn from(headers: AllowHeaders) -> Self {
        headers.into_map(Self::new())
    }
}

impl AllowBuilder {
    /// A builder for one version of the settings.
    pub fn new(settings: Arc<Settings>, renderer: Arc<Renderer>) -> Self {
        Self { internal_tokens: InternalTokens::new(&settings), settings, renderer }
    }

    /// The headers for a request that policy has permitted. `registry_tokens` are those that the registry wing minted.
    pub fn headers(
        &self,
        caller: &Caller,
        permit: &Permit,
        registry_tokens: Vec<HeaderLine>,
        request: &CheckRequest,
        now: Timestamp,
    ) -> Result<AllowHeaders, Denial> {
        let upstream = &self.settings.upstream;
        let identity = caller.identity();
        let mut bytes = caller.rendered().bytes + render::wire_size(&registry_tokens);
        let mut per_request = registry_tokens;

        // Proxies other than nginx overwrite a client's copy only of a header that the answer has.
        if request.protocol != Protocol::Validate && !self.renderer.sends_groups_header(identity) {
            per_request.push((header::GROUPS, HeaderValue::from_static("")));
        }
        if let Some(call) = &permit.call
            && upstream.header_sets.contains(&HeaderSet::McpRegistry)
        {
            for (name, value) in render::mcp_call_headers(call) {
                bytes += value.len();
                per_request.push((name, value));
            }
        }

        let is_anonymous = identity.credential == CredentialKind::None;
        if !is_anonymous && let Some(settings) = &upstream.assertion {
            let assertion = assertion::reuse_or_sign(caller, settings, upstream, now)?;
            bytes += assertion.len();
            per_request.push((settings.header.clone(), assertion));
        }
        if !is_anonymous
            && request.protocol == Protocol::Validate
            && let Some(internal_tokens) = &self.internal_tokens
        {
            let tokens = internal_tokens.mint(caller, permit, request.headers, upstream, now)?;
            bytes += render::wire_size(&tokens);
            per_request.extend(tokens);
        }

        let limit = self.settings.limits.answer_header_bytes;
        if bytes > limit.max {
            let what =
                format!("an answer of {bytes} bytes, for a caller in {} groups,", identity.groups.len());
            return Err(Reason::AnswerTooLarge.exceeds(limit, &what));
        }
        Ok(AllowHeaders { per_caller: caller.rendered().lines.clone(), per_request })
    }

    /// The JSON that the registry's auth server gives for an allow on `/validate`.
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
            groups: self.settings.upstream.sent_groups(identity).collect(),
            server_name: call.map(|call| call.server.as_str()),
            tool_name: call.and_then(|call| call.method.as_deref()),
        };
        let mut json = Vec::with_capacity(256);
        // Writing strings to a vector cannot fail.
        let _ = serde_json::to_writer(&mut json, &body);
        json
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spare_map_adds_no_header_and_a_large_one_is_let_go() {
        let line = |name, value| (name, HeaderValue::from_static(value));
        let headers = AllowHeaders {
            per_caller: [line(header::USER, "ada"), line(header::SERVER_NAME, "")].into(),
            per_request: vec![line(header::SERVER_NAME, "clock")],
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
