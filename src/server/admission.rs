//! Admission control: bounds the descriptors and memory that all connections together can hold.
//!
//! When permits run short, the limiter broadcasts a *sweep*, and each connection decides for itself whether it
//! is stalled and must close. [`super::connection`] has the rules.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use rustix::process::{Resource, getrlimit};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};
use tokio::time::Instant;
use tokio_util::sync::PollSemaphore;

use crate::config::ProcessSettings;
use crate::model::denial::Limit;

/// How often the limiter looks for a shortage, and so the least time between two sweeps.
const SWEEP_INTERVAL: Duration = Duration::from_millis(500);
/// The least time between two warnings about a fault that lasts.
const WARNING_INTERVAL: Duration = Duration::from_secs(10);

/// What the server broadcasts to every listener and connection.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ConnectionSignal {
    /// Connection permits are short: every stalled connection must close.
    SweepAll,
    /// Large-request permits are used up: a stalled connection that holds one must close.
    SweepLarge,
    /// The server is stopping: finish the request in hand, then close.
    Shutdown,
}

/// The sending end of the broadcast. Its `closed()` completes once every [`SignalReceiver`] is dropped.
pub type SignalSender = watch::Sender<ConnectionSignal>;

/// The receiving end of the broadcast. Shutdown waits for as long as anyone holds one.
#[derive(Clone)]
pub struct SignalReceiver(watch::Receiver<ConnectionSignal>);

/// Creates the broadcast, with no signal pending.
pub fn signal_channel() -> (SignalSender, SignalReceiver) {
    // A watch channel needs a first value. Receivers count it as seen, so it is never delivered.
    let (sender, receiver) = watch::channel(ConnectionSignal::SweepLarge);
    (sender, SignalReceiver(receiver))
}

impl SignalReceiver {
    /// Waits for the next signal. A dropped sender counts as `Shutdown`.
    pub async fn next(&mut self) -> ConnectionSignal {
        match self.0.changed().await {
            Ok(()) => *self.0.borrow_and_update(),
            Err(_) => ConnectionSignal::Shutdown,
        }
    }

    /// Waits for `Shutdown`, ignoring sweeps.
    pub async fn shutdown(&mut self) {
        while self.next().await != ConnectionSignal::Shutdown {}
    }

    /// Forgets a pending sweep, but not a pending `Shutdown`.
    fn skip_pending_sweep(&mut self) {
        if *self.0.borrow_and_update() == ConnectionSignal::Shutdown {
            self.0.mark_changed();
        }
    }
}

/// The permits for connections and for large requests. All listeners share one limiter.
pub struct ConnectionLimiter {
    connection_permits: Arc<Semaphore>,
    max_connections: usize,
    large_permits: Arc<Semaphore>,
    /// `limits.large_requests`: the number of large-request permits.
    pub large_requests: Limit,
    /// Whether `accept` has failed since the limiter last looked for a shortage.
    accept_failed: AtomicBool,
}

/// The right to keep one connection open. Dropping it admits the next.
pub struct ConnectionPermit {
    /// The limiter that issued this permit, from which a large request gets its own.
    pub limiter: Arc<ConnectionLimiter>,
    /// The signals that the connection must obey.
    pub signals: SignalReceiver,
    _permit: OwnedSemaphorePermit,
}

/// A reason to sweep.
struct Shortage {
    sweep: ConnectionSignal,
    /// Names the limit, for the log.
    description: String,
}

impl ConnectionLimiter {
    /// Admits `limits.connections`, or fewer if the process may not open that many descriptors.
    pub fn from_settings(settings: &ProcessSettings) -> Arc<Self> {
        let descriptor_limit = getrlimit(Resource::Nofile).current;
        Self::new(max_connections(settings.connections, descriptor_limit), settings.large_requests)
    }

    /// Admits exactly these numbers of connections and of large requests.
    pub fn new(max_connections: usize, large_requests: Limit) -> Arc<Self> {
        Arc::new(Self {
            connection_permits: Arc::new(Semaphore::new(max_connections)),
            max_connections,
            large_permits: Arc::new(Semaphore::new(large_requests.max)),
            large_requests,
            accept_failed: AtomicBool::new(false),
        })
    }

    /// Waits for a connection permit. `None` means that the semaphore is closed, and no more will come.
    pub async fn admit(self: &Arc<Self>, mut signals: SignalReceiver) -> Option<ConnectionPermit> {
        let permit = self.connection_permits.clone().acquire_owned().await.ok()?;
        // A sweep from before the connection was admitted must not count against it.
        signals.skip_pending_sweep();
        Some(ConnectionPermit { limiter: self.clone(), signals, _permit: permit })
    }

    /// The queue in which a large request waits for its permit.
    pub fn large_permit_queue(&self) -> PollSemaphore {
        PollSemaphore::new(self.large_permits.clone())
    }

    /// Asks for one sweep, since `accept` most likely failed for lack of descriptors.
    pub fn record_failed_accept(&self) {
        self.accept_failed.store(true, Relaxed);
    }

    /// Broadcasts a sweep every [`SWEEP_INTERVAL`] for as long as permits are short. Never returns.
    pub async fn sweep_when_short(&self, signals: &SignalSender) -> Infallible {
        let mut warnings = WarningThrottle::default();
        loop {
            tokio::time::sleep(SWEEP_INTERVAL).await;
            let Some(shortage) = self.shortage() else { continue };
            if warnings.allow() {
                tracing::warn!("closing stalled connections: {}", shortage.description);
            }
            signals.send_replace(shortage.sweep);
        }
    }

    fn shortage(&self) -> Option<Shortage> {
        let max = self.max_connections;
        let free = self.connection_permits.available_permits();
        // Sweeps begin with an eighth still free, so that a new connection seldom has to wait for one.
        if self.accept_failed.swap(false, Relaxed) || free <= max / 8 {
            let open = max - free;
            let description =
                format!("{open} are open, of the {max} that limits.connections and ulimit -n allow");
            return Some(Shortage { sweep: ConnectionSignal::SweepAll, description });
        }
        if self.large_permits.available_permits() == 0 {
            let description = format!("{} is reached", self.large_requests);
            return Some(Shortage { sweep: ConnectionSignal::SweepLarge, description });
        }
        None
    }
}

/// The configured number of connections, capped so that a quarter of the descriptors is left for key fetches,
/// the store and reloads. A `descriptor_limit` of `None` is unlimited.
fn max_connections(configured: usize, descriptor_limit: Option<u64>) -> usize {
    match descriptor_limit.and_then(|limit| usize::try_from(limit).ok()) {
        Some(limit) => configured.min(limit - limit / 4),
        None => configured,
    }
}

/// Keeps a fault that lasts from flooding the log.
#[derive(Default)]
pub struct WarningThrottle {
    last_warning: Option<Instant>,
}

impl WarningThrottle {
    /// Whether to warn: true at most once in each [`WARNING_INTERVAL`].
    pub fn allow(&mut self) -> bool {
        let is_due = self.last_warning.is_none_or(|last| last.elapsed() > WARNING_INTERVAL);
        if is_due {
            self.last_warning = Some(Instant::now());
        }
        is_due
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::timeout;

    use super::ConnectionSignal::{Shutdown, SweepAll, SweepLarge};
    use super::*;

    const TWO_LARGE: Limit = Limit { name: "large_requests", max: 2 };
    const LONG: Duration = Duration::from_secs(60);

    #[test]
    fn quarter_of_the_descriptors_is_kept_from_connections() {
        for (descriptor_limit, expected) in [(None, 1000), (Some(4096), 1000), (Some(1024), 768)] {
            assert_eq!(max_connections(1000, descriptor_limit), expected);
        }
    }

    #[tokio::test(start_paused = true)]
    async fn sweeps_are_sent_only_while_permits_are_short() {
        // Connections open of 16, large requests of 2, whether accept failed, and the sweeps of 1.2 seconds.
        let cases: [(u32, u32, bool, &[ConnectionSignal]); 5] = [
            (13, 1, false, &[]),
            (14, 0, false, &[SweepAll, SweepAll]),
            (13, 2, false, &[SweepLarge, SweepLarge]),
            (14, 2, false, &[SweepAll, SweepAll]),
            (0, 0, true, &[SweepAll]),
        ];
        for (open, large, accept_failed, expected) in cases {
            let limiter = ConnectionLimiter::new(16, TWO_LARGE);
            let _open = limiter.connection_permits.try_acquire_many(open).unwrap();
            let _large = limiter.large_permits.try_acquire_many(large).unwrap();
            if accept_failed {
                limiter.record_failed_accept();
            }
            let (sender, mut receiver) = signal_channel();
            let mut sweeps = Vec::new();
            let collect = async {
                loop {
                    sweeps.push(receiver.next().await);
                }
            };
            tokio::select! {
                _ = limiter.sweep_when_short(&sender) => {}
                _ = timeout(Duration::from_millis(1200), collect) => {}
            }
            assert_eq!(sweeps, expected, "{open} open, {large} large");
        }
    }

    #[tokio::test(start_paused = true)]
    async fn connection_past_the_limit_waits_for_a_permit() {
        let limiter = ConnectionLimiter::new(1, TWO_LARGE);
        let (_sender, receiver) = signal_channel();
        let first = limiter.admit(receiver.clone()).await.unwrap();
        assert!(timeout(LONG, limiter.admit(receiver.clone())).await.is_err());
        drop(first);
        assert!(timeout(LONG, limiter.admit(receiver)).await.unwrap().is_some());
    }

    #[tokio::test(start_paused = true)]
    async fn new_connection_gets_an_earlier_shutdown_but_no_earlier_sweep() {
        for (earlier, expected) in [(SweepAll, None), (SweepLarge, None), (Shutdown, Some(Shutdown))] {
            let (sender, receiver) = signal_channel();
            sender.send_replace(earlier);
            let mut permit = ConnectionLimiter::new(1, TWO_LARGE).admit(receiver).await.unwrap();
            assert_eq!(timeout(LONG, permit.signals.next()).await.ok(), expected, "{earlier:?}");
        }
    }
}
