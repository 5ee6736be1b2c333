//! Request bodies, read within limits. A proxy may announce one and never send it.

use std::time::Duration;

use bytes::{Bytes, BytesMut};
use http::HeaderMap;
use http_body_util::BodyExt;
use hyper::body::Body;

use crate::config::Limits;
use crate::model::denial::{Denial, Limit, Reason};
use crate::model::header;

/// Long enough for a body that is on its way, and too short to count as waiting for one that is not.
const DISCARD_TIME: Duration = Duration::from_millis(5);

pub async fn read(
    body: &mut (impl Body<Data = Bytes> + Unpin),
    most: Limit,
    pause: Option<Limit>,
    limits: &Limits,
) -> Result<Bytes, Denial> {
    let too_long = || Reason::BodyUnavailable.exceeds(most, "the body's length");
    if body.size_hint().lower() > most.max as u64 {
        return Err(too_long());
    }
    let whole = async {
        let mut bytes = BytesMut::new();
        loop {
            let frame = match pause {
                Some(pause) => tokio::time::timeout(Duration::from_millis(pause.max as u64), body.frame())
                    .await
                    .map_err(|_| Reason::BodyUnavailable.exceeds(pause, "the wait for the body"))?,
                None => body.frame().await,
            };
            match frame {
                None => return Ok(bytes.freeze()),
                Some(Err(_)) => return Err(Reason::BodyUnavailable.because("the body was cut short")),
                Some(Ok(frame)) => bytes.extend_from_slice(&frame.into_data().unwrap_or_default()),
            }
            if bytes.len() > most.max {
                return Err(too_long());
            }
        }
    };
    let time = limits.request_head_seconds;
    let whole = tokio::time::timeout(Duration::from_secs(time.max as u64), whole).await;
    whole.unwrap_or_else(|_| Err(Reason::BodyUnavailable.exceeds(time, "the time that the body took")))
}

/// Reads past a body that nobody needed. `false` if the connection cannot carry another request.
pub async fn discard(body: &mut (impl Body + Unpin)) -> bool {
    let to_the_end = async {
        while let Some(frame) = body.frame().await {
            if frame.is_err() {
                return false;
            }
        }
        true
    };
    tokio::time::timeout(DISCARD_TIME, to_the_end).await.unwrap_or(false)
}

/// Refuses a body that the proxy says it cut short.
pub fn require_whole(headers: &HeaderMap) -> Result<(), Denial> {
    let says =
        |name| headers.get_all(name).iter().any(|value| !matches!(value.as_bytes(), b"" | b"0" | b"false"));
    if says(header::PARTIAL_BODY) || says(header::BODY_UNINSPECTABLE) {
        return Err(Reason::BodyUnavailable.because("the proxy could not hand over the whole body"));
    }
    Ok(())
}

/// For a body that came in one piece.
pub fn within_limit(body: &[u8], limits: &Limits) -> Result<Bytes, Denial> {
    if body.len() > limits.request_body_bytes.max {
        return Err(Reason::BodyUnavailable.exceeds(limits.request_body_bytes, "the body's length"));
    }
    Ok(Bytes::copy_from_slice(body))
}
