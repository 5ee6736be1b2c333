//! When an issuer's JWKS is fetched, and which checks wait for that.

use std::time::Duration;

use tokio::sync::watch;
use tokio::time::Instant;

const FIRST_RETRY: Duration = Duration::from_secs(1);
const MAX_RETRY: Duration = Duration::from_secs(15);
/// A fetch that was already under way may predate the token's key, so a check may wait for one more.
const MAX_FETCHES_AWAITED: u8 = 2;

/// A channel that closes when its fetch has ended.
pub type FetchHandle = watch::Receiver<()>;

/// What is known of one issuer's fetches.
#[derive(Default)]
pub struct RefreshState {
    pub in_flight: Option<FetchHandle>,
    /// Why the last fetch failed. `None` if it succeeded.
    pub last_error: Option<String>,
    pub counts: FetchCounts,
    /// When a check last started a fetch. Fetches in the background do not count.
    last_on_demand: Option<Instant>,
}

/// How an issuer's fetches have gone since start-up.
#[derive(Clone, Copy, Default)]
pub struct FetchCounts {
    pub ok: u64,
    pub failed: u64,
    /// When the last fetch that succeeded ended.
    pub last_ok: Option<Instant>,
}

/// What a check does when the keys in memory do not verify its token, but newer ones might.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum OnMiss {
    /// It joins the fetch in flight, or starts one.
    WaitForFetch,
    Refuse,
}

impl RefreshState {
    /// Decides for a check that has waited for `fetches_awaited` fetches so far. Checks start fetches at least
    /// `min_interval` apart.
    pub fn on_miss(&mut self, fetches_awaited: u8, min_interval: Duration, now: Instant) -> OnMiss {
        if fetches_awaited >= MAX_FETCHES_AWAITED {
            return OnMiss::Refuse;
        }
        // While the provider is failing, one check in each interval waits for it, once. The rest are told at once.
        let is_failing = self.last_error.is_some();
        if is_failing && (fetches_awaited > 0 || self.in_flight.is_some()) {
            return OnMiss::Refuse;
        }
        if self.in_flight.is_some() {
            return OnMiss::WaitForFetch;
        }
        if self.last_on_demand.is_some_and(|last| now.duration_since(last) < min_interval) {
            return OnMiss::Refuse;
        }
        self.last_on_demand = Some(now);
        OnMiss::WaitForFetch
    }

    /// Ends the fetch in flight, which succeeded.
    pub fn record_success(&mut self, now: Instant) {
        self.in_flight = None;
        self.last_error = None;
        self.counts.ok += 1;
        self.counts.last_ok = Some(now);
    }

    /// Ends the fetch in flight, which failed.
    pub fn record_failure(&mut self, error: String) {
        self.in_flight = None;
        self.last_error = Some(error);
        self.counts.failed += 1;
    }
}

/// The pauses between fetches in the background.
pub struct Backoff {
    ttl: Duration,
    next_retry: Duration,
}

impl Backoff {
    /// For a JWKS that is fetched again after `ttl`.
    pub fn new(ttl: Duration) -> Self {
        Self { ttl, next_retry: FIRST_RETRY }
    }

    /// The pause after a fetch that succeeded.
    pub fn after_success(&mut self) -> Duration {
        self.next_retry = FIRST_RETRY;
        self.ttl
    }

    /// The pause after a fetch that failed.
    pub fn after_failure(&mut self) -> Duration {
        let pause = self.next_retry.min(self.ttl);
        self.next_retry = (self.next_retry * 2).min(MAX_RETRY);
        pause
    }
}

#[cfg(test)]
mod tests {
    use super::OnMiss::{Refuse, WaitForFetch};
    use super::*;

    const MIN_INTERVAL: Duration = Duration::from_secs(10);

    /// Something that happens at a whole second.
    #[derive(Clone, Copy, Debug)]
    enum Event {
        BackgroundFetchStarts,
        FetchSucceeds,
        FetchFails,
        /// A check misses after it has awaited this many fetches, and must do this.
        Miss(u8, OnMiss),
    }
    use Event::*;

    #[test]
    fn check_waits_for_a_fetch_only_as_the_table_says() {
        let histories: [(&str, &[(u64, Event)]); 7] = [
            ("checks share one fetch", &[(0, Miss(0, WaitForFetch)), (1, Miss(0, WaitForFetch))]),
            (
                "checks start one fetch in each interval",
                &[
                    (0, Miss(0, WaitForFetch)),
                    (1, FetchSucceeds),
                    (1, Miss(1, Refuse)),
                    (9, Miss(0, Refuse)),
                    (10, Miss(0, WaitForFetch)),
                ],
            ),
            (
                "a background fetch may predate the key, so one more follows it",
                &[
                    (0, BackgroundFetchStarts),
                    (0, Miss(0, WaitForFetch)),
                    (1, FetchSucceeds),
                    (1, Miss(1, WaitForFetch)),
                ],
            ),
            ("no check waits for a third fetch", &[(0, BackgroundFetchStarts), (0, Miss(2, Refuse))]),
            (
                "in an outage, only the check that started the fetch waits for it",
                &[(0, FetchFails), (1, Miss(0, WaitForFetch)), (2, Miss(0, Refuse))],
            ),
            (
                "a check that has seen a fetch fail does not try again",
                &[(0, Miss(0, WaitForFetch)), (30, FetchFails), (30, Miss(1, Refuse))],
            ),
            (
                "one success ends the outage",
                &[
                    (0, FetchFails),
                    (1, FetchSucceeds),
                    (2, BackgroundFetchStarts),
                    (2, Miss(0, WaitForFetch)),
                ],
            ),
        ];
        let start = Instant::now();
        for (name, events) in histories {
            let mut state = RefreshState::default();
            for (second, event) in events {
                let now = start + Duration::from_secs(*second);
                match *event {
                    FetchSucceeds => state.record_success(now),
                    FetchFails => state.record_failure("down".into()),
                    Miss(awaited, expected) => {
                        assert_eq!(
                            state.on_miss(awaited, MIN_INTERVAL, now),
                            expected,
                            "{name}, at {second} s"
                        );
                    }
                    BackgroundFetchStarts => {}
                }
                if matches!(event, BackgroundFetchStarts | Miss(_, WaitForFetch)) {
                    state.in_flight = Some(watch::channel(()).1);
                }
            }
        }
    }

    #[test]
    fn pause_doubles_with_each_failure_and_never_exceeds_the_ttl() {
        for (ttl, expected) in [(300, [1, 2, 4, 8, 15, 15]), (3, [1, 2, 3, 3, 3, 3])] {
            let mut backoff = Backoff::new(Duration::from_secs(ttl));
            assert_eq!(expected.map(|_| backoff.after_failure().as_secs()), expected);
            assert_eq!(backoff.after_success().as_secs(), ttl);
            assert_eq!(backoff.after_failure(), FIRST_RETRY);
        }
    }
}
