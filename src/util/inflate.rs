//! Inflating within a bound, as a few bytes can stand for gigabytes.

use std::io::{self, Read};

use crate::model::denial::Limit;

/// All that `decoder` gives, or `None` if that is past `limit`.
pub fn read_limited(limit: Limit, decoder: impl Read) -> io::Result<Option<Vec<u8>>> {
    let mut bytes = Vec::new();
    let length = decoder.take(limit.max as u64 + 1).read_to_end(&mut bytes)?;
    Ok((length <= limit.max).then_some(bytes))
}
