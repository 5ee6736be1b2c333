//! The internal tokens of two allows, claim by claim.

use std::collections::BTreeSet;

use http::{HeaderMap, HeaderName};
use serde_json::Value;

use super::{documented, presence, unexpected};
use crate::config::Settings;
use crate::jose::claims;
use crate::jose::jwt::Jwt;
use crate::jose::shared_key::SharedKey;
use crate::model::header;
use crate::model::registry::Difference;
use crate::model::request::CheckRequest;
use crate::registry::internal_tokens::GENERIC_TOKEN;
use crate::registry::nginx::NginxHeaders;
use crate::util::json::Object;
use crate::util::quote::clip;

/// The headers that hold an internal token.
pub const HEADERS: [HeaderName; 3] = [header::INTERNAL_TOKEN_REGISTRY, header::INTERNAL_TOKEN, GENERIC_TOKEN];

/// The claims whose values may be logged. A session's id is a secret, a URL may hold one, and so may a claim
/// that a newer release adds.
const LOGGED_CLAIMS: [&str; 18] = [
    "iss",
    "aud",
    "token_use",
    "sub",
    "exp",
    "scopes",
    "groups",
    "client_id",
    "auth_method",
    "egress_user",
    "server",
    "version_id",
    "virtual_backend",
    "audit_identity",
    "entity_type",
    "method",
    "streaming",
    "has_upstream_auth",
];

/// Each way in which the internal tokens of two allows differ.
pub fn compare(
    request: &CheckRequest,
    ours: &HeaderMap,
    theirs: &HeaderMap,
    settings: &Settings,
) -> Vec<Difference> {
    let key = settings.credentials.secret_keys.first().map(|key| SharedKey::new(key.expose().as_bytes()));
    let connector_url = NginxHeaders::of(request, settings).connector_url();
    let mut differences = Vec::new();
    for name in &HEADERS {
        match (token(ours, name), token(theirs, name)) {
            (Some(our_token), Some(their_token)) => {
                if key.as_ref().and_then(|key| key.verify(&their_token)).is_none() {
                    let cause = format!("signature: {name}");
                    differences.push(unexpected(cause, "HS256 with SECRET_KEY", "another key or algorithm"));
                }
                let our_claims = comparable(our_token.unverified_claims().clone());
                let their_claims = comparable(their_token.unverified_claims().clone());
                differences.extend(compare_claims(name, &our_claims, &their_claims, connector_url));
            }
            (None, None) => {}
            (our_token, their_token) => {
                let cause = format!("header: {name}");
                differences.push(unexpected(cause, presence(our_token), presence(their_token)));
            }
        }
    }
    differences
}

fn token<'a>(headers: &'a HeaderMap, name: &HeaderName) -> Option<Jwt<'a>> {
    Jwt::parse(headers.get(name)?.to_str().ok()?).ok()
}

fn compare_claims(
    header: &HeaderName,
    ours: &Object,
    theirs: &Object,
    connector_url: Option<&str>,
) -> Vec<Difference> {
    let names: BTreeSet<&String> = ours.keys().chain(theirs.keys()).collect();
    let differing = names.into_iter().filter(|name| ours.get(*name) != theirs.get(*name));
    let describe = |name: &String| {
        let show = |claims: &Object| match claims.get(name) {
            Some(value) if LOGGED_CLAIMS.contains(&name.as_str()) => value.to_string(),
            other => presence(other).to_owned(),
        };
        let difference =
            unexpected(format!("claim: {} in {header}", clip(name, 64)), show(ours), show(theirs));
        let is_connector_url = !ours.contains_key(name)
            && connector_url.is_some_and(|url| theirs.get(name).is_some_and(|value| value == url));
        if is_connector_url { documented::CONNECTOR_URL.explains(difference) } else { difference }
    };
    differing.map(describe).collect()
}

/// The claims without what differs between any two tokens: `exp` becomes the token's life, lists lose their
/// order, and the audit row's id goes.
fn comparable(mut claims: Object) -> Object {
    let time = |name| claims::time(&claims, name).ok().flatten().unwrap_or_default();
    let life = time("exp").saturating_sub(time("iat"));
    claims.remove("iat");
    claims.insert("exp".into(), format!("after {life} s").into());
    for name in ["scopes", "groups"] {
        if let Some(Value::Array(items)) = claims.get_mut(name) {
            items.sort_by_cached_key(Value::to_string);
            items.dedup();
        }
    }
    if let Some(Value::Object(identity)) = claims.get_mut("audit_identity") {
        identity.remove("rid");
    }
    claims
}
