//! Wall-clock time. Code that decides takes the time as a parameter.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

/// Seconds since the Unix epoch.
pub type Timestamp = u64;

pub const HOUR: u64 = 3600;
pub const DAY: u64 = 24 * HOUR;

/// How far another machine's clock may be from ours, in seconds.
pub const LEEWAY: u64 = 30;

/// The last second that RFC 3339 can write.
const END_OF_9999: Timestamp = 253_402_300_799;

pub fn now() -> Timestamp {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |elapsed| elapsed.as_secs())
}

pub fn rfc3339(time: Timestamp) -> String {
    humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_secs(time.min(END_OF_9999))).to_string()
}

#[cfg(feature = "directory")]
pub fn parse_rfc3339(text: &str) -> Option<Timestamp> {
    Some(chrono::DateTime::parse_from_rfc3339(text).ok()?.timestamp().try_into().ok()?)
        .filter(|time| *time <= END_OF_9999)
}
