//! `/ext-authz/<path>`: Envoy sends the request itself, under a prefix.

use http::header::HOST;
use http::request::Parts;

use crate::model::denial::{Denial, Reason};
use crate::model::request::{OriginalRequest, RawRequestLine, Target, proxy_header};
use crate::server::connection::TargetHadFragment;

/// The `path_prefix` that Envoy puts before the original path.
pub const PREFIX: &str = "/ext-authz";

/// The request that the proxy asks about.
pub fn original_request(request: &Parts) -> Result<OriginalRequest<'_>, Denial> {
    if request.extensions.get::<TargetHadFragment>().is_some() {
        return Err(Reason::AmbiguousPath.because("the original URL has a fragment"));
    }
    let uri = request.uri.path_and_query().and_then(|uri| uri.as_str().strip_prefix(PREFIX));
    let host = proxy_header(&request.headers, HOST)?;
    let target = uri.filter(|uri| !uri.is_empty()).map(|uri| Target::from_parts(host, uri.as_bytes()));
    OriginalRequest::new(Some(request.method.as_str().as_bytes()), target.transpose()?)
}

/// The original method and URL, unparsed, for the audit line.
pub fn raw_request_line(request: &Parts) -> RawRequestLine<'_> {
    let url = request.uri.path().strip_prefix(PREFIX).unwrap_or_default().as_bytes();
    RawRequestLine { method: request.method.as_str().as_bytes(), url }
}
