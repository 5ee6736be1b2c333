//! Tenants' names and ids. An id is derived from the name, so no look-up is needed to find it.

use uuid::Uuid;

/// The name of the tenant of every caller whose credential names no organization.
#[cfg(feature = "directory")]
pub const DEFAULT_TENANT: &str = "default";
/// The [`tenant_id`] of [`DEFAULT_TENANT`], written out so that a check need not hash for it.
#[cfg(feature = "directory")]
pub const DEFAULT_TENANT_ID: Uuid = uuid::uuid!("c9339ace-3628-5d75-9fce-9131b6e93305");

/// The id of the tenant called `name`: a version 5 UUID, derived as Podium derives it.
pub fn tenant_id(name: &str) -> Uuid {
    Uuid::new_v5(&Uuid::NAMESPACE_URL, format!("podium:org:{name}").as_bytes())
}

/// The id of the tenant that `organization` stands for, which is either that id or the tenant's name.
pub fn tenant_named(organization: &str) -> Uuid {
    organization.parse().unwrap_or_else(|_| tenant_id(organization))
}

#[cfg(all(test, feature = "directory"))]
mod tests {
    #[test]
    fn default_tenants_id_follows_from_its_name() {
        assert_eq!(super::tenant_id(super::DEFAULT_TENANT), super::DEFAULT_TENANT_ID);
    }
}
