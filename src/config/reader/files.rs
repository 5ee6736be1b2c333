//! Reads text files however an editor saved them, and remembers them so that a change is noticed.

use std::cell::RefCell;
use std::collections::HashMap;
use std::fs;
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

const MAX_BYTES: u64 = 64 << 20;

/// Texts that stand in for files: those that exist only in memory, and pipes, which can be read only once.
#[derive(Clone, Default)]
pub struct Overlay(Arc<Mutex<HashMap<PathBuf, String>>>);

pub struct Files {
    overlay: Overlay,
    read: RefCell<WatchedFiles>,
}

/// Files, each as it was just before it was read.
#[derive(Clone, Default, PartialEq)]
pub struct WatchedFiles {
    stamps: Vec<(PathBuf, Option<Stamp>)>,
    /// Those that held only white space.
    blank: Vec<PathBuf>,
}

/// Inode, size and change time, of what any symbolic link leads to.
type Stamp = (u64, u64, i64, i64);

fn stamp(path: &Path) -> Option<Stamp> {
    let file = fs::metadata(path).ok().filter(fs::Metadata::is_file)?;
    Some((file.ino(), file.size(), file.ctime(), file.ctime_nsec()))
}

impl Overlay {
    pub fn put(&self, path: impl Into<PathBuf>, text: impl Into<String>) {
        self.texts().insert(path.into(), text.into());
    }

    fn texts(&self) -> MutexGuard<'_, HashMap<PathBuf, String>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl WatchedFiles {
    pub(in crate::config) fn paths(self) -> Vec<PathBuf> {
        self.stamps.into_iter().map(|(path, _)| path).collect()
    }

    /// The files that had something in them `before`, and have nothing now.
    pub fn emptied_since<'a>(&'a self, before: &'a Self) -> impl Iterator<Item = &'a PathBuf> {
        let was_read = move |path| before.stamps.iter().any(|(old, _)| old == path);
        self.blank.iter().filter(move |path| was_read(*path) && !before.blank.contains(path))
    }

    /// The same files, as they are now.
    pub fn with_current_metadata(&self) -> Self {
        let stamps = self.stamps.iter().map(|(path, _)| (path.clone(), stamp(path))).collect();
        Self { stamps, blank: self.blank.clone() }
    }
}

impl Files {
    pub fn new(overlay: &Overlay) -> Self {
        Self { overlay: overlay.clone(), read: RefCell::default() }
    }

    pub fn read(&self, path: &Path) -> Result<String, String> {
        if let Some(text) = self.overlay.texts().get(path) {
            return Ok(text.clone());
        }
        // Generated settings can name any path.
        if cfg!(fuzzing) {
            return Err("a build for fuzzing reads no files".into());
        }
        let is_stream = fs::metadata(path).is_ok_and(|file| !file.is_file());
        let mut read = self.read.borrow_mut();
        read.stamps.push((path.to_owned(), stamp(path)));
        let text = read_bounded(path).map_err(|error| error.to_string()).and_then(|bytes| decode(&bytes));
        let text = text.map_err(|why| format!("cannot read {}: {why}", path.display()))?;
        if is_stream {
            self.overlay.put(path, &text);
        }
        read.blank.extend(text.trim().is_empty().then(|| path.to_owned()));
        Ok(text)
    }

    pub fn watched(&self) -> WatchedFiles {
        self.read.borrow().clone()
    }
}

fn read_bounded(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    fs::File::open(path)?.take(MAX_BYTES + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_BYTES {
        return Err(io::Error::other("it is larger than 64 MiB"));
    }
    Ok(bytes)
}

pub fn decode(bytes: &[u8]) -> Result<String, String> {
    let text = match bytes {
        [0xFF, 0xFE, ..] | [1..=0x7F, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xFE, 0xFF, ..] | [0, 1..=0x7F, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => String::from_utf8(bytes.to_vec()).map_err(|error| {
            let breaks = bytes.iter().take(error.utf8_error().valid_up_to()).filter(|byte| **byte == b'\n');
            format!("line {} is not UTF-8; save the file as UTF-8", breaks.count() + 1)
        })?,
    };
    if text.contains('\0') {
        return Err("it holds NUL bytes, so it is not text; save it as UTF-8".into());
    }
    Ok(text.trim_start_matches('\u{FEFF}').replace("\r\n", "\n").replace('\r', "\n"))
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, String> {
    let (pairs, odd_byte) = bytes.as_chunks();
    let text = char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<String, _>>();
    text.ok().filter(|_| odd_byte.is_empty()).ok_or_else(|| "it is broken UTF-16; save it as UTF-8".into())
}

#[cfg(test)]
mod tests {
    use super::decode;

    #[test]
    fn every_encoding_and_line_ending_gives_the_same_text() {
        for saved in ["a: é\nb\n", "\u{FEFF}a: é\r\nb\r\n", "a: é\rb\r"] {
            let little: Vec<_> = saved.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big: Vec<_> = saved.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [saved.as_bytes(), &little, &big] {
                assert_eq!(decode(bytes).unwrap(), "a: é\nb\n");
            }
        }
    }

    #[test]
    fn legacy_encoding_is_refused_with_its_line() {
        assert!(decode(b"a\nb: caf\xE9\n").unwrap_err().contains("line 2"));
    }
}
