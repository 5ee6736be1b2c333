//! The site as a browser sees it: its addresses, and the cookies that we set on it.

use std::sync::Arc;

use axum::extract::FromRequestParts;
use axum::response::{IntoResponse, Response};
use http::header::{LOCATION, SET_COOKIE};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, StatusCode};
use url::Url;

use crate::answer::MAX_RETURN_ADDRESS;
use crate::check::Snapshot;
use crate::config::Settings;
use crate::credential::CookieSigner;
use crate::model::denial::{Denial, Reason};
use crate::stateful::api::{ApiError, ApiResult, App};
use crate::util::quote::Quoted;

pub const LOGOUT: &str = "/oauth2/logout";
pub const SIGNED_OUT: &str = "/oauth2/signed-out";

/// One browser request. It exists only while sign-in is configured.
pub struct LoginContext {
    pub app: App,
    pub snapshot: Arc<Snapshot>,
    pub headers: HeaderMap,
    /// `public_url`, without a final slash.
    pub base: String,
    /// Its own, then those of `login.return_origins`.
    origins: Vec<Url>,
}

impl FromRequestParts<App> for LoginContext {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> ApiResult<Self> {
        let snapshot = app.service.snapshot();
        let site = snapshot
            .settings
            .sign_in
            .clone()
            .ok_or_else(|| ApiError::not_found("page, as browser sign-in is off"))?;
        Ok(Self {
            app: app.clone(),
            snapshot,
            headers: parts.headers.clone(),
            base: site.base,
            origins: site.origins,
        })
    }
}

pub struct Cookie<'a> {
    pub name: &'a str,
    pub value: &'a str,
    pub path: &'a str,
    pub domain: Option<&'a str>,
    /// 0 removes it.
    pub max_age: u64,
    /// It has to come along on another site's POST.
    pub is_cross_site: bool,
}

impl LoginContext {
    pub fn settings(&self) -> &Settings {
        &self.snapshot.settings
    }

    pub fn url(&self, path: &str) -> String {
        format!("{}{path}", self.base)
    }

    /// `path` as the browser has it, under any prefix in `public_url`.
    pub fn path(&self, path: &str) -> String {
        format!("{}{path}", self.origins.first().map_or("", |own| own.path().trim_end_matches('/')))
    }

    pub fn url_returning_to(&self, path: &str, address: &str) -> String {
        format!(
            "{}?redirect_uri={}",
            self.url(path),
            url::form_urlencoded::byte_serialize(address.as_bytes()).collect::<String>()
        )
    }

    /// Parsed as a browser would, and written out again, so that both agree on where it leads.
    pub fn return_address(&self, asked: Option<&str>) -> Result<String, Denial> {
        let Some(asked) = asked else { return Ok(self.url("/")) };
        let is_ours = |url: &Url| {
            let is_plain = matches!(url.scheme(), "http" | "https")
                && url.username().is_empty()
                && url.password().is_none();
            is_plain && self.origins.iter().any(|origin| origin.origin() == url.origin())
        };
        let url = Url::options().base_url(self.origins.first()).parse(asked).ok().filter(is_ours);
        let mut url = url.ok_or_else(|| {
            let shown = Quoted(asked.split('?').next().unwrap_or_default());
            Reason::BadReturnAddress
                .because(format!("{shown} is neither at public_url nor in login.return_origins"))
        })?;
        if url.as_str().len() > MAX_RETURN_ADDRESS {
            url.set_query(None);
        }
        Ok(if url.as_str().len() > MAX_RETURN_ADDRESS { self.url("/") } else { url.into() })
    }

    /// The current key's, then the previous one's. What is signed for one `purpose` passes for no other.
    pub fn signers(&self, purpose: &str) -> impl Iterator<Item = CookieSigner> {
        let secrets = self.settings().credentials.secret_keys.iter();
        secrets.map(move |secret| CookieSigner::new([purpose, secret.expose()].concat().as_bytes()))
    }

    pub fn set_cookie(&self, response: &mut Response, cookie: &Cookie) {
        let Cookie { name, value, path, max_age, .. } = cookie;
        let domain = cookie.domain.map(|domain| format!("; Domain={domain}")).unwrap_or_default();
        // Browsers take SameSite=None only with Secure, which they also accept from localhost.
        let site = match (cookie.is_cross_site, self.base.starts_with("https:")) {
            (true, _) => "None; Secure",
            (false, true) => "Lax; Secure",
            (false, false) => "Lax",
        };
        let line =
            format!("{name}={value}; Path={path}{domain}; Max-Age={max_age}; HttpOnly; SameSite={site}");
        if let Ok(line) = HeaderValue::try_from(line) {
            response.headers_mut().append(SET_COOKIE, line);
        }
    }
}

pub fn redirect(status: StatusCode, address: &str) -> Response {
    (status, [(LOCATION, address)]).into_response()
}
