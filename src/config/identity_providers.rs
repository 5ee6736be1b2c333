//! Everyone who vouches for people: each OpenID Connect issuer and each SAML provider.

use std::collections::{BTreeMap, HashMap};
use std::fmt;

use uuid::Uuid;

use super::reader::problem::{CONFLICT, INVALID_VALUE, MISSING_VALUE};
use super::reader::section::Section;
use super::reader::values;
use crate::model::subject::prefix;

#[derive(Clone)]
pub struct IdentityProvider {
    /// `issuers` or `saml`.
    pub table: &'static str,
    pub name: String,
    pub primary: bool,
    /// The tenant that it is pinned to.
    pub tenant: Option<Uuid>,
    /// The settings say that SCIM describes its users.
    #[cfg(feature = "directory")]
    pub scim: bool,
}

#[derive(Clone)]
pub struct IdentityProviders(BTreeMap<String, IdentityProvider>);

/// What the settings of either kind default to.
pub(super) struct Defaults {
    pub primary: bool,
    pub group_mapping: HashMap<String, String>,
}

impl Defaults {
    pub fn read(root: &Section) -> Self {
        Self {
            primary: root.table_len("issuers") + root.table_len("saml") == 1,
            group_mapping: read_group_mapping(root).unwrap_or_default(),
        }
    }
}

pub(super) fn check_name(table: &Section, name: &str) {
    let is_plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
    if !is_plain || name.is_empty() || prefix::ALL.contains(&name) {
        let message = format!("name it with letters, digits, - and _, and not {}", prefix::ALL.join(", "));
        table.report(name, INVALID_VALUE, message);
    }
}

impl fmt::Display for IdentityProvider {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}.{}", self.table, self.name.escape_debug())
    }
}

impl IdentityProviders {
    pub(super) fn new(root: &Section, listed: impl Iterator<Item = IdentityProvider>) -> Self {
        let mut by_name: BTreeMap<String, IdentityProvider> = BTreeMap::new();
        for authority in listed {
            let report = |key: &str, message| {
                root.reader.diagnostics.report(CONFLICT, format!("{authority}{key}"), message)
            };
            if let Some(other) = by_name.get(&authority.name) {
                report("", format!("{other} has the same name, which is a part of subjects; rename one"));
            }
            if let Some(other) = by_name.values().find(|other| other.primary && authority.primary) {
                report(".primary", format!("{other} has the same; only one issuer may"));
            }
            by_name.insert(authority.name.clone(), authority);
        }
        Self(by_name)
    }

    pub fn named(&self, name: &str) -> Option<&IdentityProvider> {
        self.0.get(name)
    }

    pub fn iter(&self) -> impl Iterator<Item = &IdentityProvider> + Clone {
        self.0.values()
    }
}

pub(super) fn read_group_mapping(parent: &Section) -> Option<HashMap<String, String>> {
    let table = parent.section("group_mapping");
    let entries = table.keys().filter_map(|from| {
        let to = table.optional(from, values::text);
        if to.is_none() {
            table.report(from, MISSING_VALUE, "give the group's new name");
        }
        Some((from.to_owned(), to?))
    });
    let mapping = entries.collect();
    parent.has("group_mapping").then_some(mapping)
}
