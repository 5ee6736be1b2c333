//! A log that a thread of its own writes. When its reader stalls, lines are dropped and counted.

use std::io::{self, Write};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};
use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::SubscriberExt;

use crate::util::escape::escape_hidden;

/// Once this much is unwritten, further lines are dropped.
const MAX_BACKLOG_BYTES: usize = 4 << 20;
/// Lines gather for this long, so that a busy service wakes the thread once for many.
const BATCH_DELAY: Duration = Duration::from_millis(10);
/// The capacity that an emptied buffer may keep.
const MAX_SPARE_BYTES: usize = 512 << 10;

/// A handle to a queue of log lines. Appending never waits for the output.
#[derive(Clone, Default)]
pub struct LogSink(Arc<Shared>);

#[derive(Default)]
struct Shared {
    backlog: Mutex<Backlog>,
    /// Signalled when the first line is queued, and when a batch has been written.
    changed: Condvar,
}

#[derive(Default)]
struct Backlog {
    /// Whole lines that the writer thread has not taken yet.
    waiting: Vec<u8>,
    /// The size of the batch that is being written.
    bytes_in_flight: usize,
    dropped: u64,
}

impl LogSink {
    /// Starts a thread called `name` that writes the queued lines to `output`.
    pub fn start(name: &str, output: impl Write + Send + 'static) -> io::Result<Self> {
        let sink = Self::default();
        let writer = sink.clone();
        thread::Builder::new().name(name.into()).spawn(move || writer.drain_into(output))?;
        Ok(sink)
    }

    /// Makes this sink the destination of the process's `tracing` events.
    pub fn collect_diagnostics(&self, level: Level) {
        let sink = self.clone();
        let subscriber = tracing_subscriber::fmt()
            .with_max_level(level)
            .with_target(false)
            .with_writer(move || sink.clone());
        // Libraries' debug lines can hold URLs and headers.
        let targets = Targets::new().with_target("gatepost", level).with_default(Level::ERROR);
        let _ = tracing::subscriber::set_global_default(subscriber.finish().with(targets));
    }

    /// Has `write_line` append one whole line to the queue, or counts the line as dropped if the queue is
    /// full.
    pub fn append(&self, write_line: impl FnOnce(&mut Vec<u8>)) {
        let mut backlog = self.backlog();
        if backlog.waiting.len() + backlog.bytes_in_flight >= MAX_BACKLOG_BYTES {
            backlog.dropped += 1;
            return;
        }
        let was_empty = backlog.waiting.is_empty();
        write_line(&mut backlog.waiting);
        drop(backlog);
        // The writer thread waits for a signal only while nothing is queued.
        if was_empty {
            self.0.changed.notify_all();
        }
    }

    /// The number of lines lost so far, to a full queue or a failed write.
    pub fn dropped(&self) -> u64 {
        self.backlog().dropped
    }

    /// Blocks until every queued line is written, or for `timeout`.
    pub fn wait_until_written(&self, timeout: Duration) {
        let is_busy = |backlog: &mut Backlog| backlog.waiting.len() + backlog.bytes_in_flight > 0;
        self.0.changed.wait_while_for(&mut self.backlog(), is_busy, timeout);
    }

    fn drain_into(&self, mut output: impl Write) {
        let mut batch = Vec::new();
        loop {
            self.0.changed.wait_while(&mut self.backlog(), |backlog| backlog.waiting.is_empty());
            thread::sleep(BATCH_DELAY);
            let mut backlog = self.backlog();
            std::mem::swap(&mut backlog.waiting, &mut batch);
            backlog.bytes_in_flight = batch.len();
            drop(backlog);

            let unwritten = write_retrying(&mut output, &batch);
            let mut backlog = self.backlog();
            backlog.dropped += unwritten.iter().filter(|byte| **byte == b'\n').count() as u64;
            backlog.bytes_in_flight = 0;
            drop(backlog);
            self.0.changed.notify_all();
            batch.clear();
            batch.shrink_to(MAX_SPARE_BYTES);
        }
    }

    fn backlog(&self) -> MutexGuard<'_, Backlog> {
        self.0.backlog.lock()
    }
}

/// Writes `bytes`, and returns the part that an error left unwritten. `WouldBlock` is retried, since another
/// process that shares the output may have made it non-blocking.
fn write_retrying<'a>(output: &mut impl Write, mut bytes: &'a [u8]) -> &'a [u8] {
    while !bytes.is_empty() {
        match output.write(bytes) {
            Ok(written @ 1..) => bytes = bytes.get(written..).unwrap_or_default(),
            Err(error) if matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted) => {
                thread::sleep(BATCH_DELAY);
            }
            _ => break,
        }
    }
    let _ = output.flush();
    bytes
}

/// `tracing` hands over each event in one write. It is escaped here, so that no message can forge or hide a line.
impl Write for LogSink {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let text = String::from_utf8_lossy(line);
        let text = escape_hidden(text.trim_end_matches('\n'));
        self.append(|waiting| {
            waiting.extend_from_slice(text.as_bytes());
            waiting.push(b'\n');
        });
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
