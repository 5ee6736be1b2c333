//! The ways in which proxies ask. Each file translates one of them into a `CheckRequest`, and decides nothing.

pub mod ext_authz;
pub mod forward_auth;
pub mod grpc;
pub mod validate;
