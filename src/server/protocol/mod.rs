//! The proxy protocols. Each module translates one into the parts of a `CheckRequest`, and decides nothing.
//!
//! The *original request* is the one that the proxy received and asks about.

pub mod ext_authz;
pub mod forward_auth;
pub mod grpc;
pub mod validate;
