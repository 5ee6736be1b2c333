//! Warnings: settings that load, but are probably not what was meant.
//!
//! Each warning has an id, which an operator lists in `accept_warnings` to say that the choice is deliberate.
//! The id is the name of the setting, so accepting a warning about one issuer accepts none about another. Where
//! a setting can be suspect in several ways, the kind follows, as in `scopes_file:unused-key`. Operators write
//! ids into their settings, so an id never changes.

use std::fmt;

/// Something in the settings that is allowed, but suspect.
#[derive(Clone, Debug)]
pub struct Warning {
    /// What `accept_warnings` calls it.
    pub id: String,
    /// The setting, and where it was set.
    pub location: String,
    /// The effect and its remedy. Never holds a secret.
    pub message: String,
}

impl Warning {
    /// A warning about `setting`, which is a dotted path or a variable, and also serves as the id.
    pub fn new(setting: &str, message: impl ToString) -> Self {
        Self { id: setting.to_owned(), location: setting.to_owned(), message: message.to_string() }
    }

    /// Adds `kind` to the id, to tell this warning from others about the same setting.
    pub fn of_kind(mut self, kind: &str) -> Self {
        self.id = format!("{}:{kind}", self.id);
        self
    }

    /// Whether it is about the top-level setting `key`, or about anything inside it.
    pub fn is_about(&self, key: &str) -> bool {
        self.id.split(['.', '[', ':']).next() == Some(key)
    }
}

impl fmt::Display for Warning {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}: {} [{}]", self.location, self.message, self.id)
    }
}
