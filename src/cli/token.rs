//! `gatepost token`: mints a credential that `secret_key` signs.

use std::process::ExitCode;

use clap::Args;
use clap::builder::NonEmptyStringValueParser;
use serde_json::{Value, json};

use super::{CommandError, block_on, output};
use crate::config::problem;
use crate::config::{Release, Settings, Sources};
use crate::credential::directory::COMMAND_CLAIM;
use crate::credential::{CookieSigner, RegistryUser, TokenTerms};
use crate::jose::shared_key::SharedKey;
use crate::registry::RegistryWing;
use crate::util::clock;

/// The arguments of `gatepost token`.
#[derive(Args)]
pub struct Token {
    /// The username
    #[arg(value_parser = NonEmptyStringValueParser::new())]
    name: String,
    /// A group of the user; may be repeated
    #[arg(long = "group", value_name = "GROUP")]
    groups: Vec<String>,
    /// The user's email address
    #[arg(long)]
    email: Option<String>,
    /// A scope to hold, in place of those of the groups; may be repeated
    #[arg(long = "scope", value_name = "SCOPE")]
    scopes: Vec<String>,
    /// How long the token lasts
    #[arg(long, default_value_t = 3600, value_parser = clap::value_parser!(u64).range(1..=315_360_000))]
    ttl_seconds: u64,
    /// Print a session cookie's value instead of a JWT
    #[arg(long, conflicts_with_all = ["scopes", "ttl_seconds"])]
    cookie: bool,
}

impl Token {
    /// Prints a self-signed JWT, or the value of a session cookie.
    pub fn run(self, sources: &Sources) -> Result<ExitCode, CommandError> {
        let (settings, _) = super::load_settings(sources)?;
        let credentials = &settings.credentials;
        let Some(secret_key) = credentials.secret_keys.first() else {
            return Err(
                format!("{}: secret_key: set SECRET_KEY, which signs it", problem::MISSING_VALUE).into()
            );
        };
        let secret = secret_key.expose().as_bytes();
        let user =
            RegistryUser { name: &self.name, email: self.email.as_deref(), groups: Some(&self.groups) };
        if self.cookie && settings.registry.has(Release::STORED_SESSIONS) {
            let message =
                "this registry accepts only the cookie of a session in its database; leave out --cookie";
            return Err(format!("{}: registry.release: {message}", problem::CONFLICT).into());
        }
        if self.cookie {
            return output::print(
                CookieSigner::new(secret).sign(&user.cookie_payload(Value::Null), clock::now()),
            );
        }
        let scopes = self.scopes(&settings)?;
        let terms = TokenTerms {
            issuer: &credentials.self_signed_issuer,
            audience: &credentials.self_signed_audience,
            scopes: scopes.as_deref(),
            issued_at: clock::now(),
            ttl_seconds: self.ttl_seconds,
        };
        let claims = user.claims(&terms, json!({COMMAND_CLAIM: true}));
        output::print(SharedKey::new(secret).sign(&claims)?)
    }

    /// The scopes to write into the token. The registry's rules never map a self-signed token's groups, so there
    /// the groups' scopes are looked up now.
    fn scopes(&self, settings: &Settings) -> Result<Option<Vec<String>>, CommandError> {
        if !self.scopes.is_empty() {
            return Ok(Some(self.scopes.clone()));
        }
        if self.groups.is_empty() {
            return Ok(None);
        }
        let registry = block_on(RegistryWing::open_read_only(settings))??;
        Ok(registry.and_then(|registry| registry.scopes()).map(|scopes| scopes.of_groups(&self.groups)))
    }
}
