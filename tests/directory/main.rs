//! Black-box tests of the stateful half. They run on SQLite, and under `scripts/interop` on PostgreSQL.

pub mod kit;
#[path = "../support/mod.rs"]
pub mod support;

mod admin_command;
mod admission;
mod api_tokens;
// The released store holds SAML sessions too.
mod account_status;
mod derived;
#[cfg(feature = "saml")]
mod formats;
mod gardens;
mod isolation;
mod key_exchange;
mod keys;
mod logout;
mod lost_store;
mod openapi;
mod read_only_keys;
mod replicas;
#[cfg(feature = "saml")]
mod saml;
mod scim;
mod scim_tokens;
mod sign_in;
mod store;
mod tenants;
mod token_exchange;
mod uploads;
#[cfg(not(feature = "saml"))]
mod without_saml;
