//! One HTTP/1 connection, from its first byte to a close that loses no answer.

use std::convert::Infallible;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use axum::response::Response;
use http::header::CONNECTION;
use http::{HeaderValue, Request};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::io::AsyncWriteExt;

use super::admission::{self, Notice, Seat};
use super::guarded_stream::{Guarded, Turns};
use super::listener::Stream;
use crate::answer::ErrorAnswer;
use crate::config::Limits;
use crate::model::denial::{Denial, Reason};
use crate::service::Service;

/// The least that hyper takes.
const MIN_BUFFER: usize = 8192;
/// Closing with bytes unread resets the connection, which can destroy the answer on its way.
const LINGER: Duration = Duration::from_secs(1);

pub trait Routes: Send + Sync + 'static {
    fn service(&self) -> &Service;

    fn respond(&self, request: Request<Incoming>) -> impl Future<Output = Response> + Send;
}

pub async fn serve(stream: Stream, routes: Arc<impl Routes>, mut seat: Seat) {
    let (limits, routes, turns) = (routes.service().snapshot().settings.limits, &*routes, &Turns::default());
    let mut guarded = Guarded::new(stream, turns, &limits, &seat.room);
    let respond = service_fn(move |mut request: Request<Incoming>| {
        if let Some(fragment) = turns.advance() {
            request.extensions_mut().insert(fragment);
        }
        async move {
            let mut response = routes.respond(request).await;
            // hyper never shrinks its buffer, so only closing gives the memory back.
            if turns.take_was_large() {
                close_after(&mut response);
            }
            turns.advance();
            Ok::<_, Infallible>(response)
        }
    });
    let ended = {
        let mut builder = http1::Builder::new();
        builder
            .writev(false)
            .half_close(true)
            .header_read_timeout(None)
            .max_headers(limits.request_headers.max)
            .max_header_size(limits.request_head_bytes.max)
            .max_buf_size(limits.request_head_bytes.max + MIN_BUFFER);
        let mut connection = pin!(builder.serve_connection(TokioIo::new(&mut guarded), respond));
        let mut at_last_sweep = None;
        loop {
            let notice = tokio::select! {
                biased;
                ended = &mut connection => break ended,
                notice = admission::next(&mut seat.notices) => notice,
            };
            if notice == Notice::Stop {
                connection.as_mut().graceful_shutdown();
                break connection.await;
            }
            let progress = turns.progress();
            let is_stalled = at_last_sweep.replace(progress) == Some(progress) && turns.is_the_peers();
            if is_stalled && (notice == Notice::SweepAll || progress.has_large_place) {
                return;
            }
        }
    };
    drop(seat.notices);
    let denial = ended.err().and_then(|error| refusal(&error, &guarded, &limits));
    denial.iter().for_each(|denial| routes.service().record_refusal(denial));
    let _ = tokio::time::timeout(LINGER, Box::pin(close(guarded.into_stream(), denial))).await;
}

pub fn close_after(response: &mut Response) {
    response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
}

fn refusal(error: &hyper::Error, guarded: &Guarded, limits: &Limits) -> Option<Denial> {
    if let Some(limit) = guarded.awaited_limit().filter(|_| guarded.head_timed_out) {
        return Some(Reason::Overloaded.exceeds(limit, "the number of large requests"));
    }
    if guarded.head_timed_out {
        return Some(
            Reason::MalformedRequest.exceeds(limits.request_head_seconds, "the time that the head took"),
        );
    }
    if !error.is_parse_too_large() {
        return error.is_parse().then(|| Reason::MalformedRequest.because(format!("not HTTP/1: {error}")));
    }
    Some(match guarded.head_bytes() {
        bytes if bytes >= limits.request_head_bytes.max => {
            Reason::HeadTooLarge.exceeds(limits.request_head_bytes, "the head")
        }
        _ if error.to_string().contains("URI") => {
            Reason::HeadTooLarge.because("the check's own URL is past 64 KiB")
        }
        _ => Reason::HeadTooLarge.exceeds(limits.request_headers, "the number of header lines"),
    })
}

async fn close(mut stream: Stream, denial: Option<Denial>) -> std::io::Result<u64> {
    if let Some(denial) = denial {
        let mut answer = ErrorAnswer::new(&denial);
        answer.repeat_body_in_header();
        let mut bytes = format!("HTTP/1.1 {}\r\nconnection: close\r\n", answer.status).into_bytes();
        for (name, value) in &answer.headers {
            bytes.extend([name.as_ref(), &b": "[..], value.as_bytes(), b"\r\n"].concat());
        }
        bytes.extend(format!("content-length: {}\r\n\r\n", answer.body.len()).bytes().chain(answer.body));
        stream.write_all(&bytes).await?;
    }
    stream.shutdown().await?;
    tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
}
