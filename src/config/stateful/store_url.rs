//! Where the directory's store is.

use std::path::PathBuf;

use crate::config::reader::problem::INVALID_VALUE;
use crate::config::reader::section::Section;
use crate::util::secret::Secret;

#[derive(Clone, PartialEq)]
pub enum StoreUrl {
    Sqlite(PathBuf),
    Postgres(Secret),
}

impl StoreUrl {
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        match text.split_once(':') {
            Some(("postgres" | "postgresql", _)) if text.parse::<url::Url>().is_ok() => {
                Ok(Self::Postgres(Secret::new(text)))
            }
            Some(("sqlite", rest)) => match rest.strip_prefix("//").unwrap_or(rest).split('?').next() {
                None | Some("" | ":memory:") => Err("names no file; write sqlite://gatepost.db"),
                Some(path) => Ok(Self::Sqlite(path.into())),
            },
            _ => Err(
                "is not a store's URL; write sqlite://gatepost.db or postgres://user:password@host/database",
            ),
        }
    }

    pub(in crate::config) fn read(section: &Section) -> Option<Self> {
        match Self::parse(section.secret("url")?.expose())
            .inspect_err(|why| section.report("url", INVALID_VALUE, why))
        {
            Ok(Self::Sqlite(path)) => Some(Self::Sqlite(section.resolve("url", path.to_str()?))),
            other => other.ok(),
        }
    }
}
