//! The stateful wing: the directory, SCIM, browser sign-in, issued credentials and their management routes.
//!
//! With a directory, all of it runs on a thread of its own, so that its work never holds up a check.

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
use axum::response::{IntoResponse, Response};
use http::HeaderValue;
use http::header::CACHE_CONTROL;
use tokio::runtime::{Builder, Handle};

pub use self::admin::users::{MATCHED_NAMES, MATCHED_USERS};
use self::api::{ApiRouter, App, request_context};
use self::directory::Directory;
use crate::config::problem;
use crate::config::{Problem, Report, Settings};
use crate::credential::directory::DirectoryLookup;
use crate::model::denial::{Denial, Reason};
use crate::model::request::client_address;
use crate::service::Service;

/// Bounds each request, because a call to a store that has gone silent does not fail by itself.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(60);

/// The running wing. The core reaches it only through these methods and [`DirectoryLookup`].
pub struct Stateful {
    /// `None` without `directory.url`. Some routes work even then.
    directory: Option<Arc<Directory>>,
    /// Where the directory's tasks and the wing's requests run.
    runtime: Handle,
}

fn all_routes() -> ApiRouter {
    let mut router = ApiRouter::default();
    router = admin::routes(router);
    router = scim::routes(router);
    router = tokens::routes(router);
    login::routes(router)
}

impl Stateful {
    /// Starts the directory and its thread, if the settings name a store.
    pub async fn start(settings: &Settings) -> Result<Self, Problem> {
        let Some(url) = settings.process.store.clone() else {
            return Ok(Self { directory: None, runtime: Handle::current() });
        };
        let unusable =
            |error: &dyn std::error::Error| Problem::new(problem::DIRECTORY_UNUSABLE, "directory", error);
        let runtime = spawn_runtime_thread().map_err(|error| unusable(&error))?;
        let start = Directory::start(url, settings.stateful.store_creation);
        let directory = runtime.spawn(start).await.map_err(|error| unusable(&error))??;
        Ok(Self { directory: Some(directory), runtime })
    }

    /// Loads the directory as it is now, for `gatepost explain`. Nothing is written.
    pub async fn open_read_only(settings: &Settings) -> Option<Arc<dyn DirectoryLookup>> {
        Some(Directory::open_read_only(settings.process.store.as_ref()?).await)
    }

    /// Contacts the sign-in providers, which the core does not know, and gives what is wrong with them.
    pub async fn probe(settings: &Settings) -> Vec<Problem> {
        login::probe(settings).await
    }

    /// Contacts the store, if the settings name one, and adds what is wrong with it to `report`.
    pub async fn probe_store(settings: &Settings, report: &mut Report) {
        if let Some(url) = &settings.process.store {
            directory::probe(url, settings.stateful.store_creation, report).await;
        }
    }

    /// The directory as a check sees it, if there is one.
    pub fn directory_lookup(&self) -> Option<Arc<dyn DirectoryLookup>> {
        Some(self.directory.clone()?)
    }

    /// Has the directory write what it does during checks to the service's audit log.
    pub fn audit_to(&self, service: &Arc<Service>) {
        let Some(directory) = &self.directory else { return };
        // The service owns the directory.
        let service = Arc::downgrade(service);
        directory.binding_reporter.audit_to(Box::new(move |event, details| {
            if let Some(service) = service.upgrade() {
                let log = service.snapshot().settings.audit;
                service.telemetry.record_event(event, details, request_context::client_address(), log);
            }
        }));
    }

    /// The wing's routes, for the server to serve beside its own.
    pub fn routes(&self, service: &Arc<Service>) -> Router {
        let app = App::new(service.clone(), self.directory.clone());
        let runtime = self.runtime.clone();
        let service = service.clone();
        let layer = middleware::from_fn(move |request: Request, next: Next| {
            run_request(runtime.clone(), service.clone(), request, next)
        });
        all_routes().into_router().with_state(app).route_layer(layer)
    }

    /// Stores what is pending, and closes the connections to the store.
    pub async fn stop(self) {
        if let Some(directory) = self.directory {
            let _ = self.runtime.spawn(async move { directory.stop().await }).await;
        }
    }
}

/// Runs a request on the wing's `runtime`, audits its refusal, and keeps its response out of caches.
async fn run_request(runtime: Handle, service: Arc<Service>, request: Request, next: Next) -> Response {
    let client_address = client_address::last_forwarded(request.headers());
    let handler = request_context::scope(client_address, next.run(request));
    // As a task, a write also runs to its end when its client leaves.
    let task = runtime.spawn(async { tokio::time::timeout(REQUEST_TIMEOUT, handler).await });
    let mut response = match task.await {
        Ok(Ok(response)) => response,
        _ => Reason::DirectoryUnavailable.because("the request took too long").into_response(),
    };
    if let Some(denial) = response.extensions().get::<Denial>() {
        service.record_refusal(denial, client_address);
    }
    response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response
}

/// Starts a single-threaded runtime that lives as long as the process.
fn spawn_runtime_thread() -> std::io::Result<Handle> {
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
            .methods_and_paths()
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
