//! Stands in for the stateful wing in a build without the `directory` feature.

use std::sync::Arc;

use axum::Router;

use crate::config::{Problem, Report, Settings};
use crate::credential::directory::DirectoryLookup;
use crate::service::Service;

/// Has the methods of the real `Stateful`, with no directory and no routes.
pub struct Stateful;

impl Stateful {
    pub async fn start(_: &Settings) -> Result<Self, Problem> {
        Ok(Self)
    }

    pub async fn open_read_only(_: &Settings) -> Option<Arc<dyn DirectoryLookup>> {
        None
    }

    pub async fn probe(_: &Settings) -> Vec<Problem> {
        Vec::new()
    }

    pub async fn probe_store(_: &Settings, _: &mut Report) {}

    pub fn directory_lookup(&self) -> Option<Arc<dyn DirectoryLookup>> {
        None
    }

    pub fn audit_to(&self, _: &Arc<Service>) {}

    pub fn routes(&self, _: &Arc<Service>) -> Router {
        Router::new()
    }

    pub async fn stop(self) {}
}
