//! The management routes of the directory itself: tenants, SCIM tokens and users.

mod openapi;
mod scim_tokens;
mod tenants;
pub mod users;

use super::api::ApiRouter;

pub fn routes(routes: ApiRouter) -> ApiRouter {
    users::routes(scim_tokens::routes(tenants::routes(openapi::routes(routes))))
}
