//! Sign-in by OpenID Connect's authorization code flow (OIDC Core section 3.1), with PKCE (RFC 7636).

use axum::response::Response;
use http::StatusCode;

use super::context::{LoginContext, SameSite, redirect};
use super::oidc_client::OidcClient;
use super::pages;
use super::session::{self, NewSession, not_admitted};
use super::state::{CookieScope, LoginState};
use crate::jose::claims::SIGN_IN_NONCE_PREFIX;
use crate::model::denial::{Denial, Reason};
use crate::stateful::api::{ApiResult, ApiRouter, Parameters, Path, Query};
use crate::util::quote::Quoted;
use crate::util::secret::Digest;

/// The provider returns the browser by a GET, with which a `Lax` cookie is sent.
const STATE_COOKIE: CookieScope = CookieScope { path: "/oauth2/", same_site: SameSite::Lax };

/// Adds the route that starts a sign-in, and the callback that finishes it.
pub fn routes(router: ApiRouter) -> ApiRouter {
    router.get("/oauth2/login/{issuer}", login).get("/oauth2/callback/{issuer}", callback)
}

async fn login(context: LoginContext, Path(issuer): Path<String>, query: ApiResult<Query>) -> Response {
    let return_to = match requested_return_url(&context, query) {
        Ok(return_to) => return_to,
        Err(error) => return pages::failure(&context, error, None),
    };
    let result = redirect_to_issuer(&context, &issuer, &return_to).await;
    result.unwrap_or_else(|error| pages::failure(&context, error, Some(&return_to)))
}

fn requested_return_url(context: &LoginContext, query: ApiResult<Query>) -> ApiResult<String> {
    let Query(query) = query?;
    Ok(context.checked_return_url(query.get("redirect_uri")?)?)
}

/// Sends the browser off with an authentication request (OIDC Core section 3.1.2.1).
async fn redirect_to_issuer(context: &LoginContext, issuer: &str, return_to: &str) -> ApiResult<Response> {
    context.app.limit_anonymous_rate("sign-in")?;
    let client = OidcClient::for_issuer(context, issuer)?;
    context.settings().credentials.check_can_sign()?;
    let state = LoginState::new(issuer, return_to.to_owned())?;
    let mut url = client.authorization_endpoint().await?;
    url.query_pairs_mut().extend_pairs([
        ("response_type", "code"),
        ("client_id", client.id),
        ("redirect_uri", &client.callback_url(context)),
        ("scope", &client.settings.scopes.join(" ")),
        ("state", &state.id),
        ("nonce", &nonce(&state)),
        ("code_challenge", &code_challenge(&state)),
        ("code_challenge_method", "S256"),
    ]);
    let mut response = redirect(StatusCode::FOUND, url.as_str());
    state.set_cookie(context, STATE_COOKIE, &mut response);
    Ok(response)
}

/// Ties an ID token to one sign-in, against replay (OIDC Core section 15.5.2). The prefix keeps the
/// token from being accepted as a bearer token, since a logout shows it to the browser.
fn nonce(state: &LoginState) -> String {
    let digest = Digest::of_parts(&[b"nonce", state.secret.as_bytes()]);
    format!("{SIGN_IN_NONCE_PREFIX}{}", String::from(digest))
}

/// The verifier's SHA-256 in base64url (RFC 7636 section 4.2).
fn code_challenge(state: &LoginState) -> String {
    Digest::of(state.secret.as_bytes()).into()
}

/// A request to the callback that belongs to a sign-in which this browser started.
struct Callback<'a> {
    client: OidcClient<'a>,
    state: LoginState,
    query: Parameters,
}

async fn callback(context: LoginContext, Path(issuer): Path<String>, query: ApiResult<Query>) -> Response {
    let callback = match Callback::from_request(&context, &issuer, query) {
        Ok(callback) => callback,
        Err(error) => return pages::failure(&context, error, None),
    };
    let mut response = match callback.start_session(&context).await {
        Ok(response) => response,
        Err(error) => pages::failure_at_issuer(&context, &issuer, error, &callback.state.return_to),
    };
    callback.state.clear_cookie(&context, STATE_COOKIE, &mut response);
    response
}

impl<'a> Callback<'a> {
    /// The CSRF check: `state` must name a cookie that this browser holds.
    fn from_request(context: &'a LoginContext, issuer: &str, query: ApiResult<Query>) -> ApiResult<Self> {
        let Query(query) = query?;
        let state = LoginState::from_cookie(context, issuer, query.get("state")?.unwrap_or_default())?;
        Ok(Self { client: OidcClient::for_issuer(context, issuer)?, state, query })
    }

    async fn start_session(&self, context: &LoginContext) -> ApiResult<Response> {
        let Self { client, state, .. } = self;
        context.app.limit_anonymous_rate("sign-in callback")?;
        let tokens = client.exchange_code(context, self.authorization_code()?, &state.secret).await?;

        let mut token =
            client.verify_token(context, tokens.id_token.expose()).await.map_err(as_provider_fault)?;
        // OIDC Core section 3.1.3.7. The claim is taken out, since its prefix would have the token refused below.
        if token.claims.take("nonce") != Some(nonce(state).into()) {
            return Err(Reason::BadProviderAnswer
                .because("the ID token's nonce is not this attempt's")
                .into());
        }
        let access_token = tokens.access_token.as_ref();
        client.add_userinfo_claims(&mut token.claims, access_token).await.map_err(as_provider_fault)?;

        let new_session = NewSession {
            user: context.snapshot.chain.id_token_identity(&token, &[client.id]).map_err(not_admitted)?,
            replay_guards: vec![state.replay_guard()],
            provider_user: client.user_digest(&token.claims),
            provider_session: client.session_digest(&token.claims),
            logout_hint: Some(tokens.id_token),
            provider_expiry: None,
            provisioning: None,
        };
        session::start(context, new_session, &state.return_to).await
    }

    /// The `code` of a successful authentication response (OIDC Core sections 3.1.2.5 and 3.1.2.6).
    fn authorization_code(&self) -> ApiResult<&str> {
        if let Some(error) = self.query.get("error")? {
            let description = self.query.get("error_description")?.unwrap_or_default();
            let cause = format!("the provider answered {}: {}", Quoted(error), Quoted(description));
            return Err(Reason::ProviderRefused.because(cause).into());
        }
        // RFC 9207 section 2.4, against mix-up attacks.
        if self.query.get("iss")?.is_some_and(|iss| !self.client.issuer.settings.provider.accepts_iss(iss)) {
            return Err(Reason::BadProviderAnswer.because("the answer names another issuer").into());
        }
        self.query.require("code")
    }
}

/// Recasts a token's denial in words for someone who is signing in, and who sent no token themselves.
fn as_provider_fault(denial: Denial) -> Denial {
    let reason = if denial.is_retryable() { Reason::ProviderUnavailable } else { Reason::BadProviderAnswer };
    Denial { user: denial.user, ..reason.because(denial.cause) }
}
