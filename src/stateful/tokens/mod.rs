//! Turns a sign-in into a credential for scripts, and never into a stronger one.
//!
//! | Credential | Whose API | Modules |
//! |---|---|---|
//! | API token, a JWT | MCP Gateway Registry's | `api_tokens`, `mint` |
//! | App token, a JWT | OAuth token exchange (RFC 8693) | `app_tokens`, `mint` |
//! | API key, a random secret | Stigmem's | `key_exchange`, `keys`; for its permissions, `permissions` and the gardens |

pub mod api_tokens;
mod app_tokens;
mod garden_access;
mod garden_members;
mod gardens;
mod key_exchange;
mod keys;
mod mint;
mod permissions;

use super::api::ApiRouter;

/// Adds the routes of this module.
pub fn routes(mut router: ApiRouter) -> ApiRouter {
    router = api_tokens::routes(router);
    router = app_tokens::routes(router);
    router = key_exchange::routes(router);
    router = keys::routes(router);
    router = gardens::routes(router);
    garden_members::routes(router)
}
