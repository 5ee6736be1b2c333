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

/// Node and Apache close an idle connection after 5 s, and a request sent just then is lost.
pub const KEEP_IDLE: Duration = Duration::from_secs(2);

/// Each client is built on first use, since the system's roots take time and memory to load.
struct Pools {
    plain: OnceCell<reqwest::Client>,
    tls: OnceCell<reqwest::Client>,
    loopback_plain: OnceCell<reqwest::Client>,
    loopback_tls: OnceCell<reqwest::Client>,
}

/// Serves everyone who has no CA of their own.
static SHARED: Pools = Pools::new();

pub struct Client {
    certificates: Vec<CertificateDer<'static>>,
    own: Pools,
    reply_bytes: Limit,
    seconds: Limit,
}

pub struct Reply {
    pub status: StatusCode,
    pub body: Vec<u8>,
    /// The URL without its query, for messages.
    from: String,
}

impl Pools {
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
    pub fn new(certificates: &[CertificateDer<'static>], limits: &Limits) -> Self {
        Self {
            certificates: certificates.to_vec(),
            own: Pools::new(),
            reply_bytes: limits.provider_reply_bytes,
            seconds: limits.provider_seconds,
        }
    }

    pub async fn get(&self, url: &Url) -> Result<Reply, String> {
        self.send(Method::GET, url, |request| request).await
    }

    pub async fn send(
        &self,
        method: Method,
        url: &Url,
        complete: impl FnOnce(RequestBuilder) -> RequestBuilder,
    ) -> Result<Reply, String> {
        let from = format!("{}{}", url.origin().ascii_serialization(), url.path());
        let exchange = async {
            let request = self.pool(url).await?.request(method, url.clone());
            let mut response = complete(request).send().await.map_err(describe)?;
            let mut body = Vec::new();
            while let Some(chunk) = response.chunk().await.map_err(describe)? {
                if body.len() + chunk.len() > self.reply_bytes.max {
                    return Err(format!("the reply is past {}", self.reply_bytes));
                }
                body.extend_from_slice(&chunk);
            }
            Ok((response.status(), body))
        };
        match tokio::time::timeout(Duration::from_secs(self.seconds.max as u64), exchange).await {
            Ok(Ok((status, body))) => Ok(Reply { status, body, from }),
            Ok(Err(why)) => Err(format!("{from}: {why}")),
            Err(_) => Err(format!("{from}: no whole reply within {}", self.seconds)),
        }
    }

    async fn pool(&self, url: &Url) -> Result<&reqwest::Client, String> {
        let pools = if self.certificates.is_empty() { &SHARED } else { &self.own };
        let (is_loopback, is_tls) = (values::is_loopback(url), url.scheme() == "https");
        let cell = match (is_loopback, is_tls) {
            (false, false) => &pools.plain,
            (false, true) => &pools.tls,
            (true, false) => &pools.loopback_plain,
            (true, true) => &pools.loopback_tls,
        };
        cell.get_or_try_init(|| async {
            let certificates = self.certificates.clone();
            let built = tokio::task::spawn_blocking(move || build(&certificates, is_loopback, is_tls)).await;
            built.map_err(|error| error.to_string())?.map_err(describe)
        })
        .await
    }
}

fn build(own: &[CertificateDer], is_loopback: bool, is_tls: bool) -> reqwest::Result<reqwest::Client> {
    let own = own.iter().map(|der| Certificate::from_der(der)).collect::<Result<Vec<_>, _>>()?;
    let builder = || {
        let builder = reqwest::Client::builder()
            .user_agent(concat!("gatepost/", env!("CARGO_PKG_VERSION")))
            .pool_idle_timeout(KEEP_IDLE)
            .redirect(reqwest::redirect::Policy::none());
        // Plain http is trusted on loopback only because it stays on this machine.
        if is_loopback { builder.no_proxy() } else { builder }
    };
    let with_system_roots = is_tls.then(|| builder().tls_certs_merge(own.clone()).build().ok()).flatten();
    with_system_roots.map_or_else(|| builder().tls_certs_only(own).build(), Ok)
}

/// The root cause, without the URL.
pub fn describe(error: reqwest::Error) -> String {
    let error = error.without_url();
    let causes = std::iter::successors(Some(&error as &dyn Error), |error| (*error).source());
    causes.last().map_or_else(String::new, ToString::to_string)
}

impl Reply {
    /// The body of a 200.
    pub fn success(&self) -> Result<&[u8], String> {
        match self.status {
            StatusCode::OK => Ok(self.body.strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(&self.body)),
            status => Err(format!("{} answered {status}", self.from)),
        }
    }

    pub fn object(&self) -> Result<Object, String> {
        json::parse_object(self.success()?).map_err(|why| format!("{}: not a JSON object: {why}", self.from))
    }

    /// Whether the peer turned the credential down, as opposed to failing.
    pub fn is_refusal(&self) -> bool {
        matches!(self.status, StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN)
    }
}
