//! Browser sign-in: the providers' flows, the sessions that they start, and the pages around them.

mod account;
mod attempt;
mod backchannel;
mod chooser;
mod logout;
mod oidc;
mod pages;
#[cfg_attr(not(feature = "saml"), path = "saml/absent.rs")]
mod saml;
mod sealed;
mod session;
mod site;

#[cfg(all(feature = "saml", any(test, fuzzing)))]
pub use self::saml::fuzzed;
pub use self::saml::probe;
use super::api::ApiRouter;
use crate::model::denial::{Denial, Reason};

pub fn routes(routes: ApiRouter) -> ApiRouter {
    [chooser::routes, oidc::routes, saml::routes, logout::routes, backchannel::routes, account::routes]
        .into_iter()
        .fold(routes, |routes, add| add(routes))
}

fn unavailable(why: String) -> Denial {
    Reason::ProviderUnavailable.because(why)
}
