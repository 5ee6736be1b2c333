//! The management routes of the directory itself: tenants, SCIM tokens and users.

mod lists;
mod openapi;
mod scim_tokens;
mod tenant_name;
mod tenants;
pub mod users;

use super::api::ApiRouter;

/// Adds the routes of this module.
pub fn routes(mut router: ApiRouter) -> ApiRouter {
    router = openapi::routes(router);
    router = tenants::routes(router);
    router = scim_tokens::routes(router);
    router = lists::routes(router);
    users::routes(router)
}
