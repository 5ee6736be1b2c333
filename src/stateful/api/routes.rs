//! A router that can list its routes, so that a test can hold the OpenAPI document to it.

use std::collections::BTreeSet;

use axum::Router;
use axum::handler::Handler;
use axum::routing::{MethodRouter, any, delete, get, patch, post, put};

use super::App;

#[derive(Default)]
pub struct ApiRouter {
    served: Vec<(&'static str, &'static str, MethodRouter<App>)>,
    /// These only refuse, in a protocol's own form.
    refusals: Vec<(&'static str, MethodRouter<App>)>,
}

macro_rules! methods {
    ($($method:ident)+) => {
        $(pub fn $method<T: 'static>(mut self, path: &'static str, handler: impl Handler<T, App>) -> Self {
            self.served.push((stringify!($method), path, $method(handler)));
            self
        })+
    };
}

impl ApiRouter {
    methods!(get post put patch delete);

    /// For the methods that the paths so far under `prefix` do not take.
    pub fn other_methods<T: 'static>(mut self, prefix: &str, handler: impl Handler<T, App>) -> Self {
        let paths: BTreeSet<_> = self.served.iter().map(|(_, path, _)| *path).collect();
        for path in paths.into_iter().filter(|path| path.starts_with(prefix)) {
            self.refusals.push((path, MethodRouter::new().fallback(handler.clone())));
        }
        self
    }

    pub fn other_paths<T: 'static>(mut self, wildcard: &'static str, handler: impl Handler<T, App>) -> Self {
        self.refusals.push((wildcard, any(handler)));
        self
    }

    pub fn into_router(self) -> Router<App> {
        let all = self.served.into_iter().map(|(_, path, handler)| (path, handler)).chain(self.refusals);
        all.fold(Router::new(), |router, (path, handler)| router.route(path, handler))
    }

    /// Each method, in lower case, with its path.
    #[cfg(test)]
    pub fn listed(&self) -> impl Iterator<Item = (&'static str, &'static str)> {
        self.served.iter().map(|(method, path, _)| (*method, *path))
    }
}
