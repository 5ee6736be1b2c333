//! Work in the background: storing what checks have learned, and deleting what has expired.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use sqlx::query;
use tokio::time::{Instant, sleep, timeout};
use uuid::Uuid;

use super::lookup_key::LookupKeys;
use super::store::StoreError;
use super::{Directory, Event};
use crate::util::clock::Timestamp;
use crate::util::secret::DigestMap;

const FLUSH_INTERVAL: Duration = Duration::from_millis(200);
const SWEEP_INTERVAL: Duration = Duration::from_secs(300);
const MAINTENANCE_TIMEOUT: Duration = Duration::from_secs(30);
/// The most pending writes of each kind in one transaction. It keeps the wait of other writers short.
const MAX_BATCH: usize = 500;
/// An expired credential is still known as expired for this long, and the change log reaches back as far.
const RETENTION_SECONDS: u64 = 3600;

/// What checks have changed in the view, and the store does not have yet. A check never waits for a write.
#[derive(Default)]
pub struct PendingWrites {
    /// By user id, the caller who first matched that user.
    pub bindings: HashMap<Uuid, LookupKeys>,
    /// By the session's digest, when it was last used.
    pub session_uses: DigestMap<Timestamp>,
}

impl PendingWrites {
    /// A copy of as many as fit one transaction.
    fn next_batch(&self) -> Self {
        Self {
            bindings: self.bindings.iter().take(MAX_BATCH).map(|(user, caller)| (*user, *caller)).collect(),
            session_uses: self
                .session_uses
                .iter()
                .take(MAX_BATCH)
                .map(|(digest, at)| (*digest, *at))
                .collect(),
        }
    }

    /// Forgets a batch that is stored. A session that was used again meanwhile stays pending.
    fn remove_stored(&mut self, batch: &Self) {
        for user in batch.bindings.keys() {
            self.bindings.remove(user);
        }
        for (digest, at) in &batch.session_uses {
            if self.session_uses.get(digest) == Some(at) {
                self.session_uses.remove(digest);
            }
        }
    }
}

impl Directory {
    /// Flushes and sweeps at their intervals. What fails is tried again in the next round.
    pub(super) async fn run_maintenance(self: Arc<Self>) {
        let mut next_sweep = Instant::now();
        loop {
            sleep(FLUSH_INTERVAL).await;
            let round = async {
                self.flush_pending_writes().await?;
                if Instant::now() >= next_sweep {
                    self.sweep_expired().await?;
                    next_sweep = Instant::now() + SWEEP_INTERVAL;
                }
                Ok::<_, StoreError>(())
            };
            if let Ok(Err(error)) = timeout(MAINTENANCE_TIMEOUT, round).await {
                tracing::debug!("the directory's upkeep will be tried again: {error}");
            }
        }
    }

    /// Stores the pending writes. Each stays pending until it is stored, so an outage loses none.
    pub(super) async fn flush_pending_writes(&self) -> Result<(), StoreError> {
        loop {
            let batch = self.pending_writes.lock().next_batch();
            if batch.bindings.is_empty() && batch.session_uses.is_empty() {
                return Ok(());
            }
            self.store_batch(&batch).await?;
            self.pending_writes.lock().remove_stored(&batch);
            if batch.bindings.len() < MAX_BATCH && batch.session_uses.len() < MAX_BATCH {
                return Ok(());
            }
        }
    }

    async fn store_batch(&self, batch: &PendingWrites) -> Result<(), StoreError> {
        let mut write = self.begin_write().await?;
        for (&id, &caller) in &batch.bindings {
            if let Some(user) = write.user(id) {
                write.save_binding(user, caller).await?;
            }
        }
        for (&digest, &at) in &batch.session_uses {
            query("UPDATE grants SET last_used = $1 WHERE digest = $2 AND last_used < $1")
                .bind(at as i64)
                .bind(String::from(digest))
                .execute(write.connection())
                .await?;
            write.emit(Event::SessionUsed { digest, at });
        }
        write.commit().await
    }

    /// Deletes what is past its retention. It emits no event, because every replica sweeps its own view.
    async fn sweep_expired(&self) -> Result<(), StoreError> {
        let mut write = self.begin_write().await?;
        let cutoff = write.now.saturating_sub(RETENTION_SECONDS);
        for delete in [
            "DELETE FROM grants WHERE expires < $1",
            "DELETE FROM spent WHERE expires < $1",
            "DELETE FROM scim_tokens WHERE expires < $1",
            "DELETE FROM changes WHERE version < (SELECT MAX(version) FROM changes WHERE created < $1)",
        ] {
            query(delete).bind(cutoff as i64).execute(write.connection()).await?;
        }
        write.commit().await?;
        self.view.write().credentials.retain(|_, credential| credential.expires >= cutoff);
        Ok(())
    }
}
