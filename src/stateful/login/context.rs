//! What every sign-in handler needs: gatepost's URLs as a browser sees them, and its cookies.

use std::sync::Arc;

use axum::extract::FromRequestParts;
use axum::response::{IntoResponse, Response};
use http::header::{LOCATION, SET_COOKIE};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, StatusCode};
use serde_json::Value;
use url::{Url, form_urlencoded};

use crate::answer::MAX_RETURN_ADDRESS;
use crate::check::Snapshot;
use crate::config::Settings;
use crate::credential::CookieSigner;
use crate::model::denial::{Denial, Reason};
use crate::stateful::api::{ApiError, ApiResult, App};
use crate::util::clock::Timestamp;
use crate::util::quote::Quoted;

/// The route that ends the browser's session.
pub const LOGOUT_PATH: &str = "/oauth2/logout";
/// The page to which a provider returns the browser after a logout.
pub const SIGNED_OUT_PATH: &str = "/oauth2/signed-out";

/// One request to a sign-in route. While sign-in is not configured, extracting it gives a 404.
pub struct LoginContext {
    pub app: App,
    /// Taken once, so that a reload cannot change the settings in the middle of a request.
    pub snapshot: Arc<Snapshot>,
    /// The request's headers.
    pub headers: HeaderMap,
    /// `public_url`, without a final slash.
    base_url: String,
    /// `public_url`, followed by `login.return_origins`.
    allowed_origins: Vec<Url>,
}

impl FromRequestParts<App> for LoginContext {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> ApiResult<Self> {
        let snapshot = app.service.snapshot();
        let Some(sign_in) = snapshot.settings.sign_in.clone() else {
            return Err(ApiError::not_found("page, as browser sign-in is off"));
        };
        Ok(Self {
            app: app.clone(),
            snapshot,
            headers: parts.headers.clone(),
            base_url: sign_in.base,
            allowed_origins: sign_in.origins,
        })
    }
}

/// A cookie to set. Every cookie is `HttpOnly`.
pub struct Cookie<'a> {
    pub name: &'a str,
    pub value: &'a str,
    pub path: &'a str,
    pub domain: Option<&'a str>,
    /// In seconds. 0 removes the cookie.
    pub max_age: u64,
    pub same_site: SameSite,
}

/// A cookie's `SameSite` attribute.
#[derive(Clone, Copy)]
pub enum SameSite {
    /// From another site, the cookie is sent only when the browser navigates by GET.
    Lax,
    /// The cookie is also sent with another site's POST.
    #[cfg(feature = "saml")]
    None,
}

/// The content of a value from [`LoginContext::sign`], whose signature is good.
pub struct SignedValue {
    pub payload: Value,
    pub signed_at: Timestamp,
}

impl LoginContext {
    /// The settings in force for this request.
    pub fn settings(&self) -> &Settings {
        &self.snapshot.settings
    }

    /// The absolute URL of one of gatepost's routes.
    pub fn url(&self, route: &str) -> String {
        format!("{}{route}", self.base_url)
    }

    /// The path of one of gatepost's routes as the browser sees it, under any prefix in `public_url`.
    pub fn public_path(&self, route: &str) -> String {
        let prefix = self.public_url().map_or("", |url| url.path().trim_end_matches('/'));
        format!("{prefix}{route}")
    }

    /// The absolute URL of a route, with `return_to` as its `redirect_uri`.
    pub fn url_returning_to(&self, route: &str, return_to: &str) -> String {
        let encoded: String = form_urlencoded::byte_serialize(return_to.as_bytes()).collect();
        format!("{}?redirect_uri={encoded}", self.url(route))
    }

    /// Checks where a client asks to be sent afterwards, so that sign-in is not an open redirect.
    /// The default is the root of `public_url`.
    ///
    /// The URL is parsed as a browser would parse it and then written out again, so that gatepost
    /// and the browser agree on where it leads.
    pub fn checked_return_url(&self, requested: Option<&str>) -> Result<String, Denial> {
        let Some(requested) = requested else { return Ok(self.url("/")) };
        let mut url = match Url::options().base_url(self.public_url()).parse(requested) {
            Ok(url) if self.may_return_to(&url) => url,
            _ => {
                // The query may hold a secret, so it stays out of the log.
                let shown = Quoted(requested.split('?').next().unwrap_or_default());
                let cause = format!("{shown} is neither at public_url nor in login.return_origins");
                return Err(Reason::BadReturnAddress.because(cause));
            }
        };
        // The URL has to fit in a cookie. One that is too long loses its query, and then its path.
        if url.as_str().len() > MAX_RETURN_ADDRESS {
            url.set_query(None);
        }
        if url.as_str().len() > MAX_RETURN_ADDRESS {
            return Ok(self.url("/"));
        }
        Ok(url.into())
    }

    fn public_url(&self) -> Option<&Url> {
        self.allowed_origins.first()
    }

    fn may_return_to(&self, url: &Url) -> bool {
        let is_http = matches!(url.scheme(), "http" | "https");
        let has_userinfo = !url.username().is_empty() || url.password().is_some();
        is_http
            && !has_userinfo
            && self.allowed_origins.iter().any(|allowed| allowed.origin() == url.origin())
    }

    /// Signs `payload` with the current secret key. `purpose` goes into the signing key, so what is
    /// signed for one purpose verifies for no other. `None` only if there is no secret key.
    pub fn sign(&self, purpose: &str, payload: &Value, now: Timestamp) -> Option<String> {
        Some(self.signers(purpose).next()?.sign(payload, now))
    }

    /// Verifies a value from [`Self::sign`], under the current or the previous secret key.
    pub fn verify(&self, purpose: &str, text: &str) -> Option<SignedValue> {
        let signed = self.signers(purpose).find_map(|signer| signer.verify(text))?;
        let payload = signed.payload(self.settings().limits.cookie_inflated_bytes).ok()?;
        Some(SignedValue { payload, signed_at: signed.signed_at })
    }

    fn signers(&self, purpose: &str) -> impl Iterator<Item = CookieSigner> {
        let secrets = self.settings().credentials.secret_keys.iter();
        secrets.map(move |secret| CookieSigner::new([purpose, secret.expose()].concat().as_bytes()))
    }

    /// Adds a `Set-Cookie` header to `response`.
    pub fn set_cookie(&self, response: &mut Response, cookie: &Cookie) {
        let Cookie { name, value, path, max_age, .. } = cookie;
        let domain = cookie.domain.map(|domain| format!("; Domain={domain}")).unwrap_or_default();
        let same_site = match cookie.same_site {
            SameSite::Lax if self.base_url.starts_with("https:") => "Lax; Secure",
            SameSite::Lax => "Lax",
            // Browsers take SameSite=None only with Secure, which they also accept from localhost.
            #[cfg(feature = "saml")]
            SameSite::None => "None; Secure",
        };
        let header =
            format!("{name}={value}; Path={path}{domain}; Max-Age={max_age}; HttpOnly; SameSite={same_site}");
        if let Ok(header) = HeaderValue::try_from(header) {
            response.headers_mut().append(SET_COOKIE, header);
        }
    }
}

/// A redirect to `url`. One that a client chose must come from [`LoginContext::checked_return_url`].
pub fn redirect(status: StatusCode, url: &str) -> Response {
    (status, [(LOCATION, url)]).into_response()
}
