//! Untrusted text, made fit for a log line or a message.

use std::fmt;

const MAX_QUOTED_BYTES: usize = 200;
const MAX_LISTED_ITEMS: usize = 8;

/// Shows untrusted text in quotes, escaped and clipped, so that it cannot forge or flood a log line.
pub struct Quoted<'a>(pub &'a str);

impl fmt::Display for Quoted<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let shown = clip(self.0, MAX_QUOTED_BYTES);
        write!(formatter, "{shown:?}{}", if shown.len() < self.0.len() { "…" } else { "" })
    }
}

/// The longest start of `text` that has at most `max_bytes` and splits no character.
pub fn clip(text: &str, max_bytes: usize) -> &str {
    text.get(..text.floor_char_boundary(max_bytes)).unwrap_or_default()
}

/// The first few `items`, each [`Quoted`], and the number of the rest.
pub fn quoted_list<T: AsRef<str>>(items: impl IntoIterator<Item = T>) -> String {
    let mut items = items.into_iter();
    let shown: Vec<_> =
        items.by_ref().take(MAX_LISTED_ITEMS).map(|item| Quoted(item.as_ref()).to_string()).collect();
    match items.count() {
        0 if shown.is_empty() => "none".into(),
        0 => shown.join(", "),
        more => format!("{} and {more} more", shown.join(", ")),
    }
}
