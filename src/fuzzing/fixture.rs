//! A deployment that exists only in memory, and the credentials that it accepts.

use std::future::ready;
use std::pin::pin;
use std::sync::LazyLock;
use std::task::{Context, Poll, Waker};

use aws_lc_rs::signature::{Ed25519KeyPair, KeyPair};
use aws_lc_rs::{digest, hmac};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue};
use serde_json::json;

use crate::check::{Decision, Snapshot};
use crate::config::{Settings, Sources};
use crate::model::denial::Denial;
use crate::model::explain::Explanation;
use crate::model::request::{CheckRequest, OriginalRequest, Protocol, Target};
use crate::util::clock::Timestamp;

/// The time at which checks run, so that an input always gives the same result.
pub const NOW: Timestamp = 1_800_000_000;
/// The deployment's `secret_key`.
pub const SECRET_KEY: &str = "secret-key-of-generated-inputs-3e81c07d";
/// The deployment's legacy static token.
pub const STATIC_KEY: &str = "static-key-of-generated-inputs-b52f9a64";
/// The `iss` of the deployment's one issuer.
pub const ISSUER: &str = "https://idp.test";

const SETTINGS: &str = r#"
upstreams = ["mcp-registry", "podium", "ditto"]
scopes_file = "scopes.yml"
routes = [
    { path = "/public/**", access = "public" },
    { path = "/api/admin/**", groups = ["ops"] },
]

[issuers.corp]
issuer = "https://idp.test"
audience = "registry"
jwks_file = "keys.json"
subjects = ["{{ jwt:sub }}", "{{ jwt:teams/name | fn:lower() }}"]
headers = { X-Name = "{{ jwt:name }}" }
"#;

const SCOPES: &str = "
group_mappings: {dev: [tell-time], ops: [restart]}
tell-time: [{server: clock, methods: [initialize, ping], tools: [now]}]
";

/// The deployment, ready to run checks.
pub static SNAPSHOT: LazyLock<Snapshot> = LazyLock::new(|| Snapshot::new(settings(), None, None, None));
static ISSUER_KEY: LazyLock<Ed25519KeyPair> =
    LazyLock::new(|| Ed25519KeyPair::from_seed_unchecked(&[7; 32]).unwrap());

/// Sources whose settings file is called `name` and holds `text`. The JWKS and the scopes file lie beside it.
pub fn sources(name: &str, text: &str) -> Sources {
    let key = json!({"kty": "OKP", "crv": "Ed25519", "x": base64url(ISSUER_KEY.public_key())});
    let sources = Sources { file: Some(name.into()), ..Sources::default() };
    sources.overlay.put("keys.json", json!({"keys": [key]}).to_string());
    sources.overlay.put("scopes.yml", SCOPES);
    sources.overlay.put(name, text);
    sources
}

/// Loads `sources`, and panics if they have any problem.
pub fn valid_settings(sources: &Sources) -> Settings {
    let (settings, report) = sources.load().into_settings(None);
    assert!(report.problems.is_empty(), "{:?}", report.problems);
    settings.unwrap()
}

/// The deployment's settings.
pub fn settings() -> Settings {
    let mut sources = sources("site.toml", SETTINGS);
    sources.environment.set("SECRET_KEY", SECRET_KEY);
    sources.environment.set("REGISTRY_STATIC_TOKEN_AUTH_ENABLED", "true");
    sources.environment.set("REGISTRY_API_TOKEN", STATIC_KEY);
    valid_settings(&sources)
}

/// A check as Envoy's HTTP protocol would ask for it.
pub fn check_request<'a>(
    headers: &'a HeaderMap,
    original: Result<OriginalRequest<'a>, Denial>,
) -> CheckRequest<'a> {
    CheckRequest {
        protocol: Protocol::ExtAuthz,
        headers,
        client_address: None,
        original,
        raw: Default::default(),
    }
}

/// A POST, as a proxy would describe it.
pub struct TestRequest<'a> {
    pub url: &'a [u8],
    pub headers: HeaderMap,
    pub body: &'a [u8],
    pub now: Timestamp,
}

impl TestRequest<'_> {
    /// A request with `headers` to a path of the registry's API.
    pub fn to_api(headers: HeaderMap) -> Self {
        Self { url: b"/api/servers", headers, body: b"", now: NOW }
    }

    /// Runs the check without a runtime, and panics if it has to wait.
    pub fn check(&self, snapshot: &Snapshot, explanation: &mut Explanation) -> Decision {
        let original =
            Target::from_url(self.url).and_then(|url| OriginalRequest::new(Some(b"POST"), Some(url)));
        let request = check_request(&self.headers, original);
        let check =
            snapshot.check(&request, ready(Ok(Bytes::copy_from_slice(self.body))), self.now, explanation);
        match pin!(check).poll(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(decision) => decision,
            Poll::Pending => panic!("a check that needs no provider waits for something"),
        }
    }

    /// The headers of the allow, or `None` if [`SNAPSHOT`] denies the request.
    pub fn allowed_headers(&self) -> Option<HeaderMap> {
        self.check(&SNAPSHOT, &mut Explanation::recording()).verdict.ok().map(|allow| allow.headers.into())
    }
}

/// A map of one header. It is empty if HTTP cannot carry `value`.
pub fn header(name: HeaderName, value: &[u8]) -> HeaderMap {
    HeaderValue::from_bytes(value).map(|value| (name, value)).into_iter().collect()
}

/// An `Authorization` header with `token`.
pub fn bearer(token: impl AsRef<[u8]>) -> HeaderMap {
    header(http::header::AUTHORIZATION, &[b"Bearer ", token.as_ref()].concat())
}

/// A `Cookie` header with `cookie` as the session's value.
pub fn session_cookie(cookie: &str) -> HeaderMap {
    header(http::header::COOKIE, format!("mcp_gateway_session={cookie}").as_bytes())
}

/// The unpadded encoding that JWTs and cookies use.
pub fn base64url(bytes: impl AsRef<[u8]>) -> String {
    URL_SAFE_NO_PAD.encode(bytes)
}

/// A JWT of any header and claims, signed with the issuer's key.
pub fn issuer_token(header: &[u8], claims: &[u8]) -> String {
    let signing_input = format!("{}.{}", base64url(header), base64url(claims));
    format!("{signing_input}.{}", base64url(ISSUER_KEY.sign(signing_input.as_bytes())))
}

/// A JWT of any header and claims, signed with [`SECRET_KEY`].
pub fn self_signed_token(header: &[u8], claims: &[u8]) -> String {
    let key = hmac::Key::new(hmac::HMAC_SHA256, SECRET_KEY.as_bytes());
    append_mac(&key, &format!("{}.{}", base64url(header), base64url(claims)))
}

/// A cookie in itsdangerous's format. It signs any encoded payload, which `CookieSigner` would not.
pub fn signed_cookie(payload: &str, time: Timestamp) -> String {
    let salted = format!("itsdangeroussigner{SECRET_KEY}");
    let key = digest::digest(&digest::SHA1_FOR_LEGACY_USE_ONLY, salted.as_bytes());
    let key = hmac::Key::new(hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY, key.as_ref());
    append_mac(&key, &format!("{payload}.{}", base64url(time.to_be_bytes())))
}

fn append_mac(key: &hmac::Key, signing_input: &str) -> String {
    format!("{signing_input}.{}", base64url(hmac::sign(key, signing_input.as_bytes())))
}
