//! The internal tokens of two allows, claim by claim.

use std::collections::BTreeSet;

use http::{HeaderMap, HeaderName};
use serde_json::Value;

use super::{presence, unexpected};
use crate::config::Settings;
use crate::jose::claims;
use crate::jose::jwt::Jwt;
use crate::jose::shared_key::SharedKey;
use crate::model::header;
use crate::model::registry::Difference;
use crate::registry::internal_tokens::GENERIC_TOKEN;
use crate::util::json::Object;
use crate::util::quote::clip;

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

pub fn compare(ours: &HeaderMap, theirs: &HeaderMap, settings: &Settings) -> Vec<Difference> {
    let mut differences = Vec::new();
    for name in &HEADERS {
        let (our_token, their_token) = match (token(ours, name), token(theirs, name)) {
            (Some(our_token), Some(their_token)) => (our_token, their_token),
            (None, None) => continue,
            (our_token, their_token) => {
                differences.push(unexpected(
                    format!("header: {name}"),
                    presence(our_token),
                    presence(their_token),
                ));
                continue;
            }
        };
        let key = settings.credentials.secret_keys.first().map(|key| SharedKey::new(key.expose().as_bytes()));
        if key.and_then(|key| key.verify(&their_token)).is_none() {
            differences.push(unexpected(
                format!("signature: {name}"),
                "HS256 with SECRET_KEY",
                "another key or algorithm",
            ));
        }
        differences.extend(compare_claims(
            name,
            &comparable(our_token.unverified_claims().clone()),
            &comparable(their_token.unverified_claims().clone()),
        ));
    }
    differences
}

fn token<'a>(headers: &'a HeaderMap, name: &HeaderName) -> Option<Jwt<'a>> {
    Jwt::parse(headers.get(name)?.to_str().ok()?).ok()
}

fn compare_claims(header: &HeaderName, ours: &Object, theirs: &Object) -> Vec<Difference> {
    let names: BTreeSet<&String> = ours.keys().chain(theirs.keys()).collect();
    let differing = names.into_iter().filter(|name| ours.get(*name) != theirs.get(*name));
    let describe = |name: &String| {
        let show = |claims: &Object| match claims.get(name) {
            Some(value) if LOGGED_CLAIMS.contains(&name.as_str()) => value.to_string(),
            other => presence(other).to_owned(),
        };
        unexpected(format!("claim: {} in {header}", clip(name, 64)), show(ours), show(theirs))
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
