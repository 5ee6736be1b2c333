//! A rate limit for each owner, counted in this process's memory.

use parking_lot::Mutex;

use crate::util::clock::Timestamp;
use crate::util::secret::{Digest, DigestMap};

/// Remembers the times of each owner's recent events.
#[derive(Default)]
pub struct SlidingWindowLimiter {
    times_by_owner: Mutex<DigestMap<Vec<Timestamp>>>,
}

impl SlidingWindowLimiter {
    /// Counts one more event, or gives `false` if the owner has had `max` within the last `window_seconds`.
    pub fn try_acquire(&self, owner: Digest, max: u64, window_seconds: u64, now: Timestamp) -> bool {
        let mut times_by_owner = self.times_by_owner.lock();
        let is_recent = |time: &Timestamp| time + window_seconds > now;
        // Idle owners are dropped just before the map would grow, which spreads the cost.
        if times_by_owner.len() == times_by_owner.capacity() {
            times_by_owner.retain(|_, times| times.last().is_some_and(is_recent));
        }
        let times = times_by_owner.entry(owner).or_default();
        times.retain(is_recent);
        if times.len() as u64 >= max {
            return false;
        }
        times.push(now);
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_owner_has_a_window_of_their_own() {
        let limiter = SlidingWindowLimiter::default();
        let one = Digest::of(b"one");
        let other = Digest::of(b"other");
        let cases = [
            (one, 0, true),
            (one, 5, true),
            (one, 9, false),
            (other, 9, true),
            (one, 10, true),
            (one, 11, false),
        ];
        for (owner, now, expected) in cases {
            assert_eq!(limiter.try_acquire(owner, 2, 10, now), expected, "at {now}");
        }
    }
}
