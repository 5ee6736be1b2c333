//! A token bucket.

use std::sync::{Mutex, PoisonError};

use tokio::time::Instant;

/// Admits `per_second` events a second, and as many in one burst.
pub struct RateLimit {
    per_second: f64,
    bucket: Mutex<(f64, Instant)>,
}

impl RateLimit {
    pub fn new(per_second: u64) -> Self {
        let per_second = per_second as f64;
        Self { per_second, bucket: Mutex::new((per_second, Instant::now())) }
    }

    pub fn try_acquire(&self) -> bool {
        let (tokens, filled) = &mut *self.bucket.lock().unwrap_or_else(PoisonError::into_inner);
        let now = Instant::now();
        *tokens = (*tokens + (now - *filled).as_secs_f64() * self.per_second).min(self.per_second);
        *filled = now;
        let admitted = *tokens >= 1.0;
        if admitted {
            *tokens -= 1.0;
        }
        admitted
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
