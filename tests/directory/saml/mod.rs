//! Sign-in by SAML, against a provider that signs whatever a test has it say.

pub mod idp;
pub mod site;

mod answers;
mod logout;
mod metadata;
mod provisioning;
mod requests;
mod settings;
mod signatures;
