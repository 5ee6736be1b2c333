//! Work in the background: storing what checks have noted, and sweeping what has expired.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use sqlx::query;
use tokio::time::Instant;
use uuid::Uuid;

use super::handle::LookupKeys;
use super::store::StoreError;
use super::{Directory, Event};
use crate::util::clock::Timestamp;
use crate::util::secret::{Digest, DigestMap};

const WRITE_EVERY: Duration = Duration::from_millis(200);
const SWEEP_EVERY: Duration = Duration::from_secs(300);
const UPKEEP_TIME: Duration = Duration::from_secs(30);
/// Keeps one write, and so the wait of the next, short.
const NOTES_AT_ONCE: usize = 500;
/// An expired credential is still known as such for this long, and the log reaches back as far.
const KEPT_SECONDS: u64 = 3600;

/// Checks never write. They leave these.
#[derive(Default)]
pub struct Notes {
    /// A user, and the person whom they first matched.
    pub bindings: HashMap<Uuid, LookupKeys>,
    pub uses: DigestMap<Timestamp>,
}

impl Directory {
    pub(super) async fn keep_up(self: Arc<Self>) {
        let mut sweep_at = Instant::now();
        loop {
            tokio::time::sleep(WRITE_EVERY).await;
            let upkeep = async {
                self.write_notes().await?;
                if Instant::now() >= sweep_at {
                    self.sweep().await?;
                    sweep_at = Instant::now() + SWEEP_EVERY;
                }
                Ok::<_, StoreError>(())
            };
            if let Ok(Err(error)) = tokio::time::timeout(UPKEEP_TIME, upkeep).await {
                tracing::debug!("the directory's upkeep will be tried again: {error}");
            }
        }
    }

    /// A note goes only once it is stored.
    pub(super) async fn write_notes(&self) -> Result<(), StoreError> {
        loop {
            let (bindings, uses): (Vec<_>, Vec<_>) = {
                let notes = self.notes();
                let bindings = notes.bindings.iter().map(|(user, person)| (*user, *person));
                let uses = notes.uses.iter().map(|(digest, at)| (*digest, *at));
                (bindings.take(NOTES_AT_ONCE).collect(), uses.take(NOTES_AT_ONCE).collect())
            };
            if bindings.is_empty() && uses.is_empty() {
                return Ok(());
            }
            self.store_notes(&bindings, &uses).await?;
            let mut notes = self.notes();
            for (user, _) in &bindings {
                notes.bindings.remove(user);
            }
            for (digest, at) in &uses {
                if notes.uses.get(digest) == Some(at) {
                    notes.uses.remove(digest);
                }
            }
            if bindings.len().max(uses.len()) < NOTES_AT_ONCE {
                return Ok(());
            }
        }
    }

    async fn store_notes(
        &self,
        bindings: &[(Uuid, LookupKeys)],
        uses: &[(Digest, Timestamp)],
    ) -> Result<(), StoreError> {
        let mut write = self.begin_write().await?;
        for &(user, person) in bindings {
            if let Some(user) = write.user(user) {
                write.bind(user, person).await?;
            }
        }
        for &(digest, at) in uses {
            let note = query("UPDATE grants SET last_used = $1 WHERE digest = $2 AND last_used < $1");
            note.bind(at as i64).bind(String::from(digest)).execute(write.db()).await?;
            write.emit(Event::Used { digest, at });
        }
        write.commit().await
    }

    async fn sweep(&self) -> Result<(), StoreError> {
        let mut write = self.begin_write().await?;
        let before = write.now.saturating_sub(KEPT_SECONDS);
        for sweep in [
            "DELETE FROM grants WHERE expires < $1",
            "DELETE FROM spent WHERE expires < $1",
            "DELETE FROM scim_tokens WHERE expires < $1",
            "DELETE FROM changes WHERE version < (SELECT MAX(version) FROM changes WHERE created < $1)",
        ] {
            query(sweep).bind(before as i64).execute(write.db()).await?;
        }
        write.commit().await?;
        self.view_mut().grants.retain(|_, grant| grant.expires >= before);
        Ok(())
    }
}
