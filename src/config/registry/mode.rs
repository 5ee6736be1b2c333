//! Which of the registry's parts are in use. That decides which of its variables are read at all.

use figment::value::{Dict, Value};

use super::variables;
use crate::config::compat::VariableMapper;
use crate::config::reader::environment::Environment;
use crate::config::reader::problem::Diagnostics;
use crate::config::reader::values;

/// Whether gatepost reads the registry's database, and whether it runs in the auth server's shadow.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct RegistryMode {
    /// `registry.database`. By default it is on if the registry has a database and no scopes file is named.
    pub database: bool,
    /// `registry.shadow`.
    pub shadow: bool,
    /// `STORAGE_BACKEND` says that the registry keeps its data in MongoDB or DocumentDB.
    pub registry_has_database: bool,
}

impl RegistryMode {
    /// Finds the mode from the merged `settings`. Faults in them are reported later, when they are read in
    /// full.
    pub fn detect(settings: &Dict, environment: &Environment, diagnostics: &Diagnostics) -> Self {
        let boolean = |key: &str| {
            let text = settings.get("registry")?.as_dict()?.get(key)?.as_str()?;
            values::boolean(text).ok()
        };
        let backend = environment.get("STORAGE_BACKEND", diagnostics).unwrap_or_default().to_lowercase();
        let registry_has_database = backend.contains("mongo") || backend.contains("documentdb");
        let scopes_file = settings.get("scopes_file").and_then(Value::as_str).unwrap_or_default();
        let database = boolean("database").unwrap_or(registry_has_database && scopes_file.is_empty());
        Self {
            database: database && cfg!(feature = "registry"),
            shadow: boolean("shadow").unwrap_or(false) && cfg!(feature = "registry"),
            registry_has_database,
        }
    }

    /// Adds the variables that this mode reads.
    pub fn apply_variables(self, mapper: &mut VariableMapper) {
        variables::apply_signing_key(mapper);
        if self.database || self.shadow {
            variables::apply_auth_server(mapper);
        }
        if self.database {
            variables::apply_database(mapper);
        }
    }
}
