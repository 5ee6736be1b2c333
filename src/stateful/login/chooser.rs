//! The list of providers at which a user can sign in, as a page and as JSON.

use askama::Template;
use axum::Json;
use axum::extract::State;
use axum::response::Response;
use http::StatusCode;
use serde_json::{Value, json};

use super::context::{LoginContext, redirect};
use super::pages;
use crate::answer::SIGN_IN;
use crate::config::Settings;
use crate::stateful::api::{ApiResult, ApiRouter, App, Query};

/// Adds the sign-in page and the JSON list.
pub fn routes(router: ApiRouter) -> ApiRouter {
    router.get(SIGN_IN, sign_in_page).get("/oauth2/providers", list_providers)
}

struct LoginProvider<'a> {
    name: &'a str,
    display_name: &'a str,
    /// The route that starts a sign-in at this provider.
    login_path: String,
}

#[derive(Template)]
#[template(path = "chooser.html")]
struct ChooserPage<'a> {
    choices: Vec<Choice<'a>>,
}

struct Choice<'a> {
    display_name: &'a str,
    login_url: String,
}

fn login_providers(settings: &Settings) -> Vec<LoginProvider<'_>> {
    let mut providers = Vec::new();
    for issuer in &settings.issuers {
        if let Some(login) = &issuer.features.login {
            providers.push(LoginProvider {
                name: &issuer.name,
                display_name: login.display_name.as_deref().unwrap_or(&issuer.name),
                login_path: format!("/oauth2/login/{}", issuer.name),
            });
        }
    }
    #[cfg(feature = "saml")]
    for provider in &settings.saml {
        providers.push(LoginProvider {
            name: &provider.name,
            display_name: &provider.display_name,
            login_path: format!("{}/redirect", provider.path),
        });
    }
    providers
}

/// How pages name the provider `name`. One that is not in the settings keeps its bare name.
pub fn display_name<'a>(settings: &'a Settings, name: &'a str) -> &'a str {
    let provider = login_providers(settings).into_iter().find(|provider| provider.name == name);
    provider.map_or(name, |provider| provider.display_name)
}

async fn list_providers(State(app): State<App>) -> Json<Value> {
    let snapshot = app.service.snapshot();
    let providers: Vec<_> = login_providers(&snapshot.settings)
        .iter()
        .map(|provider| json!({"name": provider.name, "display_name": provider.display_name}))
        .collect();
    Json(json!({"providers": providers}))
}

async fn sign_in_page(context: LoginContext, query: ApiResult<Query>) -> Response {
    pages::or_failure(&context, offer_providers(&context, query))
}

/// Shows the choice of providers, or goes straight to the only one.
fn offer_providers(context: &LoginContext, query: ApiResult<Query>) -> ApiResult<Response> {
    let Query(query) = query?;
    let return_to = context.checked_return_url(query.get("redirect_uri")?)?;
    let choices: Vec<_> = login_providers(context.settings())
        .into_iter()
        .map(|provider| Choice {
            display_name: provider.display_name,
            login_url: context.url_returning_to(&provider.login_path, &return_to),
        })
        .collect();
    Ok(match choices.as_slice() {
        [only] => redirect(StatusCode::FOUND, &only.login_url),
        _ => pages::render(&ChooserPage { choices }),
    })
}
