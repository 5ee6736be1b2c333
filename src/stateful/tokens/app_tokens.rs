//! OAuth 2.0 Token Exchange (RFC 8693): a trusted app trades its user's token for one of ours.

use std::sync::Arc;

use axum::Json;
use axum::extract::{FromRequest, Request, State};
use axum::response::{IntoResponse, Response};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::header::{AUTHORIZATION, PRAGMA};
use http::{HeaderMap, StatusCode};
use percent_encoding::percent_decode;
use serde_json::json;

use super::mint::{MintParams, has_all_scopes, mint};
use crate::check::Snapshot;
use crate::credential::Caller;
use crate::model::denial::{Denial, Reason};
use crate::model::identity::Privilege;
use crate::stateful::api::{ApiError, ApiResult, ApiRouter, App, Form, Parameters, request_context};
use crate::stateful::directory::credentials::IssuedKind;
use crate::util::clock::{self, Timestamp};
use crate::util::json;

const GRANT_TYPE: &str = "urn:ietf:params:oauth:grant-type:token-exchange";
// The token type identifiers of RFC 8693 section 3.
const ACCESS_TOKEN_TYPE: &str = "urn:ietf:params:oauth:token-type:access_token";
const ID_TOKEN_TYPE: &str = "urn:ietf:params:oauth:token-type:id_token";
const JWT_TYPE: &str = "urn:ietf:params:oauth:token-type:jwt";

/// Adds the route of this module.
pub fn routes(router: ApiRouter) -> ApiRouter {
    router.post("/oauth2/token-exchange", exchange)
}

/// An error response in OAuth's form (RFC 6749 section 5.2).
struct OAuthError {
    /// The value of `error`.
    code: &'static str,
    /// Gives the status, the headers and the `error_description`.
    cause: ApiError,
}

impl OAuthError {
    fn bad_request(code: &'static str, description: impl Into<String>) -> Self {
        Self { code, cause: ApiError::invalid(description) }
    }
}

impl<T: Into<ApiError>> From<T> for OAuthError {
    fn from(error: T) -> Self {
        let cause = error.into();
        match cause.status {
            StatusCode::SERVICE_UNAVAILABLE | StatusCode::TOO_MANY_REQUESTS => {
                Self { code: "temporarily_unavailable", cause }
            }
            // RFC 8693 section 2.2.2 also wants this code for a subject token that is not acceptable.
            _ => {
                Self { code: "invalid_request", cause: ApiError { status: StatusCode::BAD_REQUEST, ..cause } }
            }
        }
    }
}

impl IntoResponse for OAuthError {
    fn into_response(self) -> Response {
        let body = json!({"error": self.code, "error_description": self.cause.message});
        self.cause.with_body(Json(body))
    }
}

async fn exchange(
    State(app): State<App>,
    headers: HeaderMap,
    request: Request,
) -> Result<impl IntoResponse, OAuthError> {
    app.limit_anonymous_rate("token exchange")?;
    let Form(form) = Form::from_request(request, &app).await?;
    let snapshot = app.service.snapshot();
    let settings = &snapshot.settings;
    check_parameters(&form, &settings.credentials.self_signed_audience)?;

    let caller = verify_subject_token(&snapshot, &form, clock::now()).await?;
    let identity = caller.identity();
    request_context::set_user(identity);
    if identity.privilege != Privilege::Delegated {
        return Err(ApiError::forbidden("The token's client is not among trusted_clients.").into());
    }
    // The app does not authenticate, because the subject token shows its client. A client that it names must agree.
    let basic_client = basic_auth_username(&headers);
    let named_clients = [form.get("client_id")?, basic_client.as_deref()];
    if named_clients.into_iter().flatten().any(|client| client != identity.client_id) {
        return Err(OAuthError::bad_request(
            "unauthorized_client",
            "The token was issued to another client.",
        ));
    }
    let scopes: Vec<_> =
        form.get("scope")?.unwrap_or_default().split_ascii_whitespace().map(str::to_owned).collect();
    if !has_all_scopes(identity, &scopes) {
        return Err(OAuthError::bad_request("invalid_scope", "The scope exceeds the user's own."));
    }

    let params = MintParams {
        kind: IssuedKind::AppToken,
        scopes,
        ttl_seconds: settings.stateful.tokens.exchange_ttl_seconds,
        description: Some(identity.client_id.clone()),
        resource: None,
        source_client: Some(identity.client_id.clone()),
    };
    let directory_match = app.match_caller(identity, settings)?;
    let token = mint(&app, settings, &caller, directory_match, params).await?;
    // RFC 8693 section 2.2.1.
    let body = json!({
        "access_token": token.jwt.expose(),
        "issued_token_type": form.get("requested_token_type")?.unwrap_or(ACCESS_TOKEN_TYPE),
        "token_type": "Bearer",
        "expires_in": token.ttl_seconds,
        "scope": token.scopes.join(" "),
    });
    Ok(([(PRAGMA, "no-cache")], Json(body)))
}

/// Refuses those options of RFC 8693 section 2.1 that gatepost does not offer.
fn check_parameters(form: &Parameters, own_audience: &str) -> Result<(), OAuthError> {
    if form.require("grant_type")? != GRANT_TYPE {
        return Err(OAuthError::bad_request(
            "unsupported_grant_type",
            format!("grant_type must be {GRANT_TYPE}."),
        ));
    }
    if !form.all("resource").is_empty()
        || form.all("audience").iter().any(|audience| audience != own_audience)
    {
        return Err(OAuthError::bad_request(
            "invalid_target",
            format!("The only audience is {own_audience}."),
        ));
    }
    if form.get("actor_token")?.is_some() {
        return Err(ApiError::invalid("actor_token is not supported.").into());
    }
    match form.get("requested_token_type")? {
        None | Some(ACCESS_TOKEN_TYPE | JWT_TYPE) => Ok(()),
        Some(_) => Err(ApiError::invalid("Only an access token, which is a JWT, can be requested.").into()),
    }
}

/// The user of the form's `subject_token`, whom the directory does not refuse.
async fn verify_subject_token(
    snapshot: &Snapshot,
    form: &Parameters,
    now: Timestamp,
) -> ApiResult<Arc<Caller>> {
    let token = form.require("subject_token")?;
    match form.require("subject_token_type")? {
        ID_TOKEN_TYPE => Ok(Arc::new(verify_id_token(snapshot, token, now).await?)),
        ACCESS_TOKEN_TYPE | JWT_TYPE => Ok(snapshot.chain.authenticate_token(token, now).await?),
        _ => Err(ApiError::invalid(
            "subject_token_type must be that of an ID token, an access token or a JWT.",
        )),
    }
}

/// The user of an ID token that was issued to one of `trusted_clients`.
async fn verify_id_token(snapshot: &Snapshot, text: &str, now: Timestamp) -> Result<Caller, Denial> {
    let token = snapshot.chain.verify_id_token(text, now).await?;
    // With several audiences, only `azp` says whose token it is.
    let audiences: Vec<_> = json::strings(&token.claims, "aud").collect();
    let sole_audience = match audiences[..] {
        [audience] => Some(audience),
        _ => None,
    };
    let client = token.issuer.client_id_in(&token.claims).or(sole_audience);
    let Some(client) = client.filter(|client| token.issuer.settings.trusts_client(client)) else {
        return Err(Reason::WrongAudience.because("the ID token's client is not among trusted_clients"));
    };
    let identity = snapshot.chain.id_token_identity(&token, &[client])?;
    snapshot.chain.caller_for_issuing(identity, now).await
}

/// The client id in HTTP Basic authentication, where it is percent-encoded (RFC 6749 section 2.3.1).
fn basic_auth_username(headers: &HeaderMap) -> Option<String> {
    let (scheme, encoded) = headers.get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    if !scheme.eq_ignore_ascii_case("basic") {
        return None;
    }
    let username_and_password = STANDARD.decode(encoded.trim()).ok()?;
    let username = username_and_password.split(|byte| *byte == b':').next()?;
    Some(percent_decode(username).decode_utf8_lossy().into_owned())
}
