//! Request bodies, read within limits. A proxy may announce one and never send it.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use http::HeaderMap;
use http_body_util::BodyExt;
use hyper::body::Body;
use tokio::time::timeout;

use crate::config::Limits;
use crate::model::denial::{Denial, Limit, Reason};
use crate::model::header;

/// How long [`discard`] waits: enough for a body that is on its way, and too short to hold up the answer to a
/// request whose body will never come.
const DISCARD_TIMEOUT: Duration = Duration::from_millis(5);

/// A request extension that tells whether gatepost has made the request wait for its turn, and under which limit.
/// A body that is late for that reason is not the client's fault.
#[derive(Clone, Default)]
pub struct Throttle(Arc<OnceLock<Limit>>);

impl Throttle {
    /// Records that reading is suspended, because `limit` is reached.
    pub fn record_wait(&self, limit: Limit) {
        self.0.get_or_init(|| limit);
    }
}

/// Reads a whole body of at most `max_bytes`, within `limits.request_head_seconds`.
///
/// `max_pause` is in milliseconds, and bounds each wait for more of the body.
pub async fn read(
    body: &mut (impl Body<Data = Bytes> + Unpin),
    throttle: Option<&Throttle>,
    max_bytes: Limit,
    max_pause: Option<Limit>,
    limits: &Limits,
) -> Result<Bytes, Denial> {
    let too_long = || Reason::BodyUnavailable.exceeds(max_bytes, "the body's length");
    let too_late = |limit, what| match throttle.and_then(|throttle| throttle.0.get()) {
        Some(&large_requests) => Reason::Overloaded.exceeds(large_requests, "the number of large requests"),
        None => Reason::BodyUnavailable.exceeds(limit, what),
    };
    if body.size_hint().lower() > max_bytes.max as u64 {
        return Err(too_long());
    }
    let read_to_end = async {
        let mut bytes = BytesMut::new();
        loop {
            let next_frame = match max_pause {
                Some(pause) => timeout(Duration::from_millis(pause.max as u64), body.frame())
                    .await
                    .map_err(|_| too_late(pause, "the wait for the body"))?,
                None => body.frame().await,
            };
            let Some(frame) = next_frame else { return Ok(bytes.freeze()) };
            let frame = frame.map_err(|_| Reason::BodyUnavailable.because("the body was cut short"))?;
            // A frame without data holds trailers, which are ignored.
            bytes.extend_from_slice(&frame.into_data().unwrap_or_default());
            if bytes.len() > max_bytes.max {
                return Err(too_long());
            }
        }
    };
    let max_seconds = limits.request_head_seconds;
    match timeout(Duration::from_secs(max_seconds.max as u64), read_to_end).await {
        Ok(result) => result,
        Err(_) => Err(too_late(max_seconds, "the time that the body took")),
    }
}

/// Reads past a body that nobody needed. `false` if the connection cannot carry another request.
pub async fn discard(body: &mut (impl Body + Unpin)) -> bool {
    let read_to_end = async {
        while let Some(frame) = body.frame().await {
            if frame.is_err() {
                return false;
            }
        }
        true
    };
    timeout(DISCARD_TIMEOUT, read_to_end).await.unwrap_or(false)
}

/// Refuses a body that the proxy says it cut short.
pub fn require_whole(headers: &HeaderMap) -> Result<(), Denial> {
    let is_set =
        |name| headers.get_all(name).iter().any(|value| !matches!(value.as_bytes(), b"" | b"0" | b"false"));
    if is_set(header::PARTIAL_BODY) || is_set(header::BODY_UNINSPECTABLE) {
        return Err(Reason::BodyUnavailable.because("the proxy could not hand over the whole body"));
    }
    Ok(())
}

/// Copies a body that came in one piece, unless it is past `limits.request_body_bytes`.
pub fn within_limit(body: &[u8], limits: &Limits) -> Result<Bytes, Denial> {
    if body.len() > limits.request_body_bytes.max {
        return Err(Reason::BodyUnavailable.exceeds(limits.request_body_bytes, "the body's length"));
    }
    Ok(Bytes::copy_from_slice(body))
}
