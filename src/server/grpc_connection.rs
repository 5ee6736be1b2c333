//! Serves one HTTP/2 connection of the gRPC listener. [`super::connection`] states when it is closed.

use std::convert::Infallible;
use std::pin::pin;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use http::{Request, Response};
use hyper::body::Incoming;
use hyper::server::conn::http2;
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use tokio::io::{AsyncRead, AsyncWrite};

use super::admission::{ConnectionPermit, ConnectionSignal, SignalReceiver};

/// How long a peer may be silent before a PING (RFC 9113 section 6.7) tests whether it is still there.
const PING_INTERVAL: Duration = Duration::from_secs(60);
/// How long the peer has to answer that PING.
const PING_TIMEOUT: Duration = Duration::from_secs(20);
const MAX_CONCURRENT_CALLS: u32 = 4096;

/// Serves `stream`, answering each call with `respond`, until the connection is to close.
pub async fn serve<F>(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    respond: impl Fn(Request<Incoming>) -> F,
    head_timeout: Duration,
    mut permit: ConnectionPermit,
) where
    F: Future<Output = Result<Response<tonic::body::Body>, Infallible>> + Send + 'static,
{
    let calls_begun = &AtomicU64::new(0);
    let service = service_fn(move |request| {
        calls_begun.fetch_add(1, Relaxed);
        respond(request)
    });
    let mut builder = http2::Builder::new(TokioExecutor::new());
    builder
        .timer(TokioTimer::new())
        .keep_alive_interval(PING_INTERVAL)
        .keep_alive_timeout(PING_TIMEOUT)
        .max_concurrent_streams(MAX_CONCURRENT_CALLS)
        .auto_date_header(false);
    let mut connection = pin!(builder.serve_connection(TokioIo::new(stream), service));

    let signal = tokio::select! {
        biased;
        _ = &mut connection => return,
        () = first_call_overdue(calls_begun, head_timeout) => return,
        signal = signal_to_close(&mut permit.signals, calls_begun) => signal,
    };
    // Sends GOAWAY (RFC 9113 section 6.8), so that the peer takes new calls elsewhere.
    connection.as_mut().graceful_shutdown();
    if signal == ConnectionSignal::Shutdown {
        let _ = connection.await;
    } else if calls_begun.load(Relaxed) > 0 {
        let _ = tokio::time::timeout(head_timeout, connection).await;
    }
}

/// Completes after `timeout` if no call has begun by then, and otherwise never.
async fn first_call_overdue(calls_begun: &AtomicU64, timeout: Duration) {
    tokio::time::sleep(timeout).await;
    if calls_begun.load(Relaxed) > 0 {
        std::future::pending::<()>().await;
    }
}

/// Waits for `Shutdown`, or for a `SweepAll` that finds no call begun since the sweep before.
async fn signal_to_close(signals: &mut SignalReceiver, calls_begun: &AtomicU64) -> ConnectionSignal {
    let mut calls_at_last_sweep = None;
    loop {
        let signal = signals.next().await;
        let calls = Some(calls_begun.load(Relaxed));
        let is_stalled = calls == calls_at_last_sweep;
        if signal == ConnectionSignal::Shutdown || (signal == ConnectionSignal::SweepAll && is_stalled) {
            return signal;
        }
        calls_at_last_sweep = calls;
    }
}
