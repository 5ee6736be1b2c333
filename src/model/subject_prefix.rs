//! The prefixes of the subjects that no issuer stands behind. No issuer may take one as its name.

/// Static keys, issued keys and the federation token.
pub const KEY: &str = "key";
/// The registry's session cookies.
pub const SESSION: &str = "session";
/// Tokens that are signed with `SECRET_KEY`.
pub const SELF_SIGNED: &str = "self-signed";
/// Callers whom an SSO in front names.
pub const SSO: &str = "sso";
/// Every one of them.
pub const ALL: [&str; 4] = [KEY, SESSION, SELF_SIGNED, SSO];
