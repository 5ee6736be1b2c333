//! Claims that only the provider can give: userinfo, and introspection (RFC 7662).

use http::Method;
use http::header::ACCEPT;
use serde_json::Value;
use url::form_urlencoded::byte_serialize;

use super::{Answered, Issuer};
use crate::model::denial::{Denial, Reason};
use crate::util::clock::Timestamp;
use crate::util::json::{self, Object};
use crate::util::quote::Quoted;
use crate::util::secret::Digest;

impl Issuer {
    /// What the provider says of the user behind `token`, whose own `claims` are verified.
    pub async fn userinfo(&self, token: &str, claims: &Object, now: Timestamp) -> Result<Answered, Denial> {
        let question = async {
            let provider = &self.keys.provider;
            let url = provider.endpoint(self.settings.userinfo_url.as_ref(), "userinfo_endpoint").await;
            let complete = |request: reqwest::RequestBuilder| request.bearer_auth(token).header(ACCEPT, JSON);
            let reply =
                provider.client.send(Method::GET, &url.map_err(failed)?, complete).await.map_err(failed)?;
            if reply.is_refusal() {
                return Err(Reason::InactiveToken.because("the userinfo endpoint refuses the token"));
            }
            reply.object().map_err(failed)
        };
        let answered = self.userinfo.ask(Digest::of(token.as_bytes()), now, question).await?;
        // OpenID Connect Core section 5.3.2.
        let (theirs, ours) = (json::string(&answered.claims, "sub"), json::string(claims, "sub"));
        if theirs.is_none() || theirs != ours {
            let [theirs, ours] = [theirs, ours].map(|subject| Quoted(subject.unwrap_or_default()));
            return Err(Reason::UserinfoMismatch
                .because(format!("userinfo is about {theirs}, the token about {ours}")));
        }
        Ok(answered)
    }

    /// The claims of an opaque `token`, if it is an active access token of this issuer.
    pub async fn introspect(&self, token: &str, now: Timestamp) -> Result<Answered, Denial> {
        let question = async {
            let provider = &self.keys.provider;
            let url =
                provider.endpoint(self.settings.introspection_url.as_ref(), "introspection_endpoint").await;
            let complete = |request| {
                self.as_client(request).form(&[("token", token), ("token_type_hint", "access_token")])
            };
            let reply = provider.client.send(Method::POST, &url.map_err(failed)?, complete).await;
            let claims = reply.and_then(|reply| reply.object()).map_err(failed)?;
            self.check_introspected(&claims).map(|()| claims)
        };
        self.introspection.ask(Digest::of(token.as_bytes()), now, question).await
    }

    /// Authenticates as gatepost's client. RFC 6749 section 2.3.1 form-encodes both halves first.
    pub fn as_client(&self, request: reqwest::RequestBuilder) -> reqwest::RequestBuilder {
        let encode = |text: &str| byte_serialize(text.as_bytes()).collect::<String>();
        let id = encode(self.settings.client_id.as_deref().unwrap_or_default());
        let secret = self.settings.client_secret.as_ref().map(|secret| encode(secret.expose()));
        request.basic_auth(id, secret).header(ACCEPT, JSON)
    }

    fn check_introspected(&self, claims: &Object) -> Result<(), Denial> {
        if claims.get("active") != Some(&Value::Bool(true)) {
            return Err(Reason::InactiveToken.because("the issuer says that the token is not active"));
        }
        if let Some(iss) = json::string(claims, "iss").filter(|iss| !self.settings.provider.accepts_iss(iss))
        {
            return Err(
                Reason::UnknownIssuer.because(format!("the introspected token's iss is {}", Quoted(iss)))
            );
        }
        let is_access =
            |kind: &str| ["bearer", "access_token"].iter().any(|known| known.eq_ignore_ascii_case(kind));
        let mut kinds = ["token_type", "token_use"].into_iter().filter_map(|name| json::string(claims, name));
        match kinds.find(|kind| !is_access(kind) && *kind != "access") {
            Some(kind) => {
                Err(Reason::InvalidClaim.because(format!("the token is of the type {}", Quoted(kind))))
            }
            None => Ok(()),
        }
    }
}

const JSON: &str = "application/json";

fn failed(why: String) -> Denial {
    Reason::LookupFailed.because(why)
}
