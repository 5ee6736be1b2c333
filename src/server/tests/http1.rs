//! When an HTTP/1 connection is closed, and with which answers.

use axum::response::{IntoResponse, Response};
use http::{Request, StatusCode};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use parking_lot::Mutex;

use super::*;
use crate::model::denial::Denial;
use crate::server::connection::{self, Handler, TargetHadFragment};
use crate::server::connection_limits::ConnectionLimits;

const REQUEST: Step = Write(b"GET / HTTP/1.1\r\n\r\n");
const SLOW_REQUEST: Step = Write(b"GET /slow HTTP/1.1\r\n\r\n");
const HEAD_START: Step = Write(b"GET / HTTP/1.1\r\nX-Padding: ");
const SLOW_HEAD_START: Step = Write(b"GET /slow HTTP/1.1\r\nX-Padding: ");
const HEAD_END: Step = Write(b"\r\n\r\n");
const BODY_ANNOUNCED: Step = Write(b"POST / HTTP/1.1\r\nContent-Length: 1\r\n\r\n");
const ONE_BYTE: Step = Write(b"x");
const ONE_PROGRESS_STEP: Step = Write(&[b'x'; 8 << 10]);
const LARGE_PADDING: Step = Write(&[b'x'; 60 << 10]);

/// Reads the body and answers 200, or 409 if the target had a fragment.
#[derive(Default)]
struct TestHandler {
    refusals: Mutex<Vec<String>>,
}

impl Handler for TestHandler {
    fn limits(&self) -> ConnectionLimits {
        ConnectionLimits {
            head_bytes: Limit { name: "request_head_bytes", max: 128 << 10 },
            head_seconds: Limit { name: "request_head_seconds", max: HEAD_TIMEOUT as usize },
            header_lines: Limit { name: "request_headers", max: 4 },
            idle_timeout: seconds(IDLE_TIMEOUT),
        }
    }

    async fn respond(&self, request: Request<Incoming>) -> Response {
        let (head, body) = request.into_parts();
        let _ = body.collect().await;
        if head.extensions.get::<TargetHadFragment>().is_some() {
            return StatusCode::CONFLICT.into_response();
        }
        match head.uri.path() {
            "/slow" => sleep(seconds(SLOW)).await,
            "/long-answer" => return vec![b'x'; 16 * PIPE_BYTES].into_response(),
            _ => {}
        }
        StatusCode::OK.into_response()
    }

    fn record_refusal(&self, denial: &Denial) {
        self.refusals.lock().push(denial.to_string());
    }
}

/// A name, the steps, the answers (see [`answers`]), and the time of the close.
type Case<'a> = (&'a str, &'a [Step<'a>], &'a [&'a str], u64);

/// Each response in `received`, as its error code if it has one, and otherwise as its status.
fn answers(received: &[u8]) -> Vec<&str> {
    let responses = str::from_utf8(received).unwrap().split("HTTP/1.1 ").skip(1);
    responses
        .map(|response| {
            let code = response.lines().find_map(|line| line.strip_prefix("x-auth-error: "));
            code.unwrap_or(&response[..3])
        })
        .collect()
}

async fn play_http1(limiter: &Arc<ConnectionLimiter>, steps: &[Step<'_>]) -> Observed {
    let handler = Arc::new(TestHandler::default());
    play(limiter, |stream, permit| connection::serve(stream, handler, permit), steps).await
}

async fn assert_cases(cases: &[Case<'_>]) {
    for &(name, steps, expected_answers, closed_at) in cases {
        let observed = play_http1(&limiter(), steps).await;
        assert_eq!(answers(&observed.received), expected_answers, "{name}");
        assert_eq!(observed.closed_at, closed_at, "{name}");
    }
}

#[tokio::test(start_paused = true)]
async fn head_and_idle_deadlines() {
    const MALFORMED: &str = "request.malformed";
    assert_cases(&[
        ("silent from the start", &[], &[], HEAD_TIMEOUT),
        ("idle after a request", &[REQUEST], &["200"], IDLE_TIMEOUT),
        (
            "each request renews the idle time",
            &[REQUEST, Wait(299), REQUEST],
            &["200"; 2],
            299 + IDLE_TIMEOUT,
        ),
        ("deciding is not idle time", &[SLOW_REQUEST], &["200"], SLOW + IDLE_TIMEOUT),
        ("unfinished head", &[Wait(4), HEAD_START], &[MALFORMED], 4 + HEAD_TIMEOUT),
        ("head finished just in time", &[HEAD_START, Wait(9), HEAD_END], &["200"], 9 + IDLE_TIMEOUT),
        ("a trickle buys no time", &[HEAD_START, Wait(9), ONE_BYTE], &[MALFORMED], HEAD_TIMEOUT),
        ("unfinished later head", &[REQUEST, Wait(50), HEAD_START], &["200", MALFORMED], 50 + HEAD_TIMEOUT),
        ("no keep-alive", &[Write(b"GET / HTTP/1.1\r\nConnection: close\r\n\r\n")], &["200"], 0),
    ])
    .await;
}

#[tokio::test(start_paused = true)]
async fn write_deadline_runs_from_the_last_byte_that_the_peer_took() {
    const LINGER: u64 = 1;
    // The pause before each of the peer's reads, and the time of the last read.
    let cases: [(&[u64], u64); 3] = [(&[], 0), (&[9], 9), (&[9, 9, 9], 27)];
    for (pauses, last_read_at) in cases {
        let started = Instant::now();
        let (_signals, receiver) = signal_channel();
        let permit = limiter().admit(receiver).await.unwrap();
        let (mut peer, stream) = tokio::io::duplex(PIPE_BYTES);
        let served = tokio::spawn(connection::serve(stream, Arc::new(TestHandler::default()), permit));
        peer.write_all(b"GET /long-answer HTTP/1.1\r\n\r\n").await.unwrap();
        for pause in pauses {
            sleep(seconds(*pause)).await;
            peer.read_exact(&mut [0; PIPE_BYTES]).await.unwrap();
        }
        timeout(seconds(NEVER), served).await.unwrap().unwrap();
        assert_eq!(started.elapsed().as_secs(), last_read_at + HEAD_TIMEOUT + LINGER, "{pauses:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn sweeps_close_only_stalled_connections() {
    const ALL: Step = Signal(SweepAll);
    const LARGE: Step = Signal(SweepLarge);
    assert_cases(&[
        ("one sweep is not enough", &[REQUEST, ALL], &["200"], IDLE_TIMEOUT),
        ("idle", &[REQUEST, ALL, Wait(1), ALL], &["200"], 1),
        ("silent", &[ALL, Wait(1), ALL], &[], 1),
        ("busy", &[REQUEST, ALL, REQUEST, ALL], &["200"; 2], IDLE_TIMEOUT),
        ("trickling", &[HEAD_START, ALL, ONE_BYTE, Wait(1), ALL], &[], 1),
        ("sending", &[HEAD_START, ALL, ONE_PROGRESS_STEP, ALL, HEAD_END], &["200"], IDLE_TIMEOUT),
        ("being decided", &[SLOW_REQUEST, ALL, ALL], &["200"], SLOW + IDLE_TIMEOUT),
        ("withholding a body", &[BODY_ANNOUNCED, ALL, Wait(1), ALL], &[], 1),
        ("just begun", &[ALL, BODY_ANNOUNCED, ALL, ONE_BYTE], &["200"], IDLE_TIMEOUT),
        ("small, at a sweep of large ones", &[REQUEST, LARGE, LARGE], &["200"], IDLE_TIMEOUT),
        ("large and stalled", &[HEAD_START, LARGE_PADDING, LARGE, Wait(1), LARGE], &[], 1),
        (
            "large and being decided",
            &[SLOW_HEAD_START, LARGE_PADDING, HEAD_END, LARGE, LARGE],
            &["200"],
            SLOW,
        ),
    ])
    .await;
}

#[tokio::test(start_paused = true)]
async fn shutdown_closes_after_the_request_in_hand() {
    assert_cases(&[
        ("silent", &[Wait(1), Signal(Shutdown)], &[], 1),
        ("idle", &[REQUEST, Wait(1), Signal(Shutdown)], &["200"], 1),
        ("being decided", &[SLOW_REQUEST, Signal(Shutdown)], &["200"], SLOW),
    ])
    .await;
}

#[tokio::test(start_paused = true)]
async fn large_requests_take_turns_and_hold_up_no_small_one() {
    // Another connection holds the only large-request permit for the first `SLOW` seconds.
    let holder = [SLOW_HEAD_START, LARGE_PADDING, HEAD_END];
    let cases: [Case; 4] = [
        ("small", &[Wait(1), REQUEST], &["200"], 1 + IDLE_TIMEOUT),
        (
            "no permit in time",
            &[Wait(1), HEAD_START, LARGE_PADDING, HEAD_END],
            &["request.overloaded"],
            1 + HEAD_TIMEOUT,
        ),
        (
            "a permit in time",
            &[REQUEST, Wait(SLOW - 5), HEAD_START, LARGE_PADDING, HEAD_END],
            &["200"; 2],
            SLOW,
        ),
        (
            "small requests do not add up",
            &[[HEAD_START, ONE_PROGRESS_STEP, HEAD_END]; 8].concat(),
            &["200"; 8],
            IDLE_TIMEOUT,
        ),
    ];
    for (name, steps, expected_answers, closed_at) in cases {
        let limiter = limiter();
        let (first, second) = tokio::join!(play_http1(&limiter, &holder), play_http1(&limiter, steps));
        assert_eq!(answers(&first.received), ["200"], "{name}");
        assert_eq!(answers(&second.received), expected_answers, "{name}");
        assert_eq!(second.closed_at, closed_at, "{name}");
    }
}

#[tokio::test(start_paused = true)]
async fn fragment_is_seen_wherever_the_head_is_split() {
    for (head, expected) in [("GET /a#b HTTP/1.1\r\n\r\n", "409"), ("GET /a HTTP/1.1\r\nX: #\r\n\r\n", "200")]
    {
        for split in 1..head.len() {
            let (start, end) = head.as_bytes().split_at(split);
            let observed = play_http1(&limiter(), &[REQUEST, Write(start), Write(end), REQUEST]).await;
            assert_eq!(answers(&observed.received), ["200", expected, "200"], "{head:?} at {split}");
        }
    }
}

/// Also guards `FragmentScanner`'s agreement with hyper on where a message ends.
#[tokio::test(start_paused = true)]
async fn fragment_is_seen_after_an_empty_line_and_in_a_pipelined_request() {
    for earlier in [
        "GET / HTTP/1.1\r\nX: #\r\n\r\n",
        "GET / HTTP/1.1\n\n\r\n\n",
        "POST / HTTP/1.1\r\nContent-Length: 5\r\n\r\n#\n\n#x",
        "POST / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\nA;x=#\r\n\r\n0\r\n\r\n###\r\n0\r\n\r\n",
        "POST / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n0\r\nX: #\r\n\r\n",
    ] {
        let requests = format!("\r\nGET /a#b HTTP/1.1\r\n\r\n{earlier}GET /a#b HTTP/1.1\r\n\r\n{earlier}");
        for split in 1..requests.len() {
            let (start, end) = requests.as_bytes().split_at(split);
            let observed = play_http1(&limiter(), &[Write(start), Write(end), REQUEST]).await;
            assert_eq!(
                answers(&observed.received),
                ["409", "200", "409", "200", "200"],
                "{earlier:?} at {split}"
            );
        }
    }
}

/// Guards the two places that depend on hyper's output: its own 400, 414 and 431, and the word "URI".
#[tokio::test(start_paused = true)]
async fn hyper_parse_errors_become_coded_denials() {
    let head = |path: &str, lines: &str| format!("GET /{path} HTTP/1.1\r\n{lines}\r\n");
    for (head, code, cause) in [
        (head("", "No colon\r\n"), "request.malformed", "not HTTP/1"),
        (head(&"p".repeat(64 << 10), ""), "request.too_large", "URL is past 64 KiB"),
        (head("", &"X: 1\r\n".repeat(5)), "request.too_large", "limits.request_headers"),
        (head("", &format!("X: {}\r\n", "x".repeat(128 << 10))), "request.too_large", "request_head_bytes"),
    ] {
        let handler = Arc::new(TestHandler::default());
        let serve = |stream, permit| connection::serve(stream, handler.clone(), permit);
        let observed = play(&limiter(), serve, &[Write(head.as_bytes())]).await;
        assert_eq!(answers(&observed.received), [code], "{cause}");
        assert_eq!(observed.closed_at, 0, "{cause}");
        let refusals = handler.refusals.lock();
        assert!(matches!(&refusals[..], [only] if only.contains(cause)), "{refusals:?}");
    }
}
