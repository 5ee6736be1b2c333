//! Reading a row's columns by name.

use serde::de::DeserializeOwned;
use sqlx::Row;
use sqlx::any::AnyRow;
use uuid::Uuid;

use super::store::{OrDamaged, StoreError};
use crate::util::clock::Timestamp;
use crate::util::secret::Digest;

/// Decodes a column. The schema has only `TEXT` and `BIGINT`, so that it serves both databases.
pub trait Columns {
    fn text(&self, column: &str) -> Result<String, StoreError>;
    fn optional_text(&self, column: &str) -> Result<Option<String>, StoreError>;
    fn integer(&self, column: &str) -> Result<i64, StoreError>;
    fn optional_time(&self, column: &str) -> Result<Option<Timestamp>, StoreError>;

    fn time(&self, column: &str) -> Result<Timestamp, StoreError> {
        Ok(self.integer(column)? as Timestamp)
    }

    fn uuid(&self, column: &str) -> Result<Uuid, StoreError> {
        self.text(column)?.parse().or_damaged()
    }

    fn digest(&self, column: &str) -> Result<Digest, StoreError> {
        Digest::try_from(self.text(column)?).or_damaged()
    }

    fn optional_digest(&self, column: &str) -> Result<Option<Digest>, StoreError> {
        self.optional_text(column)?.map(Digest::try_from).transpose().or_damaged()
    }

    fn json<T: DeserializeOwned>(&self, column: &str) -> Result<T, StoreError> {
        serde_json::from_str(&self.text(column)?).or_damaged()
    }
}

impl Columns for AnyRow {
    fn text(&self, column: &str) -> Result<String, StoreError> {
        Ok(self.try_get(column)?)
    }

    fn optional_text(&self, column: &str) -> Result<Option<String>, StoreError> {
        Ok(self.try_get(column)?)
    }

    fn integer(&self, column: &str) -> Result<i64, StoreError> {
        Ok(self.try_get(column)?)
    }

    fn optional_time(&self, column: &str) -> Result<Option<Timestamp>, StoreError> {
        let time: Option<i64> = self.try_get(column)?;
        Ok(time.map(|time| time as Timestamp))
    }
}

/// Parses the ids that `string_agg(id, ',')` has joined.
pub fn parse_id_list(joined: &str) -> Result<Vec<Uuid>, StoreError> {
    joined.split(',').map(|id| id.parse().or_damaged()).collect()
}
