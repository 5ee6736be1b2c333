//! Bounds what all connections together can hold. When room runs short, stalled ones give way.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};

use crate::config::ProcessSettings;
use crate::model::denial::Limit;

/// A connection is stalled if it gets nowhere from one sweep to the next.
const SWEEP_EVERY: Duration = Duration::from_millis(500);
pub const WARN_EVERY: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, PartialEq)]
pub enum Notice {
    /// Every stalled connection is to close.
    SweepAll,
    /// Only those that hold a place for a large request are.
    SweepLarge,
    Stop,
}

/// Each connection holds one, so the channel closes when all have finished.
pub type Notices = watch::Receiver<Notice>;

pub struct Room {
    seats: Arc<Semaphore>,
    seat_count: usize,
    is_out_of_descriptors: AtomicBool,
    pub large_places: Arc<Semaphore>,
    pub large_requests: Limit,
}

/// One connection's share of the room.
pub struct Seat {
    pub room: Arc<Room>,
    pub notices: Notices,
    _permit: OwnedSemaphorePermit,
}

impl Room {
    pub fn new(settings: &ProcessSettings) -> Arc<Self> {
        // The rest is for key fetches, the store and reloads.
        let affordable = descriptor_limit().map_or(usize::MAX, |limit| limit - limit / 4);
        let seat_count = settings.connections.min(affordable);
        Arc::new(Self {
            seats: Arc::new(Semaphore::new(seat_count)),
            seat_count,
            is_out_of_descriptors: AtomicBool::new(false),
            large_places: Arc::new(Semaphore::new(settings.large_requests.max)),
            large_requests: settings.large_requests,
        })
    }

    pub async fn seat(self: &Arc<Self>, mut notices: Notices) -> Option<Seat> {
        let permit = self.seats.clone().acquire_owned().await.ok()?;
        // An earlier sweep must not count against a newcomer.
        if *notices.borrow_and_update() == Notice::Stop {
            notices.mark_changed();
        }
        Some(Seat { room: self.clone(), notices, _permit: permit })
    }

    pub fn note_failed_accept(&self) {
        self.is_out_of_descriptors.store(true, Relaxed);
    }

    pub async fn sweep(&self, notices: &watch::Sender<Notice>) -> Infallible {
        let mut warned: Option<Instant> = None;
        loop {
            tokio::time::sleep(SWEEP_EVERY).await;
            let Some((notice, shortage)) = self.shortage() else { continue };
            if warned.is_none_or(|last| last.elapsed() > WARN_EVERY) {
                tracing::warn!("closing stalled connections: {shortage}");
                warned = Some(Instant::now());
            }
            notices.send_replace(notice);
        }
    }

    fn shortage(&self) -> Option<(Notice, String)> {
        let (all, free) = (self.seat_count, self.seats.available_permits());
        // Sweeping begins early, so that a newcomer seldom has to wait for it.
        if self.is_out_of_descriptors.swap(false, Relaxed) || free <= all / 8 {
            let open = all - free;
            let why = format!("{open} are open, of the {all} that limits.connections and ulimit -n allow");
            return Some((Notice::SweepAll, why));
        }
        let is_full = self.large_places.available_permits() == 0;
        is_full.then(|| (Notice::SweepLarge, format!("{} is reached", self.large_requests)))
    }
}

pub async fn next(notices: &mut Notices) -> Notice {
    notices.changed().await.map_or(Notice::Stop, |()| *notices.borrow_and_update())
}

/// Known on Linux only.
fn descriptor_limit() -> Option<usize> {
    let limits = std::fs::read_to_string("/proc/self/limits").ok()?;
    let values = limits.lines().find_map(|line| line.strip_prefix("Max open files"))?;
    values.split_whitespace().next()?.parse().ok()
}
