//! A rate limit that all clients share, and that no one of them can use up.
//!
//! There is one token bucket for everyone, and a small one for each client address: its *share*. A client that has
//! spent its share may go on only while the common bucket is more than half full. So a flood leaves the other half
//! to the clients who are within their shares, and a busy address, such as an office's, may still use the whole
//! rate while nobody else wants it.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv6Addr};
use std::time::{Duration, Instant};

/// It takes this many flooding addresses to use up the whole rate.
const SHARES: f64 = 10.0;
/// The time in which an empty bucket fills.
const REFILL_TIME: Duration = Duration::from_secs(1);
/// An IPv6 subscriber has at least a /64, and can send from any address in it (RFC 6177).
const IPV6_NETWORK_MASK: Ipv6Addr = Ipv6Addr::new(0xffff, 0xffff, 0xffff, 0xffff, 0, 0, 0, 0);

/// The limit of one kind of route.
pub struct ClientRateLimit {
    common: Bucket,
    /// Only an admitted request adds a client, and an idle one is dropped within two seconds. So the common rate
    /// bounds the size, however many addresses there are.
    shares: HashMap<IpAddr, Bucket>,
    swept_at: Instant,
}

struct Bucket {
    per_second: f64,
    tokens: f64,
    refilled_at: Instant,
}

impl Bucket {
    fn full(per_second: f64, now: Instant) -> Self {
        Self { per_second, tokens: per_second, refilled_at: now }
    }

    fn refill(&mut self, now: Instant) {
        let gained = (now - self.refilled_at).as_secs_f64() * self.per_second;
        self.tokens = (self.tokens + gained).min(self.per_second);
        self.refilled_at = now;
    }

    /// Takes a token, if that leaves at least `reserve`.
    fn take_leaving(&mut self, reserve: f64) -> bool {
        let is_available = self.tokens - 1.0 >= reserve;
        if is_available {
            self.tokens -= 1.0;
        }
        is_available
    }
}

impl ClientRateLimit {
    /// Admits `per_second` requests a second from all clients together.
    pub fn new(per_second: usize, now: Instant) -> Self {
        Self { common: Bucket::full(per_second as f64, now), shares: HashMap::new(), swept_at: now }
    }

    /// Tells whether a request is admitted. One with no address counts against the common bucket alone.
    pub fn try_acquire(&mut self, client: Option<IpAddr>, now: Instant) -> bool {
        self.common.refill(now);
        let Some(client) = client else { return self.common.take_leaving(0.0) };
        if self.common.tokens < 1.0 {
            return false;
        }
        self.drop_idle_clients(now);

        let share_per_second = (self.common.per_second / SHARES).max(1.0);
        let share =
            self.shares.entry(network_of(client)).or_insert_with(|| Bucket::full(share_per_second, now));
        share.refill(now);
        let reserve = if share.take_leaving(0.0) { 0.0 } else { self.common.per_second / 2.0 };
        self.common.take_leaving(reserve)
    }

    /// An idle client's share is full, and so no different from a new one.
    fn drop_idle_clients(&mut self, now: Instant) {
        if now - self.swept_at >= REFILL_TIME {
            self.shares.retain(|_, share| now - share.refilled_at < REFILL_TIME);
            self.swept_at = now;
        }
    }
}

fn network_of(address: IpAddr) -> IpAddr {
    match address {
        IpAddr::V4(_) => address,
        IpAddr::V6(address) => IpAddr::V6(address & IPV6_NETWORK_MASK),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECONDS: u64 = 10;

    /// Sends a request every millisecond from `flooder(n)`, and four a second from one visitor. Gives how many of each
    /// were admitted, and the most clients that were remembered.
    fn flood(flooder: impl Fn(u64) -> IpAddr) -> (u64, u64, usize) {
        let start = Instant::now();
        let visitor = IpAddr::from([192, 0, 2, 1]);
        let mut limit = ClientRateLimit::new(50, start);
        let mut of_flooder = 0;
        let mut of_visitor = 0;
        let mut remembered = 0;
        for millisecond in 0..SECONDS * 1000 {
            let now = start + Duration::from_millis(millisecond);
            of_flooder += u64::from(limit.try_acquire(Some(flooder(millisecond)), now));
            if millisecond % 250 == 100 {
                of_visitor += u64::from(limit.try_acquire(Some(visitor), now));
            }
            remembered = remembered.max(limit.shares.len());
        }
        (of_flooder, of_visitor, remembered)
    }

    #[test]
    fn one_flooding_address_gets_only_what_the_others_leave() {
        let (of_flooder, of_visitor, _) = flood(|_| IpAddr::from([198, 51, 100, 7]));
        assert_eq!(of_visitor, 4 * SECONDS);
        assert!((50 * SECONDS..=50 * (SECONDS + 1)).contains(&(of_flooder + of_visitor)), "{of_flooder}");
    }

    #[test]
    fn an_ipv6_network_is_one_client() {
        let (_, of_visitor, remembered) =
            flood(|n| IpAddr::from([0x2001, 0xdb8, 0, 1, n as u16, 0, 0, n as u16]));
        assert_eq!((of_visitor, remembered), (4 * SECONDS, 2));
    }

    #[test]
    fn many_addresses_pass_neither_the_common_rate_nor_the_bound_on_memory() {
        let (of_flooders, of_visitor, remembered) =
            flood(|n| IpAddr::from([0x2001, 0xdb8, 0, n as u16, 0, 0, 0, 1]));
        assert!(of_flooders + of_visitor <= 50 * (SECONDS + 1), "{of_flooders}");
        assert!(remembered <= 3 * 50, "{remembered}");
    }
}
