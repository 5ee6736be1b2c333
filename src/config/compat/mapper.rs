//! Turns other products' variables into settings.

use figment::value::Value;

use crate::config::reader::environment::Environment;
use crate::config::reader::layers::{Layer, Layers};
use crate::config::reader::problem::Diagnostics;

/// Reads variables, and writes settings into the layer for other products' variables. Keys are dotted paths.
pub struct VariableMapper<'a> {
    pub layers: &'a mut Layers,
    pub environment: &'a Environment,
    pub diagnostics: &'a Diagnostics,
}

impl VariableMapper<'_> {
    /// The value of `variable`, if it is set.
    pub fn get(&self, variable: &str) -> Option<String> {
        self.environment.get(variable, self.diagnostics)
    }

    /// Sets `key` to `value`. Messages about the setting name `variable` as its origin.
    pub fn set(&mut self, variable: &str, key: &str, value: impl Into<Value>) {
        self.layers.set(variable, Layer::RegistryVariable, key.split('.'), value.into());
    }

    /// Sets `key` to the value of `variable`, if that is set.
    pub fn copy(&mut self, variable: &str, key: &str) {
        if let Some(value) = self.get(variable) {
            self.set(variable, key, value);
        }
    }

    /// Copies `variable` to `key`, and `<variable>_FILE` to `<key>_file`.
    pub fn copy_secret(&mut self, variable: &str, key: &str) {
        self.copy(variable, key);
        self.copy(&format!("{variable}_FILE"), &format!("{key}_file"));
    }
}
