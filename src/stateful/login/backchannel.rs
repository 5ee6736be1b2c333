//! OpenID Connect Back-Channel Logout: the provider ends sessions here.

use axum::Json;
use axum::response::{IntoResponse, Response};
use http::StatusCode;
use serde_json::{Value, json};

use super::oidc::Client;
use super::session;
use super::site::LoginContext;
use crate::model::denial::{Denial, Reason};
use crate::stateful::api::{ApiError, ApiResult, ApiRouter, Form, Path};
use crate::stateful::directory::credentials::CredentialFilter;
use crate::util::clock;
use crate::util::json::{self, Object};
use crate::util::secret::Digest;

const EVENT: &str = "http://schemas.openid.net/event/backchannel-logout";

pub fn routes(routes: ApiRouter) -> ApiRouter {
    routes.post("/oauth2/backchannel-logout/{issuer}", logout)
}

/// Not limited in rate, since a flood could then keep sessions alive. A bad token costs what it does in a check.
async fn logout(site: LoginContext, Path(name): Path<String>, form: ApiResult<Form>) -> Response {
    match end_sessions(&site, &name, form).await {
        Ok(()) => StatusCode::OK.into_response(),
        Err(error) if error.is_retryable() => error.into_response(),
        Err(error) => {
            let body = json!({"error": "invalid_request", "error_description": error.message});
            ApiError { status: StatusCode::BAD_REQUEST, ..error }.with_body(Json(body))
        }
    }
}

async fn end_sessions(site: &LoginContext, name: &str, form: ApiResult<Form>) -> ApiResult<()> {
    let client = Client::named(site, name)?;
    let claims = client.verify(site, form?.0.require("logout_token")?).await?.claims;
    let id = check_claims(&claims)?;
    let once = Digest::of_parts(&[b"logout token", name.as_bytes(), id.as_bytes()]);
    let [by_session, by_user] = ["sid", "sub"].map(|claim| client.handle(claim, &claims));
    // With a `sid` it ends that session, and those of the user that came without one. With none, all of theirs.
    let which = match by_session {
        Some(session) => [
            Some(CredentialFilter::ProviderSession(session)),
            by_user.map(CredentialFilter::ProviderUserWithoutSession),
        ],
        None => [None, by_user.map(CredentialFilter::ProviderUser)],
    };
    let until = claims.check_times(clock::now())?;
    session::end_for_provider(site, name, (once, until), which.into_iter().flatten().collect()).await
}

/// Section 2.6. Gives the token's id.
fn check_claims(claims: &Object) -> Result<&str, Denial> {
    let is_logout = claims.get("events").and_then(|events| events.get(EVENT)).is_some_and(Value::is_object);
    let names_someone = json::string(claims, "sid").or(json::string(claims, "sub")).is_some();
    let id =
        json::string(claims, "jti").filter(|_| is_logout && names_someone && !claims.contains_key("nonce"));
    id.ok_or_else(|| {
        Reason::InvalidClaim.because("a logout token has the logout event, a jti, a sid or sub, and no nonce")
    })
}
