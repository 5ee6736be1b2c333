//! A user, written as MCP Gateway Registry writes one into its cookies and tokens.

use serde_json::{Value, json};

use crate::util::clock::Timestamp;
use crate::util::json::extended;

/// The user that a cookie or a self-signed token is made for.
pub struct RegistryUser<'a> {
    pub name: &'a str,
    pub email: Option<&'a str>,
    pub groups: Option<&'a [String]>,
}

/// What a self-signed token says beside its user.
pub struct TokenTerms<'a> {
    pub issuer: &'a str,
    pub audience: &'a str,
    /// With `None`, the scopes of the user's groups count.
    pub scopes: Option<&'a [String]>,
    pub issued_at: Timestamp,
    pub ttl_seconds: u64,
}

impl RegistryUser<'_> {
    /// The payload of the user's cookie, with the members of `extra` added.
    pub fn cookie_payload(&self, extra: Value) -> Value {
        let payload = json!({"username": self.name, "email": self.email, "groups": self.groups, "auth_method": "oauth2"});
        extended(payload, extra)
    }

    /// The claims of the user's token. Those of `extra` are added, or replace others.
    pub fn claims(&self, terms: &TokenTerms, extra: Value) -> Value {
        let claims = json!({
            "iss": terms.issuer,
            "aud": terms.audience,
            "sub": self.name,
            "preferred_username": self.name,
            "email": self.email,
            "groups": self.groups,
            "scope": terms.scopes.map(scope_claim),
            "token_use": "access",
            "token_kind": "user",
            "iat": terms.issued_at,
            "exp": terms.issued_at + terms.ttl_seconds,
        });
        extended(claims, extra)
    }
}

/// A space-separated string, or a list if a scope has a space in it and would come back as two.
fn scope_claim(scopes: &[String]) -> Value {
    if scopes.iter().any(|scope| scope.contains(char::is_whitespace)) {
        return json!(scopes);
    }
    json!(scopes.join(" "))
}
