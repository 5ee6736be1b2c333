//! Groups and scopes together, and what a token or key remembers of where its own came from.

use super::scopes::Scopes;
use crate::util::names::missing_from;

/// Some groups and some scopes.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Entitlements {
    pub groups: Vec<String>,
    pub scopes: Vec<String>,
}

/// What was copied from a user into a session, a self-signed token or an issued key. The user may lose some of it.
#[derive(Debug)]
pub struct Inherited {
    /// All that the credential was issued with.
    pub all: Entitlements,
    /// The part that the user had through the directory. `None` if the credential does not record it.
    pub from_directory: Option<Entitlements>,
}

impl Entitlements {
    /// Whether there is no group and no scope.
    pub fn is_empty(&self) -> bool {
        self.groups.is_empty() && self.scopes.is_empty()
    }

    /// These groups and scopes, without those of `other`.
    pub fn without(&self, other: &Self) -> Self {
        Self {
            groups: missing_from(&other.groups, self.groups.iter().map(String::as_str)),
            scopes: missing_from(&other.scopes, self.scopes.iter().map(String::as_str)),
        }
    }

    /// The part that depends on `directory_groups`: those groups, and the scopes that they grant and no other of
    /// these groups does.
    ///
    /// A group counts even if the provider asserted it too. Such a provider drops it from its own tokens when it
    /// drops it from SCIM, and only SCIM tells gatepost.
    #[cfg_attr(not(feature = "directory"), expect(dead_code, reason = "only the directory has groups"))]
    pub fn depending_on(&self, directory_groups: &[String], scopes: &Scopes) -> Self {
        let other_groups = missing_from(directory_groups, self.groups.iter().map(String::as_str));
        let directory_scopes = scopes.of_groups(directory_groups);
        let mut other_scopes = missing_from(&directory_scopes, self.scopes.iter().map(String::as_str));
        other_scopes.extend(scopes.of_groups(&other_groups));
        self.without(&Self { groups: other_groups, scopes: other_scopes })
    }

    /// Each group, and then each scope.
    pub fn names(&self) -> impl Iterator<Item = &String> {
        self.groups.iter().chain(&self.scopes)
    }
}

impl Inherited {
    /// Each name that this holds, for weighing it.
    pub fn names(&self) -> impl Iterator<Item = &String> {
        self.all.names().chain(self.from_directory.iter().flat_map(Entitlements::names))
    }
}
