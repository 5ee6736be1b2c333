//! The tables of gardens and their members. They are not in the view, because no check reads them.
//!
//! A garden is Stigmem's name for a workspace. Its members are entities, such as users and agents, named by URI.

use sqlx::any::AnyRow;
use sqlx::pool::PoolConnection;
use sqlx::{Any, AnyConnection, query, query_scalar};
use uuid::Uuid;

use super::row::Columns;
use super::store::StoreError;
use super::{Directory, WriteTransaction};
use crate::util::clock::Timestamp;

/// The roles of a garden's members, as they are stored and as the API spells them.
pub mod role {
    pub const ADMIN: &str = "admin";
    pub const WRITER: &str = "writer";
    pub const READER: &str = "reader";
    pub const ALL: [&str; 4] = [ADMIN, WRITER, READER, "quarantine:moderator"];
}

/// A garden, without its members.
pub struct GardenRecord {
    pub id: String,
    /// Its name, description and the rest, as JSON.
    pub document: String,
}

impl GardenRecord {
    fn from_row(row: &AnyRow) -> Result<Self, StoreError> {
        Ok(Self { id: row.text("id")?, document: row.text("document")? })
    }
}

/// One entity's membership of a garden.
pub struct GardenMember {
    pub entity_uri: String,
    /// One of [`role::ALL`].
    pub role: String,
    /// The entity URI of whoever added the member.
    pub added_by: String,
    pub added_at: Timestamp,
}

impl GardenMember {
    fn from_row(row: &AnyRow) -> Result<Self, StoreError> {
        Ok(Self {
            entity_uri: row.text("entity_uri")?,
            role: row.text("role")?,
            added_by: row.text("added_by")?,
            added_at: row.time("created")?,
        })
    }
}

/// Reads gardens, either inside a write or on a connection of its own.
pub struct GardenReader<'a>(Source<'a>);

enum Source<'a> {
    Pool(PoolConnection<Any>),
    Write(&'a mut AnyConnection),
}

impl Directory {
    /// A reader that holds one of the pool's few connections, so drop it before any other use of the store.
    pub async fn read_gardens(&self) -> Result<GardenReader<'static>, StoreError> {
        Ok(GardenReader(Source::Pool(self.pool()?.acquire().await?)))
    }
}

impl GardenReader<'_> {
    fn connection(&mut self) -> &mut AnyConnection {
        match &mut self.0 {
            Source::Pool(connection) => connection,
            Source::Write(connection) => connection,
        }
    }

    /// The tenant's garden with this id or slug, in any letter case.
    pub async fn find(&mut self, tenant: Uuid, id_or_slug: &str) -> Result<Option<GardenRecord>, StoreError> {
        let row = query("SELECT id, document FROM gardens WHERE tenant = $1 AND (id = $2 OR slug = $2)")
            .bind(tenant.to_string())
            .bind(id_or_slug.to_lowercase())
            .fetch_optional(self.connection())
            .await?;
        row.as_ref().map(GardenRecord::from_row).transpose()
    }

    /// The tenant's gardens, oldest first.
    pub async fn list(&mut self, tenant: Uuid) -> Result<Vec<GardenRecord>, StoreError> {
        let rows = query("SELECT id, document FROM gardens WHERE tenant = $1 ORDER BY position")
            .bind(tenant.to_string())
            .fetch_all(self.connection())
            .await?;
        rows.iter().map(GardenRecord::from_row).collect()
    }

    /// The ids of the gardens, in any tenant, that have this member.
    pub async fn ids_with_member(&mut self, entity_uri: &str) -> Result<Vec<String>, StoreError> {
        let select = query_scalar("SELECT garden FROM garden_members WHERE entity_uri = $1").bind(entity_uri);
        Ok(select.fetch_all(self.connection()).await?)
    }

    /// A garden's members, in the order in which they were added.
    pub async fn members(&mut self, garden_id: &str) -> Result<Vec<GardenMember>, StoreError> {
        let rows = query("SELECT * FROM garden_members WHERE garden = $1 ORDER BY position")
            .bind(garden_id)
            .fetch_all(self.connection())
            .await?;
        rows.iter().map(GardenMember::from_row).collect()
    }

    /// The entity's membership of a garden, if it has one.
    pub async fn member(
        &mut self,
        garden_id: &str,
        entity_uri: &str,
    ) -> Result<Option<GardenMember>, StoreError> {
        let row = query("SELECT * FROM garden_members WHERE garden = $1 AND entity_uri = $2")
            .bind(garden_id)
            .bind(entity_uri)
            .fetch_optional(self.connection())
            .await?;
        row.as_ref().map(GardenMember::from_row).transpose()
    }

    /// Whether any member of the garden is an admin.
    pub async fn has_admin(&mut self, garden_id: &str) -> Result<bool, StoreError> {
        let admins: i64 = query_scalar("SELECT COUNT(*) FROM garden_members WHERE garden = $1 AND role = $2")
            .bind(garden_id)
            .bind(role::ADMIN)
            .fetch_one(self.connection())
            .await?;
        Ok(admins > 0)
    }

    /// Whether the entity is an admin or a writer of any of the tenant's gardens.
    pub async fn may_write_to_any(&mut self, tenant: Uuid, entity_uri: &str) -> Result<bool, StoreError> {
        // No member has a NUL, which PostgreSQL cannot even search for.
        if entity_uri.contains('\0') {
            return Ok(false);
        }
        let memberships: i64 = query_scalar(
            "SELECT COUNT(*) FROM garden_members JOIN gardens ON gardens.id = garden_members.garden \
             WHERE entity_uri = $1 AND tenant = $2 AND role IN ($3, $4)",
        )
        .bind(entity_uri)
        .bind(tenant.to_string())
        .bind(role::ADMIN)
        .bind(role::WRITER)
        .fetch_one(self.connection())
        .await?;
        Ok(memberships > 0)
    }
}

impl WriteTransaction<'_> {
    /// A reader that sees the changes of this write.
    pub fn read_gardens(&mut self) -> GardenReader<'_> {
        GardenReader(Source::Write(self.connection()))
    }

    /// Creates a garden without members. `false` if the tenant has one with this slug.
    pub async fn add_garden(
        &mut self,
        tenant: Uuid,
        slug: &str,
        garden: &GardenRecord,
    ) -> Result<bool, StoreError> {
        let inserted = query(
            "INSERT INTO gardens (id, tenant, slug, position, document) VALUES ($1, $2, $3, $4, $5) \
             ON CONFLICT DO NOTHING",
        )
        .bind(&garden.id)
        .bind(tenant.to_string())
        .bind(slug)
        .bind(self.sequence_number)
        .bind(&garden.document)
        .execute(self.connection())
        .await?;
        Ok(inserted.rows_affected() > 0)
    }

    /// Deletes a garden and its memberships.
    pub async fn delete_garden(&mut self, garden_id: &str) -> Result<(), StoreError> {
        for delete in ["DELETE FROM garden_members WHERE garden = $1", "DELETE FROM gardens WHERE id = $1"] {
            query(delete).bind(garden_id).execute(self.connection()).await?;
        }
        Ok(())
    }

    /// Adds a member. `false` if the entity is a member already.
    pub async fn add_garden_member(
        &mut self,
        garden_id: &str,
        member: &GardenMember,
    ) -> Result<bool, StoreError> {
        let inserted = query(
            "INSERT INTO garden_members (garden, entity_uri, role, added_by, position, created) \
             VALUES ($1, $2, $3, $4, $5, $6) ON CONFLICT DO NOTHING",
        )
        .bind(garden_id)
        .bind(&member.entity_uri)
        .bind(&member.role)
        .bind(&member.added_by)
        .bind(self.sequence_number)
        .bind(member.added_at as i64)
        .execute(self.connection())
        .await?;
        Ok(inserted.rows_affected() > 0)
    }

    /// Gives a member another role. It does not check that an admin is left.
    pub async fn set_garden_role(
        &mut self,
        garden_id: &str,
        entity_uri: &str,
        role: &str,
    ) -> Result<(), StoreError> {
        query("UPDATE garden_members SET role = $1 WHERE garden = $2 AND entity_uri = $3")
            .bind(role)
            .bind(garden_id)
            .bind(entity_uri)
            .execute(self.connection())
            .await?;
        Ok(())
    }

    /// Removes a member. It does not check that an admin is left.
    pub async fn remove_garden_member(
        &mut self,
        garden_id: &str,
        entity_uri: &str,
    ) -> Result<(), StoreError> {
        query("DELETE FROM garden_members WHERE garden = $1 AND entity_uri = $2")
            .bind(garden_id)
            .bind(entity_uri)
            .execute(self.connection())
            .await?;
        Ok(())
    }
}
