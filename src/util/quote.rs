//! Untrusted text, made fit for a log line or a message.

use std::fmt;

/// Shows untrusted text in quotes, escaped and clipped, so that it cannot forge or flood a log line.
pub struct Quoted<'a>(pub &'a str);

impl fmt::Display for Quoted<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let shown = clip(self.0, 200);
        write!(formatter, "{shown:?}{}", if shown.len() < self.0.len() { "…" } else { "" })
    }
}

pub fn clip(text: &str, max_bytes: usize) -> &str {
    text.get(..text.floor_char_boundary(max_bytes)).unwrap_or_default()
}

/// The first few `items`, each [`Quoted`].
pub fn quoted_list<T: AsRef<str>>(items: impl IntoIterator<Item = T>) -> String {
    let mut items = items.into_iter();
    let shown: Vec<_> = items.by_ref().take(8).map(|item| Quoted(item.as_ref()).to_string()).collect();
    match items.count() {
        0 if shown.is_empty() => "none".into(),
        0 => shown.join(", "),
        more => format!("{} and {more} more", shown.join(", ")),
    }
}
