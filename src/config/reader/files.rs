//! Reads text files however an editor saved them, and remembers them so that a change is noticed.

use std::cell::RefCell;
use std::collections::HashMap;
use std::fs;
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;

const MAX_FILE_BYTES: u64 = 64 << 20;

/// Texts that are read in place of files: those that exist only in memory, and the contents of pipes, which can
/// be read only once.
#[derive(Clone, Default)]
pub struct Overlay(Arc<Mutex<HashMap<PathBuf, String>>>);

/// Reads the files of one loading of the settings, and records which it has read.
pub struct Files {
    overlay: Overlay,
    watched: RefCell<WatchedFiles>,
}

/// The files that settings were read from. Two values differ if a file has changed between them.
#[derive(Clone, Default, PartialEq)]
pub struct WatchedFiles {
    files: Vec<WatchedFile>,
}

#[derive(Clone, PartialEq)]
struct WatchedFile {
    path: PathBuf,
    /// Taken before the file is read, so that a write during the read counts as a change. `None` if the path
    /// leads to no regular file.
    metadata: Option<FileMetadata>,
    /// The file held nothing but white space.
    was_blank: bool,
}

/// The part of a file's metadata that changes when the file is written or replaced.
#[derive(Clone, PartialEq)]
struct FileMetadata {
    inode: u64,
    size: u64,
    ctime_seconds: i64,
    ctime_nanoseconds: i64,
}

impl FileMetadata {
    /// Follows symbolic links, since Kubernetes updates a mounted file by changing one.
    fn of(path: &Path) -> Option<Self> {
        let file = fs::metadata(path).ok().filter(fs::Metadata::is_file)?;
        Some(Self {
            inode: file.ino(),
            size: file.size(),
            ctime_seconds: file.ctime(),
            ctime_nanoseconds: file.ctime_nsec(),
        })
    }
}

impl Overlay {
    /// Makes every later read of `path` give `text`.
    pub fn put(&self, path: impl Into<PathBuf>, text: impl Into<String>) {
        self.0.lock().insert(path.into(), text.into());
    }

    fn get(&self, path: &Path) -> Option<String> {
        self.0.lock().get(path).cloned()
    }
}

impl WatchedFiles {
    /// The path of each file.
    pub(in crate::config) fn into_paths(self) -> Vec<PathBuf> {
        self.files.into_iter().map(|file| file.path).collect()
    }

    /// The files that held nothing but white space.
    pub(in crate::config) fn blank_paths(&self) -> impl Iterator<Item = &PathBuf> {
        self.files.iter().filter(|file| file.was_blank).map(|file| &file.path)
    }

    /// The files that are blank here, and were read and not blank in `earlier`.
    pub fn emptied_since<'a>(&'a self, earlier: &'a Self) -> impl Iterator<Item = &'a PathBuf> {
        self.blank_paths().filter(|path| earlier.was_read_and_never_blank(path))
    }

    /// The same files with their present metadata, to compare with `self`. No file is read.
    pub fn with_current_metadata(&self) -> Self {
        let mut current = self.clone();
        for file in &mut current.files {
            file.metadata = FileMetadata::of(&file.path);
        }
        current
    }

    fn was_read_and_never_blank(&self, path: &Path) -> bool {
        let mut reads = self.files.iter().filter(|file| file.path == path).peekable();
        reads.peek().is_some() && reads.all(|file| !file.was_blank)
    }
}

impl Files {
    /// A reader that looks in `overlay` before the file system.
    pub fn new(overlay: &Overlay) -> Self {
        Self { overlay: overlay.clone(), watched: RefCell::default() }
    }

    /// The text of a file, after [`decode`]. A file that cannot be read is watched too, as it may appear later.
    pub fn read(&self, path: &Path) -> Result<String, String> {
        if let Some(text) = self.overlay.get(path) {
            return Ok(text);
        }
        // Generated settings can name any path.
        if cfg!(fuzzing) {
            return Err("a build for fuzzing reads no files".into());
        }
        let is_stream = fs::metadata(path).is_ok_and(|file| !file.is_file());
        let metadata = FileMetadata::of(path);
        let contents = read_bounded(path).map_err(|error| error.to_string()).and_then(|bytes| decode(&bytes));
        let was_blank = contents.as_ref().is_ok_and(|text| text.trim().is_empty());
        self.watched.borrow_mut().files.push(WatchedFile { path: path.to_owned(), metadata, was_blank });

        let text = contents.map_err(|why| format!("cannot read {}: {why}", path.display()))?;
        if is_stream {
            self.overlay.put(path, &text);
        }
        Ok(text)
    }

    /// The files that have been read so far.
    pub fn watched(&self) -> WatchedFiles {
        self.watched.borrow().clone()
    }
}

fn read_bounded(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    fs::File::open(path)?.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(io::Error::other("it is larger than 64 MiB"));
    }
    Ok(bytes)
}

/// Decodes UTF-8 or UTF-16, drops a byte order mark, and makes every line end in `\n`.
pub fn decode(bytes: &[u8]) -> Result<String, String> {
    // UTF-16 shows in a byte order mark, or in the zero byte of a first character that is ASCII.
    let text = match bytes {
        [0xFF, 0xFE, ..] | [1..=0x7F, 0, ..] => decode_utf16(bytes, u16::from_le_bytes)?,
        [0xFE, 0xFF, ..] | [0, 1..=0x7F, ..] => decode_utf16(bytes, u16::from_be_bytes)?,
        _ => String::from_utf8(bytes.to_vec()).map_err(|error| {
            let line_breaks =
                bytes.iter().take(error.utf8_error().valid_up_to()).filter(|byte| **byte == b'\n');
            format!("line {} is not UTF-8; save the file as UTF-8", line_breaks.count() + 1)
        })?,
    };
    if text.contains('\0') {
        return Err("it holds NUL bytes, so it is not text; save it as UTF-8".into());
    }
    Ok(text.trim_start_matches('\u{FEFF}').replace("\r\n", "\n").replace('\r', "\n"))
}

fn decode_utf16(bytes: &[u8], code_unit: fn([u8; 2]) -> u16) -> Result<String, String> {
    let (pairs, odd_byte) = bytes.as_chunks();
    match char::decode_utf16(pairs.iter().copied().map(code_unit)).collect() {
        Ok(text) if odd_byte.is_empty() => Ok(text),
        _ => Err("it is broken UTF-16; save it as UTF-8".into()),
    }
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
