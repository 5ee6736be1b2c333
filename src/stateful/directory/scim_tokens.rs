//! The table of SCIM tokens. They are not in the view, because no check uses one.

use sqlx::any::AnyRow;
use sqlx::{Row, query};
use uuid::Uuid;

use super::Directory;
use super::store::{StoreError, stored};
use crate::util::clock::Timestamp;
use crate::util::secret::Digest;

/// The record of a bearer token with which an identity provider calls SCIM for one tenant.
pub struct ScimToken {
    pub id: Uuid,
    pub tenant: Uuid,
    /// `None` for a token that never expires.
    pub expires: Option<Timestamp>,
}

impl ScimToken {
    fn from_row(row: &AnyRow) -> Result<Self, StoreError> {
        Ok(Self {
            id: stored(row.try_get::<String, _>("id")?.parse())?,
            tenant: stored(row.try_get::<String, _>("tenant")?.parse())?,
            expires: row.try_get::<Option<i64>, _>("expires")?.map(|time| time as u64),
        })
    }
}

impl Directory {
    /// The token whose secret has this digest, even if it has expired.
    pub async fn find_scim_token(&self, digest: Digest) -> Result<Option<ScimToken>, StoreError> {
        let select = query("SELECT * FROM scim_tokens WHERE digest = $1").bind(String::from(digest));
        select.fetch_optional(self.db()?).await?.as_ref().map(ScimToken::from_row).transpose()
    }
}
