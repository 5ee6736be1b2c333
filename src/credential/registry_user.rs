//! A user, written as MCP Gateway Registry writes one into its cookies and tokens.

use serde_json::{Value, json};

use crate::util::clock::Timestamp;
use crate::util::json::extended;

pub struct RegistryUser<'a> {
    pub name: &'a str,
    pub email: Option<&'a str>,
    pub groups: Option<&'a [String]>,
}

impl RegistryUser<'_> {
    /// `more` adds members.
    pub fn cookie_payload(&self, more: Value) -> Value {
        extended(
            json!({"username": self.name, "email": self.email, "groups": self.groups, "auth_method": "oauth2"}),
            more,
        )
    }

    /// Without `scopes`, those of the groups count. `more` adds or replaces claims.
    pub fn claims(
        &self,
        [issuer, audience]: [&str; 2],
        scopes: Option<&[String]>,
        (now, life_seconds): (Timestamp, u64),
        more: Value,
    ) -> Value {
        // A list keeps a scope with a space in it from coming back as two.
        let scope =
            scopes.map(|scopes| match scopes.iter().any(|scope| scope.contains(char::is_whitespace)) {
                true => json!(scopes),
                false => json!(scopes.join(" ")),
            });
        let claims = json!({
            "iss": issuer,
            "aud": audience,
            "sub": self.name,
            "preferred_username": self.name,
            "email": self.email,
            "groups": self.groups,
            "scope": scope,
            "token_use": "access",
            "token_kind": "user",
            "iat": now,
            "exp": now + life_seconds,
        });
        extended(claims, more)
    }
}
