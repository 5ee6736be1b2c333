//! Tenants' names and ids.

use uuid::Uuid;

/// The tenant of whoever names no organization.
#[cfg(feature = "directory")]
pub const DEFAULT_TENANT: &str = "default";
/// Spares each first check a hash.
#[cfg(feature = "directory")]
pub const DEFAULT_TENANT_ID: Uuid = uuid::uuid!("c9339ace-3628-5d75-9fce-9131b6e93305");

/// The id of the tenant of this name, as Podium derives it.
pub fn tenant_id(name: &str) -> Uuid {
    Uuid::new_v5(&Uuid::NAMESPACE_URL, format!("podium:org:{name}").as_bytes())
}

/// The tenant that `organization` stands for, by id or by name.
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
