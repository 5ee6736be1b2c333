//! Stands in for the `registry` wing in a build without that feature.

use std::sync::Arc;

use crate::config::{Problem, Settings};
use crate::policy::registry::{Probe, Registry, RegistryParts};

/// A wing with no parts.
pub struct RegistryWing;

impl RegistryWing {
    /// There is nothing to start.
    pub fn start(_: &Settings) -> Result<Self, Problem> {
        Ok(Self)
    }

    /// No database, and no auth server.
    pub fn parts(&self) -> RegistryParts {
        RegistryParts::default()
    }

    /// There is nothing to stop.
    pub async fn stop(self) {}

    /// Always `None`.
    pub async fn open_read_only(_: &Settings) -> Result<Option<Arc<dyn Registry>>, Problem> {
        Ok(None)
    }

    /// Finds nothing.
    pub async fn probe(_: &Settings) -> Probe {
        Probe::default()
    }
}
