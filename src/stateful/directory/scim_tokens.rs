//! The table of SCIM tokens. They are not in the view, because no check uses one.

use sqlx::any::AnyRow;
use sqlx::query;
use uuid::Uuid;

use super::row::Columns;
use super::store::StoreError;
use super::{Directory, WriteTransaction};
use crate::util::clock::Timestamp;
use crate::util::secret::Digest;

/// The record of a bearer token with which an identity provider calls SCIM for one tenant.
pub struct ScimToken {
    pub id: Uuid,
    pub tenant: Uuid,
    /// The subject of the admin or operator who created it.
    pub created_by: String,
    pub created: Timestamp,
    /// `None` for a token that never expires.
    pub expires: Option<Timestamp>,
}

impl ScimToken {
    fn from_row(row: &AnyRow) -> Result<Self, StoreError> {
        Ok(Self {
            id: row.uuid("id")?,
            tenant: row.uuid("tenant")?,
            created_by: row.text("created_by")?,
            created: row.time("created")?,
            expires: row.optional_time("expires")?,
        })
    }
}

impl Directory {
    /// The token whose secret has this digest, even if it has expired.
    pub async fn find_scim_token(&self, digest: Digest) -> Result<Option<ScimToken>, StoreError> {
        let select = query("SELECT * FROM scim_tokens WHERE digest = $1").bind(String::from(digest));
        let row = select.fetch_optional(self.pool()?).await?;
        row.as_ref().map(ScimToken::from_row).transpose()
    }

    /// A tenant's tokens, oldest first.
    pub async fn scim_tokens(&self, tenant: Uuid) -> Result<Vec<ScimToken>, StoreError> {
        let select = query("SELECT * FROM scim_tokens WHERE tenant = $1 ORDER BY created, id");
        let rows = select.bind(tenant.to_string()).fetch_all(self.pool()?).await?;
        rows.iter().map(ScimToken::from_row).collect()
    }
}

impl WriteTransaction<'_> {
    /// Records a token under the digest of its secret.
    pub async fn add_scim_token(&mut self, token: &ScimToken, digest: Digest) -> Result<(), StoreError> {
        query(
            "INSERT INTO scim_tokens (id, tenant, digest, created_by, created, expires) \
             VALUES ($1, $2, $3, $4, $5, $6)",
        )
        .bind(token.id.to_string())
        .bind(token.tenant.to_string())
        .bind(String::from(digest))
        .bind(&token.created_by)
        .bind(token.created as i64)
        .bind(token.expires.map(|time| time as i64))
        .execute(self.connection())
        .await?;
        Ok(())
    }

    /// Deletes a token. `false` if the tenant has none with this id.
    pub async fn delete_scim_token(&mut self, tenant: Uuid, id: &str) -> Result<bool, StoreError> {
        let deleted = query("DELETE FROM scim_tokens WHERE id = $1 AND tenant = $2")
            .bind(id)
            .bind(tenant.to_string())
            .execute(self.connection())
            .await?;
        Ok(deleted.rows_affected() > 0)
    }
}
