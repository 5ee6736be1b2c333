//! `directory.url`: where the directory's store is.

use std::path::PathBuf;

use url::Url;

use crate::config::reader::problem::INVALID_VALUE;
use crate::config::reader::section::Section;
use crate::util::secret::Secret;

/// The database that holds the directory.
#[derive(Clone, PartialEq)]
pub enum StoreUrl {
    /// The path of an SQLite file.
    Sqlite(PathBuf),
    /// A PostgreSQL URL. It is a secret because it may hold a password.
    Postgres(Secret),
}

impl StoreUrl {
    /// Parses a URL. The error never quotes it, since it may hold a password.
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        match text.split_once(':') {
            Some(("postgres" | "postgresql", _)) if Url::parse(text).is_ok() => {
                Ok(Self::Postgres(Secret::new(text)))
            }
            Some(("sqlite", rest)) => {
                let path_and_query = rest.strip_prefix("//").unwrap_or(rest);
                match path_and_query.split('?').next() {
                    None | Some("" | ":memory:") => Err("names no file; write sqlite://gatepost.db"),
                    Some(path) => Ok(Self::Sqlite(path.into())),
                }
            }
            _ => Err(
                "is not a store's URL; write sqlite://gatepost.db or postgres://user:password@host/database",
            ),
        }
    }

    /// Reads `url`. An SQLite path in the settings file is relative to that file.
    pub(in crate::config) fn read(section: &Section) -> Option<Self> {
        let text = section.secret("url")?;
        match Self::parse(text.expose()) {
            Ok(Self::Sqlite(path)) => Some(Self::Sqlite(section.resolve("url", path.to_str()?))),
            Ok(postgres) => Some(postgres),
            Err(why) => {
                section.report("url", INVALID_VALUE, why);
                None
            }
        }
    }
}
