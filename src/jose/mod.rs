//! JSON Web Tokens, and the keys that sign them.
//!
//! A [`jwt::Jwt`] is only parsed. Its claims become [`claims::VerifiedClaims`] through [`jwk::PublicKey::verify`] or
//! [`shared_key::SharedKey::verify`], and everything that makes an identity takes that type. So code that leaves out
//! a signature check does not compile.

pub mod claims;
pub mod jwk;
pub mod jwt;
pub mod shared_key;
