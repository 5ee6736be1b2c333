//! Reads settings from files, variables and flags. It knows the forms of values, and no particular setting.

pub(super) mod document;
pub(super) mod environment;
pub(super) mod files;
pub(super) mod layers;
pub mod problem;
pub(super) mod section;
pub mod values;
