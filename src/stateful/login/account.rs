//! The account page: the user's identity, their sessions and tokens, and a form for a new token.

use askama::Template;
use axum::response::{IntoResponse, Response};
use http::StatusCode;
use uuid::Uuid;

use super::context::{LOGOUT_PATH, LoginContext, redirect};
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

const ACCOUNT_PATH: &str = "/oauth2/account";

/// Adds the page and the target of its forms. Extracting a [`Principal`] guards the forms against CSRF.
pub fn routes(router: ApiRouter) -> ApiRouter {
    router.get(ACCOUNT_PATH, show_page).post(ACCOUNT_PATH, submit_form)
}

#[derive(Template)]
#[template(path = "account.html")]
struct AccountPage<'a> {
    identity: &'a Identity,
    sessions: Vec<CredentialRow>,
    tokens: Vec<CredentialRow>,
    /// A token that this request created. It is shown only this once.
    new_token: Option<&'a str>,
    error_message: Option<&'a str>,
    default_hours: u64,
    max_hours: u64,
    form_action: String,
    logout_path: String,
}

/// One session, token or key, as the page lists it.
struct CredentialRow {
    id: Uuid,
    title: String,
    scopes: Vec<String>,
    created: String,
    last_used: String,
    expires: String,
    /// Whether the request for the page was made with this credential.
    is_current: bool,
}

impl CredentialRow {
    fn new(credential: &IssuedCredential, identity: &Identity, settings: &Settings) -> Self {
        Self {
            id: credential.id,
            title: title(credential, settings),
            scopes: credential.owner.scopes.clone().unwrap_or_default(),
            created: format_time(credential.created),
            last_used: format_time(credential.last_used),
            expires: format_time(credential.expires),
            is_current: identity.issued_credential == Some(credential.digest),
        }
    }
}

fn title(credential: &IssuedCredential, settings: &Settings) -> String {
    let description = credential.description.as_deref();
    match credential.kind {
        IssuedKind::Session => {
            let provider = credential.owner.origin.issuer_subject.as_ref().map_or("", |user| &user.issuer);
            format!("Signed in with {}", chooser::display_name(settings, provider))
        }
        // An app token's description is the app's client id.
        IssuedKind::AppToken => format!("Token of the app {}", description.unwrap_or_default()),
        IssuedKind::Key => description.unwrap_or("Exchanged key").to_owned(),
        IssuedKind::ApiToken => description.unwrap_or("API token").to_owned(),
    }
}

/// Formats a time as `2030-01-31 09:30 UTC`.
fn format_time(time: Timestamp) -> String {
    format!("{:.16} UTC", clock::rfc3339(time).replace('T', " "))
}

async fn show_page(context: LoginContext, principal: ApiResult<Principal>) -> Response {
    let account_url = context.url(ACCOUNT_PATH);
    match principal {
        Ok(principal) => pages::or_failure(&context, render_page(&context, &principal, None, None).await),
        Err(error) if error.status == StatusCode::UNAUTHORIZED => {
            redirect(StatusCode::SEE_OTHER, &context.url_returning_to(SIGN_IN, &account_url))
        }
        Err(error) => pages::failure(&context, error, Some(&account_url)),
    }
}

async fn submit_form(
    context: LoginContext,
    principal: ApiResult<Principal>,
    form: ApiResult<Form>,
) -> Response {
    let principal = match principal {
        Ok(principal) => principal,
        // This is a page and not a redirect to sign in. The policy's `form-action` would stop the
        // redirect at the provider, and the button would seem dead.
        Err(mut error) => {
            if error.status == StatusCode::UNAUTHORIZED {
                error.message = "You are no longer signed in.".into();
            }
            return pages::failure(&context, error, Some(&context.url(ACCOUNT_PATH)));
        }
    };
    let error = match apply_form(&context, &principal, form).await {
        Ok(response) => return response,
        Err(error) => error,
    };
    match render_page(&context, &principal, None, Some(&error.message)).await {
        Ok(page) => error.with_body(page).into_response(),
        Err(_) => pages::failure(&context, error, None),
    }
}

/// Revokes the credential that the form names, or else creates a token.
async fn apply_form(
    context: &LoginContext,
    principal: &Principal,
    form: ApiResult<Form>,
) -> ApiResult<Response> {
    let Form(form) = form?;
    if let Some(id) = form.get("revoke")? {
        return revoke(context, principal, id).await;
    }
    let token = create_token(context, principal, &form).await?;
    render_page(context, principal, Some(&token), None).await
}

async fn revoke(context: &LoginContext, principal: &Principal, id: &str) -> ApiResult<Response> {
    let revoked = users::revoke_by_id(&context.app, principal, ME, id).await?;
    // A user who revokes this very session is signed out. If they came back to the account page,
    // the provider would sign them straight in again.
    let is_current = principal.identity().issued_credential == Some(revoked.digest);
    let next_route = if is_current { LOGOUT_PATH } else { ACCOUNT_PATH };
    Ok(redirect(StatusCode::SEE_OTHER, &context.url(next_route)))
}

async fn create_token(context: &LoginContext, principal: &Principal, form: &Parameters) -> ApiResult<Secret> {
    let scopes = form.all("scope");
    // To the API an empty list means every scope, which is not what a user who ticks none means.
    if scopes.is_empty() && !principal.identity().scopes.is_empty() {
        return Err(ApiError::invalid("Tick at least one scope."));
    }
    let request = TokenRequest {
        requested_scopes: Some(scopes.to_vec()),
        // Text that is no number becomes 0, which minting refuses.
        expires_in_hours: form.get("hours")?.map(|hours| hours.parse().unwrap_or(0)),
        description: form.get("description")?.map(str::to_owned),
        resource: None,
    };
    Ok(api_tokens::mint_for_user(&context.app, principal, request).await?.jwt)
}

async fn render_page(
    context: &LoginContext,
    principal: &Principal,
    new_token: Option<&Secret>,
    error_message: Option<&str>,
) -> ApiResult<Response> {
    let identity = principal.identity();
    let settings = context.settings();
    let mut sessions = Vec::new();
    let mut tokens = Vec::new();
    for credential in users::live_credentials(&context.app, principal, ME).await? {
        let row = CredentialRow::new(&credential, identity, settings);
        if credential.kind == IssuedKind::Session {
            sessions.push(row);
        } else {
            tokens.push(row);
        }
    }
    Ok(pages::render(&AccountPage {
        identity,
        sessions,
        tokens,
        new_token: new_token.map(Secret::expose),
        error_message,
        default_hours: settings.stateful.tokens.default_ttl_hours,
        max_hours: settings.stateful.tokens.max_ttl_hours,
        form_action: context.public_path(ACCOUNT_PATH),
        logout_path: context.public_path(LOGOUT_PATH),
    }))
}
