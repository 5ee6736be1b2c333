//! Inflating within a bound, as a few bytes can stand for gigabytes.

use std::io::{self, Read};

/// All that `decoder` gives, or `None` if that is more than `max_bytes`.
pub fn read_limited(max_bytes: usize, decoder: impl Read) -> io::Result<Option<Vec<u8>>> {
    let mut bytes = Vec::new();
    let length = decoder.take(max_bytes as u64 + 1).read_to_end(&mut bytes)?;
    Ok((length <= max_bytes).then_some(bytes))
}
