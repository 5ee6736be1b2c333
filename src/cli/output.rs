//! Printing. Colour is used only on a terminal, and a closed pipe is no reason to panic.

use std::fmt::Display;
use std::io::{ErrorKind, IsTerminal, Write};
use std::process::ExitCode;

use anstyle::{AnsiColor, Style};

use super::CommandError;
use crate::config::Report;
use crate::util::escape::escape_hidden_except;

/// The style of a good result. `{SUCCESS}` begins a style, and `{SUCCESS:#}` ends it.
pub const SUCCESS: Style = AnsiColor::Green.on_default().bold();
/// The style of an error or a denial.
pub const ERROR: Style = AnsiColor::Red.on_default().bold();
/// The style of a warning.
pub const WARNING: Style = AnsiColor::Yellow.on_default().bold();
/// The style of a heading.
pub const BOLD: Style = Style::new().bold();
/// The style of a minor detail.
pub const DIM: Style = Style::new().dimmed();

/// Whether the result goes to a person, and not to a pipe or a file.
pub fn is_terminal() -> bool {
    std::io::stdout().is_terminal()
}

/// `text` with hidden characters escaped, apart from those of which its own layout and styles are made.
fn printable(text: impl Display) -> String {
    escape_hidden_except(&text.to_string(), &['\n', '\t', '\x1b']).into_owned()
}

/// Prints a command's result to stdout, and gives the exit code for success.
pub fn print(text: impl Display) -> Result<ExitCode, CommandError> {
    match writeln!(anstream::stdout(), "{}", printable(text)) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(ExitCode::SUCCESS),
    }
}

/// Prints a line that is not the result to stderr.
pub fn note(text: impl Display) {
    let _ = writeln!(anstream::stderr(), "{}", printable(text));
}

/// Prints a warning to stderr.
pub fn warning(text: impl Display) {
    note(format_args!("{WARNING}warning{WARNING:#}: {text}"));
}

/// Prints an error to stderr.
pub fn error(text: impl Display) {
    note(format_args!("{ERROR}error{ERROR:#}: {text}"));
}

/// Prints the problems with the settings, and then the warnings, to stderr.
pub fn diagnostics(report: &Report) {
    for problem in &report.problems {
        error(problem);
    }
    for warning in &report.warnings {
        note(format_args!("{WARNING}warning{WARNING:#}: {warning}"));
    }
    if report.has_warnings() {
        note(format_args!(
            "{DIM}If one is deliberate, list the id in its brackets under accept_warnings.{DIM:#}"
        ));
    }
}
