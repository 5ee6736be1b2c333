//! The names of the headers that gatepost reads and writes.

use http::HeaderName;

/// Defines a constant for each header, and lists them all in `GATEPOST_HEADERS`.
macro_rules! header_names {
    ($($constant:ident $name:literal,)+) => {
        $(pub const $constant: HeaderName = HeaderName::from_static($name);)+
        const GATEPOST_HEADERS: &[&str] = &[$($name,)+];
    };
}

header_names! {
    // The caller's identity and the MCP call, as MCP Gateway Registry reads them.
    USER "x-user",
    USERNAME "x-username",
    CLIENT_ID "x-client-id",
    AUTH_METHOD "x-auth-method",
    SCOPES "x-scopes",
    GROUPS "x-groups",
    SERVER_NAME "x-server-name",
    TOOL_NAME "x-tool-name",

    // The caller's identity as Podium reads it, and the secret that proves it came through the proxy.
    PODIUM_SUB "x-podium-user-sub",
    PODIUM_EMAIL "x-podium-user-email",
    PODIUM_GROUPS "x-podium-user-groups",
    PODIUM_ORG "x-podium-user-org",
    PODIUM_PROXY_SECRET "x-podium-proxy-secret",

    // The caller's subjects, as Eclipse Ditto reads them.
    DITTO "x-ditto-pre-authenticated",

    // The registry's internal tokens, then the headers with which its nginx asks for them.
    INTERNAL_TOKEN "x-internal-token",
    INTERNAL_TOKEN_REGISTRY "x-internal-token-registry",
    REGISTRY_API_AUTH "x-registry-api-auth",
    RESOLVED_UPSTREAM "x-resolved-upstream",
    MARKER_SECRET "x-validate-source-secret",

    // A denial's code, its body and its sign-in address, for proxies that can pass on only headers.
    AUTH_ERROR "x-auth-error",
    AUTH_ERROR_BODY "x-auth-error-body",
    AUTH_REDIRECT "x-auth-redirect",

    // A second place for a bearer token, beside `Authorization`.
    X_AUTHORIZATION "x-authorization",

    // The original request, as described to /validate.
    ORIGINAL_URL "x-original-url",
    ORIGINAL_URI "x-original-uri",
    ORIGINAL_METHOD "x-original-method",

    // The original request, as described to /forward-auth.
    FORWARDED_METHOD "x-forwarded-method",
    FORWARDED_HOST "x-forwarded-host",
    FORWARDED_URI "x-forwarded-uri",

    // The original body, then the flags by which a proxy says that it could not send all of it.
    BODY "x-body",
    BODY_UNINSPECTABLE "x-body-uninspectable",
    PARTIAL_BODY "x-envoy-auth-partial-body",

    // The proxy's id for the request.
    REQUEST_ID "x-request-id",
}

/// Headers that mean something to HTTP itself or to a proxy, separated by spaces.
const RESERVED_NAMES: &str = "authorization cache-control connection cookie date expect forwarded host \
    keep-alive location server set-cookie te traceparent trailer transfer-encoding upgrade via \
    www-authenticate x-real-ip";
const RESERVED_PREFIXES: [&str; 6] =
    ["content-", "proxy-", "x-accel-", "x-envoy-", "x-forwarded-", "x-podium-"];

/// Parses the name of a header that the operator adds to the answer. The error follows the setting's name in
/// a message.
pub fn parse_extra(name: &str) -> Result<HeaderName, String> {
    // Many servers read `_` or `.` as `-`, which would let such a name pose as another (RFC 9110 section 17.10).
    let is_plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-');
    let header = match name.parse::<HeaderName>() {
        Ok(header) if is_plain => header,
        _ => return Err("is not a header name; use letters, digits and dashes".into()),
    };
    if is_reserved(header.as_str()) {
        return Err("is a header that gatepost, a proxy or HTTP itself uses; choose another name".into());
    }
    Ok(header)
}

fn is_reserved(lowercase_name: &str) -> bool {
    GATEPOST_HEADERS.contains(&lowercase_name)
        || RESERVED_NAMES.split_whitespace().any(|reserved| reserved == lowercase_name)
        || RESERVED_PREFIXES.iter().any(|prefix| lowercase_name.starts_with(prefix))
}
