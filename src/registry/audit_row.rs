//! The row that the registry's audit pages show for an allowed call.

use std::borrow::Cow;
use std::net::IpAddr;
use std::time::Duration;

use http::HeaderMap;
use http::header::{AUTHORIZATION, USER_AGENT};
use mongodb::bson::oid::ObjectId;
use mongodb::bson::raw::CString;
use mongodb::bson::{DateTime, RawArrayBuf, RawBson, RawDocumentBuf, rawdoc};
use uuid::Uuid;

use super::rules::caller::{AUDIT_ID_NAMES, registry_auth_method};
use crate::config::{AuditRowSettings, RegistryRules, Release};
use crate::model::header;
use crate::model::request::{CheckRequest, McpCall, Protocol};
use crate::policy::registry::RegistryCheck;
use crate::util::quote::clip;

/// A caller chooses most of a row's texts, and must not be able to fill the queue with a few calls.
const MAX_TEXT_BYTES: usize = 2048;
const MAX_CORRELATION_ID_BYTES: usize = 200;

/// A row's `request_id`. It is never the client's, as the collection is unique on it.
pub fn new_id() -> String {
    Uuid::new_v4().to_string()
}

/// The row of `call`, whose check took `duration`.
pub fn build(
    check: &RegistryCheck,
    rules: &RegistryRules,
    settings: AuditRowSettings,
    call: &McpCall,
    id: &str,
    duration: Duration,
) -> RawDocumentBuf {
    let headers = check.request.headers;
    let path = format!("/{}", clip(&call.server, MAX_TEXT_BYTES));
    rawdoc! {
        // With an id of its own, a row that is sent twice is stored once.
        "_id": ObjectId::new(),
        "timestamp": DateTime::now(),
        "log_type": "mcp_server_access",
        "version": "1.0",
        "request_id": id,
        "correlation_id": text(correlation_id(headers)),
        "identity": identity(check, rules),
        "mcp_server": {
            "name": clip(&call.server, MAX_TEXT_BYTES),
            "path": path.as_str(),
            "version": null,
            "proxy_target": clip(&url_without_query(check.request), MAX_TEXT_BYTES),
        },
        "mcp_request": {
            "method": text(call.method.as_deref().or(Some("unknown"))),
            "tool_name": text(call.tool.as_deref()),
            "resource_uri": text(call.resource_uri.as_deref()),
            "mcp_session_id": text(header_text(headers, "mcp-session-id")),
            "transport": "streamable-http",
            "jsonrpc_id": text(call.id.as_deref().or(Some(""))),
        },
        "mcp_response": {
            "status": "success",
            "duration_ms": duration.as_secs_f64() * 1000.0,
            "error_code": null,
            "error_message": null,
        },
        "request": {
            // The registry writes this for every request.
            "method": "POST",
            "path": path.as_str(),
            "query_params": {},
            "client_ip": client_ip(check.request, settings),
            "forwarded_for": text(header_text(headers, "x-forwarded-for")),
            "user_agent": text(header_text(headers, USER_AGENT.as_str())),
            "content_length": null,
        },
    }
}

fn identity(check: &RegistryCheck, rules: &RegistryRules) -> RawDocumentBuf {
    let identity = check.identity;
    let facts = identity.registry.as_deref();
    let has_ids = rules.has(Release::AUDIT_IDENTITY);
    let has_header = |name| check.request.headers.get(name).is_some_and(|value| !value.is_empty());
    let has_bearer = has_header(header::X_AUTHORIZATION) || has_header(AUTHORIZATION);
    let mut document = rawdoc! {
        "username": facts.map_or(identity.username.as_str(), |facts| &facts.display_name),
        "auth_method": registry_auth_method(identity),
        "provider": text(facts.and_then(|facts| facts.provider.as_deref()).filter(|_| has_ids)),
        "groups": identity.groups.iter().map(String::as_str).collect::<RawArrayBuf>(),
        "scopes": identity.scopes.iter().map(String::as_str).collect::<RawArrayBuf>(),
        "is_admin": false,
        "credential_type": if has_bearer { "bearer_token" } else { "session_cookie" },
        "credential_hint": null,
    };
    for name in AUDIT_ID_NAMES.into_iter().filter(|_| has_ids) {
        let id = facts.and_then(|facts| facts.audit_ids.iter().find(|(own, _)| *own == name));
        if let Ok(key) = CString::try_from(name) {
            document.append(key, text(id.map(|(_, id)| id.as_str())));
        }
    }
    document
}

fn text(value: Option<&str>) -> RawBson {
    value.map_or(RawBson::Null, |value| clip(value, MAX_TEXT_BYTES).into())
}

fn header_text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    str::from_utf8(headers.get(name)?.as_bytes()).ok().filter(|value| !value.is_empty())
}

fn correlation_id(headers: &HeaderMap) -> Option<&str> {
    let id =
        header_text(headers, "x-correlation-id").or_else(|| header_text(headers, "x-request-id"))?.trim();
    let is_plain = id.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._:-".contains(&byte));
    (is_plain && !id.is_empty() && id.len() <= MAX_CORRELATION_ID_BYTES).then_some(id)
}

/// The query may hold a secret.
fn url_without_query<'a>(request: &CheckRequest<'a>) -> Cow<'a, str> {
    let url = header_text(request.headers, header::ORIGINAL_URL.as_str());
    if let Some(url) = url.filter(|_| request.protocol == Protocol::Validate) {
        return url.split('?').next().unwrap_or_default().into();
    }
    let target = request.original.as_ref().ok().and_then(|original| original.target.as_ref());
    String::from_utf8_lossy(target.map_or(&[], |target| target.raw_path))
}

/// Only nginx sets `X-Real-IP`. Each trusted proxy adds one address to the end of `X-Forwarded-For`.
fn client_ip<'a>(request: &CheckRequest<'a>, settings: AuditRowSettings) -> &'a str {
    let real = header_text(request.headers, "x-real-ip").filter(|_| request.protocol == Protocol::Validate);
    let forwarded = header_text(request.headers, "x-forwarded-for")
        .and_then(|addresses| addresses.rsplit(',').nth(settings.trusted_proxy_hops.checked_sub(1)?));
    let mut candidates = real.into_iter().chain(forwarded).map(str::trim);
    candidates.find(|address| address.parse::<IpAddr>().is_ok()).unwrap_or("unknown")
}
