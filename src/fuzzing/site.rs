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

pub const NOW: Timestamp = 1_800_000_000;
pub const SECRET_KEY: &str = "secret-key-of-generated-inputs-3e81c07d";
pub const STATIC_KEY: &str = "static-key-of-generated-inputs-b52f9a64";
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

pub static SITE: LazyLock<Snapshot> = LazyLock::new(|| Snapshot::new(settings(), None, None, None));
static ISSUER_KEY: LazyLock<Ed25519KeyPair> =
    LazyLock::new(|| Ed25519KeyPair::from_seed_unchecked(&[7; 32]).unwrap());

/// `text` as the settings file `name`, beside the key set and the scopes.
pub fn sources(name: &str, text: &str) -> Sources {
    let key = json!({"kty": "OKP", "crv": "Ed25519", "x": base64url(ISSUER_KEY.public_key())});
    let sources = Sources { file: Some(name.into()), ..Sources::default() };
    sources.overlay.put("keys.json", json!({"keys": [key]}).to_string());
    sources.overlay.put("scopes.yml", SCOPES);
    sources.overlay.put(name, text);
    sources
}

pub fn accepted(sources: &Sources) -> Settings {
    let (settings, report) = sources.load().into_settings(None);
    assert!(report.problems.is_empty(), "{:?}", report.problems);
    settings.unwrap()
}

pub fn settings() -> Settings {
    let mut sources = sources("site.toml", SETTINGS);
    sources.environment.set("SECRET_KEY", SECRET_KEY);
    sources.environment.set("REGISTRY_STATIC_TOKEN_AUTH_ENABLED", "true");
    sources.environment.set("REGISTRY_API_TOKEN", STATIC_KEY);
    accepted(&sources)
}

pub fn request<'a>(
    headers: &'a HeaderMap,
    original: Result<OriginalRequest<'a>, Denial>,
) -> CheckRequest<'a> {
    CheckRequest { protocol: Protocol::ExtAuthz, headers, original, raw: Default::default() }
}

/// A POST, as a proxy would describe it.
pub struct Ask<'a> {
    pub url: &'a [u8],
    pub headers: HeaderMap,
    pub body: &'a [u8],
    pub now: Timestamp,
}

impl Ask<'_> {
    pub fn api(headers: HeaderMap) -> Self {
        Self { url: b"/api/servers", headers, body: b"", now: NOW }
    }

    pub fn of(&self, snapshot: &Snapshot, explanation: &mut Explanation) -> Decision {
        let original =
            Target::from_url(self.url).and_then(|url| OriginalRequest::new(Some(b"POST"), Some(url)));
        let request = request(&self.headers, original);
        let check =
            snapshot.check(&request, ready(Ok(Bytes::copy_from_slice(self.body))), self.now, explanation);
        match pin!(check).poll(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(decision) => decision,
            Poll::Pending => panic!("a check that needs no provider waits for something"),
        }
    }

    /// The headers of the allow, if [`SITE`] gives one.
    pub fn allowed(&self) -> Option<HeaderMap> {
        self.of(&SITE, &mut Explanation::recording()).verdict.ok().map(|allow| allow.headers.into())
    }
}

/// Empty if HTTP cannot carry `value`.
pub fn header(name: HeaderName, value: &[u8]) -> HeaderMap {
    HeaderValue::from_bytes(value).map(|value| (name, value)).into_iter().collect()
}

pub fn bearer(token: impl AsRef<[u8]>) -> HeaderMap {
    header(http::header::AUTHORIZATION, &[b"Bearer ", token.as_ref()].concat())
}

pub fn session(cookie: &str) -> HeaderMap {
    header(http::header::COOKIE, format!("mcp_gateway_session={cookie}").as_bytes())
}

pub fn base64url(bytes: impl AsRef<[u8]>) -> String {
    URL_SAFE_NO_PAD.encode(bytes)
}

pub fn issuer_token(header: &[u8], claims: &[u8]) -> String {
    let signed = format!("{}.{}", base64url(header), base64url(claims));
    format!("{signed}.{}", base64url(ISSUER_KEY.sign(signed.as_bytes())))
}

pub fn self_signed_token(header: &[u8], claims: &[u8]) -> String {
    let key = hmac::Key::new(hmac::HMAC_SHA256, SECRET_KEY.as_bytes());
    with_mac(&key, &format!("{}.{}", base64url(header), base64url(claims)))
}

/// Signs any encoded payload, which `CookieSigner` would not.
pub fn signed_cookie(payload: &str, time: Timestamp) -> String {
    let salted = format!("itsdangeroussigner{SECRET_KEY}");
    let key = digest::digest(&digest::SHA1_FOR_LEGACY_USE_ONLY, salted.as_bytes());
    let key = hmac::Key::new(hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY, key.as_ref());
    with_mac(&key, &format!("{payload}.{}", base64url(time.to_be_bytes())))
}

fn with_mac(key: &hmac::Key, signed: &str) -> String {
    format!("{signed}.{}", base64url(hmac::sign(key, signed.as_bytes())))
}
