//! Serves one HTTP/1 connection, and states when any connection is closed.
//!
//! # The connection guard
//!
//! A proxy keeps its connections for minutes, and a check that it sends on one must not be lost. Yet no peer may
//! use up the descriptors or memory that the proxy needs. So deadlines are generous, and connections that do
//! nothing are closed early only while something is short.
//!
//! - Each connection holds a [`ConnectionPermit`]. While none is free, new ones wait in the kernel's backlog.
//! - An HTTP/1 request past 48 KiB is *large*. It is read further only with one of the `limits.large_requests`
//!   permits, so that large requests bound their memory and never hold up small ones.
//! - Every half second the [limiter](super::admission) broadcasts a *sweep* if permits are short: `SweepAll` if
//!   seven eighths of the connection permits are taken or `accept` has failed, or else `SweepLarge` if all
//!   large-request permits are taken.
//! - An HTTP/1 connection is *stalled* at a sweep if it waits for its peer, and since the sweep before has begun
//!   no request, answered none, got no large-request permit and not passed a multiple of 8 KiB of its request.
//!   One whose check is being decided is never stalled. A gRPC connection is stalled if it has begun no call
//!   since the sweep before. No connection is stalled at the first sweep that it sees.
//!
//! # When a connection is closed
//!
//! *Head timeout* is `limits.request_head_seconds`.
//!
//! | HTTP/1 | Closed | The peer gets |
//! |---|---|---|
//! | No first request begins | After the head timeout | Nothing |
//! | No further request begins | `limits.idle_seconds` after the last answer | Nothing |
//! | A head is unfinished | The head timeout after its first pause | `request.malformed` |
//! | A head is unfinished, and began in the same read as the request before it | `limits.idle_seconds` after the last answer | Nothing |
//! | A large head waits for a permit | Likewise | `request.overloaded` |
//! | A large body waits for a permit, and is late for [`body::read`](crate::net::body::read) | After the answer | `request.overloaded` |
//! | A head is invalid, or too large | At once | `request.malformed`, `request.too_large` |
//! | A body that a check needs pauses or is late, as [`crate::net::body`] bounds it | After the answer | A refusal |
//! | The peer takes no byte of an answer | After the head timeout | Part of the answer |
//! | The request was large, its body was left unread, or the service is stopping | After the answer | `Connection: close` |
//! | The peer closes, or asks for no keep-alive | After any answer that is due | That answer |
//! | Stalled at `SweepAll`, or at `SweepLarge` with a large-request permit | At once | Nothing |
//! | `Shutdown` | At once if idle, or else after the answer | That answer |
//!
//! | [gRPC](super::grpc_connection) | Closed | The peer gets |
//! |---|---|---|
//! | No first call begins | After the head timeout | Nothing |
//! | The peer has made a call, is idle, and answers PINGs | Never, but for the rows below | |
//! | The peer is silent for 60 s, and then answers no PING | 20 s after the PING | |
//! | The peer closes, or breaks HTTP/2 | At once | |
//! | Stalled at `SweepAll`, having made no call | At once | Nothing |
//! | Stalled at `SweepAll`, otherwise | When its calls have ended, or after the head timeout | GOAWAY |
//! | `Shutdown` | When its calls have ended | GOAWAY |
//!
//! Whatever is still open `shutdown.timeout_seconds` after `Shutdown` ends with the process.
//!
//! [`GuardedStream`] keeps the deadlines and the large-request permit, [`ConnectionState`] measures progress,
//! and [`serve`] obeys the signals. `server/tests/` runs these tables on a paused clock.

use std::convert::Infallible;
use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use axum::response::Response;
use http::header::CONNECTION;
use http::{HeaderValue, Request};
use hyper::body::{Body, Incoming};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};

use super::admission::{ConnectionLimiter, ConnectionPermit, ConnectionSignal};
use super::connection_limits::ConnectionLimits;
use super::connection_state::ConnectionState;
use super::guarded_stream::GuardedStream;
use crate::answer::ErrorAnswer;
use crate::model::denial::{Denial, Reason};

/// The smallest read buffer that hyper accepts.
const MIN_BUFFER_BYTES: usize = 8192;
/// How long a closing connection goes on reading. Closing with bytes unread resets the connection, which can
/// destroy the answer on its way (RFC 9112 section 9.6).
const LINGER: Duration = Duration::from_secs(1);

/// Answers the requests of an HTTP/1 listener.
pub trait Handler: Send + Sync + 'static {
    /// The limits for a new connection, which keeps them across reloads.
    fn limits(&self) -> ConnectionLimits;

    /// Answers one request.
    fn respond(&self, request: Request<Incoming>) -> impl Future<Output = Response> + Send;

    /// Reports a request that was refused before it could reach [`Self::respond`].
    fn record_refusal(&self, denial: &Denial);
}

/// A request extension: the target had a `#`. hyper cuts the fragment off without a sign, though a request
/// target may not have one (RFC 9112 section 3.2).
#[derive(Clone)]
pub struct TargetHadFragment;

/// Serves `stream` until one of the module's rules closes it.
pub async fn serve<S>(stream: S, handler: Arc<impl Handler>, mut permit: ConnectionPermit)
where
    S: AsyncRead + AsyncWrite + Unpin,
{
    let handler = &*handler;
    let limits = handler.limits();
    let state = &ConnectionState::default();
    let mut guarded = GuardedStream::new(stream, state, &limits, &permit.limiter);

    let respond = service_fn(move |mut request: Request<Incoming>| {
        state.begin_request();
        if state.fragments.lock().begin_request(request.body().size_hint().exact()) {
            request.extensions_mut().insert(TargetHadFragment);
        }
        if !request.body().is_end_stream() {
            request.extensions_mut().insert(state.throttle.clone());
        }
        async move {
            let mut response = handler.respond(request).await;
            // hyper never shrinks its buffer, so only closing gives the memory back.
            if state.is_request_large() {
                close_after(&mut response);
            }
            state.end_request();
            Ok::<_, Infallible>(response)
        }
    });

    let result = {
        let mut connection = pin!(builder(&limits).serve_connection(TokioIo::new(&mut guarded), respond));
        let mut progress_at_last_sweep = None;
        loop {
            let signal = tokio::select! {
                biased;
                result = &mut connection => break result,
                signal = permit.signals.next() => signal,
            };
            let sweep_applies = match signal {
                ConnectionSignal::SweepAll => true,
                ConnectionSignal::SweepLarge => state.holds_large_permit(),
                ConnectionSignal::Shutdown => {
                    connection.as_mut().graceful_shutdown();
                    break connection.await;
                }
            };
            let progress = Some(state.progress());
            let is_stalled = progress == progress_at_last_sweep && state.is_waiting_for_peer();
            if sweep_applies && is_stalled {
                // Without lingering, since the permits are needed at once.
                return;
            }
            progress_at_last_sweep = progress;
        }
    };

    // Shutdown need not wait for a connection that only lingers.
    drop(permit.signals);
    let denial = result.err().and_then(|error| denial_for(&error, &guarded, &limits, &permit.limiter));
    if let Some(denial) = &denial {
        handler.record_refusal(denial);
    }
    // Boxed, so that the task of every open connection does not carry this future's size.
    let closing = Box::pin(close(guarded.into_inner(), denial));
    let _ = tokio::time::timeout(LINGER, closing).await;
}

/// Makes `response` the last on its connection.
pub fn close_after(response: &mut Response) {
    response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
}

fn builder(limits: &ConnectionLimits) -> http1::Builder {
    let mut builder = http1::Builder::new();
    builder
        .writev(false)
        .half_close(true)
        // `GuardedStream` keeps this deadline.
        .header_read_timeout(None)
        .max_headers(limits.header_lines.max)
        .max_header_size(limits.head_bytes.max)
        .max_buf_size(limits.head_bytes.max + MIN_BUFFER_BYTES);
    builder
}

/// The denial to send for a connection that ended in `error`, or `None` if no request is owed an answer.
fn denial_for<S>(
    error: &hyper::Error,
    guarded: &GuardedStream<S>,
    limits: &ConnectionLimits,
    limiter: &ConnectionLimiter,
) -> Option<Denial> {
    if guarded.head_timed_out() && guarded.is_waiting_for_large_permit() {
        Some(Reason::Overloaded.exceeds(limiter.large_requests, "the number of large requests"))
    } else if guarded.head_timed_out() {
        Some(Reason::MalformedRequest.exceeds(limits.head_seconds, "the time that the head took"))
    } else if error.is_parse_too_large() {
        Some(too_large_denial(error, guarded.head_bytes(), limits))
    } else if error.is_parse() {
        Some(Reason::MalformedRequest.because(format!("not HTTP/1: {error}")))
    } else {
        None
    }
}

/// Names the limit that a head is past. hyper has one predicate for all three.
fn too_large_denial(error: &hyper::Error, head_bytes: usize, limits: &ConnectionLimits) -> Denial {
    if head_bytes >= limits.head_bytes.max {
        return Reason::HeadTooLarge.exceeds(limits.head_bytes, "the head");
    }
    // This depends on hyper's wording. The test `hyper_parse_errors_become_coded_denials` guards it.
    if error.to_string().contains("URI") {
        return Reason::HeadTooLarge.because("the check's own URL is past 64 KiB");
    }
    Reason::HeadTooLarge.exceeds(limits.header_lines, "the number of header lines")
}

/// Sends `denial` if there is one, ends our side, and discards input until the peer ends its own.
async fn close(mut stream: impl AsyncRead + AsyncWrite + Unpin, denial: Option<Denial>) -> io::Result<()> {
    if let Some(denial) = denial {
        stream.write_all(&encode_denial(&denial)).await?;
    }
    stream.shutdown().await?;
    tokio::io::copy(&mut stream, &mut tokio::io::sink()).await?;
    Ok(())
}

/// A whole HTTP/1.1 response. It is written by hand, because hyper has given the connection up.
fn encode_denial(denial: &Denial) -> Vec<u8> {
    let mut answer = ErrorAnswer::new(denial);
    answer.repeat_body_in_header();
    let mut bytes = format!("HTTP/1.1 {}\r\nconnection: close\r\n", answer.status).into_bytes();
    for (name, value) in &answer.headers {
        bytes.extend_from_slice(name.as_ref());
        bytes.extend_from_slice(b": ");
        bytes.extend_from_slice(value.as_bytes());
        bytes.extend_from_slice(b"\r\n");
    }
    bytes.extend_from_slice(format!("content-length: {}\r\n\r\n", answer.body.len()).as_bytes());
    bytes.extend_from_slice(&answer.body);
    bytes
}
