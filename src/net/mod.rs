//! Reading request bodies and calling other servers, within limits of time and size.

pub mod body;
pub mod client;
pub mod lookup;
