//! Tenants, in Podium's form.

use serde::{Deserialize, Serialize};
use sqlx::{AnyConnection, query, query_scalar};
use uuid::Uuid;

use super::store::{StoreError, stored};
use super::{Directory, Event, WriteTransaction};
use crate::config::Provisioning;
use crate::model::tenant::tenant_id;
use crate::util::clock;

/// Both the stored document and the API's.
#[derive(Clone, Deserialize, Serialize)]
pub struct Tenant {
    pub id: Uuid,
    pub name: String,
    pub quota: Quota,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub expose_scope_preview: Option<bool>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub provisioning: Option<Provisioning>,
    pub active: bool,
}

#[derive(Clone, Default, Deserialize, Serialize)]
pub struct Quota {
    pub storage_bytes: i64,
    pub search_qps: i64,
    pub materialize_rate: i64,
    pub audit_volume_per_day: i64,
    pub max_user_layers: i64,
}

impl Tenant {
    pub fn new(name: &str) -> Self {
        let (id, name) = (tenant_id(name), name.to_owned());
        Self {
            id,
            name,
            quota: Quota::default(),
            expose_scope_preview: None,
            provisioning: None,
            active: true,
        }
    }
}

pub(super) async fn insert(db: &mut AnyConnection, tenant: &Tenant) -> Result<(), StoreError> {
    let save = query(
        "INSERT INTO tenants (id, created, document) VALUES ($1, $2, $3) ON CONFLICT (id) DO UPDATE SET document = $3",
    );
    let document = stored(serde_json::to_string(tenant))?;
    save.bind(tenant.id.to_string()).bind(clock::now() as i64).bind(document).execute(db).await?;
    Ok(())
}

impl Directory {
    /// By id, or else by name.
    pub fn tenant(&self, named: &str) -> Option<Tenant> {
        self.view().tenant(named).cloned()
    }

    pub fn tenant_by_id(&self, id: Uuid) -> Option<Tenant> {
        self.view().tenants.get(&id).cloned()
    }

    pub async fn tenants(&self) -> Result<Vec<Tenant>, StoreError> {
        let documents = query_scalar::<_, String>("SELECT document FROM tenants ORDER BY created, id");
        stored(
            documents
                .fetch_all(self.db()?)
                .await?
                .iter()
                .map(|document| serde_json::from_str(document))
                .collect(),
        )
    }
}

impl WriteTransaction<'_> {
    pub fn tenant(&self, id: Uuid) -> Option<Tenant> {
        self.directory.view().tenants.get(&id).cloned()
    }

    pub async fn save_tenant(&mut self, tenant: &Tenant) -> Result<(), StoreError> {
        insert(self.db(), tenant).await?;
        self.emit(Event::Tenant(tenant.clone()));
        Ok(())
    }
}
