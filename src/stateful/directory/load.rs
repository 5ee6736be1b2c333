//! Reads the whole store into a new view.

use std::sync::Arc;

use futures_util::TryStreamExt;
use sqlx::{AnyConnection, query_as, query_scalar};

use super::event::{Event, UserEntry};
use super::schema;
use super::store::{StoreError, stored};
use super::view::View;
use crate::util::secret::Digest;

/// Rows are joined into few long ones, as the drivers spend far more on a row than on its bytes.
const USERS: &str = "SELECT string_agg(id || ' ' || tenant || ' ' || name_handle || ' ' || COALESCE(external_handle, '') \
    || ' ' || COALESCE(person_handle, '') || ' ' || COALESCE(alias_handle, '') || ' ' || CAST(active AS TEXT), ',') \
    FROM users GROUP BY position / 1000";
const MEMBERSHIPS: &str = "SELECT group_id, string_agg(user_id, ',') FROM memberships GROUP BY group_id";
const GRANTS: &str = "SELECT digest, kind, holder, expires, last_used, ended FROM grants \
    WHERE kind IN ('session', 'key') OR ended = 1";

/// The last change that the view has.
pub struct Position {
    pub version: i64,
    pub stamp: String,
}

/// `db` must show one instant throughout.
pub async fn view(db: &mut AnyConnection) -> Result<(View, Position), StoreError> {
    schema::version(db).await?;
    let last = query_as("SELECT version, stamp FROM changes ORDER BY version DESC LIMIT 1");
    let (version, stamp) = last.fetch_one(&mut *db).await?;
    let mut view = View::default();

    for document in query_scalar::<_, String>("SELECT document FROM tenants").fetch_all(&mut *db).await? {
        view.apply(Event::Tenant(stored(serde_json::from_str(&document))?));
    }
    let mut batches = query_scalar::<_, String>(USERS).fetch(&mut *db);
    while let Some(batch) = batches.try_next().await? {
        for line in batch.split(',') {
            view.apply(Event::User(stored(user(line).ok_or(()))?));
        }
    }
    drop(batches);
    for (id, name) in
        query_as::<_, (String, String)>("SELECT id, name FROM user_groups").fetch_all(&mut *db).await?
    {
        view.apply(Event::Group { id: stored(id.parse())?, name });
    }
    let mut groups = query_as::<_, (String, String)>(MEMBERSHIPS).fetch(&mut *db);
    while let Some((group, users)) = groups.try_next().await? {
        let users = stored(users.split(',').map(str::parse).collect())?;
        view.apply(Event::Joined { group: stored(group.parse())?, users });
    }
    drop(groups);
    let mut revocations =
        query_as::<_, (String, i64)>("SELECT handle, through FROM revocations").fetch(&mut *db);
    while let Some((handle, through)) = revocations.try_next().await? {
        view.apply(Event::Revoked { handle: stored(handle.try_into())?, through: through as u64 });
    }
    drop(revocations);
    let mut grants = query_as::<_, (String, String, String, i64, i64, i64)>(GRANTS).fetch(&mut *db);
    while let Some((digest, kind, holder, expires, last_used, ended)) = grants.try_next().await? {
        let (digest, expires) = (stored(digest.try_into())?, expires as u64);
        if kind == "session" || kind == "key" {
            let holder = Arc::new(stored(serde_json::from_str(&holder))?);
            view.apply(Event::Granted { digest, holder, expires, last_used: last_used as u64 });
        }
        if ended != 0 {
            view.apply(Event::Ended { digest, expires });
        }
    }
    Ok((view, Position { version, stamp }))
}

fn user(line: &str) -> Option<UserEntry> {
    let mut fields = line.split(' ');
    let (id, tenant) = (fields.next()?.parse().ok()?, fields.next()?.parse().ok()?);
    let mut handle = || match fields.next()? {
        "" => Some(None),
        text => Digest::try_from(text.to_owned()).ok().map(Some),
    };
    let (name, external, person, alias) = (handle()??, handle()?, handle()?, handle()?);
    Some(UserEntry { id, tenant, name, external, person, alias, active: fields.next()? == "1" })
}
