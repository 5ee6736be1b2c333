//! `gatepost keygen`: makes secrets and signing keys.

use std::process::ExitCode;

use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, Ed25519KeyPair};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use clap::builder::NonEmptyStringValueParser;
use clap::{Args, ValueEnum};
use serde_json::json;

use super::{CommandError, output};
use crate::config::check_key_name;
use crate::config::problem;
use crate::util::secret::Secret;

/// The bytes that make one PEM line of 64 base64 characters.
const PEM_LINE_BYTES: usize = 48;

/// The arguments of `gatepost keygen`.
#[derive(Args)]
pub struct Keygen {
    /// Print a REGISTRY_API_KEYS entry of this name
    #[arg(requires = "groups")]
    name: Option<String>,
    /// A group of that key; may be repeated
    #[arg(long = "group", value_name = "GROUP", requires = "name", value_parser = NonEmptyStringValueParser::new())]
    groups: Vec<String>,
    /// Print a private key for the signed assertion instead
    #[arg(long, value_name = "KIND", num_args = 0..=1, default_missing_value = "es256", conflicts_with = "name")]
    assertion: Option<KeyKind>,
}

/// The kinds of key that can sign an assertion.
#[derive(Clone, Copy, ValueEnum)]
pub enum KeyKind {
    Es256,
    Ed25519,
}

impl Keygen {
    /// Prints a new secret, signing key or `REGISTRY_API_KEYS` entry.
    pub fn run(self) -> Result<ExitCode, CommandError> {
        let key = match self.assertion {
            Some(kind) => generate_signing_key(kind)?,
            None => Secret::generate()?,
        };
        let Some(name) = self.name else { return output::print(key.expose()) };
        check_key_name(&name).map_err(|why| format!("{}: {why}", problem::INVALID_STATIC_KEYS))?;
        output::print(json!({name: {"key": key.expose(), "groups": self.groups}}))
    }
}

/// A new private key, as PKCS#8 PEM (RFC 7468, section 10).
pub fn generate_signing_key(kind: KeyKind) -> Result<Secret, CommandError> {
    let document = match kind {
        KeyKind::Es256 => EcdsaKeyPair::generate(&ECDSA_P256_SHA256_FIXED_SIGNING)?.to_pkcs8v1()?,
        KeyKind::Ed25519 => Ed25519KeyPair::generate()?.to_pkcs8v1()?,
    };
    let lines: Vec<_> =
        document.as_ref().chunks(PEM_LINE_BYTES).map(|chunk| STANDARD.encode(chunk)).collect();
    Ok(Secret::new(format!("-----BEGIN PRIVATE KEY-----\n{}\n-----END PRIVATE KEY-----", lines.join("\n"))))
}
