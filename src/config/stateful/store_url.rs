//! `directory.url` and `directory.create`: where the directory's store is, and whether it may be new.

use std::path::PathBuf;

use url::Url;

use super::postgres_url::{PostgresUrl, UrlWarning, Variables};
use crate::config::Environment;
use crate::config::reader::problem::{DIRECTORY_UNUSABLE, INVALID_VALUE};
use crate::config::reader::section::Section;
use crate::config::reader::values;

/// The database that holds the directory.
#[derive(Clone, PartialEq)]
pub enum StoreUrl {
    /// The path of an SQLite file.
    Sqlite(PathBuf),
    Postgres(PostgresUrl),
}

/// Why a URL cannot be used. It never quotes the URL, which may hold a password.
pub struct UrlError {
    /// The code of the [`Problem`](crate::config::Problem).
    pub code: &'static str,
    pub message: String,
}

impl StoreUrl {
    /// Parses a URL, and adds to `warnings` what is suspect in it.
    pub fn parse(text: &str, variables: Variables, warnings: &mut Vec<UrlWarning>) -> Result<Self, UrlError> {
        let invalid = |message: &str| UrlError { code: INVALID_VALUE, message: message.into() };
        match (text.split_once(':'), Url::parse(text)) {
            (Some(("postgres" | "postgresql", _)), Ok(url)) => PostgresUrl::new(url, variables, warnings)
                .map(Self::Postgres)
                .map_err(|message| UrlError { code: DIRECTORY_UNUSABLE, message }),
            (Some(("sqlite", rest)), _) => {
                let path_and_query = rest.strip_prefix("//").unwrap_or(rest);
                match path_and_query.split('?').next() {
                    None | Some("" | ":memory:") => Err(invalid("names no file; write sqlite://gatepost.db")),
                    Some(path) => Ok(Self::Sqlite(path.into())),
                }
            }
            _ => Err(invalid(
                "is not a store's URL; write sqlite://gatepost.db or postgres://user:password@host/database",
            )),
        }
    }

    /// Reads `url`. An SQLite path in the settings file is relative to that file.
    pub(in crate::config) fn read(section: &Section, environment: &Environment) -> Option<Self> {
        let text = section.secret("url")?;
        let variables = |name: &str| environment.get(name, section.reader.diagnostics);
        let mut warnings = Vec::new();
        let parsed = Self::parse(text.expose(), &variables, &mut warnings);
        for warning in &warnings {
            section.warn_of("url", warning.kind, &warning.message);
        }
        match parsed {
            Ok(Self::Sqlite(path)) => Some(Self::Sqlite(section.resolve("url", path.to_str()?))),
            Ok(postgres) => Some(postgres),
            Err(error) => {
                section.report("url", error.code, error.message);
                None
            }
        }
    }
}

/// `directory.create`: what start-up does with a database that holds no store. It cannot tell a first start from
/// the loss of the store, and with it of every revocation.
#[derive(Clone, Copy, PartialEq)]
pub enum StoreCreation {
    /// `true`: the store is created.
    Meant,
    /// Not set: the store is created, and `check --online` warns of that beforehand.
    Tolerated,
    /// `false`, or not set under `strict`, which tolerates no warning.
    Refused,
}

impl StoreCreation {
    pub(super) fn read(root: &Section, directory: &Section) -> Self {
        let is_strict = root.optional("strict", values::boolean) == Some(true);
        match directory.optional("create", values::boolean) {
            Some(true) => Self::Meant,
            None if !is_strict => Self::Tolerated,
            Some(false) | None => Self::Refused,
        }
    }
}
