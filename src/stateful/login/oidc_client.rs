//! gatepost as an OpenID Connect client of one issuer: its calls to the issuer, and its checks of tokens.

use std::sync::Arc;

use http::Method;
use url::Url;

use super::context::LoginContext;
use super::provider_unavailable;
use crate::config::LoginClient;
use crate::credential::IdToken;
use crate::issuer::Issuer;
use crate::jose::claims::{EmailTrust, VerifiedClaims, email};
use crate::model::denial::{Denial, Reason};
use crate::stateful::api::{ApiError, ApiResult};
use crate::util::clock;
use crate::util::json::{self, Object};
use crate::util::quote::Quoted;
use crate::util::secret::{Digest, Secret};

/// The client at an issuer that has `login = true`.
pub struct OidcClient<'a> {
    pub issuer: &'a Arc<Issuer>,
    pub settings: &'a LoginClient,
    /// The `client_id`.
    pub id: &'a str,
}

/// The token endpoint's answer (OIDC Core section 3.1.3.3). Neither token has been verified.
pub struct TokenResponse {
    pub id_token: Secret,
    pub access_token: Option<Secret>,
}

impl<'a> OidcClient<'a> {
    /// The client at the issuer `name`. A 404 if there is no such issuer, or it offers no sign-in.
    pub fn for_issuer(context: &'a LoginContext, name: &str) -> ApiResult<Self> {
        if let Some(issuer) = context.snapshot.issuers.named(name)
            && let Some(settings) = &issuer.settings.features.login
            && let Some(id) = &issuer.settings.client_id
        {
            return Ok(Self { issuer, settings, id });
        }
        Err(ApiError::not_found("provider"))
    }

    /// The `redirect_uri` that is registered at the issuer. Each issuer has its own, so that one
    /// issuer's answer cannot pass for another's (RFC 9700 section 4.4.2.2).
    pub fn callback_url(&self, context: &LoginContext) -> String {
        context.url(&format!("/oauth2/callback/{}", self.issuer.settings.name))
    }

    /// Where a browser signs in.
    pub async fn authorization_endpoint(&self) -> Result<Url, Denial> {
        self.endpoint(self.settings.authorization_url.as_ref(), "authorization_endpoint").await
    }

    /// Where a browser signs out.
    pub async fn end_session_endpoint(&self) -> Result<Url, Denial> {
        self.endpoint(self.settings.end_session_url.as_ref(), "end_session_endpoint").await
    }

    /// The configured URL, or else the one under `discovery_key` in the discovery document.
    async fn endpoint(&self, configured: Option<&Url>, discovery_key: &'static str) -> Result<Url, Denial> {
        self.issuer.keys.provider.endpoint(configured, discovery_key).await.map_err(provider_unavailable)
    }

    /// Verifies that this issuer signed an ID token or a logout token, and did so for this client
    /// (OIDC Core section 3.1.3.7).
    pub async fn verify_token(&self, context: &LoginContext, text: &str) -> Result<IdToken, Denial> {
        let token = context.snapshot.chain.verify_id_token(text, clock::now()).await?;
        token.claims.check_audience(&[self.id])?;
        let is_for_this_client = match json::string(&token.claims, "azp") {
            Some(authorized_party) => authorized_party == self.id,
            // A token with several audiences must say which of them it was issued to.
            None => json::strings(&token.claims, "aud").count() <= 1,
        };
        if !Arc::ptr_eq(&token.issuer, self.issuer) || !is_for_this_client {
            let cause = "the token is from another issuer, or was given to another client";
            return Err(Reason::WrongAudience.because(cause));
        }
        Ok(token)
    }

    /// The digest of `sub`, by which a logout token finds the user's sessions.
    pub fn user_digest(&self, claims: &Object) -> Option<Digest> {
        self.claim_digest("sub", claims)
    }

    /// The digest of `sid`, by which a logout token finds one session.
    pub fn session_digest(&self, claims: &Object) -> Option<Digest> {
        self.claim_digest("sid", claims)
    }

    /// These digests are stored with sessions, so their inputs must never change.
    fn claim_digest(&self, claim: &str, claims: &Object) -> Option<Digest> {
        let value = json::string(claims, claim)?;
        Some(Digest::of_parts(&[claim.as_bytes(), self.issuer.settings.name.as_bytes(), value.as_bytes()]))
    }

    /// Exchanges an authorization code for tokens (OIDC Core section 3.1.3.1, RFC 7636 section 4.5).
    pub async fn exchange_code(
        &self,
        context: &LoginContext,
        code: &str,
        code_verifier: &str,
    ) -> Result<TokenResponse, Denial> {
        self.issuer.settings.check_client_secret().map_err(provider_unavailable)?;
        let url = self.endpoint(self.settings.token_url.as_ref(), "token_endpoint").await?;
        let callback_url = self.callback_url(context);
        let mut form = vec![
            ("grant_type", "authorization_code"),
            ("code", code),
            ("redirect_uri", &callback_url),
            ("code_verifier", code_verifier),
        ];
        // A public client does not authenticate, so it names itself (RFC 6749 section 4.1.3).
        let is_public = self.issuer.settings.client_secret.is_none();
        if is_public {
            form.push(("client_id", self.id));
        }
        let build_request = |request| {
            let request = if is_public { request } else { self.issuer.with_client_credentials(request) };
            request.form(&form)
        };
        let http = &self.issuer.keys.provider.client;
        let reply = http.send(Method::POST, &url, build_request).await.map_err(provider_unavailable)?;
        if reply.status.is_client_error() {
            let body = json::parse_object(&reply.body).unwrap_or_default();
            let error = Quoted(json::string(&body, "error").unwrap_or_default());
            let cause = format!("the token endpoint refuses the code with {error}");
            return Err(Reason::BadProviderAnswer.because(cause));
        }
        let body = reply.object().map_err(provider_unavailable)?;
        let Some(id_token) = json::string(&body, "id_token") else {
            return Err(Reason::BadProviderAnswer.because("the provider gave no ID token"));
        };
        Ok(TokenResponse {
            id_token: Secret::new(id_token),
            access_token: json::string(&body, "access_token").map(Secret::new),
        })
    }

    /// If an ID token has no groups, or no address where one is needed, fills in the claims that it lacks from
    /// the UserInfo endpoint.
    /// In the code flow, a provider may give a user's claims only there (OIDC Core section 5.4).
    pub async fn add_userinfo_claims(
        &self,
        claims: &mut VerifiedClaims,
        access_token: Option<&Secret>,
    ) -> Result<(), Denial> {
        let lacks_groups = self.issuer.groups(claims)?.is_some_and(|groups| groups.is_empty());
        let lacks_address = self.issuer.settings.admission.limits_addresses()
            && email(claims, EmailTrust::Verified).is_none();
        let Some(access_token) = access_token else { return Ok(()) };
        let configured_url = self.issuer.settings.userinfo_url.as_ref();
        if !(lacks_groups || lacks_address)
            || self.endpoint(configured_url, "userinfo_endpoint").await.is_err()
        {
            return Ok(());
        }
        let userinfo = self.issuer.userinfo(access_token.expose(), claims, clock::now()).await?.claims;
        claims.fill_in_from(&userinfo);
        Ok(())
    }
}
