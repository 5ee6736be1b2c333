//! Browser sign-in: the OpenID Connect and SAML flows, the sessions that they start, and the pages.
//!
//! A sign-in takes three requests:
//!
//! 1. `chooser` lists the providers.
//! 2. `oidc` or `saml` sends the browser to the provider, and puts a `state` in a signed cookie.
//! 3. The same module verifies the provider's answer against that state. Then `session` stores a
//!    session in the directory and sets its cookie.
//!
//! The cookie is checked in `credential`, not here. A session is ended by the user in `logout` or
//! `account`, and by the provider in `backchannel` or `saml`.

mod account;
mod backchannel;
mod chooser;
mod context;
mod logout;
mod logout_hint;
mod oidc;
mod oidc_client;
mod pages;
#[cfg_attr(not(feature = "saml"), path = "saml/absent.rs")]
mod saml;
mod session;
mod session_cookie;
mod state;

#[cfg(all(feature = "saml", any(test, fuzzing)))]
pub use self::saml::fuzzed;
pub use self::saml::probe;
use super::api::ApiRouter;
use crate::model::denial::{Denial, Reason};

/// Adds the routes that browsers and identity providers call.
pub fn routes(router: ApiRouter) -> ApiRouter {
    let router = chooser::routes(router);
    let router = oidc::routes(router);
    let router = saml::routes(router);
    let router = logout::routes(router);
    let router = backchannel::routes(router);
    account::routes(router)
}

/// The denial for a provider that cannot be used at the moment. The user may try again.
fn provider_unavailable(cause: String) -> Denial {
    Reason::ProviderUnavailable.because(cause)
}
