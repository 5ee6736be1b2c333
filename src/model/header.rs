//! The names of the headers that gatepost reads and writes.

use http::HeaderName;

macro_rules! names {
    ($($constant:ident $name:literal,)+) => {
        $(pub const $constant: HeaderName = HeaderName::from_static($name);)+
        const OURS: &[&str] = &[$($name,)+];
    };
}

names! {
    USER "x-user",
    USERNAME "x-username",
    CLIENT_ID "x-client-id",
    AUTH_METHOD "x-auth-method",
    SCOPES "x-scopes",
    GROUPS "x-groups",
    SERVER_NAME "x-server-name",
    TOOL_NAME "x-tool-name",
    PODIUM_SUB "x-podium-user-sub",
    PODIUM_EMAIL "x-podium-user-email",
    PODIUM_GROUPS "x-podium-user-groups",
    PODIUM_ORG "x-podium-user-org",
    PODIUM_PROXY_SECRET "x-podium-proxy-secret",
    DITTO "x-ditto-pre-authenticated",
    INTERNAL_TOKEN "x-internal-token",
    INTERNAL_TOKEN_REGISTRY "x-internal-token-registry",
    REGISTRY_API_AUTH "x-registry-api-auth",
    RESOLVED_UPSTREAM "x-resolved-upstream",
    MARKER_SECRET "x-validate-source-secret",
    AUTH_ERROR "x-auth-error",
    AUTH_ERROR_BODY "x-auth-error-body",
    AUTH_REDIRECT "x-auth-redirect",
    X_AUTHORIZATION "x-authorization",
    ORIGINAL_URL "x-original-url",
    ORIGINAL_URI "x-original-uri",
    ORIGINAL_METHOD "x-original-method",
    FORWARDED_METHOD "x-forwarded-method",
    FORWARDED_HOST "x-forwarded-host",
    FORWARDED_URI "x-forwarded-uri",
    BODY "x-body",
    BODY_UNINSPECTABLE "x-body-uninspectable",
    PARTIAL_BODY "x-envoy-auth-partial-body",
    REQUEST_ID "x-request-id",
}

const HTTP: &str = "authorization cache-control connection cookie date expect forwarded host keep-alive location \
    server set-cookie te traceparent trailer transfer-encoding upgrade via www-authenticate x-real-ip";
const FAMILIES: [&str; 6] = ["content-", "proxy-", "x-accel-", "x-envoy-", "x-forwarded-", "x-podium-"];

/// A name for a header that the operator adds to the answer.
pub fn parse_extra(name: &str) -> Result<HeaderName, String> {
    // Many servers read `_` or `.` as `-`, which would let such a name pose as another.
    let plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-');
    let parsed = name.parse::<HeaderName>().ok().filter(|_| plain);
    let parsed = parsed.ok_or("is not a header name; use letters, digits and dashes")?;
    let name = parsed.as_str();
    let mut taken = OURS.iter().copied().chain(HTTP.split_whitespace());
    if taken.any(|taken| taken == name) || FAMILIES.iter().any(|family| name.starts_with(family)) {
        return Err("is a header that gatepost, a proxy or HTTP itself uses; choose another name".into());
    }
    Ok(parsed)
}
