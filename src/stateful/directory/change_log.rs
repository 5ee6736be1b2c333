//! Advances the view along the store's change log, or loads it again where the log does not lead on.
//!
//! Polls and writes both do this, each on a connection of its own, and none may wait for another's connection,
//! which can go silent. So no lock is held across a query. Each notes the view's position, reads, and uses what
//! it has read only if the position is still the same.
//!
//! | The store's log does not go on from the view, because | The replica |
//! |---|---|
//! | It was pruned, or holds an event of a newer release | Loads the view again |
//! | The store went back: a restore, or a failover that lost writes | Loads the view again, and logs an error |
//! | It is [another store's](super::store_id) | Keeps its view, and treats the store as down |
//!
//! A store that went back is followed, because refusing it would turn every lossy failover into an outage, and
//! a replica that starts afterwards could not tell in any case.

use std::sync::atomic::Ordering::SeqCst;

use sqlx::any::AnyRow;
use sqlx::{AnyConnection, query, query_scalar};

use super::load::{self, LogPosition};
use super::row::Columns;
use super::store::StoreError;
use super::{Directory, Event, store_id};
use crate::util::clock;

const CHANGES_PER_QUERY: usize = 1000;

/// What came of reading one stretch of the log.
enum Progress {
    /// The view holds the log up to this position, which is its end.
    UpToDate(LogPosition),
    ReadAgain,
    NeedsLoad,
}

impl Directory {
    /// The last change that the view holds. `None` before the first view.
    pub(super) fn log_position(&self) -> Option<LogPosition> {
        self.log_position.lock().clone()
    }

    /// Applies the changes that the view lacks, and gives the end of the log. `None` if the view must be loaded
    /// again instead.
    pub(super) async fn try_apply_change_log(
        &self,
        connection: &mut AnyConnection,
    ) -> Result<Option<LogPosition>, StoreError> {
        loop {
            let Some(position) = self.log_position() else { return Ok(None) };
            let asked_at = clock::now();
            // The first row is the change at `position` itself, which is read only for its stamp.
            let rows = query(
                "SELECT version, stamp, CASE WHEN version > $1 THEN events ELSE '' END AS events FROM changes \
                 WHERE version >= $1 ORDER BY version LIMIT $2",
            )
            .bind(position.version)
            .bind(CHANGES_PER_QUERY as i64)
            .fetch_all(&mut *connection)
            .await?;
            match self.apply_rows(position, &rows)? {
                Progress::UpToDate(end) => {
                    self.synced_at.fetch_max(asked_at, SeqCst);
                    self.is_store_replaced.store(false, SeqCst);
                    return Ok(Some(end));
                }
                Progress::ReadAgain => {}
                Progress::NeedsLoad => return Ok(None),
            }
        }
    }

    /// Applies `rows`, which were read from `position` on.
    fn apply_rows(&self, mut position: LogPosition, rows: &[AnyRow]) -> Result<Progress, StoreError> {
        let Some((last_applied, changes)) = rows.split_first() else { return Ok(Progress::NeedsLoad) };
        if last_applied.text("stamp")? != position.stamp {
            return Ok(Progress::NeedsLoad);
        }
        for change in changes {
            let next_position = LogPosition::from_row(change)?;
            let Ok(events) = serde_json::from_str(&change.text("events")?) else {
                return Ok(Progress::NeedsLoad);
            };
            if !self.advance(&position, next_position.clone(), events) {
                return Ok(Progress::ReadAgain);
            }
            position = next_position;
        }
        Ok(if rows.len() < CHANGES_PER_QUERY { Progress::UpToDate(position) } else { Progress::ReadAgain })
    }

    /// Applies the change that leads `from` one position `to` the next. `false` if the view is elsewhere.
    pub(super) fn advance(&self, from: &LogPosition, to: LogPosition, events: Vec<Event>) -> bool {
        let mut position = self.log_position.lock();
        if position.as_ref() != Some(from) {
            return false;
        }
        self.apply(events);
        *position = Some(to);
        true
    }

    /// Loads the whole view through `connection`, which must show one instant from its next query on. If the
    /// view moves meanwhile, it may be the newer of the two, and is kept.
    pub(super) async fn replace_view(&self, connection: &mut AnyConnection) -> Result<(), StoreError> {
        let old_position = self.log_position();
        let id = store_id::read(connection).await?;
        let is_replaced = self.store_id.get().is_some_and(|known| *known != id);
        self.is_store_replaced.store(is_replaced, SeqCst);
        if is_replaced {
            return Err(StoreError::Replaced);
        }
        let new_position = load::log_position(connection).await?;
        let has_gone_back = match &old_position {
            Some(old_position) => lacks_change(connection, old_position, &new_position).await?,
            None => false,
        };
        let view = load::view(connection).await?;

        let mut position = self.log_position.lock();
        if *position != old_position {
            return Ok(());
        }
        if has_gone_back {
            tracing::error!(
                "the store has lost changes that this replica had seen, as after a restore or a failover; \
                 repeat the latest revocations"
            );
        }
        self.store_id.get_or_init(|| id);
        // The old view is freed last and outside its lock, because freeing a large one takes time.
        let _old_view = std::mem::replace(&mut *self.view.write(), view);
        self.generation.fetch_add(1, SeqCst);
        self.synced_at.store(clock::now(), SeqCst);
        *position = Some(new_position);
        Ok(())
    }
}

/// Whether the log that ends at `end` never had the change at `seen`, as opposed to having pruned it.
async fn lacks_change(
    connection: &mut AnyConnection,
    seen: &LogPosition,
    end: &LogPosition,
) -> Result<bool, StoreError> {
    let select = query_scalar::<_, String>("SELECT stamp FROM changes WHERE version = $1").bind(seen.version);
    Ok(match select.fetch_optional(connection).await? {
        Some(stamp) => stamp != seen.stamp,
        None => end.version < seen.version,
    })
}
