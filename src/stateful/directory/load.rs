//! Reads the whole store into a new view.

use std::sync::Arc;

use futures_util::TryStreamExt;
use sqlx::any::AnyRow;
use sqlx::{AnyConnection, query, query_scalar};

use super::credentials::IssuedKind;
use super::event::{Event, UserEntry};
use super::row::{Columns, parse_id_list};
use super::schema;
use super::store::{OrDamaged, StoreError};
use super::view::View;
use crate::util::secret::Digest;

/// A place in the change log.
#[derive(Clone, PartialEq)]
pub struct LogPosition {
    pub version: i64,
    /// Random. It tells this change from one of the same version in a store that was restored from a backup.
    pub stamp: String,
}

impl LogPosition {
    /// The position of a row of the table `changes`.
    pub fn from_row(row: &AnyRow) -> Result<Self, StoreError> {
        Ok(Self { version: row.integer("version")?, stamp: row.text("stamp")? })
    }
}

/// The end of the change log. An error if a newer release has migrated the store.
pub async fn log_position(connection: &mut AnyConnection) -> Result<LogPosition, StoreError> {
    schema::supported_version(connection).await?;
    let last = query("SELECT version, stamp FROM changes ORDER BY version DESC LIMIT 1");
    LogPosition::from_row(&last.fetch_one(connection).await?)
}

/// The view of the store. `connection` must show one instant throughout.
pub async fn view(connection: &mut AnyConnection) -> Result<View, StoreError> {
    let mut view = View::default();
    load_tenants(connection, &mut view).await?;
    load_users(connection, &mut view).await?;
    load_groups(connection, &mut view).await?;
    load_revocations(connection, &mut view).await?;
    load_credentials(connection, &mut view).await?;
    Ok(view)
}

async fn load_tenants(connection: &mut AnyConnection, view: &mut View) -> Result<(), StoreError> {
    for row in query("SELECT document FROM tenants").fetch_all(connection).await? {
        view.apply(Event::TenantSaved(row.json("document")?));
    }
    Ok(())
}

/// Users are joined into a few long rows, because the drivers spend far more on a row than on its bytes.
async fn load_users(connection: &mut AnyConnection, view: &mut View) -> Result<(), StoreError> {
    let mut batches = query_scalar::<_, String>(
        "SELECT string_agg(id || ' ' || tenant || ' ' || name_handle || ' ' || COALESCE(external_handle, '') \
         || ' ' || COALESCE(person_handle, '') || ' ' || COALESCE(alias_handle, '') \
         || ' ' || CAST(active AS TEXT), ',') FROM users GROUP BY position / 1000",
    )
    .fetch(connection);
    while let Some(batch) = batches.try_next().await? {
        for user in batch.split(',') {
            view.apply(Event::UserSaved(parse_user(user)?));
        }
    }
    Ok(())
}

/// Parses one user as [`load_users`] selects them: seven fields between spaces, with NULL as an empty one.
fn parse_user(text: &str) -> Result<UserEntry, StoreError> {
    let mut fields = text.split(' ');
    let mut next_field = || fields.next().or_damaged();
    let optional_key = |field: &str| match field {
        "" => Ok(None),
        _ => Digest::try_from(field.to_owned()).map(Some).or_damaged(),
    };
    Ok(UserEntry {
        id: next_field()?.parse().or_damaged()?,
        tenant: next_field()?.parse().or_damaged()?,
        user_name: optional_key(next_field()?)?.or_damaged()?,
        external_id: optional_key(next_field()?)?,
        bound_subject: optional_key(next_field()?)?,
        alias: optional_key(next_field()?)?,
        active: next_field()? == "1",
    })
}

/// The users must be loaded first, because they hold the memberships.
async fn load_groups(connection: &mut AnyConnection, view: &mut View) -> Result<(), StoreError> {
    for row in query("SELECT id, name FROM user_groups").fetch_all(&mut *connection).await? {
        view.apply(Event::GroupSaved { id: row.uuid("id")?, name: row.text("name")? });
    }
    let mut rows =
        query("SELECT group_id, string_agg(user_id, ',') AS members FROM memberships GROUP BY group_id")
            .fetch(connection);
    while let Some(row) = rows.try_next().await? {
        let users = parse_id_list(&row.text("members")?)?;
        view.apply(Event::MembersAdded { group: row.uuid("group_id")?, users });
    }
    Ok(())
}

async fn load_revocations(connection: &mut AnyConnection, view: &mut View) -> Result<(), StoreError> {
    let mut rows = query("SELECT handle, through FROM revocations").fetch(connection);
    while let Some(row) = rows.try_next().await? {
        view.apply(Event::LookupKeyRevoked { key: row.digest("handle")?, through: row.time("through")? });
    }
    Ok(())
}

async fn load_credentials(connection: &mut AnyConnection, view: &mut View) -> Result<(), StoreError> {
    let mut rows = query(
        "SELECT digest, kind, holder, expires, last_used, ended FROM grants \
         WHERE kind IN ('session', 'key') OR ended = 1",
    )
    .fetch(connection);
    while let Some(row) = rows.try_next().await? {
        let digest = row.digest("digest")?;
        let expires = row.time("expires")?;
        if IssuedKind::from_name(&row.text("kind")?).is_some_and(IssuedKind::is_opaque) {
            let owner = Arc::new(row.json("holder")?);
            view.apply(Event::CredentialIssued { digest, owner, expires, last_used: row.time("last_used")? });
        }
        if row.integer("ended")? != 0 {
            view.apply(Event::CredentialRevoked { digest, expires });
        }
    }
    Ok(())
}
