//! When a gRPC connection is closed.

use http::{Request, Response};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tonic::body::Body;

use super::*;
use crate::server::grpc_connection;

/// The client's preface and an empty SETTINGS frame (RFC 9113 section 3.4).
const PREFACE: Step = Write(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0");
/// A HEADERS frame that is a whole `GET /`, on stream 1.
const FIRST_CALL: Step = Write(b"\0\0\x03\x01\x05\0\0\0\x01\x82\x86\x84");
/// The same on stream 3.
const SECOND_CALL: Step = Write(b"\0\0\x03\x01\x05\0\0\0\x03\x82\x86\x84");
/// The PING interval and the time to answer it.
const PING_UNANSWERED: u64 = 60 + 20;

async fn serve(stream: DuplexStream, permit: ConnectionPermit) {
    let respond = |request: Request<_>| async move {
        if request.uri().path() == "/slow" {
            sleep(seconds(SLOW)).await;
        }
        Ok(Response::new(Body::empty()))
    };
    grpc_connection::serve(stream, respond, seconds(HEAD_TIMEOUT), permit).await;
}

/// This peer answers no PING and ignores GOAWAY, so each close is the server's doing.
#[tokio::test(start_paused = true)]
async fn unresponsive_peer_is_closed_by_a_deadline_or_a_sweep() {
    const ALL: Step = Signal(SweepAll);
    const LARGE: Step = Signal(SweepLarge);
    let cases: [(&str, &[Step], u64); 8] = [
        ("silent", &[], HEAD_TIMEOUT),
        ("no call", &[PREFACE], HEAD_TIMEOUT),
        ("gone after a call", &[PREFACE, FIRST_CALL], PING_UNANSWERED),
        ("swept with no call", &[PREFACE, ALL, Wait(1), ALL], 1),
        ("swept after a call", &[PREFACE, FIRST_CALL, ALL, Wait(1), ALL], 1 + HEAD_TIMEOUT),
        ("one sweep is not enough", &[PREFACE, FIRST_CALL, ALL], PING_UNANSWERED),
        ("busy", &[PREFACE, FIRST_CALL, ALL, SECOND_CALL, ALL], PING_UNANSWERED),
        ("a sweep of large requests", &[PREFACE, FIRST_CALL, LARGE, LARGE], PING_UNANSWERED),
    ];
    for (name, steps, closed_at) in cases {
        assert_eq!(play(&limiter(), serve, steps).await.closed_at, closed_at, "{name}");
    }
}

#[tokio::test(start_paused = true)]
async fn real_client_is_closed_when_its_call_has_ended() {
    // The call's path, the signal sent after 1 and 2 seconds, whether the call is answered, and the close.
    for (path, signal, is_answered, closed_at) in [
        ("/", Shutdown, true, 1),
        ("/slow", Shutdown, true, SLOW),
        ("/", SweepAll, true, 2),
        ("/slow", SweepAll, false, 2 + HEAD_TIMEOUT),
    ] {
        let started = Instant::now();
        let (signals, receiver) = signal_channel();
        let permit = limiter().admit(receiver).await.unwrap();
        let (peer, stream) = tokio::io::duplex(PIPE_BYTES);
        let served = tokio::spawn(async move {
            serve(stream, permit).await;
            started.elapsed().as_secs()
        });
        let handshake = hyper::client::conn::http2::handshake(TokioExecutor::new(), TokioIo::new(peer));
        let (mut client, connection) = handshake.await.unwrap();
        tokio::spawn(connection);
        let request = Request::get(format!("http://localhost{path}")).body(Body::empty()).unwrap();
        let call = tokio::spawn(client.send_request(request));
        for _ in 0..2 {
            sleep(seconds(1)).await;
            signals.send_replace(signal);
        }
        assert_eq!(served.await.unwrap(), closed_at, "{path} {signal:?}");
        assert_eq!(call.await.unwrap().is_ok(), is_answered, "{path} {signal:?}");
    }
}
