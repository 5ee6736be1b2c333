//! What the two kinds of identity provider, OpenID Connect issuers and SAML providers, have in common.

use std::collections::{BTreeMap, HashMap};
use std::fmt;
use std::sync::Arc;

use uuid::Uuid;

use super::Admission;
use super::reader::problem::{CONFLICT, INVALID_VALUE, MISSING_VALUE};
use super::reader::section::Section;
use super::reader::values;
use crate::model::subject_prefix;

/// An OpenID Connect issuer or a SAML provider. It is displayed as its table, such as `issuers.corp`.
#[derive(Clone)]
pub struct IdentityProvider {
    /// The table that it is set in: `issuers` or `saml`.
    pub table: &'static str,
    /// Its key in that table.
    pub name: String,
    /// `primary`: its subjects go upstream bare, and not as `<name>:<subject>`.
    pub primary: bool,
    /// Whether `primary` is written in the settings, and is not a default.
    pub is_primary_stated: bool,
    /// Whom it may admit, and which groups it may give.
    pub admission: Arc<Admission>,
    /// `tenant`: the id of the tenant that all its users belong to.
    pub tenant: Option<Uuid>,
    /// `scim`: SCIM describes its users.
    #[cfg(feature = "directory")]
    pub scim: bool,
    /// `scim_match`: how its users are matched with SCIM's.
    #[cfg(feature = "directory")]
    pub scim_match: super::ScimMatch,
}

/// All identity providers. No two share a name, and at most one is primary.
#[derive(Clone)]
pub struct IdentityProviders {
    by_name: BTreeMap<String, IdentityProvider>,
}

/// The defaults that a provider of either kind takes from the root table.
pub(super) struct Defaults {
    /// The default of `primary`, which is true where there is only one provider.
    pub primary: bool,
    /// The root's `group_mapping`, for a provider that has none of its own.
    pub group_mapping: HashMap<String, String>,
}

impl Defaults {
    /// Reads the defaults from the root table.
    pub fn read(root: &Section) -> Self {
        Self {
            primary: root.table_len("issuers") + root.table_len("saml") == 1,
            group_mapping: read_group_mapping(root).unwrap_or_default(),
        }
    }
}

/// Reports a provider's name that cannot be the prefix of its subjects.
pub(super) fn check_name(table: &Section, name: &str) {
    let is_plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
    if !is_plain || name.is_empty() || subject_prefix::ALL.contains(&name) {
        let message =
            format!("name it with letters, digits, - and _, and not {}", subject_prefix::ALL.join(", "));
        table.report(name, INVALID_VALUE, message);
    }
}

impl fmt::Display for IdentityProvider {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}.{}", self.table, self.name.escape_debug())
    }
}

impl IdentityProviders {
    /// Collects the providers, and reports a repeated name or a second primary.
    pub(super) fn new(root: &Section, providers: impl Iterator<Item = IdentityProvider>) -> Self {
        let mut by_name: BTreeMap<String, IdentityProvider> = BTreeMap::new();
        for provider in providers {
            let report = |key_suffix: &str, message| {
                root.reader.diagnostics.report(CONFLICT, format!("{provider}{key_suffix}"), message)
            };
            if let Some(other) = by_name.get(&provider.name) {
                report("", format!("{other} has the same name, which is a part of subjects; rename one"));
            }
            if let Some(other) = by_name.values().find(|other| other.primary && provider.primary) {
                report(".primary", format!("{other} has the same; only one issuer may"));
            }
            by_name.insert(provider.name.clone(), provider);
        }
        if !by_name.values().any(|provider| provider.primary)
            && let Some(undecided) = by_name.values().find(|provider| !provider.is_primary_stated)
        {
            root.reader.diagnostics.warn(
                &format!("{undecided}.primary"),
                "no provider is primary, so every subject gets a prefix, and upstreams see new users; set \
                 primary = true on the provider that was there first, or primary = false on each",
            );
        }
        Self { by_name }
    }

    /// The provider that has this name.
    pub fn named(&self, name: &str) -> Option<&IdentityProvider> {
        self.by_name.get(name)
    }

    /// The providers, in the order of their names.
    pub fn iter(&self) -> impl Iterator<Item = &IdentityProvider> + Clone {
        self.by_name.values()
    }
}

/// Reads the table `group_mapping`. `None` if it is absent, since an empty one overrides the default.
pub(super) fn read_group_mapping(parent: &Section) -> Option<HashMap<String, String>> {
    let table = parent.section("group_mapping");
    let mut mapping = HashMap::new();
    for from in table.keys() {
        match table.optional(from, values::text) {
            Some(to) => {
                mapping.insert(from.to_owned(), to);
            }
            None => table.report(from, MISSING_VALUE, "give the group's new name"),
        }
    }
    parent.has("group_mapping").then_some(mapping)
}
