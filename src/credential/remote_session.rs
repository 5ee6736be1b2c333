//! Cookies that hold only a session id, which the registry's own auth server looks up.

use http::Method;
use http::header::COOKIE;
use serde_json::Value;
use url::Url;

use super::Chain;
use crate::config::Settings;
use crate::jose::claims::VerifiedClaims;
use crate::model::denial::{Denial, Reason};
use crate::model::identity::{Identity, SessionUser};
use crate::net::client::Client;
use crate::net::lookup::Lookup;
use crate::util::clock::Timestamp;
use crate::util::json::{self, Object};
use crate::util::names::unique;
use crate::util::secret::{Digest, Secret};

/// The only name that the auth server reads, whatever the browser's cookie is called.
const REMOTE_COOKIE_NAME: &str = "mcp_gateway_session";

/// A client of the auth server at `session.remote_url`.
pub struct RemoteSessions {
    url: Url,
    client: Client,
    lookup: Lookup,
}

impl RemoteSessions {
    /// `None` if no auth server is set.
    pub fn new(settings: &Settings) -> Option<Self> {
        let remote = settings.credentials.remote_session.as_ref()?;
        Some(Self {
            url: remote.url.clone(),
            client: Client::new(&[], &settings.limits),
            lookup: Lookup::new(remote.cache_seconds, &settings.limits),
        })
    }

    async fn validate(&self, cookie: &str) -> Result<Object, Denial> {
        let failed = |why| Reason::LookupFailed.because(format!("the session cannot be looked up: {why}"));
        let add_cookie = |request: reqwest::RequestBuilder| {
            request.header(COOKIE, format!("{REMOTE_COOKIE_NAME}={cookie}"))
        };
        let reply = self.client.send(Method::GET, &self.url, add_cookie).await.map_err(failed)?;
        let answer = if reply.is_refusal() { Object::new() } else { reply.object().map_err(failed)? };
        if answer.get("valid") != Some(&Value::Bool(true)) {
            return Err(Reason::BadCookie.because("the auth server does not know the session"));
        }
        Ok(answer)
    }
}

impl Chain {
    /// Asks the auth server about a session. The result expires when it is time to ask again.
    pub(super) async fn remote_session(
        &self,
        cookie: &str,
        session_id: String,
        now: Timestamp,
    ) -> Result<SessionUser, Denial> {
        let Some(remote) = &self.remote_sessions else {
            return Err(
                Reason::BadCookie.because("the cookie holds only a session id; set session.remote_url")
            );
        };
        let result =
            remote.lookup.get_or_fetch(Digest::of(cookie.as_bytes()), now, remote.validate(cookie)).await?;
        let user = VerifiedClaims::of_answer(&result);
        let identity = Identity {
            scopes: unique(json::strings(&user, "scopes")),
            registry_session: Some(Secret::new(session_id)),
            ..self.registry_user_identity(&user)?
        };
        Ok(SessionUser { identity, expires_at: result.good_until })
    }
}
