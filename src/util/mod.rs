//! Small parts that know nothing of authentication.

pub mod clock;
pub mod escape;
pub mod inflate;
pub mod json;
pub mod names;
pub mod pattern;
pub mod quote;
pub mod rate;
pub mod secret;
#[cfg(feature = "saml")]
pub mod xml;
