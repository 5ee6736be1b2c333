//! The permissions of the API keys that gatepost issues. They are Stigmem's, and stand in a key's scopes.

/// The permission that every caller has, unless their API key leaves it out.
pub const READ: &str = "read";
/// The permission of whoever is an admin or a writer of some garden.
pub const WRITE: &str = "write";
/// The permission of a tenant's admin.
pub const ADMIN: &str = "admin";
/// The permissions that an admin may give to a registered API key.
#[cfg_attr(not(feature = "directory"), expect(dead_code, reason = "only the directory issues keys"))]
pub const ALL: [&str; 6] = [READ, WRITE, "instruction:write", "federate", ADMIN, "audit.read"];
