//! RFC 8693: a trusted app trades its user's token for one of ours.

use std::sync::Arc;

use axum::Json;
use axum::extract::{FromRequest, Request, State};
use axum::response::{IntoResponse, Response};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::header::{AUTHORIZATION, PRAGMA};
use http::{HeaderMap, StatusCode};
use percent_encoding::percent_decode;
use serde_json::{Value, json};

use super::mint::{MintParams, holds_all, mint};
use crate::check::Snapshot;
use crate::credential::Caller;
use crate::model::denial::{Denial, Reason};
use crate::model::identity::Privilege;
use crate::stateful::api::{ApiError, ApiRouter, App, Form, Parameters};
use crate::stateful::directory::credentials::IssuedKind;
use crate::util::clock::{self, Timestamp};
use crate::util::json;

const GRANT_TYPE: &str = "urn:ietf:params:oauth:grant-type:token-exchange";
const ACCESS_TOKEN: &str = "urn:ietf:params:oauth:token-type:access_token";
const ID_TOKEN: &str = "urn:ietf:params:oauth:token-type:id_token";
const JWT: &str = "urn:ietf:params:oauth:token-type:jwt";

pub fn routes(routes: ApiRouter) -> ApiRouter {
    routes.post("/oauth2/token-exchange", exchange)
}

/// An error with its OAuth name.
struct Refusal(&'static str, ApiError);

impl<T: Into<ApiError>> From<T> for Refusal {
    fn from(error: T) -> Self {
        let error = error.into();
        match error.status {
            StatusCode::SERVICE_UNAVAILABLE | StatusCode::TOO_MANY_REQUESTS => {
                Self("temporarily_unavailable", error)
            }
            // Section 2.2.2: also for a subject token that is not acceptable.
            _ => Self("invalid_request", ApiError { status: StatusCode::BAD_REQUEST, ..error }),
        }
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let body = json!({"error": self.0, "error_description": self.1.message});
        self.1.with_body(Json(body))
    }
}

async fn exchange(
    State(app): State<App>,
    headers: HeaderMap,
    request: Request,
) -> Result<impl IntoResponse, Refusal> {
    app.limit_anonymous_rate("token exchange")?;
    let Form(form) = Form::from_request(request, &app).await?;
    let (snapshot, now) = (app.service.snapshot(), clock::now());
    let settings = &snapshot.settings;
    check_parameters(&form, &settings.credentials.self_signed_audience)?;
    let token = form.require("subject_token")?;
    let caller = match form.require("subject_token_type")? {
        ID_TOKEN => Arc::new(by_id_token(&snapshot, token, now).await?),
        ACCESS_TOKEN | JWT => snapshot.chain.authenticate_token(token, now).await?,
        _ => {
            return Err(ApiError::invalid(
                "subject_token_type must be that of an ID token, an access token or a JWT.",
            )
            .into());
        }
    };
    let identity = caller.identity();
    if identity.privilege != Privilege::Delegated {
        return Err(ApiError::forbidden("The token's client is not among trusted_clients.").into());
    }
    let mut claimed = form.get("client_id")?.map(str::to_owned).into_iter().chain(basic_username(&headers));
    if claimed.any(|client| client != identity.client_id) {
        return Err(Refusal(
            "unauthorized_client",
            ApiError::invalid("The token was issued to another client."),
        ));
    }
    let scopes: Vec<_> =
        form.get("scope")?.unwrap_or_default().split_ascii_whitespace().map(str::to_owned).collect();
    if !holds_all(identity, &scopes) {
        return Err(Refusal("invalid_scope", ApiError::invalid("The scope exceeds the user's own.")));
    }
    let life_seconds = settings.stateful.tokens.exchange_ttl_seconds;
    let source_client = Some(identity.client_id.clone());
    let order = MintParams {
        kind: IssuedKind::AppToken,
        scopes,
        life_seconds,
        description: source_client.clone(),
        resource: None,
        source_client,
    };
    let token = mint(&app, settings, &caller, app.match_caller(identity, settings)?, order).await?;
    let body: Value = json!({
        "access_token": token.jwt.expose(),
        "issued_token_type": form.get("requested_token_type")?.unwrap_or(ACCESS_TOKEN),
        "token_type": "Bearer",
        "expires_in": life_seconds,
        "scope": token.scopes.join(" "),
    });
    Ok(([(PRAGMA, "no-cache")], Json(body)))
}

fn check_parameters(form: &Parameters, audience: &str) -> Result<(), Refusal> {
    if form.require("grant_type")? != GRANT_TYPE {
        return Err(Refusal(
            "unsupported_grant_type",
            ApiError::invalid(format!("grant_type must be {GRANT_TYPE}.")),
        ));
    }
    if !form.all("resource").is_empty() || form.all("audience").iter().any(|asked| asked != audience) {
        return Err(Refusal(
            "invalid_target",
            ApiError::invalid(format!("The only audience is {audience}.")),
        ));
    }
    if form.get("actor_token")?.is_some() {
        return Err(ApiError::invalid("actor_token is not supported.").into());
    }
    match form.get("requested_token_type")? {
        None | Some(ACCESS_TOKEN | JWT) => Ok(()),
        Some(_) => Err(ApiError::invalid("Only an access token, which is a JWT, can be requested.").into()),
    }
}

async fn by_id_token(snapshot: &Snapshot, text: &str, now: Timestamp) -> Result<Caller, Denial> {
    let token = snapshot.chain.verify_id_token(text, now).await?;
    // With several audiences, only `azp` says whose token it is.
    let mut audiences = json::strings(&token.claims, "aud");
    let client =
        token.issuer.client_id_in(&token.claims).or(audiences.next().filter(|_| audiences.next().is_none()));
    let client = client.filter(|client| token.issuer.settings.trusts_client(client));
    let client = client
        .ok_or_else(|| Reason::WrongAudience.because("the ID token's client is not among trusted_clients"))?;
    snapshot.chain.check_directory(snapshot.chain.id_token_identity(&token, &[client])?, now).await
}

fn basic_username(headers: &HeaderMap) -> Option<String> {
    let (scheme, encoded) = headers.get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    let pair = STANDARD.decode(encoded.trim()).ok().filter(|_| scheme.eq_ignore_ascii_case("basic"))?;
    Some(percent_decode(pair.split(|byte| *byte == b':').next()?).decode_utf8_lossy().into_owned())
}
