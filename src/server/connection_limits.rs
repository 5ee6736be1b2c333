//! The limits that one connection keeps for its whole life.

use std::time::Duration;

use crate::config::Limits;
use crate::model::denial::Limit;

/// The part of `[limits]` that applies to one connection.
#[derive(Clone, Copy)]
pub struct ConnectionLimits {
    pub head_bytes: Limit,
    pub head_seconds: Limit,
    pub header_lines: Limit,
    pub idle_timeout: Duration,
}

impl ConnectionLimits {
    /// The time for a first request to begin, for a head to end, and for a blocked write to move.
    pub fn head_timeout(&self) -> Duration {
        Duration::from_secs(self.head_seconds.max as u64)
    }
}

impl From<&Limits> for ConnectionLimits {
    fn from(limits: &Limits) -> Self {
        Self {
            head_bytes: limits.request_head_bytes,
            head_seconds: limits.request_head_seconds,
            header_lines: limits.request_headers,
            idle_timeout: limits.idle,
        }
    }
}
