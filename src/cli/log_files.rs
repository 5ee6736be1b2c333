//! Reading the log files that a command is given.

use std::fs::File;
use std::io::{self, BufRead, BufReader};
use std::path::{Path, PathBuf};

use super::CommandError;

const STDIN: &str = "-";

/// Gives each line of each file to `take_line`. The path `-`, or no path at all, is stdin.
pub fn read_lines(
    files: &[PathBuf],
    mut take_line: impl FnMut(&str) -> Result<(), CommandError>,
) -> Result<(), CommandError> {
    let stdin = [PathBuf::from(STDIN)];
    for path in if files.is_empty() { &stdin } else { files } {
        let unreadable = |error: io::Error| format!("cannot read {}: {error}", path.display());
        for line in open(path).map_err(unreadable)?.split(b'\n') {
            take_line(&String::from_utf8_lossy(&line.map_err(unreadable)?))?;
        }
    }
    Ok(())
}

fn open(path: &Path) -> io::Result<Box<dyn BufRead>> {
    if path == STDIN {
        return Ok(Box::new(io::stdin().lock()));
    }
    Ok(Box::new(BufReader::new(File::open(path)?)))
}
