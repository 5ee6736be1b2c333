//! OpenID Connect Back-Channel Logout 1.0: the provider posts a logout token to end sessions here.

use axum::Json;
use axum::response::{IntoResponse, Response};
use http::StatusCode;
use serde_json::{Value, json};

use super::context::LoginContext;
use super::oidc_client::OidcClient;
use super::session::{self, ReplayGuard};
use crate::model::denial::{Denial, Reason};
use crate::stateful::api::{ApiError, ApiResult, ApiRouter, Form, Path};
use crate::stateful::directory::credentials::CredentialFilter;
use crate::util::clock;
use crate::util::json::{self, Object};
use crate::util::secret::Digest;

const LOGOUT_EVENT: &str = "http://schemas.openid.net/event/backchannel-logout";

/// Adds the back-channel logout URI. It has no rate limit, because a flood could then keep
/// sessions alive. A bad token costs no more here than it does in a check.
pub fn routes(router: ApiRouter) -> ApiRouter {
    router.post("/oauth2/backchannel-logout/{issuer}", logout)
}

async fn logout(context: LoginContext, Path(issuer): Path<String>, form: ApiResult<Form>) -> Response {
    match revoke_sessions(&context, &issuer, form).await {
        Ok(()) => StatusCode::OK.into_response(),
        Err(error) if error.is_retryable() => error.into_response(),
        // Section 2.8: an invalid request gets a 400.
        Err(error) => {
            let body = json!({"error": "invalid_request", "error_description": error.message});
            ApiError { status: StatusCode::BAD_REQUEST, ..error }.with_body(Json(body))
        }
    }
}

async fn revoke_sessions(context: &LoginContext, issuer: &str, form: ApiResult<Form>) -> ApiResult<()> {
    let client = OidcClient::for_issuer(context, issuer)?;
    let Form(form) = form?;
    let claims = client.verify_token(context, form.require("logout_token")?).await?.claims;
    let token_id = check_logout_claims(&claims)?;
    let replay_guard = ReplayGuard {
        digest: Digest::of_parts(&[b"logout token", issuer.as_bytes(), token_id.as_bytes()]),
        expires: claims.check_times(clock::now())?,
    };
    session::revoke_for_provider(context, issuer, replay_guard, sessions_named(&client, &claims)).await
}

/// With a `sid`, a token names that session, and the user's sessions whose ID token had no `sid`.
/// Without one, it names all the user's sessions (section 2.4).
fn sessions_named(client: &OidcClient, claims: &Object) -> Vec<CredentialFilter> {
    let user = client.user_digest(claims);
    let mut filters = Vec::new();
    match client.session_digest(claims) {
        Some(session) => {
            filters.push(CredentialFilter::ProviderSession(session));
            filters.extend(user.map(CredentialFilter::ProviderUserWithoutSession));
        }
        None => filters.extend(user.map(CredentialFilter::ProviderUser)),
    }
    filters
}

/// Checks the claims that tell a logout token from an ID token (section 2.6), and returns its `jti`.
fn check_logout_claims(claims: &Object) -> Result<&str, Denial> {
    let event = claims.get("events").and_then(|events| events.get(LOGOUT_EVENT));
    let has_logout_event = event.is_some_and(Value::is_object);
    let has_sid_or_sub = json::string(claims, "sid").is_some() || json::string(claims, "sub").is_some();
    match json::string(claims, "jti") {
        Some(jti) if has_logout_event && has_sid_or_sub && !claims.contains_key("nonce") => Ok(jti),
        _ => {
            let cause = "a logout token has the logout event, a jti, a sid or sub, and no nonce";
            Err(Reason::InvalidClaim.because(cause))
        }
    }
}
