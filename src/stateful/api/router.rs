//! A router that can list its routes, so that a test can compare the OpenAPI document with it.

use std::collections::BTreeSet;

use axum::Router;
use axum::handler::Handler;
use axum::routing::{MethodRouter, any, delete, get, patch, post, put};

use super::App;

/// Collects routes. Each module's `routes` function takes one, and gives it back with its own added.
#[derive(Default)]
pub struct ApiRouter {
    routes: Vec<Route>,
}

struct Route {
    /// In lower case. `None` for a fallback, which only refuses in its protocol's own form.
    method: Option<&'static str>,
    path: &'static str,
    handler: MethodRouter<App>,
}

macro_rules! route_methods {
    ($($method:ident)+) => {
        $(
            /// Serves `path` for the HTTP method that this function is named after.
            pub fn $method<T: 'static>(mut self, path: &'static str, handler: impl Handler<T, App>) -> Self {
                self.routes.push(Route { method: Some(stringify!($method)), path, handler: $method(handler) });
                self
            }
        )+
    };
}

impl ApiRouter {
    route_methods!(get post put patch delete);

    /// Adds a fallback for the methods that the paths so far under `prefix` do not serve.
    pub fn other_methods<T: 'static>(mut self, prefix: &str, handler: impl Handler<T, App>) -> Self {
        let served =
            self.routes.iter().filter(|route| route.method.is_some() && route.path.starts_with(prefix));
        let paths: BTreeSet<_> = served.map(|route| route.path).collect();
        for path in paths {
            self.routes.push(Route {
                method: None,
                path,
                handler: MethodRouter::new().fallback(handler.clone()),
            });
        }
        self
    }

    /// Adds a fallback for the paths under `wildcard` that no route serves.
    pub fn other_paths<T: 'static>(mut self, wildcard: &'static str, handler: impl Handler<T, App>) -> Self {
        self.routes.push(Route { method: None, path: wildcard, handler: any(handler) });
        self
    }

    /// The axum router that serves all of the routes.
    pub fn into_router(self) -> Router<App> {
        let mut router = Router::new();
        for route in self.routes {
            router = router.route(route.path, route.handler);
        }
        router
    }

    /// The lower-case method and the path of each route, without the fallbacks.
    #[cfg(test)]
    pub fn methods_and_paths(&self) -> impl Iterator<Item = (&'static str, &'static str)> {
        self.routes.iter().filter_map(|route| Some((route.method?, route.path)))
    }
}
