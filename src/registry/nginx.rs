//! The headers in which the registry's nginx describes a route, and when each may be believed.
//!
//! nginx passes on every header of the client that it does not set itself, and each release sets more of them.
//! A newer group of headers therefore comes with a secret header of its own, which an older nginx does not send.

use http::{HeaderMap, HeaderName};

use crate::config::Settings;
use crate::model::header;
use crate::model::request::{CheckRequest, Protocol, single_header};
use crate::util::secret::Digest;

const fn name(text: &'static str) -> HeaderName {
    HeaderName::from_static(text)
}

const BINDING_SECRET: HeaderName = name("x-validate-binding-secret");
/// The registered path of the server that nginx routes to.
pub const SERVER_PATH: HeaderName = name("x-registered-server-path");
/// `direct`, or `virtual` for the backend of a virtual server.
pub const ROUTE_MODE: HeaderName = name("x-registered-route-mode");
/// The version of the server that nginx has chosen.
pub const RESOLVED_VERSION: HeaderName = name("x-resolved-version");
/// The URL of the virtual server that the client asked for.
pub const VIRTUAL_URL: HeaderName = name("x-virtual-original-url");

const CONNECTOR_SECRET: HeaderName = name("x-mcp-connector-binding");
const CONNECTOR_URL: HeaderName = name("x-mcp-connector-url");

/// The kind of record behind a generic route, such as `skill`.
pub const GENERIC_KIND: HeaderName = name("x-generic-proxy-kind");
/// That record's registered path.
pub const ENTITY_PATH: HeaderName = name("x-entity-path");
/// The URL of that record's backend.
pub const GENERIC_UPSTREAM: HeaderName = name("x-resolved-generic-upstream");
/// `1` if the backend's answers are streamed.
pub const GENERIC_STREAMING: HeaderName = name("x-generic-streaming");
/// `1` if the registry holds credentials for the backend.
pub const GENERIC_UPSTREAM_AUTH: HeaderName = name("x-generic-has-upstream-auth");

/// A request's headers, read as the registry's nginx means them.
pub struct NginxHeaders<'a> {
    /// All of them, the client's own included.
    pub all: &'a HeaderMap,
    /// Other proxies set none of these headers, so there each would be the client's.
    is_from_nginx: bool,
    marker_secret: Option<Digest>,
}

impl<'a> NginxHeaders<'a> {
    /// The headers of `request`.
    pub fn of(request: &CheckRequest<'a>, settings: &Settings) -> Self {
        Self {
            all: request.headers,
            is_from_nginx: request.protocol == Protocol::Validate,
            marker_secret: settings.upstream.internal_tokens.marker_secret,
        }
    }

    /// A header that nginx sets. One that is empty or repeated counts as absent.
    pub fn get(&self, name: HeaderName) -> Option<&'a str> {
        let value = single_header(self.all, name).ok().flatten().filter(|_| self.is_from_nginx)?;
        str::from_utf8(value).ok()
    }

    /// Whether the request comes from the registry's nginx, of release 1.26 or later.
    pub fn has_source_secret(&self) -> bool {
        self.holds_marker(header::MARKER_SECRET)
    }

    /// Whether that nginx is of release 1.33 or later, and so sets the headers of a route's binding.
    pub fn has_binding_secret(&self) -> bool {
        self.holds_marker(BINDING_SECRET)
    }

    /// The URL by which the client reached an MCP App, if nginx vouches for it and it is a plain absolute URL.
    pub fn connector_url(&self) -> Option<&'a str> {
        let url = self.get(CONNECTOR_URL).filter(|_| self.holds_marker(CONNECTOR_SECRET))?;
        let has_path = url.split_once("://").is_some_and(|(_, rest)| rest.contains('/'));
        let is_plain = !url.contains(|next: char| next == '#' || next == ' ' || next.is_ascii_control());
        (has_path && is_plain && crate::config::values::url(url).is_ok()).then_some(url)
    }

    fn holds_marker(&self, name: HeaderName) -> bool {
        self.get(name).is_some_and(|value| Some(Digest::of(value.as_bytes())) == self.marker_secret)
    }
}
