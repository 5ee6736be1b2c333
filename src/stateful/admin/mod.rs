//! The management routes of the directory itself: tenants, SCIM tokens and users.

mod openapi;
mod scim_tokens;
mod tenants;
pub mod users;

use super::api::Routes;

pub fn routes(routes: Routes) -> Routes {
    users::routes(scim_tokens::routes(tenants::routes(openapi::routes(routes))))
}
