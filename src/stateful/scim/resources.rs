//! Creating, reading, changing and deleting one user or group.

use axum::extract::Request;
use axum::response::{IntoResponse, Response};
use http::StatusCode;
use http::header::LOCATION;
use serde_json::Value;
use uuid::Uuid;

use super::edit::{Edit, no_such_user};
use super::error::{ScimError, ScimResult};
use super::schema::Kind;
use super::show::Selection;
use super::{Call, Id, Reply};
use crate::stateful::api::ApiError;
use crate::stateful::directory::SaveOutcome;
use crate::stateful::directory::records::{Record, Table};
use crate::util::json::Object;

fn not_found(kind: &Kind) -> ScimError {
    ApiError::not_found(kind.noun).into()
}

impl Id {
    fn of(&self, kind: &Kind) -> ScimResult<Uuid> {
        self.0.parse().map_err(|_| not_found(kind))
    }
}

pub async fn create(kind: &'static Kind, call: Call, request: Request) -> ScimResult<Response> {
    let selection = Selection::of_query(&call.query)?;
    let edit = Edit::of_resource(kind, &call.body(request).await?)?;
    let record = save(kind, &call, None, edit).await?;
    let location = [(LOCATION, call.location(kind.endpoint, record.id))];
    Ok((StatusCode::CREATED, location, reply(kind, &call, &selection, record).await?).into_response())
}

pub async fn read(kind: &'static Kind, call: Call, id: Id) -> ScimResult<Reply> {
    let record = call.app.directory()?.record(kind.table, call.client.tenant, id.of(kind)?).await?;
    reply(kind, &call, &Selection::of_query(&call.query)?, record.ok_or_else(|| not_found(kind))?).await
}

pub async fn replace(kind: &'static Kind, call: Call, id: Id, request: Request) -> ScimResult<Reply> {
    let (id, selection) = (id.of(kind)?, Selection::of_query(&call.query)?);
    let edit = Edit::of_resource(kind, &call.body(request).await?)?;
    let record = save(kind, &call, Some(id), edit).await?;
    reply(kind, &call, &selection, record).await
}

pub async fn patch(kind: &'static Kind, call: Call, id: Id, request: Request) -> ScimResult<Response> {
    let (id, selection) = (id.of(kind)?, Selection::of_query(&call.query)?);
    let edit = Edit::of_patch(kind, id, &call.body(request).await?)?;
    let record = save(kind, &call, Some(id), edit).await?;
    // Showing a group would cost as much as it has members.
    if kind.table == Table::Groups && !selection.names_attributes() {
        return Ok(StatusCode::NO_CONTENT.into_response());
    }
    Ok(reply(kind, &call, &selection, record).await?.into_response())
}

pub async fn delete(kind: &'static Kind, call: Call, id: Id) -> ScimResult<StatusCode> {
    let (id, tenant) = (id.of(kind)?, call.client.tenant);
    let mut write = call.app.directory()?.begin_write().await?;
    let existed = match kind.table {
        Table::Users => write.delete_user(tenant, id).await?,
        Table::Groups => write.delete_group(tenant, id).await?,
    };
    if !existed {
        return Err(not_found(kind));
    }
    write.commit().await?;
    audit(kind, &call, "deleted", id);
    Ok(StatusCode::NO_CONTENT)
}

/// With no `id`, it creates. Any error drops the write, and so undoes all of it.
async fn save(kind: &Kind, call: &Call, id: Option<Uuid>, edit: Edit) -> ScimResult<Record> {
    let tenant = call.client.tenant;
    let mut write = call.app.directory()?.begin_write().await?;
    let mut record = match id {
        Some(id) => write.record(kind.table, tenant, id).await?.ok_or_else(|| not_found(kind))?,
        None => write.new_record(Object::new()),
    };
    let was_active = write.user(record.id).map(|user| user.active);
    (record.document, record.modified) = (edit.apply(&record.document)?, write.now);
    let saved = match kind.table {
        Table::Users => write.save_user(tenant, &record).await?,
        Table::Groups => write.save_group(tenant, &record).await?,
    };
    if saved == SaveOutcome::NameTaken {
        return Err(ScimError::taken(kind.unique));
    }
    if kind.table == Table::Groups {
        let changed = write.change_members(tenant, record.id, edit.members).await?;
        changed.map_err(|stranger| no_such_user(&stranger.to_string()))?;
    }
    write.commit().await?;
    let happened = match (id, was_active, record.document.get("active").and_then(Value::as_bool)) {
        (None, ..) => "created",
        (_, Some(true), Some(false)) => "deactivated",
        (_, Some(false), Some(true)) => "reactivated",
        _ => "updated",
    };
    audit(kind, call, happened, record.id);
    Ok(record)
}

fn audit(kind: &Kind, call: &Call, happened: &str, id: Uuid) {
    call.app.audit(&format!("{}.{happened}", kind.noun), &call.client.actor, call.client.tenant, id);
}

async fn reply(kind: &'static Kind, call: &Call, selection: &Selection, record: Record) -> ScimResult<Reply> {
    Ok(Reply(selection.show(call, kind, &[record]).await?.pop().unwrap_or_default()))
}
