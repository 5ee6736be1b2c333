//! Tenants, in Podium's form.

use serde::{Deserialize, Serialize};
use sqlx::{AnyConnection, query};
use uuid::Uuid;

use super::row::Columns;
use super::store::{OrDamaged, StoreError};
use super::{Directory, Event, WriteTransaction};
use crate::config::Provisioning;
use crate::model::tenant::tenant_id;
use crate::util::clock;

/// An organization with users, groups and credentials of its own. This is both the stored JSON and the API's.
#[derive(Clone, Deserialize, Serialize)]
pub struct Tenant {
    /// Derived from the name.
    pub id: Uuid,
    pub name: String,
    pub quota: Quota,
    /// Kept for Podium. It has no effect on gatepost.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub expose_scope_preview: Option<bool>,
    /// Overrides `directory.provisioning` for this tenant.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub provisioning: Option<Provisioning>,
    /// The callers of a deactivated tenant are refused.
    pub active: bool,
}

/// Podium's limits for a tenant. gatepost stores them, and does not enforce them.
#[derive(Clone, Default, Deserialize, Serialize)]
pub struct Quota {
    pub storage_bytes: i64,
    pub search_qps: i64,
    pub materialize_rate: i64,
    pub audit_volume_per_day: i64,
    pub max_user_layers: i64,
}

impl Tenant {
    /// An active tenant with the default settings.
    pub fn new(name: &str) -> Self {
        Self {
            id: tenant_id(name),
            name: name.to_owned(),
            quota: Quota::default(),
            expose_scope_preview: None,
            provisioning: None,
            active: true,
        }
    }
}

/// Creates or replaces a tenant's row, and emits no event.
pub(super) async fn upsert(connection: &mut AnyConnection, tenant: &Tenant) -> Result<(), StoreError> {
    query(
        "INSERT INTO tenants (id, created, document) VALUES ($1, $2, $3) \
         ON CONFLICT (id) DO UPDATE SET document = $3",
    )
    .bind(tenant.id.to_string())
    .bind(clock::now() as i64)
    .bind(serde_json::to_string(tenant).or_damaged()?)
    .execute(connection)
    .await?;
    Ok(())
}

impl Directory {
    /// The view's tenant with this id, or else with this name.
    pub fn tenant(&self, id_or_name: &str) -> Option<Tenant> {
        self.view.read().tenant(id_or_name).cloned()
    }

    /// The view's tenant with this id.
    pub fn tenant_by_id(&self, id: Uuid) -> Option<Tenant> {
        self.view.read().tenants.get(&id).cloned()
    }

    /// All of the store's tenants, oldest first.
    pub async fn tenants(&self) -> Result<Vec<Tenant>, StoreError> {
        let rows = query("SELECT document FROM tenants ORDER BY created, id").fetch_all(self.pool()?).await?;
        rows.iter().map(|row| row.json("document")).collect()
    }
}

impl WriteTransaction<'_> {
    /// The tenant with this id as it was before this write.
    pub fn tenant(&self, id: Uuid) -> Option<Tenant> {
        self.directory.tenant_by_id(id)
    }

    /// All tenants as they were before this write, in no set order.
    pub fn tenants(&self) -> Vec<Tenant> {
        self.directory.view.read().tenants.values().cloned().collect()
    }

    /// Creates or replaces a tenant.
    pub async fn save_tenant(&mut self, tenant: &Tenant) -> Result<(), StoreError> {
        upsert(self.connection(), tenant).await?;
        self.emit(Event::TenantSaved(tenant.clone()));
        Ok(())
    }
}
