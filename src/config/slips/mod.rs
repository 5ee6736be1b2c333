//! Slips: settings that are valid, and do something other than what their author meant.
//!
//! A slip is a warning and not an error, because settings that load must keep loading, and because the same
//! words are sometimes meant. Each warning names the place, the effect and the fix. A check belongs here only if
//! sound settings almost never trip it: an operator who has to accept many warnings stops reading them.

pub(super) mod addresses;
pub(super) mod other_products;
pub(super) mod routes;
mod shadowing;
pub(super) mod switched_off;

use super::reader::section::Section;
use super::{Environment, Settings};

/// Runs the checks that need all the settings. The schema runs the others as it reads each table.
pub(super) fn check(root: &Section, directory: &Section, environment: &Environment, settings: &Settings) {
    other_products::refuse_podium_file(root);
    other_products::refuse_scopes_file(root);
    other_products::check_variables(root, environment, settings);
    addresses::check_process(root, &settings.process);
    #[cfg(feature = "directory")]
    if let Some(super::StoreUrl::Sqlite(path)) = &settings.process.store {
        addresses::check_file_can_be_made(directory, "url", path);
    }
    #[cfg(feature = "directory")]
    switched_off::check_needs_of_store(root, settings);
    switched_off::check_blank_values(root, directory, environment, settings);
    switched_off::check_some_credential(root, settings);
}
