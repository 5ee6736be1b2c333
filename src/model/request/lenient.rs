//! What a lenient upstream may take a path for.
//!
//! A rule for `/admin/**` is of no use if the upstream also serves that page under another spelling. These
//! spellings have honest uses, so they are not refused. A request must pass the route rules under each of them.

use std::borrow::Cow;

use percent_encoding::percent_decode_str;

use super::target::{Target, has_dot_segment, without_parameters};
use crate::model::denial::{Denial, Reason};

/// The most readings of one path. Each is matched against the rules before anyone is authenticated.
const MAX_READINGS: usize = 24;
/// The most bytes in all the readings of one path together, since each is rewritten, folded and matched.
const MAX_READING_BYTES: usize = 256 << 10;

/// What a server may do to a path that has been decoded once. Each gives `None` if it would change nothing.
const REWRITES: [fn(&str) -> Option<String>; 5] =
    [decode_again, cut_at_delimiter, drop_parameters, turn_backslashes, trim_segments];

impl Target<'_> {
    /// What [`REWRITES`], in any number and order, make of [`Self::readings`]. For most paths there is nothing,
    /// and nothing is allocated. Letter case is left to [`fold_case`], as it applies to the rules too.
    pub fn lenient_readings(&self) -> Result<Vec<String>, Denial> {
        let mut total_bytes = 0;
        let mut count_bytes = |reading: &str| {
            total_bytes += reading.len();
            if total_bytes > MAX_READING_BYTES {
                return Err(Reason::HeadTooLarge.because("the readings of the path are too long to check"));
            }
            Ok(())
        };
        self.readings().try_for_each(&mut count_bytes)?;

        let mut found: Vec<String> = Vec::new();
        let mut pending: Vec<String> = self.readings().flat_map(rewritten).collect();
        while let Some(reading) = pending.pop() {
            if found.contains(&reading) || self.readings().any(|known| known == reading) {
                continue;
            }
            if has_dot_segment(&reading) {
                return Err(Reason::AmbiguousPath.because("the path has a dot segment to some servers"));
            }
            if found.len() == MAX_READINGS {
                return Err(Reason::AmbiguousPath.because("the path can be read in too many ways"));
            }
            count_bytes(&reading)?;
            pending.extend(rewritten(&reading));
            found.push(reading);
        }
        Ok(found)
    }

    /// Whether some reading could have a `..` segment. No rewrite but decoding brings two dots together.
    pub fn may_lead_to_parent(&self) -> bool {
        // Parsing has refused a path with more than a few layers of escapes.
        let mut decoded = Cow::from(&*self.path);
        while let Some(again) = decode_again(&decoded) {
            decoded = again.into();
        }
        decoded.contains("..")
    }
}

fn rewritten(path: &str) -> impl Iterator<Item = String> {
    let is_plain =
        path.bytes().all(|byte| byte.is_ascii_alphanumeric() || matches!(byte, b'/' | b'-' | b'_'));
    let rewrites: &[_] = if is_plain { &[] } else { &REWRITES };
    rewrites.iter().filter_map(move |rewrite| rewrite(path))
}

/// A proxy that passes on the decoded path has it decoded a second time: `%2561` becomes `a`.
fn decode_again(path: &str) -> Option<String> {
    match percent_decode_str(path).decode_utf8_lossy() {
        Cow::Owned(decoded) => Some(decoded),
        Cow::Borrowed(_) => None,
    }
}

/// Behind such a proxy, what was `%3F` or `%23` ends the path. A NUL ends a string in C.
///
/// The cut leaves `/dav/.` of `/dav/.#notes`, which is an editor's lock file. That names the directory itself.
fn cut_at_delimiter(path: &str) -> Option<String> {
    let (before, _) = path.split_once(['?', '#', '\0'])?;
    let directory = before.strip_suffix('.').filter(|rest| rest.ends_with('/'));
    Some(directory.unwrap_or(before).to_owned())
}

fn drop_parameters(path: &str) -> Option<String> {
    map_segments(path, without_parameters)
}

/// A path with a backslash is refused, but a second decoding can bring one out.
fn turn_backslashes(path: &str) -> Option<String> {
    path.contains('\\').then(|| path.replace('\\', "/"))
}

/// Some routers trim white space from a segment, and Windows drops the dots and spaces that end a file's name.
fn trim_segments(path: &str) -> Option<String> {
    let is_space = |character: char| character.is_whitespace() || character == '\u{FEFF}';
    map_segments(path, |segment| {
        let trimmed = segment.trim_matches(is_space);
        let name = trimmed.trim_end_matches(|character| character == '.' || is_space(character));
        if name.is_empty() { trimmed } else { name }
    })
}

fn map_segments(path: &str, shorten: impl Fn(&str) -> &str) -> Option<String> {
    let changes = path.split('/').any(|segment| shorten(segment).len() != segment.len());
    changes.then(|| path.split('/').map(shorten).collect::<Vec<_>>().join("/"))
}

/// `text` in a form that is the same for all spellings that differ only in letter case. It is borrowed if it has
/// that form already.
///
/// Some servers compare in upper case and some in lower. The two differ outside ASCII, where `ſ` is an `S` and
/// the Kelvin sign is a `k`, so both conversions are made.
pub fn fold_case(text: &str) -> Cow<'_, str> {
    if text.is_ascii() {
        let has_capitals = text.bytes().any(|byte| byte.is_ascii_uppercase());
        return if has_capitals { text.to_ascii_lowercase().into() } else { text.into() };
    }
    let folded = text
        .chars()
        // Java takes the Turkish dotted capital for an `i`, where Rust gives two characters.
        .map(|character| if character == 'İ' { 'i' } else { character })
        .flat_map(char::to_lowercase)
        .flat_map(char::to_uppercase)
        .flat_map(char::to_lowercase);
    if folded.clone().eq(text.chars()) { text.into() } else { folded.collect::<String>().into() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn usual_path_is_neither_copied_nor_read_again() {
        for path in ["/api/servers", "/v0.1/servers/io.example/.well-known/a%20b", "/caf%C3%A9/100%25"] {
            let target = Target::from_url(path.as_bytes()).unwrap();
            assert_eq!(target.lenient_readings().unwrap().capacity(), 0, "{path}");
            assert!(matches!(fold_case(&target.path), Cow::Borrowed(_)), "{path}");
        }
    }
}
