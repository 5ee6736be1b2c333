//! Turns a sign-in into a credential for scripts, never a stronger one.

pub mod api_tokens;
mod app_tokens;
mod garden_members;
mod gardens;
mod key_exchange;
mod keys;
mod mint;
mod permissions;

use super::api::ApiRouter;

pub fn routes(routes: ApiRouter) -> ApiRouter {
    [
        api_tokens::routes,
        app_tokens::routes,
        key_exchange::routes,
        keys::routes,
        gardens::routes,
        garden_members::routes,
    ]
    .into_iter()
    .fold(routes, |routes, add| add(routes))
}
