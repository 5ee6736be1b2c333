//! Starts the optional half. It has a thread of its own, so that its work never holds up a check.

mod admin;
mod api;
pub mod directory;
pub mod login;
pub mod scim;
mod tokens;

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::Request;
use axum::middleware::{self, Next};
use axum::response::IntoResponse;
use http::HeaderValue;
use http::header::CACHE_CONTROL;
use tokio::runtime::{Builder, Handle};

use self::api::{ApiRouter, App};
use self::directory::Directory;
use crate::config::problem;
use crate::config::{Problem, Settings};
use crate::credential::directory::DirectoryLookup;
use crate::model::denial::Reason;
use crate::service::Service;

/// A store that has gone silent fails no call by itself.
const MAX_REQUEST: Duration = Duration::from_secs(60);

pub struct Stateful {
    directory: Option<Arc<Directory>>,
    runtime: Handle,
}

fn all_routes() -> ApiRouter {
    login::routes(tokens::routes(scim::routes(admin::routes(ApiRouter::default()))))
}

impl Stateful {
    pub async fn start(settings: &Settings) -> Result<Self, Problem> {
        let Some(url) = settings.process.store.clone() else {
            return Ok(Self { directory: None, runtime: Handle::current() });
        };
        let failed =
            |error: &dyn std::error::Error| Problem::new(problem::DIRECTORY_UNUSABLE, "directory", error);
        let runtime = own_thread().map_err(|error| failed(&error))?;
        let directory = runtime.spawn(Directory::start(url)).await.map_err(|error| failed(&error))??;
        Ok(Self { directory: Some(directory), runtime })
    }

    /// The directory as it is now, for one check. Nothing is written.
    pub async fn open_read_only(settings: &Settings) -> Option<Arc<dyn DirectoryLookup>> {
        Some(Directory::open_read_only(settings.process.store.as_ref()?).await)
    }

    /// What is wrong with the providers that only this half knows.
    pub async fn probe(settings: &Settings) -> Vec<Problem> {
        login::probe(settings).await
    }

    pub fn directory_lookup(&self) -> Option<Arc<dyn DirectoryLookup>> {
        Some(self.directory.clone()?)
    }

    pub fn routes(&self, service: &Arc<Service>) -> Router {
        let (runtime, reporter) = (self.runtime.clone(), service.clone());
        // As a task, a write also runs to its end when its client leaves.
        let aside = move |request: Request, next: Next| {
            let (task, reporter) = (
                runtime.spawn(async { tokio::time::timeout(MAX_REQUEST, next.run(request)).await }),
                reporter.clone(),
            );
            async move {
                let gave_up =
                    || Reason::DirectoryUnavailable.because("the request took too long").into_response();
                let mut response = task.await.ok().and_then(Result::ok).unwrap_or_else(gave_up);
                response.extensions().get().into_iter().for_each(|denial| reporter.record_refusal(denial));
                response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
                response
            }
        };
        let app = App::new(service.clone(), self.directory.clone());
        all_routes().into_router().with_state(app).route_layer(middleware::from_fn(aside))
    }

    pub async fn stop(self) {
        if let Some(directory) = self.directory {
            let _ = self.runtime.spawn(async move { directory.stop().await }).await;
        }
    }
}

fn own_thread() -> std::io::Result<Handle> {
    let runtime = Builder::new_current_thread().enable_all().build()?;
    let handle = runtime.handle().clone();
    std::thread::Builder::new()
        .name("directory".into())
        .spawn(move || runtime.block_on(std::future::pending::<()>()))?;
    Ok(handle)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use serde_json::Value;

    /// Pages and redirects, which no API client calls.
    fn is_for_browsers(path: &str) -> bool {
        (path.starts_with("/oauth2/") || path.starts_with("/login/")) && path != "/oauth2/token-exchange"
    }

    #[test]
    fn openapi_document_has_every_route_of_the_router_and_no_other() {
        let routed: BTreeSet<_> = super::all_routes()
            .listed()
            .filter(|(_, path)| !is_for_browsers(path))
            .map(|(method, path)| format!("{method} {}", path.replace("{*", "{")))
            .collect();
        let document: Value = serde_json::from_str(include_str!("admin/openapi.json")).unwrap();
        let mut documented = BTreeSet::new();
        for (path, item) in document["paths"].as_object().unwrap() {
            let methods = item.as_object().unwrap().keys().filter(|key| *key != "parameters");
            documented.extend(methods.map(|method| format!("{method} {path}")));
        }
        let only_in = |one: &BTreeSet<String>, other| Vec::from_iter(one.difference(other).cloned());
        assert_eq!(only_in(&routed, &documented), [""; 0], "routed, but not documented");
        assert_eq!(only_in(&documented, &routed), [""; 0], "documented, but not routed");
        assert_eq!(document["info"]["version"], env!("CARGO_PKG_VERSION"));
    }
}
