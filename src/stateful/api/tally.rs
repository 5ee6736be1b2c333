//! Counts recent events for each owner, where there is no store to count in.

use std::sync::{Mutex, PoisonError};

use crate::util::clock::Timestamp;
use crate::util::secret::{Digest, DigestMap};

#[derive(Default)]
pub struct SlidingWindowLimiter(Mutex<DigestMap<Vec<Timestamp>>>);

impl SlidingWindowLimiter {
    /// Counts one more, unless `most` lie within the last `window` seconds.
    pub fn admit(&self, owner: Digest, most: u64, window: u64, now: Timestamp) -> bool {
        let mut owners = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let is_recent = |time: &Timestamp| time + window > now;
        // Just before the map would grow, which spreads the cost.
        if owners.len() == owners.capacity() {
            owners.retain(|_, times| times.last().is_some_and(is_recent));
        }
        let times = owners.entry(owner).or_default();
        times.retain(is_recent);
        let is_admitted = (times.len() as u64) < most;
        times.extend(is_admitted.then_some(now));
        is_admitted
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_owner_has_a_window_of_their_own() {
        let (tally, one, other) = (SlidingWindowLimiter::default(), Digest::of(b"one"), Digest::of(b"other"));
        let admitted = [(one, 0), (one, 5), (one, 9), (other, 9), (one, 10), (one, 11)]
            .map(|(owner, now)| tally.admit(owner, 2, 10, now));
        assert_eq!(admitted, [true, true, false, true, true, false]);
    }
}
