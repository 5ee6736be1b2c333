//! OpenID Connect's code flow, with PKCE (RFC 7636).

use std::sync::Arc;

use axum::response::Response;
use http::{Method, StatusCode};

use super::attempt::{Flow, LoginState};
use super::session::{self, SignedIn, not_admitted};
use super::site::{LoginContext, redirect};
use super::{pages, unavailable};
use crate::config::LoginClient;
use crate::credential::IdToken;
use crate::issuer::Issuer;
use crate::jose::claims::{self, VerifiedClaims};
use crate::model::denial::{Denial, Reason};
use crate::stateful::api::{ApiError, ApiResult, ApiRouter, Parameters, Path, Query};
use crate::util::clock;
use crate::util::json::{self, Object};
use crate::util::quote::Quoted;
use crate::util::secret::{Digest, Secret};

const FLOW: Flow = Flow { path: "/oauth2/", is_cross_site: false };

pub fn routes(routes: ApiRouter) -> ApiRouter {
    routes.get("/oauth2/login/{issuer}", login).get("/oauth2/callback/{issuer}", callback)
}

/// An issuer with `login = true`.
pub struct Client<'a> {
    pub issuer: &'a Arc<Issuer>,
    pub login: &'a LoginClient,
    pub id: &'a str,
}

impl<'a> Client<'a> {
    pub fn named(site: &'a LoginContext, name: &str) -> ApiResult<Self> {
        let client = site.snapshot.issuers.named(name).and_then(|issuer| {
            Some(Self {
                issuer,
                login: issuer.settings.features.login.as_ref()?,
                id: issuer.settings.client_id.as_deref()?,
            })
        });
        client.ok_or_else(|| ApiError::not_found("provider"))
    }

    pub fn name(&self) -> &str {
        &self.issuer.settings.name
    }

    /// A token that this very issuer signed for this very client.
    pub async fn verify(&self, site: &LoginContext, text: &str) -> Result<IdToken, Denial> {
        let token = site.snapshot.chain.verify_id_token(text, clock::now()).await?;
        token.claims.check_audience(&[self.id])?;
        // OpenID Connect Core section 3.1.3.7.
        let has_other_audiences = json::strings(&token.claims, "aud").count() > 1;
        let party = json::string(&token.claims, "azp").or((!has_other_audiences).then_some(self.id));
        if !Arc::ptr_eq(&token.issuer, self.issuer) || party != Some(self.id) {
            return Err(Reason::WrongAudience
                .because("the token is from another issuer, or was given to another client"));
        }
        Ok(token)
    }

    /// The handle of the provider's session (`sid`) or user (`sub`).
    pub fn handle(&self, claim: &str, claims: &Object) -> Option<Digest> {
        Some(Digest::of_parts(&[
            claim.as_bytes(),
            self.name().as_bytes(),
            json::string(claims, claim)?.as_bytes(),
        ]))
    }

    fn callback_url(&self, site: &LoginContext) -> String {
        site.url(&format!("/oauth2/callback/{}", self.name()))
    }

    /// The ID token and the access token that `code` stands for.
    async fn redeem(
        &self,
        site: &LoginContext,
        code: &str,
        attempt: &LoginState,
    ) -> Result<(Secret, Option<Secret>), Denial> {
        let provider = &self.issuer.keys.provider;
        let url =
            provider.endpoint(self.login.token_url.as_ref(), "token_endpoint").await.map_err(unavailable)?;
        let callback = self.callback_url(site);
        let mut form = vec![
            ("grant_type", "authorization_code"),
            ("code", code),
            ("redirect_uri", &callback),
            ("code_verifier", &attempt.secret),
        ];
        let is_public = self.issuer.settings.client_secret.is_none();
        form.extend(is_public.then_some(("client_id", self.id)));
        let complete = |request| {
            if is_public { request } else { self.issuer.with_client_credentials(request) }.form(&form)
        };
        let reply = provider.client.send(Method::POST, &url, complete).await.map_err(unavailable)?;
        if reply.status.is_client_error() {
            let error = json::parse_object(&reply.body).unwrap_or_default();
            let error = Quoted(json::string(&error, "error").unwrap_or_default());
            return Err(Reason::BadProviderAnswer
                .because(format!("the token endpoint refuses the code with {error}")));
        }
        let tokens = reply.object().map_err(unavailable)?;
        let token = |name| json::string(&tokens, name).map(Secret::new);
        let id_token = token("id_token")
            .ok_or_else(|| Reason::BadProviderAnswer.because("the provider gave no ID token"))?;
        Ok((id_token, token("access_token")))
    }

    /// In the code flow, a provider may keep everything but `sub` for userinfo.
    async fn complete_claims(
        &self,
        claims: &mut VerifiedClaims,
        access_token: Option<&Secret>,
    ) -> Result<(), Denial> {
        let (issuer, configured) = (self.issuer, self.issuer.settings.userinfo_url.as_ref());
        let lacks_groups = issuer.groups(claims)?.is_some_and(|groups| groups.is_empty());
        let Some(token) = access_token.filter(|_| lacks_groups) else { return Ok(()) };
        if issuer.keys.provider.endpoint(configured, "userinfo_endpoint").await.is_ok() {
            let userinfo = issuer.userinfo(token.expose(), claims, clock::now()).await?.claims;
            claims.fill_in_from(&userinfo);
        }
        Ok(())
    }
}

/// Whatever was wrong with the provider's answer, in words for someone who is signing in.
pub fn rejected(denial: Denial) -> Denial {
    let reason = if denial.is_retryable() { Reason::ProviderUnavailable } else { Reason::BadProviderAnswer };
    reason.because(denial.cause)
}

fn nonce(attempt: &LoginState) -> String {
    let digest = Digest::of_parts(&[b"nonce", attempt.secret.as_bytes()]);
    format!("{}{}", claims::SIGN_IN_NONCE_PREFIX, String::from(digest))
}

async fn login(site: LoginContext, Path(name): Path<String>, query: ApiResult<Query>) -> Response {
    match query.and_then(|Query(query)| Ok(site.return_address(query.get("redirect_uri")?)?)) {
        Ok(return_to) => {
            let begun = begin(&site, &name, &return_to).await;
            begun.unwrap_or_else(|error| pages::failure(&site, error, Some(&return_to)))
        }
        Err(error) => pages::failure(&site, error, None),
    }
}

async fn begin(site: &LoginContext, name: &str, return_to: &str) -> ApiResult<Response> {
    site.app.limit_anonymous_rate("sign-in")?;
    let client = Client::named(site, name)?;
    let attempt = LoginState::new(name, return_to.to_owned())?;
    let (provider, configured) = (&client.issuer.keys.provider, client.login.authorization_url.as_ref());
    let mut url = provider.endpoint(configured, "authorization_endpoint").await.map_err(unavailable)?;
    url.query_pairs_mut().extend_pairs([
        ("response_type", "code"),
        ("client_id", client.id),
        ("redirect_uri", &client.callback_url(site)),
        ("scope", &client.login.scopes.join(" ")),
        ("state", &attempt.id),
        ("nonce", &nonce(&attempt)),
        ("code_challenge", &String::from(Digest::of(attempt.secret.as_bytes()))),
        ("code_challenge_method", "S256"),
    ]);
    let mut response = redirect(StatusCode::FOUND, url.as_str());
    attempt.remember(site, FLOW, &mut response);
    Ok(response)
}

async fn callback(site: LoginContext, Path(name): Path<String>, query: ApiResult<Query>) -> Response {
    let resumed = query.and_then(|Query(query)| {
        let attempt = LoginState::resume(&site, &name, query.get("state")?.unwrap_or_default())?;
        Ok((Client::named(&site, &name)?, attempt, query))
    });
    match resumed {
        Ok((client, attempt, query)) => {
            let finished = finish(&site, &client, &attempt, &query).await;
            let mut response =
                finished.unwrap_or_else(|error| pages::failure_at(&site, &name, error, &attempt.return_to));
            attempt.forget(&site, FLOW, &mut response);
            response
        }
        Err(error) => pages::failure(&site, error, None),
    }
}

async fn finish(
    site: &LoginContext,
    client: &Client<'_>,
    attempt: &LoginState,
    query: &Parameters,
) -> ApiResult<Response> {
    site.app.limit_anonymous_rate("sign-in callback")?;
    if let Some(error) = query.get("error")? {
        let (error, description) =
            (Quoted(error), Quoted(query.get("error_description")?.unwrap_or_default()));
        return Err(Reason::ProviderRefused
            .because(format!("the provider answered {error}: {description}"))
            .into());
    }
    // RFC 9207.
    if query.get("iss")?.is_some_and(|iss| !client.issuer.settings.provider.accepts_iss(iss)) {
        return Err(Reason::BadProviderAnswer.because("the answer names another issuer").into());
    }
    let (id_token, access_token) = client.redeem(site, query.require("code")?, attempt).await?;
    let mut token = client.verify(site, id_token.expose()).await.map_err(rejected)?;
    if token.claims.take("nonce") != Some(nonce(attempt).into()) {
        return Err(Reason::BadProviderAnswer.because("the ID token's nonce is not this attempt's").into());
    }
    client.complete_claims(&mut token.claims, access_token.as_ref()).await.map_err(rejected)?;
    let signed_in = SignedIn {
        user: site.snapshot.chain.id_token_identity(&token, &[client.id]).map_err(not_admitted)?,
        once: vec![attempt.once()],
        provider_user: client.handle("sub", &token.claims),
        provider_session: client.handle("sid", &token.claims),
        logout_hint: Some(id_token),
        ends_by: None,
        memberships: None,
    };
    session::start(site, signed_in, &attempt.return_to).await
}
