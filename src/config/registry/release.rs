//! Releases of MCP Gateway Registry, and the release in which each rule of its `/validate` began.

use std::fmt;

/// A release number, such as 1.24.7. Each constant for a rule is the first release that has the rule.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub struct Release {
    major: u16,
    minor: u16,
    patch: u16,
}

impl Release {
    /// The oldest release that gatepost can replace the auth server of.
    pub const OLDEST_KNOWN: Self = Self::new(1, 0, 20);
    /// The newest release whose rules gatepost has, and the default of `registry.release`.
    pub const NEWEST_KNOWN: Self = Self::new(1, 39, 0);

    /// A self-signed token must have a `token_kind`.
    pub const TOKEN_KIND: Self = Self::new(1, 24, 0);
    /// The cookie holds a session's id, and one that holds the user is refused.
    pub const STORED_SESSIONS: Self = Self::new(1, 24, 1);
    /// The registry requires internal tokens.
    pub const INTERNAL_TOKENS: Self = Self::new(1, 24, 7);
    /// nginx sends the marker secret, and always overwrites `X-Body`. A body that cannot be read is refused.
    pub const TRUSTED_BODY: Self = Self::new(1, 26, 0);
    /// Internal tokens give `oauth2` as the `auth_method` of every user.
    pub const COMMON_AUTH_METHOD: Self = Self::new(1, 26, 0);
    /// Paths under `/agent/` lead to A2A agents.
    pub const AGENTS: Self = Self::new(1, 27, 0);
    /// Internal tokens name the user whose saved credentials apply.
    pub const EGRESS_USER: Self = Self::new(1, 27, 0);
    /// An Entra token may name one server as its audience.
    pub const SERVER_AUDIENCES: Self = Self::new(1, 27, 0);
    /// The federation token loses the scope `federation/peers`.
    pub const READ_ONLY_FEDERATION: Self = Self::new(1, 27, 0);
    /// An Okta or PingFederate token's client does not count as its audience.
    pub const STRICT_OKTA_AUDIENCE: Self = Self::new(1, 27, 0);
    /// Keycloak's audience `account` does not count.
    pub const STRICT_KEYCLOAK_AUDIENCE: Self = Self::new(1, 28, 0);
    /// Skills and other records can be reached through the generic proxy.
    pub const GENERIC_PROXY: Self = Self::new(1, 30, 0);
    /// From here on the auth server may find groups in ways that gatepost does not: through Microsoft Graph,
    /// or under another spelling. The release that began each is not known, but 1.29 has neither.
    pub const OTHER_GROUP_SOURCES: Self = Self::new(1, 30, 0);
    /// A self-signed token without an `egress_user` does not fall back on its `sub`.
    pub const STATED_EGRESS_USER: Self = Self::new(1, 32, 0);
    /// nginx says which registered server a request is for.
    pub const ROUTE_BINDING: Self = Self::new(1, 33, 0);
    /// A token's groups must be a list of strings.
    pub const STRICT_GROUPS: Self = Self::new(1, 33, 0);
    /// A token that is bound to a skill names it by its path.
    pub const SKILL_PATHS: Self = Self::new(1, 33, 0);
    /// Audit rows and the proxy token carry the provider's own ids of the caller.
    pub const AUDIT_IDENTITY: Self = Self::new(1, 34, 0);
    /// The gateway's own tool for connecting an account is judged as `tools/list`.
    pub const CONNECT_TOOL: Self = Self::new(1, 34, 0);
    /// An Entra token's own scopes are read from `scp`.
    pub const ENTRA_SCP: Self = Self::new(1, 34, 0);
    /// `X-Groups` is gone, a session's token has no groups, and nginx takes 64 KiB of headers.
    pub const NO_GROUPS_HEADER: Self = Self::new(1, 35, 0);
    /// The registry's token, like the proxy's, is minted only for a request with the marker secret.
    pub const MARKED_REGISTRY_TOKEN: Self = Self::new(1, 35, 0);
    /// The proxy token carries the digest of a bearer that Entra or Keycloak signed.
    pub const BEARER_DIGEST: Self = Self::new(1, 36, 0);
    /// `*` in `tools` grants only `tools/call`, and any rule for a server grants its housekeeping.
    pub const NARROW_TOOLS_WILDCARD: Self = Self::new(1, 37, 0);
    /// A cookie counts only if it comes once, and outside the API only from the gateway's own origin.
    pub const STRICT_COOKIES: Self = Self::new(1, 37, 0);
    /// A refused call is answered with a JSON-RPC error.
    pub const JSON_RPC_ERRORS: Self = Self::new(1, 37, 0);
    /// `egress_user` is the provider's unchanging account id. A session's is the one in its row.
    pub const STABLE_EGRESS_USER: Self = Self::new(1, 37, 0);
    /// Keys of a message that differ only in case are refused.
    pub const STRICT_KEYS: Self = Self::new(1, 38, 0);
    /// An Entra token's `scp` adds nothing to the scopes of its groups. Some releases from 1.34 on add it, and the
    /// last of those is not known.
    pub const ENTRA_SCP_ONLY_WITHOUT_GROUPS: Self = Self::new(1, 39, 0);

    const fn new(major: u16, minor: u16, patch: u16) -> Self {
        Self { major, minor, patch }
    }

    /// Reads `1.39`, `1.24.7` or `v1.0.22-p1`.
    pub fn parse(text: &str) -> Result<Self, String> {
        let number = text.trim_start_matches('v').split('-').next().unwrap_or_default();
        let parts: Result<Vec<u16>, _> = number.split('.').map(str::parse).collect();
        let release = match parts.as_deref() {
            Ok(&[major, minor]) => Self::new(major, minor, 0),
            Ok(&[major, minor, patch]) => Self::new(major, minor, patch),
            _ => return Err("is not a release number such as 1.30.0".into()),
        };
        if release < Self::OLDEST_KNOWN {
            return Err(format!(
                "is older than {}, the first release that gatepost knows",
                Self::OLDEST_KNOWN
            ));
        }
        Ok(release)
    }

    /// Whether this release may have rules that gatepost does not know. A patch release is taken to have none.
    pub fn is_unknown(self) -> bool {
        Self { patch: 0, ..self } > Self::NEWEST_KNOWN
    }
}

impl fmt::Display for Release {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}.{}.{}", self.major, self.minor, self.patch)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn release_is_read_as_the_registry_tags_it() {
        for (text, expected) in [("1.39", "1.39.0"), ("1.24.7", "1.24.7"), ("v1.0.22-p1", "1.0.22")] {
            assert_eq!(Release::parse(text).unwrap().to_string(), expected);
        }
        for text in ["latest", "1", "1.2.3.4", "1.x", "1.0.19", "0.9", ""] {
            assert!(Release::parse(text).is_err(), "{text}");
        }
    }

    #[test]
    fn releases_compare_by_number_and_not_as_text() {
        let release = |text| Release::parse(text).unwrap();
        assert!(release("1.4") < release("1.24") && release("1.24.10") > release("1.24.7"));
        assert!(
            !release("1.39.2").is_unknown() && release("1.40").is_unknown() && release("2.0").is_unknown()
        );
    }
}
