//! Reading the audit log back, from wherever a container runtime has put it.

use crate::util::json::{self, Object};

/// How every audit line begins.
const LINE_START: &str = r#"{"time":"#;

/// One line of a log that holds gatepost's audit lines, and perhaps others.
pub enum LogLine {
    /// A JSON object, which may also be another program's.
    Entry(Object),
    /// It begins like an audit line, but cannot be read.
    Damaged,
    Other,
}

impl LogLine {
    /// Reads a line. A prefix such as Compose's is passed over, and a line of Docker's own log files is unwrapped.
    pub fn parse(line: &str) -> Self {
        let Some(text) = line.find('{').and_then(|start| line.get(start..)) else { return Self::Other };
        match json::parse_object(text.as_bytes()) {
            Ok(entry) => match json::string(&entry, "log") {
                Some(wrapped) => Self::parse(wrapped),
                None => Self::Entry(entry),
            },
            Err(_) if text.starts_with(LINE_START) => Self::Damaged,
            Err(_) => Self::Other,
        }
    }
}
