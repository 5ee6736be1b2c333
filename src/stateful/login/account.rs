//! The account page: who I am, what I hold, and a form for a new token.

use askama::Template;
use axum::response::{IntoResponse, Response};
use http::StatusCode;
use uuid::Uuid;

use super::site::{LOGOUT, LoginContext, redirect};
use super::{chooser, pages};
use crate::answer::SIGN_IN;
use crate::config::Settings;
use crate::model::identity::Identity;
use crate::stateful::admin::users::{self, ME};
use crate::stateful::api::{ApiError, ApiResult, ApiRouter, Form, Parameters, Principal};
use crate::stateful::directory::credentials::{IssuedCredential, IssuedKind};
use crate::stateful::tokens::api_tokens::{self, TokenRequest};
use crate::util::clock::{self, Timestamp};
use crate::util::secret::Secret;

const ACCOUNT: &str = "/oauth2/account";

pub fn routes(routes: ApiRouter) -> ApiRouter {
    routes.get(ACCOUNT, show).post(ACCOUNT, act)
}

#[derive(Template)]
#[template(path = "account.html")]
struct Account<'a> {
    identity: &'a Identity,
    sessions: Vec<Row>,
    tokens: Vec<Row>,
    new_token: Option<&'a str>,
    problem: Option<&'a str>,
    default_hours: u64,
    max_hours: u64,
    address: String,
    logout: String,
}

struct Row {
    id: Uuid,
    title: String,
    scopes: Vec<String>,
    created: String,
    last_used: String,
    expires: String,
    is_current: bool,
}

impl Row {
    fn new(grant: &IssuedCredential, identity: &Identity, settings: &Settings) -> Self {
        let provider = grant.owner.origin.person.as_ref().map_or("", |person| &person.issuer);
        let title = match (grant.kind, grant.description.as_deref()) {
            (IssuedKind::Session, _) => {
                format!("Signed in with {}", chooser::display_name(settings, provider))
            }
            (IssuedKind::AppToken, client) => format!("Token of the app {}", client.unwrap_or_default()),
            (_, Some(description)) => description.to_owned(),
            (IssuedKind::Key, None) => "Exchanged key".into(),
            (IssuedKind::ApiToken, None) => "API token".into(),
        };
        Self {
            id: grant.id,
            title,
            scopes: grant.owner.scopes.clone().unwrap_or_default(),
            created: to_the_minute(grant.created),
            last_used: to_the_minute(grant.last_used),
            expires: to_the_minute(grant.expires),
            is_current: identity.issued_credential == Some(grant.digest),
        }
    }
}

fn to_the_minute(time: Timestamp) -> String {
    format!("{:.16} UTC", clock::rfc3339(time).replace('T', " "))
}

async fn show(site: LoginContext, principal: ApiResult<Principal>) -> Response {
    match principal {
        Ok(principal) => pages::or_failure(&site, page(&site, &principal, None, None).await),
        Err(error) if error.status == StatusCode::UNAUTHORIZED => {
            redirect(StatusCode::SEE_OTHER, &site.url_returning_to(SIGN_IN, &site.url(ACCOUNT)))
        }
        Err(error) => pages::failure(&site, error, Some(&site.url(ACCOUNT))),
    }
}

async fn act(site: LoginContext, principal: ApiResult<Principal>, form: ApiResult<Form>) -> Response {
    let principal = match principal {
        Ok(principal) => principal,
        // No redirect: `form-action` would stop it at the provider, and the button would seem dead.
        Err(mut error) => {
            if error.status == StatusCode::UNAUTHORIZED {
                error.message = "You are no longer signed in.".into();
            }
            return pages::failure(&site, error, Some(&site.url(ACCOUNT)));
        }
    };
    let done = async {
        let Form(form) = form?;
        let Some(id) = form.get("revoke")? else {
            let token = create_token(&site, &principal, &form).await?;
            return page(&site, &principal, Some(&token), None).await;
        };
        let ended = users::revoke_by_id(&site.app, &principal, ME, id).await?;
        // Back on this page, the provider would sign them straight in again.
        let next =
            if principal.identity().issued_credential == Some(ended.digest) { LOGOUT } else { ACCOUNT };
        Ok(redirect(StatusCode::SEE_OTHER, &site.url(next)))
    };
    match done.await {
        Ok(response) => response,
        Err(error) => match page(&site, &principal, None, Some(&error.message)).await {
            Ok(page) => error.with_body(page).into_response(),
            Err(_) => pages::failure(&site, error, None),
        },
    }
}

async fn create_token(site: &LoginContext, principal: &Principal, form: &Parameters) -> ApiResult<Secret> {
    // To the API an empty list means all, which is not what no ticks say.
    if form.all("scope").is_empty() && !principal.identity().scopes.is_empty() {
        return Err(ApiError::invalid("Tick at least one scope."));
    }
    let wish = TokenRequest {
        requested_scopes: Some(form.all("scope").to_vec()),
        expires_in_hours: form.get("hours")?.map(|hours| hours.parse().unwrap_or(0)),
        description: form.get("description")?.map(str::to_owned),
        resource: None,
    };
    Ok(api_tokens::mint_for_user(&site.app, principal, wish).await?.jwt)
}

async fn page(
    site: &LoginContext,
    principal: &Principal,
    new_token: Option<&Secret>,
    problem: Option<&str>,
) -> ApiResult<Response> {
    let (identity, held) = (principal.identity(), users::live_credentials(&site.app, principal, ME).await?);
    let rows = |of_sessions| {
        let grants = held.iter().filter(|grant| (grant.kind == IssuedKind::Session) == of_sessions);
        grants.map(|grant| Row::new(grant, identity, site.settings())).collect()
    };
    let tokens = &site.settings().stateful.tokens;
    Ok(pages::show(&Account {
        identity,
        sessions: rows(true),
        tokens: rows(false),
        new_token: new_token.map(Secret::expose),
        problem,
        default_hours: tokens.default_ttl_hours,
        max_hours: tokens.max_ttl_hours,
        address: site.path(ACCOUNT),
        logout: site.path(LOGOUT),
    }))
}
