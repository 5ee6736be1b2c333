//! Whether a request and the auth server's answer show an intended reason for a difference in status.
//!
//! Each reason is recognised no more widely than its row in the manual has it: the kind of request, the auth
//! server's status and, for a 403, what the auth server says it refused. A wider one would hide a wrong allow among
//! the harmless differences.

use http::HeaderMap;
use http::header::AUTHORIZATION;
use percent_encoding::percent_decode_str;
use serde_json::Value;

use super::documented::{self, Documented};
use crate::config::Settings;
use crate::jose::claims;
use crate::jose::jwt::Jwt;
use crate::model::denial::{Denial, Reason};
use crate::model::header;
use crate::model::identity::CredentialKind;
use crate::model::registry::RelayedAnswer;
use crate::model::request::{CheckRequest, Target, bearer_token, cookie, segments, strip_prefix};
use crate::policy::mcp::{TRANSPORTS, server_name};
use crate::registry::nginx::{self, NginxHeaders};
use crate::registry::rules::limits::is_server_quarantine;
use crate::util::clock;
use crate::util::json::{self, Object};
use crate::util::secret::Digest;

/// The leeway that the manual names, and a second for the clock to move on during the check.
const MAX_LEEWAY_SECONDS: u64 = 31;

/// A request and the auth server's answer. Nothing here is verified, as it only names a difference.
pub struct Evidence<'a> {
    pub request: &'a CheckRequest<'a>,
    pub theirs: &'a RelayedAnswer,
    /// Whether quarantine was edited so lately that the auth server may still go by its cached copy.
    pub is_quarantine_recent: bool,
    pub settings: &'a Settings,
}

impl Evidence<'_> {
    /// Why gatepost allows, with the headers `ours`, and the auth server does not.
    pub fn explain_allow(&self, ours: &HeaderMap) -> Option<Documented> {
        let server = text(ours, header::SERVER_NAME.as_str());
        let is_api_path = server.is_empty() && is_api_path_taken_for_a_server(self.request, self.settings);
        match self.theirs.status.as_u16() {
            400 | 413 => is_api_path.then_some(documented::API_PATH),
            403 if self.is_quarantine_recent && self.is_their_quarantine() => {
                Some(documented::QUARANTINE_DELAY)
            }
            403 if is_api_path => (self.refused_access().is_some() || self.refused_for_having_no_scopes())
                .then_some(documented::API_PATH),
            403 if !server.is_empty() && !self.is_generic_route() => self.explain_allowed_call(server),
            401 => self.explain_accepted_credential(ours),
            500 => self.explain_their_failure(ours),
            _ => None,
        }
    }

    /// Why gatepost refuses with `denial`, and the auth server allows or has another status.
    pub fn explain_denial(&self, denial: &Denial) -> Option<Documented> {
        // gatepost could not decide, so nothing was compared.
        if denial.code().status.is_server_error() {
            return None;
        }
        match self.theirs.status.as_u16() {
            400 | 413 | 500 => Some(documented::REFUSAL_STATUS),
            200 if self.is_quarantine_recent && denial.reason == Reason::Quarantined => {
                Some(documented::QUARANTINE_DELAY)
            }
            200 | 401 | 403 => self.explain_stricter_rule(denial),
            _ => None,
        }
    }

    fn explain_allowed_call(&self, server: &str) -> Option<Documented> {
        let refused = self.refused_access()?;
        if let Some(misread) = self.misread_server_name() {
            return refused.starts_with(&format!("{misread}.")).then_some(documented::SERVER_NAME);
        }
        // With no method in the body, the auth server looks for the path's transport among the scopes' methods.
        let method = refused.strip_prefix(server)?.strip_prefix('.')?;
        if !TRANSPORTS.contains(&method) {
            return None;
        }
        match self.request.original.as_ref().ok()?.method? {
            "GET" | "DELETE" => Some(documented::STREAM_REQUEST),
            "POST" if self.is_batch() => Some(documented::BATCH),
            "POST" if self.is_response() => Some(documented::STREAM_REQUEST),
            _ => None,
        }
    }

    fn explain_accepted_credential(&self, ours: &HeaderMap) -> Option<Documented> {
        if cookie(self.request.headers, &self.settings.credentials.cookie_name).is_some() {
            let keys = [CredentialKind::StaticKey, CredentialKind::FederationToken];
            let is_key =
                keys.map(CredentialKind::auth_method).contains(&text(ours, header::AUTH_METHOD.as_str()));
            // Otherwise it may be the cookie that the two disagree on.
            return is_key.then_some(documented::KEY_BESIDE_COOKIE);
        }
        let authorization = self.authorization()?;
        if authorization.strip_prefix(b"Bearer ") != Some(bearer_token(authorization)?) {
            return Some(documented::BEARER_SPELLING);
        }
        let claims = self.claims()?;
        let time = |name| claims::time(&claims, name).ok().flatten();
        let now = clock::now();
        let since_end = time("exp").and_then(|end| now.checked_sub(end));
        let until_start = time("iat").max(time("nbf")).and_then(|start| start.checked_sub(now + 1));
        let seconds_outside = since_end.max(until_start)?;
        (seconds_outside <= MAX_LEEWAY_SECONDS).then_some(documented::CLOCK_LEEWAY)
    }

    fn explain_their_failure(&self, ours: &HeaderMap) -> Option<Documented> {
        let is_outside_latin_1 = |name: http::HeaderName| {
            let value = percent_decode_str(text(ours, name.as_str())).decode_utf8_lossy();
            value.chars().any(|next| next > '\u{FF}')
        };
        if [header::USER, header::GROUPS, header::SCOPES].into_iter().any(is_outside_latin_1) {
            return Some(documented::NON_LATIN_NAME);
        }
        let claims = self.claims()?;
        let has_audience_list = claims.get("aud").is_some_and(Value::is_array) && !claims.contains_key("azp");
        has_audience_list.then_some(documented::AUDIENCE_LIST)
    }

    fn explain_stricter_rule(&self, denial: &Denial) -> Option<Documented> {
        match denial.reason {
            Reason::AmbiguousPath => Some(documented::AMBIGUOUS_PATH),
            Reason::TargetMissing => Some(documented::MISSING_URL),
            Reason::BodyInvalid => Some(documented::STRICT_BODY),
            Reason::InvalidClaim => {
                let claims = self.claims()?;
                let lacks_claim = !claims.contains_key("exp") || json::string(&claims, "sub").is_none();
                lacks_claim.then_some(documented::MISSING_CLAIM)
            }
            Reason::UnknownToken if self.is_federation_token_beside_its_path() => {
                Some(documented::FEDERATION_PATH)
            }
            _ if self.is_generic_route() => None,
            Reason::McpNotGranted | Reason::ToolBlocked if self.is_batch() => Some(documented::BATCH),
            reason if reason == Reason::ToolBlocked || is_server_quarantine(denial) => {
                self.misread_server_name().map(|_| documented::SERVER_NAME)
            }
            _ => None,
        }
    }

    /// `<server>.<method>`, if the auth server says that no rule of the caller's scopes grants that. Its other
    /// refusals, such as a quarantine, a rate limit or a caller without scopes, have other words.
    fn refused_access(&self) -> Option<String> {
        let body = json::parse_object(&self.theirs.body).ok()?;
        let refused = json::string(&body, "detail")?.strip_prefix("Access denied to ")?;
        (!refused.contains(' ')).then(|| refused.to_owned())
    }

    /// Whether the auth server says that the caller has no scope at all, which only a call to a server needs.
    fn refused_for_having_no_scopes(&self) -> bool {
        let body = json::parse_object(&self.theirs.body).unwrap_or_default();
        json::string(&body, "detail")
            .is_some_and(|detail| detail.ends_with(" - user has no scopes configured"))
    }

    fn is_their_quarantine(&self) -> bool {
        let body = json::parse(&self.theirs.body).unwrap_or_default();
        body.pointer("/detail/error").is_some_and(|error| error == "quarantined")
    }

    /// The server's name as the auth server takes it from the raw path, if gatepost reads another there.
    fn misread_server_name(&self) -> Option<&str> {
        // With a binding, both take the name from nginx.
        let nginx = NginxHeaders::of(self.request, self.settings);
        if nginx.has_binding_secret() && nginx.get(nginx::SERVER_PATH).is_some() {
            return None;
        }
        let root = &self.settings.policy.root_path;
        let target = target_of(self.request)?;
        let raw_path = strip_prefix(str::from_utf8(target.raw_path).ok()?, root)?.trim_matches('/');
        let before_transport = raw_path.rsplit_once('/').filter(|(_, last)| TRANSPORTS.contains(last));
        let raw_name = before_transport.map_or(raw_path, |(name, _)| name);
        (raw_name != server_name(strip_prefix(&target.path, root)?)).then_some(raw_name)
    }

    fn is_generic_route(&self) -> bool {
        !text(self.request.headers, nginx::GENERIC_KIND.as_str()).is_empty()
    }

    fn is_federation_token_beside_its_path(&self) -> bool {
        let bearer = self.authorization().and_then(bearer_token).map(Digest::of);
        let path = target_of(self.request).map_or("", |target| &target.path);
        bearer.is_some_and(|bearer| Some(bearer) == self.settings.credentials.federation_token)
            && path.starts_with("/api/peers")
            && strip_prefix(path, "api/peers").is_none()
    }

    fn is_batch(&self) -> bool {
        self.body().is_some_and(|body| body.is_array())
    }

    fn is_response(&self) -> bool {
        let has = |body: &Value, member| body.get(member).is_some();
        self.body().is_some_and(|body| !has(&body, "method") && (has(&body, "result") || has(&body, "error")))
    }

    fn authorization(&self) -> Option<&[u8]> {
        let values = [header::X_AUTHORIZATION, AUTHORIZATION].map(|name| self.request.headers.get(name));
        values.into_iter().flatten().map(|value| value.as_bytes()).find(|value| !value.is_empty())
    }

    fn claims(&self) -> Option<Object> {
        let token = str::from_utf8(bearer_token(self.authorization()?)?).ok()?;
        Some(Jwt::parse(token).ok()?.unverified_claims().clone())
    }

    fn body(&self) -> Option<Value> {
        json::parse_outline(self.request.headers.get(header::BODY)?.as_bytes(), 1).ok()
    }
}

/// Whether the path is of the registry's API, and one of those that the auth server checks as an MCP server.
pub fn is_api_path_taken_for_a_server(request: &CheckRequest, settings: &Settings) -> bool {
    let path = target_of(request).and_then(|target| strip_prefix(&target.path, &settings.policy.root_path));
    let Some(path) = path else { return false };
    let ends_in_transport = segments(path).next_back().is_some_and(|last| TRANSPORTS.contains(&last));
    strip_prefix(path, "v0.1").is_some() || (strip_prefix(path, "api").is_some() && ends_in_transport)
}

/// Whether the path is that of an A2A agent.
pub fn is_agent_path(request: &CheckRequest, settings: &Settings) -> bool {
    let path = target_of(request).and_then(|target| strip_prefix(&target.path, &settings.policy.root_path));
    path.is_some_and(|path| strip_prefix(path, "agent").is_some())
}

fn target_of<'a>(request: &'a CheckRequest) -> Option<&'a Target<'a>> {
    request.original.as_ref().ok()?.target.as_ref()
}

fn text<'a>(headers: &'a HeaderMap, name: &str) -> &'a str {
    headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default()
}
