//! Replay protection that holds across replicas, for sign-in attempts, SAML assertions and logout messages.

use sqlx::query;

use super::WriteTransaction;
use super::store::StoreError;
use crate::util::clock::Timestamp;
use crate::util::secret::Digest;

impl WriteTransaction<'_> {
    /// Records the use of a single-use value, until it `expires`. `false` for a replay: it was used before.
    pub async fn record_first_use(&mut self, digest: Digest, expires: Timestamp) -> Result<bool, StoreError> {
        let inserted = query("INSERT INTO spent (digest, expires) VALUES ($1, $2) ON CONFLICT DO NOTHING")
            .bind(String::from(digest))
            .bind(i64::try_from(expires).unwrap_or(i64::MAX))
            .execute(self.connection())
            .await?;
        Ok(inserted.rows_affected() == 1)
    }
}
