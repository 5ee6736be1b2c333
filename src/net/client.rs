//! Outbound HTTP, bounded in time and size.

use std::error::Error;
use std::time::Duration;

use http::{Method, StatusCode};
use reqwest::{Certificate, RequestBuilder};
use rustls_pki_types::CertificateDer;
use tokio::sync::OnceCell;
use url::Url;

use crate::config::Limits;
use crate::config::values;
use crate::model::denial::Limit;
use crate::util::json::{self, Object};

/// How long an idle outbound connection is kept. Node and Apache close theirs after 5 s, and a request sent
/// just then is lost.
pub const POOL_IDLE_TIMEOUT: Duration = Duration::from_secs(2);

/// One reqwest client, with its pool of connections, for each kind of destination. Each is built on first
/// use, since the system's root certificates take time and memory to load.
struct ClientPools {
    plain: OnceCell<reqwest::Client>,
    tls: OnceCell<reqwest::Client>,
    loopback_plain: OnceCell<reqwest::Client>,
    loopback_tls: OnceCell<reqwest::Client>,
}

/// The pools of every [`Client`] that has no CA certificates of its own.
static SHARED_POOLS: ClientPools = ClientPools::new();

/// An HTTP client for identity providers. It follows no redirect, and bounds the time and size of a reply.
pub struct Client {
    certificates: Vec<CertificateDer<'static>>,
    /// Used only if there are `certificates`.
    own_pools: ClientPools,
    max_reply_bytes: Limit,
    max_seconds: Limit,
}

/// A whole response, of any status.
pub struct Reply {
    pub status: StatusCode,
    pub body: Vec<u8>,
    /// The URL without its query, for messages.
    source: String,
}

/// What decides how a reqwest client is built.
#[derive(Clone, Copy)]
struct Destination {
    is_loopback: bool,
    is_tls: bool,
}

impl ClientPools {
    const fn new() -> Self {
        Self {
            plain: OnceCell::const_new(),
            tls: OnceCell::const_new(),
            loopback_plain: OnceCell::const_new(),
            loopback_tls: OnceCell::const_new(),
        }
    }
}

impl Client {
    /// A client that trusts the CA `certificates` as well as the system's roots.
    pub fn new(certificates: &[CertificateDer<'static>], limits: &Limits) -> Self {
        Self {
            certificates: certificates.to_vec(),
            own_pools: ClientPools::new(),
            max_reply_bytes: limits.provider_reply_bytes,
            max_seconds: limits.provider_seconds,
        }
    }

    /// Sends a plain GET. See [`Self::send`].
    pub async fn get(&self, url: &Url) -> Result<Reply, String> {
        self.send(Method::GET, url, |request| request).await
    }

    /// Sends a request, to which `customize` adds headers and a body. An error is text for the log, and
    /// leaves out the URL's query, which may hold a secret.
    pub async fn send(
        &self,
        method: Method,
        url: &Url,
        customize: impl FnOnce(RequestBuilder) -> RequestBuilder,
    ) -> Result<Reply, String> {
        let source = format!("{}{}", url.origin().ascii_serialization(), url.path());
        let exchange = async {
            let request = self.client_for(url).await?.request(method, url.clone());
            let mut response = customize(request).send().await.map_err(root_cause)?;
            let mut body = Vec::new();
            while let Some(chunk) = response.chunk().await.map_err(root_cause)? {
                if body.len() + chunk.len() > self.max_reply_bytes.max {
                    return Err(format!("the reply is past {}", self.max_reply_bytes));
                }
                body.extend_from_slice(&chunk);
            }
            Ok((response.status(), body))
        };
        match tokio::time::timeout(Duration::from_secs(self.max_seconds.max as u64), exchange).await {
            Ok(Ok((status, body))) => Ok(Reply { status, body, source }),
            Ok(Err(why)) => Err(format!("{source}: {why}")),
            Err(_) => Err(format!("{source}: no whole reply within {}", self.max_seconds)),
        }
    }

    async fn client_for(&self, url: &Url) -> Result<&reqwest::Client, String> {
        let pools = if self.certificates.is_empty() { &SHARED_POOLS } else { &self.own_pools };
        let destination =
            Destination { is_loopback: values::is_loopback(url), is_tls: url.scheme() == "https" };
        let cell = match destination {
            Destination { is_loopback: false, is_tls: false } => &pools.plain,
            Destination { is_loopback: false, is_tls: true } => &pools.tls,
            Destination { is_loopback: true, is_tls: false } => &pools.loopback_plain,
            Destination { is_loopback: true, is_tls: true } => &pools.loopback_tls,
        };
        cell.get_or_try_init(|| async {
            let certificates = self.certificates.clone();
            let built = tokio::task::spawn_blocking(move || build_client(&certificates, destination)).await;
            built.map_err(|error| error.to_string())?.map_err(root_cause)
        })
        .await
    }
}

fn build_client(
    certificates: &[CertificateDer],
    destination: Destination,
) -> reqwest::Result<reqwest::Client> {
    let own_roots =
        certificates.iter().map(|der| Certificate::from_der(der)).collect::<Result<Vec<_>, _>>()?;
    let builder = || {
        let builder = reqwest::Client::builder()
            .user_agent(concat!("gatepost/", env!("CARGO_PKG_VERSION")))
            .pool_idle_timeout(POOL_IDLE_TIMEOUT)
            .redirect(reqwest::redirect::Policy::none());
        // Plain http is trusted on loopback only because it stays on this machine.
        if destination.is_loopback { builder.no_proxy() } else { builder }
    };
    if destination.is_tls
        && let Ok(client) = builder().tls_certs_merge(own_roots.clone()).build()
    {
        return Ok(client);
    }
    // Plain http needs no roots, and a system may have none.
    builder().tls_certs_only(own_roots).build()
}

/// The root cause of `error` as text, without the URL, whose query may hold a secret.
pub fn root_cause(error: reqwest::Error) -> String {
    let error = error.without_url();
    let causes = std::iter::successors(Some(&error as &dyn Error), |error| (*error).source());
    causes.last().map_or_else(String::new, ToString::to_string)
}

impl Reply {
    /// The body of a 200, without a byte order mark (RFC 8259 section 8.1). Any other status is an error.
    pub fn ok_body(&self) -> Result<&[u8], String> {
        match self.status {
            StatusCode::OK => Ok(self.body.strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(&self.body)),
            status => Err(format!("{} answered {status}", self.source)),
        }
    }

    /// The body of a 200, which must be a JSON object.
    pub fn object(&self) -> Result<Object, String> {
        json::parse_object(self.ok_body()?)
            .map_err(|why| format!("{}: not a JSON object: {why}", self.source))
    }

    /// Whether the peer turned the credential down, as opposed to failing.
    pub fn is_refusal(&self) -> bool {
        matches!(self.status, StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN)
    }
}
