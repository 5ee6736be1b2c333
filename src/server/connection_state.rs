//! Where an HTTP/1 connection stands in its current request.

use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;

use super::fragment_scanner::FragmentScanner;
use crate::net::body::Throttle;

/// A request is *large* once its head and body together are past this size.
const LARGE_REQUEST_BYTES: usize = 48 << 10;
/// Bytes count as progress only in whole steps of this size, so that a trickle is none.
const PROGRESS_STEP_BYTES: usize = 8 << 10;

/// What a connection's stream, its handler and its sweep loop tell each other.
///
/// hyper owns the first two while the connection runs, so they meet here. All three run in one task: the fields
/// are atomic or locked only so that the task is `Send`, and need no ordering.
#[derive(Default)]
pub struct ConnectionState {
    requests_answered: AtomicU64,
    /// True from the end of a request's head until the handler has made the response.
    is_handling: AtomicBool,
    /// Bytes read for the current request, head and body together.
    request_bytes: AtomicUsize,
    /// Whether the last read from the socket found nothing.
    is_read_pending: AtomicBool,
    holds_large_permit: AtomicBool,
    pub fragments: Mutex<FragmentScanner>,
    /// Never reset, because a large request is the last on its connection.
    pub throttle: Throttle,
}

/// How far a connection has come. If two sweeps see equal values, it has made no progress between them.
#[derive(Clone, Copy, PartialEq)]
pub struct Progress {
    requests_answered: u64,
    is_handling: bool,
    steps_read: usize,
    holds_large_permit: bool,
}

impl ConnectionState {
    /// Records that hyper has parsed a head and calls the handler.
    pub fn begin_request(&self) {
        self.is_handling.store(true, Relaxed);
    }

    /// Records that the handler has made its response, and resets what was known of the request.
    pub fn end_request(&self) {
        self.requests_answered.fetch_add(1, Relaxed);
        self.is_handling.store(false, Relaxed);
        self.request_bytes.store(0, Relaxed);
    }

    /// Records a read from the socket that gave `bytes`, or none because it `is_pending`.
    pub fn record_read(&self, bytes: usize, is_pending: bool) {
        self.request_bytes.store(self.request_bytes.load(Relaxed) + bytes, Relaxed);
        self.is_read_pending.store(is_pending, Relaxed);
    }

    /// Records that the connection got a large-request permit, which it keeps until it closes.
    pub fn record_large_permit(&self) {
        self.holds_large_permit.store(true, Relaxed);
    }

    /// The number of responses made so far, which is also the index of the current request.
    pub fn requests_answered(&self) -> u64 {
        self.requests_answered.load(Relaxed)
    }

    /// Whether the handler is at work, as opposed to the connection waiting for a head.
    pub fn is_handling(&self) -> bool {
        self.is_handling.load(Relaxed)
    }

    /// Whether the current request is past [`LARGE_REQUEST_BYTES`].
    pub fn is_request_large(&self) -> bool {
        self.request_bytes.load(Relaxed) > LARGE_REQUEST_BYTES
    }

    /// Whether the connection counts against `limits.large_requests`.
    pub fn holds_large_permit(&self) -> bool {
        self.holds_large_permit.load(Relaxed)
    }

    /// Whether the connection waits for a head or a body, as opposed to a decision.
    pub fn is_waiting_for_peer(&self) -> bool {
        !self.is_handling() || self.is_read_pending.load(Relaxed)
    }

    /// A value to compare with the one at the next sweep.
    pub fn progress(&self) -> Progress {
        Progress {
            requests_answered: self.requests_answered(),
            is_handling: self.is_handling(),
            steps_read: self.request_bytes.load(Relaxed) / PROGRESS_STEP_BYTES,
            holds_large_permit: self.holds_large_permit(),
        }
    }
}
