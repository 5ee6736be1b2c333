//! The list of providers, as a page and as JSON.

use askama::Template;
use axum::Json;
use axum::extract::State;
use axum::response::Response;
use http::StatusCode;
use serde_json::{Value, json};

use super::pages;
use super::site::{LoginContext, redirect};
use crate::answer::SIGN_IN;
use crate::config::Settings;
use crate::stateful::api::{ApiResult, ApiRouter, App, Query};

pub fn routes(routes: ApiRouter) -> ApiRouter {
    routes.get(SIGN_IN, sign_in).get("/oauth2/providers", list)
}

struct Provider<'a> {
    name: &'a str,
    display_name: &'a str,
    /// The route that starts a sign-in there.
    path: String,
}

#[derive(Template)]
#[template(path = "chooser.html")]
struct Chooser<'a> {
    /// Each provider's display name and address.
    choices: Vec<(&'a str, String)>,
}

fn providers(settings: &Settings) -> Vec<Provider<'_>> {
    let issuers = settings.issuers.iter().filter_map(|issuer| {
        let (name, login) = (issuer.name.as_str(), issuer.features.login.as_ref()?);
        Some(Provider {
            name,
            display_name: login.display_name.as_deref().unwrap_or(name),
            path: format!("/oauth2/login/{name}"),
        })
    });
    #[cfg(feature = "saml")]
    let saml = settings.saml.iter().map(|provider| Provider {
        name: &provider.name,
        display_name: &provider.display_name,
        path: format!("{}/redirect", provider.path),
    });
    #[cfg(feature = "saml")]
    let issuers = issuers.chain(saml);
    issuers.collect()
}

pub fn display_name<'a>(settings: &'a Settings, name: &'a str) -> &'a str {
    providers(settings)
        .into_iter()
        .find(|provider| provider.name == name)
        .map_or(name, |one| one.display_name)
}

async fn list(State(app): State<App>) -> Json<Value> {
    let snapshot = app.service.snapshot();
    let shown = |provider: &Provider| json!({"name": provider.name, "display_name": provider.display_name});
    Json(json!({"providers": Vec::from_iter(providers(&snapshot.settings).iter().map(shown))}))
}

async fn sign_in(site: LoginContext, query: ApiResult<Query>) -> Response {
    pages::or_failure(&site, choose(&site, query))
}

fn choose(site: &LoginContext, query: ApiResult<Query>) -> ApiResult<Response> {
    let return_to = site.return_address(query?.0.get("redirect_uri")?)?;
    let choice = |provider: Provider<'_>| site.url_returning_to(&provider.path, &return_to);
    let choices: Vec<_> = providers(site.settings())
        .into_iter()
        .map(|provider| (provider.display_name, choice(provider)))
        .collect();
    Ok(match choices.as_slice() {
        [(_, only)] => redirect(StatusCode::FOUND, only),
        _ => pages::show(&Chooser { choices }),
    })
}
