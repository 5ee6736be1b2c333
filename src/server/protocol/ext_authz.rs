//! `/ext-authz/<path>`: Envoy sends the request itself, under a prefix.

use http::header::HOST;
use http::request::Parts;

use crate::model::denial::{Denial, Reason};
use crate::model::request::{OriginalRequest, Target, proxy_header};
use crate::server::guarded_stream::Fragment;

pub const PREFIX: &str = "/ext-authz";

pub fn original(request: &Parts) -> Result<OriginalRequest<'_>, Denial> {
    if request.extensions.get::<Fragment>().is_some() {
        return Err(Reason::AmbiguousPath.because("the original URL has a fragment"));
    }
    let uri = request.uri.path_and_query().and_then(|uri| uri.as_str().strip_prefix(PREFIX));
    let host = proxy_header(&request.headers, HOST)?;
    let target = uri.filter(|uri| !uri.is_empty()).map(|uri| Target::from_parts(host, uri.as_bytes()));
    OriginalRequest::new(Some(request.method.as_str().as_bytes()), target.transpose()?)
}
