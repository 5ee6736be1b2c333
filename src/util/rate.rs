//! A token bucket.

use parking_lot::Mutex;
use tokio::time::Instant;

/// Admits `per_second` events a second, and as many in one burst.
pub struct RateLimit {
    per_second: f64,
    bucket: Mutex<Bucket>,
}

struct Bucket {
    tokens: f64,
    refilled_at: Instant,
}

impl RateLimit {
    /// Starts with a full bucket.
    pub fn new(per_second: u64) -> Self {
        let per_second = per_second as f64;
        Self { per_second, bucket: Mutex::new(Bucket { tokens: per_second, refilled_at: Instant::now() }) }
    }

    /// Takes a token if there is one, and tells whether the event is admitted. It never waits for a token.
    pub fn try_acquire(&self) -> bool {
        let mut bucket = self.bucket.lock();
        let now = Instant::now();
        let refill = (now - bucket.refilled_at).as_secs_f64() * self.per_second;
        bucket.tokens = (bucket.tokens + refill).min(self.per_second);
        bucket.refilled_at = now;
        let is_admitted = bucket.tokens >= 1.0;
        if is_admitted {
            bucket.tokens -= 1.0;
        }
        is_admitted
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn bucket_refills_to_one_burst_at_most() {
        let limit = RateLimit::new(3);
        let admitted = || (0..10).filter(|_| limit.try_acquire()).count();
        assert_eq!(admitted(), 3);
        tokio::time::advance(std::time::Duration::from_millis(400)).await;
        assert_eq!(admitted(), 1);
        tokio::time::advance(std::time::Duration::from_secs(60)).await;
        assert_eq!(admitted(), 3);
    }
}
