//! The tables in [`super::connection`], run over an in-memory stream on a paused clock.
//!
//! All times are whole seconds from the start of the connection.

mod grpc;
mod http1;

use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};
use tokio::time::{Instant, sleep, timeout};

use super::admission::ConnectionSignal::{self, Shutdown, SweepAll, SweepLarge};
use super::admission::{ConnectionLimiter, ConnectionPermit, signal_channel};
use crate::model::denial::Limit;

const HEAD_TIMEOUT: u64 = 10;
const IDLE_TIMEOUT: u64 = 300;
/// How long the handlers take to decide a slow request. It is longer than any sweep in the tables.
const SLOW: u64 = 30;
/// Longer than every deadline.
const NEVER: u64 = 10_000;
/// What the in-memory stream holds in each direction, and so the most that one read gives.
const PIPE_BYTES: usize = 4096;

/// One thing that the peer or the server does.
#[derive(Clone, Copy)]
enum Step<'a> {
    Write(&'a [u8]),
    Wait(u64),
    Signal(ConnectionSignal),
}
use Step::{Signal, Wait, Write};

/// What the peer saw.
struct Observed {
    received: Vec<u8>,
    closed_at: u64,
}

fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

/// A limiter with one large-request permit.
fn limiter() -> Arc<ConnectionLimiter> {
    ConnectionLimiter::new(8, Limit { name: "large_requests", max: 1 })
}

/// Plays `steps` against `serve`, reading all that it sends until it closes.
async fn play<F: Future<Output = ()>>(
    limiter: &Arc<ConnectionLimiter>,
    serve: impl FnOnce(DuplexStream, ConnectionPermit) -> F,
    steps: &[Step<'_>],
) -> Observed {
    let started = Instant::now();
    let (signals, receiver) = signal_channel();
    let permit = limiter.admit(receiver).await.unwrap();
    let (peer, stream) = tokio::io::duplex(PIPE_BYTES);
    let (mut reader, mut writer) = tokio::io::split(peer);
    let act = async {
        for step in steps {
            match *step {
                // A write fails if the server has closed, which the caller sees in `closed_at`.
                Write(bytes) => writer.write_all(bytes).await.unwrap_or_default(),
                Wait(count) => sleep(seconds(count)).await,
                Signal(signal) => _ = signals.send_replace(signal),
            }
            // The paused clock moves only when all tasks are idle, so the server has then seen the step.
            sleep(Duration::from_millis(1)).await;
        }
    };
    let observe = async {
        let mut received = Vec::new();
        reader.read_to_end(&mut received).await.unwrap();
        Observed { received, closed_at: started.elapsed().as_secs() }
    };
    let all = async { tokio::join!(serve(stream, permit), act, observe).2 };
    timeout(seconds(NEVER), all).await.expect("the connection is closed in the end")
}

#[tokio::test(start_paused = true)]
async fn drain_serves_for_the_delay_then_waits_for_connections_up_to_the_timeout() {
    // With a delay of 5 and a timeout of 20: when SIGINT comes, how long a connection takes to close, when it is
    // told to, and when the drain ends.
    for (interrupt_at, time_to_close, told_at, ends_at) in
        [(NEVER, 0, 5, 5), (NEVER, 3, 5, 8), (NEVER, NEVER, 5, 25), (2, 3, 2, 5), (0, 0, 0, 0)]
    {
        let started = Instant::now();
        let (signals, mut receiver) = signal_channel();
        let connection = tokio::spawn(async move {
            receiver.shutdown().await;
            let told_at = started.elapsed().as_secs();
            sleep(seconds(time_to_close)).await;
            told_at
        });
        super::drain(&signals, seconds(5), sleep(seconds(interrupt_at)), seconds(20)).await;
        assert_eq!(started.elapsed().as_secs(), ends_at);
        assert_eq!(connection.await.unwrap(), told_at);
    }
}
