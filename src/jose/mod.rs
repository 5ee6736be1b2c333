//! JSON Web Tokens, and the keys that sign them.

pub mod jwk;
pub mod jwt;
