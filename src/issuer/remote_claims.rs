//! Claims that only the provider can give: userinfo, and introspection (RFC 7662).

use http::Method;
use http::header::ACCEPT;
use serde_json::Value;
use url::form_urlencoded::byte_serialize;

use super::Issuer;
use crate::jose::claims::VerifiedClaims;
use crate::model::denial::{Denial, Reason};
use crate::net::lookup::LookupResult;
use crate::util::clock::Timestamp;
use crate::util::json::{self, Object};
use crate::util::quote::Quoted;
use crate::util::secret::Digest;

const JSON: &str = "application/json";

/// What a provider answered about a token.
pub struct RemoteClaims {
    pub claims: VerifiedClaims,
    /// When to ask again.
    pub good_until: Timestamp,
}

impl From<LookupResult> for RemoteClaims {
    fn from(answer: LookupResult) -> Self {
        Self { claims: VerifiedClaims::of_answer(&answer), good_until: answer.good_until }
    }
}

impl Issuer {
    /// What the provider says of the user behind the access token `token` (OpenID Connect Core section 5.3).
    pub async fn userinfo(
        &self,
        token: &str,
        claims: &VerifiedClaims,
        now: Timestamp,
    ) -> Result<RemoteClaims, Denial> {
        let answer = RemoteClaims::from(
            self.userinfo.get_or_fetch(Digest::of(token.as_bytes()), now, self.fetch_userinfo(token)).await?,
        );
        // OpenID Connect Core section 5.3.2: an answer about another subject must not be used.
        let userinfo_subject = json::string(&answer.claims, "sub");
        let token_subject = json::string(claims, "sub");
        if userinfo_subject.is_none() || userinfo_subject != token_subject {
            return Err(Reason::UserinfoMismatch.because(format!(
                "userinfo is about {}, the token about {}",
                Quoted(userinfo_subject.unwrap_or_default()),
                Quoted(token_subject.unwrap_or_default())
            )));
        }
        Ok(answer)
    }

    /// The claims of an opaque `token`, if it is an active access token of this issuer.
    pub async fn introspect(&self, token: &str, now: Timestamp) -> Result<RemoteClaims, Denial> {
        self.settings.check_client_secret().map_err(lookup_failed)?;
        let request = self.fetch_introspection(token);
        Ok(self.introspection.get_or_fetch(Digest::of(token.as_bytes()), now, request).await?.into())
    }

    /// Authenticates `request` as gatepost's client. RFC 6749 section 2.3.1 form-encodes both halves first.
    pub fn with_client_credentials(&self, request: reqwest::RequestBuilder) -> reqwest::RequestBuilder {
        let encode = |text: &str| byte_serialize(text.as_bytes()).collect::<String>();
        let id = encode(self.settings.client_id.as_deref().unwrap_or_default());
        let secret = self.settings.client_secret.as_ref().map(|secret| encode(secret.expose()));
        request.basic_auth(id, secret).header(ACCEPT, JSON)
    }

    async fn fetch_userinfo(&self, token: &str) -> Result<Object, Denial> {
        let provider = &self.keys.provider;
        let configured = self.settings.userinfo_url.as_ref();
        let url = provider.endpoint(configured, "userinfo_endpoint").await.map_err(lookup_failed)?;
        let add_token = |request: reqwest::RequestBuilder| request.bearer_auth(token).header(ACCEPT, JSON);
        let reply = provider.client.send(Method::GET, &url, add_token).await.map_err(lookup_failed)?;
        if reply.is_refusal() {
            return Err(Reason::InactiveToken.because("the userinfo endpoint refuses the token"));
        }
        reply.object().map_err(lookup_failed)
    }

    /// RFC 7662 section 2.1.
    async fn fetch_introspection(&self, token: &str) -> Result<Object, Denial> {
        let provider = &self.keys.provider;
        let configured = self.settings.introspection_url.as_ref();
        let url = provider.endpoint(configured, "introspection_endpoint").await.map_err(lookup_failed)?;
        let form = [("token", token), ("token_type_hint", "access_token")];
        let add_form = |request| self.with_client_credentials(request).form(&form);
        let reply = provider.client.send(Method::POST, &url, add_form).await.map_err(lookup_failed)?;
        let claims = reply.object().map_err(lookup_failed)?;
        self.check_introspected(&claims)?;
        Ok(claims)
    }

    /// RFC 7662 section 2.2. A refresh token is active too, so the type is checked as well.
    fn check_introspected(&self, claims: &Object) -> Result<(), Denial> {
        if claims.get("active") != Some(&Value::Bool(true)) {
            return Err(Reason::InactiveToken.because("the issuer says that the token is not active"));
        }
        if let Some(iss) = json::string(claims, "iss")
            && !self.settings.provider.accepts_iss(iss)
        {
            let cause = format!("the introspected token's iss is {}", Quoted(iss));
            return Err(Reason::UnknownIssuer.because(cause));
        }
        for name in ["token_type", "token_use"] {
            if let Some(kind) = json::string(claims, name)
                && !is_access_token_type(kind)
            {
                return Err(
                    Reason::InvalidClaim.because(format!("the token is of the type {}", Quoted(kind)))
                );
            }
        }
        Ok(())
    }
}

fn is_access_token_type(kind: &str) -> bool {
    kind == "access" || kind.eq_ignore_ascii_case("bearer") || kind.eq_ignore_ascii_case("access_token")
}

fn lookup_failed(why: String) -> Denial {
    Reason::LookupFailed.because(why)
}
