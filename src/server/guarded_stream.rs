//! The stream that hyper reads and writes for an HTTP/1 connection. [`super::connection`] has the rules.
//!
//! The deadlines are kept here because hyper's own head timeout also counts idle time, and costs a timer for
//! each request. This stream has one timer for its whole life.

use std::io::{self, ErrorKind};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::{Instant, Sleep};
use tokio_util::sync::PollSemaphore;

use super::admission::ConnectionLimiter;
use super::connection_limits::ConnectionLimits;
use super::connection_state::ConnectionState;

/// Wraps a socket to enforce the head, idle and write deadlines and the large-request permit. It also feeds the
/// search for a `#`, and keeps hyper's own error responses, which have no error code, off the wire.
pub struct GuardedStream<'a, S> {
    stream: S,
    state: &'a ConnectionState,
    limiter: &'a ConnectionLimiter,
    head_timeout: Duration,
    idle_timeout: Duration,
    large_permit: LargePermit,
    /// The last head of which any bytes were read.
    head: Option<Head>,
    read_deadline: Option<ReadDeadline>,
    /// Set while the peer takes none of a response.
    write_deadline: Option<Instant>,
    /// Serves both deadlines.
    timer: Pin<Box<Sleep>>,
    head_timed_out: bool,
}

/// A connection's claim to one of the `limits.large_requests` permits.
enum LargePermit {
    NotNeeded,
    Waiting(PollSemaphore),
    /// The permit is `None` only if the semaphore was closed.
    Held {
        _permit: Option<OwnedSemaphorePermit>,
    },
}

/// What has been read of one request's head.
#[derive(Clone, Copy)]
struct Head {
    request_index: u64,
    bytes: usize,
}

/// What a pending read waits for. The deadline starts anew only when this changes, so a trickle buys no time.
#[derive(Clone, Copy, PartialEq)]
enum ReadWait {
    FirstByte { request_index: u64 },
    RestOfHead { request_index: u64 },
}

#[derive(Clone, Copy)]
struct ReadDeadline {
    wait: ReadWait,
    at: Instant,
}

impl<'a, S> GuardedStream<'a, S> {
    /// Guards a connection that has just been admitted by `limiter`.
    pub fn new(
        stream: S,
        state: &'a ConnectionState,
        limits: &ConnectionLimits,
        limiter: &'a ConnectionLimiter,
    ) -> Self {
        Self {
            stream,
            state,
            limiter,
            head_timeout: limits.head_timeout(),
            idle_timeout: limits.idle_timeout,
            large_permit: LargePermit::NotNeeded,
            head: None,
            read_deadline: None,
            write_deadline: None,
            timer: Box::pin(tokio::time::sleep(limits.head_timeout())),
            head_timed_out: false,
        }
    }

    /// The number of bytes read of the last head.
    pub fn head_bytes(&self) -> usize {
        self.head.map_or(0, |head| head.bytes)
    }

    /// Whether a head was begun and not finished in time. A connection that was only idle does not count.
    pub fn head_timed_out(&self) -> bool {
        self.head_timed_out
    }

    /// Whether reading is suspended until a large-request permit is free.
    pub fn is_waiting_for_large_permit(&self) -> bool {
        matches!(self.large_permit, LargePermit::Waiting(_))
    }

    /// Gives the socket back, and releases the large-request permit.
    pub fn into_inner(self) -> S {
        self.stream
    }

    fn poll_large_permit(&mut self, context: &mut Context<'_>) -> Poll<()> {
        if let LargePermit::NotNeeded = self.large_permit {
            self.large_permit = LargePermit::Waiting(self.limiter.large_permit_queue());
        }
        if let LargePermit::Waiting(queue) = &mut self.large_permit {
            let Poll::Ready(permit) = queue.poll_acquire(context) else {
                self.state.throttle.record_wait(self.limiter.large_requests);
                return Poll::Pending;
            };
            self.large_permit = LargePermit::Held { _permit: permit };
            self.state.record_large_permit();
        }
        Poll::Ready(())
    }

    /// The head of the current request, if any of it has been read.
    fn current_head(&self) -> Option<Head> {
        self.head.filter(|head| head.request_index == self.state.requests_answered())
    }

    /// Counts `bytes` more towards the current head.
    fn record_head_bytes(&mut self, bytes: usize) {
        let earlier_bytes = self.current_head().map_or(0, |head| head.bytes);
        self.head =
            Some(Head { request_index: self.state.requests_answered(), bytes: earlier_bytes + bytes });
    }

    /// The deadline for a read that is pending between requests or within a head.
    fn read_deadline(&mut self) -> Instant {
        let request_index = self.state.requests_answered();
        let wait = match self.current_head() {
            Some(_) => ReadWait::RestOfHead { request_index },
            None => ReadWait::FirstByte { request_index },
        };
        if let Some(deadline) = self.read_deadline.filter(|deadline| deadline.wait == wait) {
            return deadline.at;
        }
        let timeout = match wait {
            // Only a peer that has made a request may stay idle for long.
            ReadWait::FirstByte { request_index: 0 } | ReadWait::RestOfHead { .. } => self.head_timeout,
            ReadWait::FirstByte { .. } => self.idle_timeout,
        };
        let at = Instant::now() + timeout;
        self.read_deadline = Some(ReadDeadline { wait, at });
        at
    }

    /// Ready once `deadline` has passed.
    ///
    /// The timer is reset only if it would fire late, or has fired early. A busy connection moves its deadline
    /// later with each request, and so seldom touches the timer.
    fn poll_deadline(&mut self, context: &mut Context<'_>, deadline: Instant) -> Poll<()> {
        loop {
            if self.timer.deadline() <= deadline {
                ready!(self.timer.as_mut().poll(context));
                if self.timer.deadline() == deadline {
                    return Poll::Ready(());
                }
            }
            self.timer.as_mut().reset(deadline);
        }
    }
}

impl<S: AsyncRead + Unpin> GuardedStream<'_, S> {
    /// Reads from the socket. A large request is read further only once it has a permit.
    fn poll_socket(&mut self, context: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        if self.state.is_request_large() {
            ready!(self.poll_large_permit(context));
        }
        let filled_before = buffer.filled().len();
        let read = Pin::new(&mut self.stream).poll_read(context, buffer);
        let bytes = buffer.filled().get(filled_before..).unwrap_or_default();
        self.state.record_read(bytes.len(), read.is_pending());
        self.state.fragments.lock().record_read(bytes);
        read
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for GuardedStream<'_, S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let filled_before = buffer.filled().len();
        let read = self.poll_socket(context, buffer);
        if self.state.is_handling() {
            // This read is for a body, whose deadlines are in `net::body`.
            return read;
        }
        if read.is_ready() {
            self.record_head_bytes(buffer.filled().len() - filled_before);
            return read;
        }
        let deadline = self.read_deadline();
        ready!(self.poll_deadline(context, deadline));
        self.head_timed_out = self.current_head().is_some();
        Poll::Ready(Err(ErrorKind::TimedOut.into()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for GuardedStream<'_, S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        if is_hyper_error_response(bytes) {
            // Discarded: `connection::serve` sends a coded error in its place.
            return Poll::Ready(Ok(bytes.len()));
        }
        let written = Pin::new(&mut self.stream).poll_write(context, bytes);
        if written.is_ready() {
            self.write_deadline = None;
            return written;
        }
        let deadline = self.write_deadline.unwrap_or_else(|| Instant::now() + self.head_timeout);
        self.write_deadline = Some(deadline);
        ready!(self.poll_deadline(context, deadline));
        Poll::Ready(Err(ErrorKind::TimedOut.into()))
    }

    /// Does nothing, since a socket has no buffer in the process to flush.
    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    /// Does nothing. `connection::serve` shuts the socket down, and may have an error to write first.
    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

/// Whether `bytes` is the response that hyper writes by itself for a head that it cannot parse. That response
/// has no body, while each of gatepost's 4xx responses has one.
///
/// This depends on hyper's exact output. The test `hyper_parse_errors_become_coded_denials` guards it.
fn is_hyper_error_response(bytes: &[u8]) -> bool {
    const NO_BODY: &[u8] = b"\r\ncontent-length: 0\r\n";
    let status = bytes.get("HTTP/1.x".len().."HTTP/1.x 400 ".len());
    matches!(status, Some(b" 400 " | b" 414 " | b" 431 "))
        && bytes.starts_with(b"HTTP/1.")
        && bytes.windows(NO_BODY.len()).any(|window| window == NO_BODY)
}
