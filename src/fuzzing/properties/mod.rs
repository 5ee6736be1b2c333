//! Property tests: rules that hold for generated inputs. The seeds are fixed, so every run tries the same cases.

mod cache;
mod cookies;
mod encodings;
mod routes;
mod seeds;
mod templates;
mod urls;

use std::panic::{AssertUnwindSafe, catch_unwind};

use fastrand::Rng;

/// Text that some parser takes for a separator, quote, escape or white space, and some plain letters.
const SPECIAL_PIECES: [&str; 36] = [
    "a", "b", "Z", "7", " ", "  ", ",", ";", ":", "=", "%", "%20", "%2C", "+", "\"", "'", "\\", "/", "{{",
    "}}", "\t", "\r\n", "\0", "\x0B", "\x1C", "\x1F", "\x7F", "\u{85}", "\u{A0}", "à", "Å", "\u{2003}",
    "\u{2028}", "\u{3000}", "\u{FEFF}", "🔑",
];

/// A seeded generator of test inputs.
struct Random {
    rng: Rng,
}

/// Runs `property` once for each seed below `count`, and names the seed for which it panics.
fn for_each_seed(count: u64, mut property: impl FnMut(&mut Random)) {
    for seed in 0..count {
        let outcome = catch_unwind(AssertUnwindSafe(|| property(&mut Random { rng: Rng::with_seed(seed) })));
        assert!(outcome.is_ok(), "the property fails for seed {seed}");
    }
}

impl Random {
    /// A number less than `end`. It is drawn as a `u64`, so that it is the same on every platform.
    fn below(&mut self, end: usize) -> usize {
        self.rng.u64(..end as u64) as usize
    }

    /// True once in `count` times.
    fn one_in(&mut self, count: usize) -> bool {
        self.below(count) == 0
    }

    /// One of `choices`.
    fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())].clone()
    }

    /// From 0 to `max_len` items.
    fn list<T>(&mut self, max_len: usize, mut item: impl FnMut(&mut Self) -> T) -> Vec<T> {
        (0..self.below(max_len + 1)).map(|_| item(self)).collect()
    }

    /// From 0 to `max_len` of `pieces`, joined.
    fn text(&mut self, max_len: usize, pieces: &[&str]) -> String {
        self.list(max_len, |random| random.pick(pieces)).concat()
    }

    /// A name made of [`SPECIAL_PIECES`]. It is never empty.
    fn name(&mut self) -> String {
        self.pick(&SPECIAL_PIECES).to_owned() + &self.text(4, &SPECIAL_PIECES)
    }

    /// `bytes` with one byte changed, added or removed.
    fn mutated(&mut self, bytes: &[u8]) -> Vec<u8> {
        let mut mutated = bytes.to_vec();
        let index = self.below(bytes.len());
        match self.below(3) {
            0 => mutated[index] ^= 1 << self.below(8),
            1 => mutated.insert(index, self.pick(bytes)),
            _ => {
                mutated.remove(index);
            }
        }
        mutated
    }
}
