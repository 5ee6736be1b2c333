//! What gatepost tells the proxy: an allow with its signed tokens, an error, or where to sign in.

mod allow;
mod assertion;
mod error;
mod internal_tokens;
mod sign_in;

pub use self::allow::{AllowBuilder, AllowHeaders};
pub use self::assertion::{discovery_document, key_set};
pub use self::error::{ErrorAnswer, error_body};
pub use self::sign_in::sign_in_address;
#[cfg(feature = "directory")]
pub use self::sign_in::{MAX_RETURN_ADDRESS, SIGN_IN};
#[cfg(feature = "registry")]
pub use self::{assertion::signed_value, internal_tokens::ISSUER as INTERNAL_ISSUER};
