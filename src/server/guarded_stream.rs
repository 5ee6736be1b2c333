//! Wraps a connection to bound its time and memory, and to keep hyper's own uncoded refusals off the wire.
//!
//! hyper's head time-out also counts idle time, and costs a timer for each request.

use std::io::{self, ErrorKind};
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::{Instant, Sleep};
use tokio_util::sync::PollSemaphore;

use super::admission::Room;
use super::listener::Stream;
use crate::config::Limits;
use crate::model::denial::Limit;

/// Past this, a request is read on only once it has a place among `limits.large_requests`.
const LARGE_BYTES: usize = 48 << 10;
/// Less than this from one sweep to the next is a trickle.
const STEP_BYTES: usize = 8 << 10;

#[derive(Default)]
pub struct Turns {
    /// The starts and ends of a connection's requests, so it is odd while one is being handled.
    count: AtomicU64,
    saw_fragment: AtomicBool,
    /// Of the head and the body together.
    request_bytes: AtomicUsize,
    has_large_place: AtomicBool,
    awaits_bytes: AtomicBool,
}

#[derive(Clone, Copy, PartialEq)]
pub struct Progress {
    turn: u64,
    steps: usize,
    pub has_large_place: bool,
}

/// Marks a request whose target had a `#`. hyper cuts that part off without a sign.
#[derive(Clone)]
pub struct Fragment;

impl Turns {
    /// Starts or ends a request, and tells what was seen of it on the wire.
    pub fn advance(&self) -> Option<Fragment> {
        self.count.fetch_add(1, Relaxed);
        self.saw_fragment.swap(false, Relaxed).then_some(Fragment)
    }

    /// Of the request that is ending.
    pub fn take_was_large(&self) -> bool {
        let bytes = self.request_bytes.load(Relaxed);
        self.request_bytes.store(0, Relaxed);
        bytes > LARGE_BYTES
    }

    pub fn progress(&self) -> Progress {
        Progress {
            turn: self.count.load(Relaxed),
            steps: self.request_bytes.load(Relaxed) / STEP_BYTES,
            has_large_place: self.has_large_place.load(Relaxed),
        }
    }

    /// Whether the next move is the peer's, as opposed to a check's.
    pub fn is_the_peers(&self) -> bool {
        self.count.load(Relaxed).is_multiple_of(2) || self.awaits_bytes.load(Relaxed)
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Wait {
    FirstByte(u64),
    RestOfHead(u64),
}

enum Place {
    NotNeeded,
    Awaited(PollSemaphore),
    Held { _permit: Option<OwnedSemaphorePermit> },
}

pub struct Guarded<'a> {
    stream: Stream,
    turns: &'a Turns,
    room: &'a Room,
    large_place: Place,
    head_time: Duration,
    idle_time: Duration,
    /// The turn in which bytes of a head last came, and how many have.
    head: Option<(u64, usize)>,
    in_request_line: bool,
    reading: Option<(Wait, Instant)>,
    writing: Option<Instant>,
    timer: Pin<Box<Sleep>>,
    pub head_timed_out: bool,
}

impl<'a> Guarded<'a> {
    pub fn new(stream: Stream, turns: &'a Turns, limits: &Limits, room: &'a Room) -> Self {
        let head_time = Duration::from_secs(limits.request_head_seconds.max as u64);
        Self {
            stream,
            turns,
            room,
            large_place: Place::NotNeeded,
            head_time,
            idle_time: limits.idle,
            head: None,
            in_request_line: false,
            reading: None,
            writing: None,
            timer: Box::pin(tokio::time::sleep(head_time)),
            head_timed_out: false,
        }
    }

    pub fn head_bytes(&self) -> usize {
        self.head.map_or(0, |(_, bytes)| bytes)
    }

    pub fn awaited_limit(&self) -> Option<Limit> {
        matches!(self.large_place, Place::Awaited(_)).then_some(self.room.large_requests)
    }

    pub fn into_stream(self) -> Stream {
        self.stream
    }

    fn poll_large_place(&mut self, context: &mut Context<'_>) -> Poll<()> {
        if let Place::NotNeeded = self.large_place {
            self.large_place = Place::Awaited(PollSemaphore::new(self.room.large_places.clone()));
        }
        if let Place::Awaited(places) = &mut self.large_place {
            self.large_place = Place::Held { _permit: ready!(places.poll_acquire(context)) };
            self.turns.has_large_place.store(true, Relaxed);
        }
        Poll::Ready(())
    }

    fn poll_bytes(&mut self, context: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let (so_far, before) = (self.turns.request_bytes.load(Relaxed), buffer.filled().len());
        if so_far > LARGE_BYTES {
            ready!(self.poll_large_place(context));
        }
        let read = Pin::new(&mut self.stream).poll_read(context, buffer);
        self.turns.request_bytes.store(so_far + buffer.filled().len() - before, Relaxed);
        self.turns.awaits_bytes.store(read.is_pending(), Relaxed);
        read
    }

    fn look_for_fragment(&mut self, request_line: &[u8]) {
        let found = request_line.iter().find(|byte| matches!(byte, b'#' | b'\n'));
        self.in_request_line = found.is_none();
        self.turns.saw_fragment.store(found == Some(&b'#'), Relaxed);
    }

    /// The timer is moved only when it would be late or has fired early, which on a busy connection is rare.
    fn poll_deadline(&mut self, context: &mut Context<'_>, deadline: Instant) -> Poll<io::Error> {
        loop {
            if self.timer.deadline() <= deadline {
                ready!(self.timer.as_mut().poll(context));
                if self.timer.deadline() == deadline {
                    return Poll::Ready(ErrorKind::TimedOut.into());
                }
            }
            self.timer.as_mut().reset(deadline);
        }
    }
}

impl AsyncRead for Guarded<'_> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let (turn, before) = (self.turns.count.load(Relaxed), buffer.filled().len());
        let read = self.poll_bytes(context, buffer);
        if turn % 2 == 1 {
            return read;
        }
        let so_far = self.head.filter(|(head_turn, _)| *head_turn == turn).map(|(_, bytes)| bytes);
        if read.is_ready() {
            let bytes = buffer.filled().get(before..).unwrap_or_default();
            self.head = Some((turn, so_far.unwrap_or(0) + bytes.len()));
            if so_far.is_none() || self.in_request_line {
                self.look_for_fragment(bytes);
            }
            return read;
        }
        let (wait, time) = match so_far {
            Some(_) => (Wait::RestOfHead(turn), self.head_time),
            // Only a connection that has shown itself to be a client may idle for long.
            None => (Wait::FirstByte(turn), if turn == 0 { self.head_time } else { self.idle_time }),
        };
        let deadline = match self.reading {
            Some((current, deadline)) if current == wait => deadline,
            _ => self.reading.insert((wait, Instant::now() + time)).1,
        };
        let error = ready!(self.poll_deadline(context, deadline));
        self.head_timed_out = so_far.is_some();
        Poll::Ready(Err(error))
    }
}

impl AsyncWrite for Guarded<'_> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        if is_hypers_own_refusal(bytes) {
            return Poll::Ready(Ok(bytes.len()));
        }
        let written = Pin::new(&mut self.stream).poll_write(context, bytes);
        if written.is_ready() {
            self.writing = None;
            return written;
        }
        let deadline = self.writing.unwrap_or_else(|| Instant::now() + self.head_time);
        self.writing = Some(deadline);
        self.poll_deadline(context, deadline).map(Err)
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    /// Left to the owner, who may have a refusal to write first.
    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

/// Every 4xx of ours has a body.
fn is_hypers_own_refusal(bytes: &[u8]) -> bool {
    const NO_BODY: &[u8] = b"\r\ncontent-length: 0\r\n";
    matches!(bytes.get(8..13), Some(b" 400 " | b" 414 " | b" 431 "))
        && bytes.starts_with(b"HTTP/1.")
        && bytes.windows(NO_BODY.len()).any(|window| window == NO_BODY)
}
