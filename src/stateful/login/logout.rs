//! Signing out: here first, then at the provider.

use askama::Template;
use axum::response::Response;
use http::{Method, StatusCode};
use serde_json::Value;
use url::Url;

use super::oidc::Client;
use super::site::{LOGOUT, LoginContext, SIGNED_OUT, redirect};
use super::{pages, saml, sealed, session};
use crate::answer::SIGN_IN;
use crate::credential::directory::session_digest;
use crate::stateful::api::{ApiError, ApiResult, ApiRouter, Path, Query, require_same_origin};
use crate::stateful::directory::credentials::{CredentialFilter, IssuedCredential, IssuedKind};
use crate::util::clock;
use crate::util::secret::Secret;

const PURPOSE: &str = "gatepost sign-out";
/// Proxies and providers refuse much longer URLs.
const MAX_HINT: usize = 6000;

pub fn routes(routes: ApiRouter) -> ApiRouter {
    let of_session = async |site, method, query| logout(site, method, None, query).await;
    let at_issuer =
        async |site, method, Path(name): Path<String>, query| logout(site, method, Some(name), query).await;
    routes
        .get(LOGOUT, of_session)
        .post(LOGOUT, of_session)
        .get("/oauth2/logout/{issuer}", at_issuer)
        .post("/oauth2/logout/{issuer}", at_issuer)
        .get(SIGNED_OUT, signed_out)
}

#[derive(Template)]
#[template(path = "signed_out.html")]
struct SignedOut {
    sign_in: String,
}

async fn logout(
    site: LoginContext,
    method: Method,
    issuer: Option<String>,
    query: ApiResult<Query>,
) -> Response {
    let is_cross_site = site.headers.get("sec-fetch-site").is_some_and(|from| from == "cross-site");
    let permitted = match method.is_safe() {
        true if is_cross_site => Err(ApiError::forbidden("Another site cannot sign you out.")),
        true => Ok(()),
        false => require_same_origin(&site.headers, site.settings()),
    };
    if let Err(error) = permitted {
        return pages::failure(&site, error, None);
    }
    // The cookie stays if the session could not be ended, so that trying again still can.
    let ended = match end_session(&site).await {
        Ok(ended) => ended,
        Err(error) => return pages::failure(&site, error, None),
    };
    let mut response = pages::or_failure(&site, onward(&site, ended, issuer, query).await);
    session::clear_cookie(&site, &mut response);
    response
}

async fn end_session(site: &LoginContext) -> ApiResult<Option<(IssuedCredential, Secret)>> {
    let Some(id) = site.snapshot.chain.session_id(&site.headers) else { return Ok(None) };
    let (directory, which) =
        (site.app.directory()?, CredentialFilter::WithDigest(session_digest(id.expose())));
    let Some(grant) = directory.live_credentials([which]).await?.pop() else { return Ok(None) };
    let mut write = directory.begin_write().await?;
    write.revoke_credentials(which).await?;
    write.commit().await?;
    let origin = &grant.owner.origin;
    let subject = origin
        .person
        .as_ref()
        .and_then(|person| site.snapshot.subjects.of_user(person, origin.organization.as_deref()).ok());
    site.app.audit(
        &IssuedKind::Session.audit_event("revoked"),
        &subject.unwrap_or_default(),
        grant.tenant,
        grant.id,
    );
    Ok(Some((grant, id)))
}

async fn onward(
    site: &LoginContext,
    ended: Option<(IssuedCredential, Secret)>,
    issuer: Option<String>,
    query: ApiResult<Query>,
) -> ApiResult<Response> {
    let return_to =
        query?.0.get("redirect_uri")?.map(|asked| site.return_address(Some(asked))).transpose()?;
    // The session's own issuer, whatever the path says, since only that one may see its token.
    let own = ended
        .as_ref()
        .and_then(|(grant, _)| grant.owner.origin.person.as_ref())
        .map(|person| person.issuer.clone());
    let hint = ended.and_then(|(grant, id)| sealed::open(&id, &grant.sealed_logout_hint?));
    if let Some((name, hint)) = own.as_ref().zip(hint.as_ref())
        && let Some(response) = saml::logout_at_provider(site, name, hint, return_to.as_deref()).await
    {
        return Ok(response);
    }
    let at_provider = match own.or(issuer).and_then(|name| Client::named(site, &name).ok()) {
        Some(client) => provider_logout(site, &client, hint, return_to.as_deref()).await,
        None => None,
    };
    let address = at_provider.map(String::from).or(return_to).unwrap_or_else(|| site.url(SIGNED_OUT));
    Ok(redirect(StatusCode::FOUND, &address))
}

/// `None` if the provider has no such endpoint, or cannot be asked for it.
async fn provider_logout(
    site: &LoginContext,
    client: &Client<'_>,
    hint: Option<Secret>,
    return_to: Option<&str>,
) -> Option<Url> {
    let url =
        client.issuer.keys.provider.endpoint(client.login.end_session_url.as_ref(), "end_session_endpoint");
    let mut url = url.await.ok()?;
    let state = return_to
        .zip(site.signers(PURPOSE).next())
        .map(|(address, signer)| signer.sign(&address.into(), clock::now()));
    let hint = hint.as_ref().map(Secret::expose).filter(|hint| hint.len() <= MAX_HINT);
    url.query_pairs_mut()
        .extend_pairs([("client_id", client.id), ("post_logout_redirect_uri", &site.url(SIGNED_OUT))])
        .extend_pairs(hint.map(|hint| ("id_token_hint", hint)))
        .extend_pairs(state.map(|state| ("state", state)));
    Some(url)
}

async fn signed_out(site: LoginContext, query: ApiResult<Query>) -> Response {
    let state = query.as_ref().ok().and_then(|Query(query)| query.get("state").ok()?);
    let signed = state.and_then(|state| site.signers(PURPOSE).find_map(|signer| signer.verify(state)));
    let asked = signed.and_then(|signed| signed.payload(site.settings().limits.cookie_inflated_bytes).ok());
    match asked.as_ref().and_then(Value::as_str).and_then(|asked| site.return_address(Some(asked)).ok()) {
        Some(address) => redirect(StatusCode::FOUND, &address),
        None => pages::show(&SignedOut { sign_in: site.url(SIGN_IN) }),
    }
}
