//! Browser sign-in by OpenID Connect, against the mock provider.

mod account;
mod attempts;
mod backchannel;
mod callback;
mod listing;
mod logout;
mod navigation;
mod providers;
mod sessions;
mod settings;
pub mod visitor;
