//! The vocabulary of a check: the request, the caller's identity, and the reasons for a refusal.

pub mod denial;
pub mod entitlements;
pub mod explain;
pub mod header;
pub mod identity;
pub mod permission;
pub mod registry;
pub mod request;
pub mod scopes;
pub mod subject_prefix;
pub mod tenant;
