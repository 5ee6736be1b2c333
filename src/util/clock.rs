//! Wall-clock time. Code that decides takes the time as a parameter.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

/// Seconds since the Unix epoch.
pub type Timestamp = u64;

/// An hour, in seconds.
pub const HOUR: u64 = 3600;
/// A day, in seconds.
pub const DAY: u64 = 24 * HOUR;

/// How far another machine's clock may be from ours, in seconds.
pub const LEEWAY: u64 = 30;

/// The last second that RFC 3339 can write.
const END_OF_9999: Timestamp = 253_402_300_799;

/// The current time, or 0 if the clock is set before 1970.
pub fn now() -> Timestamp {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |elapsed| elapsed.as_secs())
}

/// `time` in UTC, such as `2030-01-02T03:04:05Z` (RFC 3339 section 5.6). A time past the year 9999 is
/// clamped.
pub fn rfc3339(time: Timestamp) -> String {
    humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_secs(time.min(END_OF_9999))).to_string()
}

/// Reads an RFC 3339 time with any offset. `None` if it is invalid, before 1970 or past the year 9999.
#[cfg(feature = "directory")]
pub fn parse_rfc3339(text: &str) -> Option<Timestamp> {
    let parsed = chrono::DateTime::parse_from_rfc3339(text).ok()?;
    let time = Timestamp::try_from(parsed.timestamp()).ok()?;
    (time <= END_OF_9999).then_some(time)
}
