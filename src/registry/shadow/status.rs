//! Two answers with different statuses, and whether the request shows an intended reason for that.
//!
//! Each reason is recognised narrowly. One that is too wide would hide a real fault among the harmless ones.

use http::header::AUTHORIZATION;
use http::{HeaderMap, StatusCode};
use serde_json::Value;

use super::documented::{self, Documented};
use super::unexpected;
use crate::config::Settings;
use crate::jose::claims;
use crate::jose::jwt::Jwt;
use crate::model::denial::{Denial, Reason};
use crate::model::header;
use crate::model::identity::CredentialKind;
use crate::model::registry::Difference;
use crate::model::request::{CheckRequest, bearer_token, cookie, strip_prefix};
use crate::policy::mcp::METHODS_WITHOUT_CALLS;
use crate::util::clock;
use crate::util::json::{self, Object};

/// `None` if the statuses are the same.
pub fn compare(
    request: &CheckRequest,
    ours: &Result<HeaderMap, Denial>,
    theirs: StatusCode,
    settings: &Settings,
) -> Option<Difference> {
    let evidence = Evidence { request, settings };
    let (difference, explanation) = match ours {
        Ok(_) if theirs == StatusCode::OK => return None,
        Ok(headers) => (
            unexpected(
                format!("status: gatepost allows, the auth server answers {}", theirs.as_u16()),
                200,
                theirs.as_u16(),
            ),
            evidence.why_only_we_allow(headers, theirs),
        ),
        Err(denial) if denial.code().status == theirs => return None,
        Err(denial) => {
            let status = denial.code().status.as_u16();
            let reason = denial.reason.name();
            let cause =
                format!("status: gatepost answers {status} ({reason}), the auth server {}", theirs.as_u16());
            let explanation = match theirs {
                StatusCode::OK => evidence.why_only_we_refuse(denial),
                // gatepost could not decide, so nothing was compared.
                _ if denial.code().status.is_server_error() => None,
                _ => Some(documented::REFUSAL_STATUS),
            };
            (unexpected(cause, format!("{status}: {denial}"), theirs.as_u16()), explanation)
        }
    };
    Some(match explanation {
        Some(documented) => documented.explains(difference),
        None => difference,
    })
}

/// What the request shows. Nothing here is verified, as it only names a difference and decides nothing.
struct Evidence<'a> {
    request: &'a CheckRequest<'a>,
    settings: &'a Settings,
}

impl Evidence<'_> {
    fn why_only_we_allow(&self, ours: &HeaderMap, theirs: StatusCode) -> Option<Documented> {
        let text = |name| ours.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default();
        if matches!(theirs.as_u16(), 400 | 403 | 413) {
            if text(header::SERVER_NAME).is_empty()
                && is_api_path_taken_for_a_server(self.request, self.settings)
            {
                return Some(documented::API_PATH);
            }
            let is_for_server = theirs == StatusCode::FORBIDDEN && !text(header::SERVER_NAME).is_empty();
            return self.why_only_we_allow_the_call().filter(|_| is_for_server);
        }
        let is_key =
            [CredentialKind::StaticKey, CredentialKind::FederationToken].map(CredentialKind::auth_method);
        if is_key.contains(&text(header::AUTH_METHOD))
            && cookie(self.request.headers, &self.settings.credentials.cookie_name).is_some()
        {
            return Some(documented::KEY_BESIDE_COOKIE);
        }
        let is_outside_latin_1 = |name| {
            percent_encoding::percent_decode_str(text(name))
                .decode_utf8_lossy()
                .chars()
                .any(|next| next > '\u{FF}')
        };
        if [header::USER, header::GROUPS, header::SCOPES].into_iter().any(is_outside_latin_1) {
            return Some(documented::NON_LATIN_NAME);
        }
        let authorization = self.authorization()?;
        if authorization.strip_prefix(b"Bearer ") != bearer_token(authorization) {
            return Some(documented::BEARER_SPELLING);
        }
        let claims = self.claims()?;
        let time = |name| claims::time(&claims, name).ok().flatten();
        let now = clock::now();
        if time("exp").is_some_and(|end| end <= now)
            || time("iat").max(time("nbf")).is_some_and(|start| start > now)
        {
            return Some(documented::CLOCK_LEEWAY);
        }
        let has_audience_list = claims.get("aud").is_some_and(Value::is_array) && !claims.contains_key("azp");
        (has_audience_list && theirs.is_server_error()).then_some(documented::AUDIENCE_LIST)
    }

    fn why_only_we_allow_the_call(&self) -> Option<Documented> {
        let original = self.request.original.as_ref().ok()?;
        let body = self.body();
        if body.as_ref().is_some_and(Value::is_array) {
            return Some(documented::BATCH);
        }
        let is_response = body.is_some_and(|message| message.get("method").is_none());
        if is_response || original.method.is_some_and(|method| METHODS_WITHOUT_CALLS.contains(&method)) {
            return Some(documented::STREAM_REQUEST);
        }
        let target = original.target.as_ref()?;
        (target.raw_path != target.path.as_bytes() || target.path.contains("//"))
            .then_some(documented::SERVER_NAME)
    }

    fn why_only_we_refuse(&self, denial: &Denial) -> Option<Documented> {
        let target = self.request.original.as_ref().ok().and_then(|original| original.target.as_ref());
        let path = target.map_or("", |target| &target.path);
        match denial.reason {
            Reason::AmbiguousPath => Some(documented::AMBIGUOUS_PATH),
            Reason::TargetMissing => Some(documented::MISSING_URL),
            Reason::BodyInvalid => Some(documented::STRICT_BODY),
            Reason::InvalidClaim => {
                let claims = self.claims()?;
                (!claims.contains_key("exp") || json::string(&claims, "sub").is_none())
                    .then_some(documented::MISSING_CLAIM)
            }
            Reason::UnknownToken
                if path.starts_with("/api/peers") && strip_prefix(path, "api/peers").is_none() =>
            {
                Some(documented::FEDERATION_PATH)
            }
            Reason::McpNotGranted | Reason::ToolBlocked
                if self.body().is_some_and(|body| body.is_array()) =>
            {
                Some(documented::BATCH)
            }
            Reason::Quarantined | Reason::ToolBlocked if path.contains("//") => Some(documented::SERVER_NAME),
            _ => None,
        }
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
    let target = request.original.as_ref().ok().and_then(|original| original.target.as_ref());
    let Some(path) = target.and_then(|target| strip_prefix(&target.path, &settings.policy.root_path)) else {
        return false;
    };
    let has_transport = crate::policy::mcp::server_name(path) != path.trim_matches('/');
    strip_prefix(path, "v0.1").is_some() || (strip_prefix(path, "api").is_some() && has_transport)
}
