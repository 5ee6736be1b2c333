//! The fixtures and assertions that every topic uses.

pub mod grpc;
mod protocol;
mod verdict;
mod withdrawal;

use std::thread;

pub use serde_json::{Value, json};

pub use self::protocol::Protocol;
pub use self::verdict::{Answer, Checks, Outcome, assert_has, assert_lacks, assert_members};
pub use self::withdrawal::Withdrawal;
pub use crate::support::idp::{AUDIENCE, DISCOVERY, INTROSPECTION, JWKS, USERINFO};
pub use crate::support::mint::{self, SECRET_KEY, claims_of, cookie, merge, now, self_signed};
pub use crate::support::mock::json_reply;
pub use crate::support::setup::{CONFIG_FILE, SCOPES_FILE};
pub use crate::support::{Gatepost, Idp, Key, Mock, Mode, Request, Response, Setup, wait_until};

pub const LEGACY_TOKEN: &str = "legacy-token-of-the-tests-81d3c6f0a2b94e57";
pub const DEPLOY_KEY: &str = "deploy-key-of-the-tests-47be20c9d1f8a635";
pub const FEDERATION_TOKEN: &str = "federation-token-of-the-tests-9c04e7a1b5d2";
/// Long enough to be any kind of secret, and set nowhere by default.
pub const OTHER_SECRET: &str = "another-secret-of-the-tests-e62f08b7c3a19d";

pub const SCOPES: &str = "group_mappings:\n  ci: [publish]\n  ops: [read, restart]\n  dev: [read, build]\n";

/// Every credential that needs no provider, and [`SCOPES`].
pub fn registry() -> Setup {
    Setup::new().scopes(SCOPES).envs(&[
        ("SECRET_KEY", SECRET_KEY),
        ("REGISTRY_STATIC_TOKEN_AUTH_ENABLED", "true"),
        ("REGISTRY_API_TOKEN", LEGACY_TOKEN),
        ("REGISTRY_API_KEYS", &named_key("deploy", DEPLOY_KEY)),
        ("FEDERATION_STATIC_TOKEN_AUTH_ENABLED", "true"),
        ("FEDERATION_STATIC_TOKEN", FEDERATION_TOKEN),
    ])
}

/// [`registry`] with `idp` as the issuer `corp`. `more` continues that issuer's table.
pub fn registry_with(idp: &Idp, more: &str) -> Setup {
    registry().config(idp.table("corp") + more)
}

/// A `REGISTRY_API_KEYS` value with one key, in the group `ci`.
pub fn named_key(name: &str, key: &str) -> String {
    json!({name: {"key": key, "groups": ["ci"]}}).to_string()
}

/// nginx's check of a client's request.
pub fn original(method: &str, path: &str) -> Request {
    Request::get("/validate")
        .header("X-Original-URL", format!("https://registry.test{path}"))
        .header("X-Original-Method", method)
}

pub fn get(path: &str) -> Request {
    original("GET", path)
}

/// The check of a request on which every credential but the federation token counts.
pub fn api() -> Request {
    get("/api/servers")
}

/// A well-formed token or cookie whose signature differs in one character.
pub fn tampered(signed: &str) -> String {
    let (body, signature) = signed.rsplit_once('.').expect("a signature");
    format!("{body}.{}{}", if signature.starts_with('A') { 'B' } else { 'A' }, &signature[1..])
}

pub fn in_latin1(request: &Request) -> Vec<u8> {
    let text = String::from_utf8(request.to_bytes()).expect("UTF-8");
    text.chars().map(|character| character.try_into().expect("Latin-1")).collect()
}

pub fn numbered(prefix: &str, count: usize) -> Vec<String> {
    (0..count).map(|number| format!("{prefix}{number}")).collect()
}

/// Has `mock` hold its answers back until every request is with gatepost.
pub fn all_at_once(gatepost: &Gatepost, mock: &Mock, requests: &[Request]) -> Vec<Response> {
    mock.set_mode(Mode::Slow);
    let mut connections: Vec<_> = requests.iter().map(|_| gatepost.address.connect()).collect();
    for (connection, request) in connections.iter_mut().zip(requests) {
        connection.write(request.to_bytes());
    }
    gatepost.send(&Request::get("/health"));
    mock.set_mode(Mode::Up);
    connections.iter_mut().map(|connection| connection.read()).collect()
}

/// For a rule about time itself, where there is nothing to poll.
pub fn pause(milliseconds: u64) {
    thread::sleep(std::time::Duration::from_millis(milliseconds));
}

pub fn with_metrics(setup: Setup) -> Setup {
    setup.env("GATEPOST_METRICS_LISTEN", "127.0.0.1:0")
}

pub fn with_grpc(setup: Setup) -> Setup {
    setup.env("GATEPOST_GRPC_LISTEN", "127.0.0.1:0")
}

/// The value of one series, written as in the exposition format.
pub fn metric(gatepost: &Gatepost, series: &str) -> Option<f64> {
    let page = gatepost.metrics_address().send(&Request::get("/metrics")).text();
    page.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' ')?.parse().ok())
}
