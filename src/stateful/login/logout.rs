//! Signing out: the session is revoked here first, and then the browser is sent to end the provider's.

use askama::Template;
use axum::response::Response;
use http::{Method, StatusCode};
use url::Url;

use super::context::{LOGOUT_PATH, LoginContext, SIGNED_OUT_PATH, redirect};
use super::oidc_client::OidcClient;
use super::{logout_hint, pages, saml, session_cookie};
use crate::answer::SIGN_IN;
use crate::credential::directory::session_digest;
use crate::stateful::api::{ApiError, ApiResult, ApiRouter, Path, Query, require_same_origin};
use crate::stateful::directory::credentials::{CredentialFilter, IssuedKind};
use crate::util::clock;
use crate::util::secret::Secret;

const STATE_SIGNING_PURPOSE: &str = "gatepost sign-out";
/// A longer ID token is left out of the URL, because proxies and providers refuse very long URLs.
const MAX_ID_TOKEN_HINT_BYTES: usize = 6000;

/// Adds the logout routes. The one that names an issuer is for a user who has a session there but
/// none here, such as one who was not admitted.
pub fn routes(router: ApiRouter) -> ApiRouter {
    let without_issuer = async |context, method, query| logout(context, method, None, query).await;
    let with_issuer = async |context, method, Path(issuer): Path<String>, query| {
        logout(context, method, Some(issuer), query).await
    };
    router
        .get(LOGOUT_PATH, without_issuer)
        .post(LOGOUT_PATH, without_issuer)
        .get("/oauth2/logout/{issuer}", with_issuer)
        .post("/oauth2/logout/{issuer}", with_issuer)
        .get(SIGNED_OUT_PATH, signed_out)
}

#[derive(Template)]
#[template(path = "signed_out.html")]
struct SignedOutPage {
    sign_in_url: String,
}

/// What is needed of a revoked session to end it at its provider too. Empty if there was no session.
#[derive(Default)]
struct RevokedSession {
    provider: Option<String>,
    logout_hint: Option<Secret>,
}

async fn logout(
    context: LoginContext,
    method: Method,
    issuer_in_path: Option<String>,
    query: ApiResult<Query>,
) -> Response {
    if let Err(error) = check_csrf(&context, &method) {
        return pages::failure(&context, error, None);
    }
    let session = match revoke_session(&context).await {
        Ok(session) => session,
        // The cookie stays, so that trying again can still revoke the session.
        Err(error) => return pages::failure(&context, error, None),
    };
    let result = redirect_after_logout(&context, session, issuer_in_path, query).await;
    let mut response = pages::or_failure(&context, result);
    session_cookie::clear(&context, &mut response);
    response
}

/// A POST must show that it is from this origin. A GET may be a link or a typed URL, so it is
/// refused only if the browser says that it is from another site.
fn check_csrf(context: &LoginContext, method: &Method) -> ApiResult<()> {
    if !method.is_safe() {
        return require_same_origin(&context.headers, context.settings());
    }
    if context.headers.get("sec-fetch-site").is_some_and(|site| site == "cross-site") {
        return Err(ApiError::forbidden("Another site cannot sign you out."));
    }
    Ok(())
}

/// Revokes the session in the request's cookie, if there is one.
async fn revoke_session(context: &LoginContext) -> ApiResult<RevokedSession> {
    let Some(session_id) = context.snapshot.chain.session_id(&context.headers) else {
        return Ok(RevokedSession::default());
    };
    let directory = context.app.directory()?;
    let filter = CredentialFilter::WithDigest(session_digest(session_id.expose()));
    let Some(session) = directory.live_credentials([filter]).await?.pop() else {
        return Ok(RevokedSession::default());
    };
    let mut transaction = directory.begin_write().await?;
    transaction.revoke_credentials(filter).await?;
    transaction.commit().await?;

    let origin = &session.owner.origin;
    let user = origin.issuer_subject.as_ref();
    let organization = origin.organization.as_deref();
    let subject = user.and_then(|user| context.snapshot.subjects.of_user(user, organization).ok());
    let event = IssuedKind::Session.audit_event("revoked");
    context.app.audit(&event, &subject.unwrap_or_default(), session.tenant, session.id);
    Ok(RevokedSession {
        provider: user.map(|user| user.issuer.clone()),
        logout_hint: session.sealed_logout_hint.and_then(|sealed| logout_hint::open(&session_id, &sealed)),
    })
}

/// Redirects to the provider's logout if it has one, or else to `redirect_uri` or the signed-out page.
async fn redirect_after_logout(
    context: &LoginContext,
    session: RevokedSession,
    issuer_in_path: Option<String>,
    query: ApiResult<Query>,
) -> ApiResult<Response> {
    let Query(query) = query?;
    let return_to = match query.get("redirect_uri")? {
        Some(requested) => Some(context.checked_return_url(Some(requested))?),
        None => None,
    };
    if let Some(provider) = &session.provider
        && let Some(hint) = &session.logout_hint
        && let Some(response) = saml::logout_at_provider(context, provider, hint, return_to.as_deref()).await
    {
        return Ok(response);
    }
    // The session's own issuer comes before the one in the path: no other may see its ID token.
    if let Some(issuer) = session.provider.or(issuer_in_path)
        && let Ok(client) = OidcClient::for_issuer(context, &issuer)
        && let Some(url) = end_session_url(context, &client, session.logout_hint, return_to.as_deref()).await
    {
        return Ok(redirect(StatusCode::FOUND, url.as_str()));
    }
    let url = return_to.unwrap_or_else(|| context.url(SIGNED_OUT_PATH));
    Ok(redirect(StatusCode::FOUND, &url))
}

/// The logout request of OpenID Connect RP-Initiated Logout, section 2. `None` if the issuer has no
/// `end_session_endpoint`, or its discovery document cannot be fetched.
async fn end_session_url(
    context: &LoginContext,
    client: &OidcClient<'_>,
    id_token: Option<Secret>,
    return_to: Option<&str>,
) -> Option<Url> {
    let mut url = client.end_session_endpoint().await.ok()?;
    let id_token =
        id_token.as_ref().map(Secret::expose).filter(|token| token.len() <= MAX_ID_TOKEN_HINT_BYTES);
    // A provider returns only to a registered URL, so the final destination travels in `state`.
    let state = return_to.and_then(|url| context.sign(STATE_SIGNING_PURPOSE, &url.into(), clock::now()));
    url.query_pairs_mut()
        .append_pair("client_id", client.id)
        .append_pair("post_logout_redirect_uri", &context.url(SIGNED_OUT_PATH))
        .extend_pairs(id_token.map(|token| ("id_token_hint", token)))
        .extend_pairs(state.map(|state| ("state", state)));
    Some(url)
}

/// Where the provider returns the browser. It goes on to the URL in a valid `state`, or shows the page.
async fn signed_out(context: LoginContext, query: ApiResult<Query>) -> Response {
    match return_url_in_state(&context, query) {
        Some(url) => redirect(StatusCode::FOUND, &url),
        None => pages::render(&SignedOutPage { sign_in_url: context.url(SIGN_IN) }),
    }
}

fn return_url_in_state(context: &LoginContext, query: ApiResult<Query>) -> Option<String> {
    let Query(query) = query.ok()?;
    let state = query.get("state").ok().flatten()?;
    let signed = context.verify(STATE_SIGNING_PURPOSE, state)?;
    context.checked_return_url(Some(signed.payload.as_str()?)).ok()
}
