//! The handlers that create, read, change and delete one user or group.

use axum::extract::Request;
use axum::response::{IntoResponse, Response};
use http::StatusCode;
use http::header::LOCATION;
use serde_json::Value;
use uuid::Uuid;

use super::ScimJson;
use super::context::{PathParameter, ScimContext};
use super::error::{ScimError, ScimResult};
use super::representation::Projection;
use super::schema::ResourceType;
use super::update::{Update, member_is_no_user};
use crate::stateful::api::{ApiError, match_detail};
use crate::stateful::directory::records::{Record, Table};
use crate::stateful::directory::{SaveOutcome, UserEntry};
use crate::util::json::Object;

/// `POST` to a collection (RFC 7644 section 3.3).
pub async fn create(
    resource_type: &'static ResourceType,
    context: ScimContext,
    request: Request,
) -> ScimResult<Response> {
    let projection = Projection::from_query(&context.query)?;
    let update = Update::from_resource(resource_type, &context.read_body(request).await?)?;
    let record = save(resource_type, &context, None, update).await?;
    let headers = [(LOCATION, context.location(resource_type.endpoint, record.id))];
    let body = projection.render_one(&context, resource_type, record).await?;
    Ok((StatusCode::CREATED, headers, body).into_response())
}

/// `GET` of one resource (RFC 7644 section 3.4.1).
pub async fn read(
    resource_type: &'static ResourceType,
    context: ScimContext,
    id: PathParameter,
) -> ScimResult<ScimJson> {
    let directory = context.app.directory()?;
    let id = parse_id(resource_type, &id)?;
    let record = directory.record(resource_type.table, context.client.tenant, id).await?;
    let projection = Projection::from_query(&context.query)?;
    let record = record.ok_or_else(|| not_found(resource_type))?;
    projection.render_one(&context, resource_type, record).await
}

/// `PUT` (RFC 7644 section 3.5.1).
pub async fn replace(
    resource_type: &'static ResourceType,
    context: ScimContext,
    id: PathParameter,
    request: Request,
) -> ScimResult<ScimJson> {
    let id = parse_id(resource_type, &id)?;
    let projection = Projection::from_query(&context.query)?;
    let update = Update::from_resource(resource_type, &context.read_body(request).await?)?;
    let record = save(resource_type, &context, Some(id), update).await?;
    projection.render_one(&context, resource_type, record).await
}

/// `PATCH` (RFC 7644 section 3.5.2).
pub async fn patch(
    resource_type: &'static ResourceType,
    context: ScimContext,
    id: PathParameter,
    request: Request,
) -> ScimResult<Response> {
    let id = parse_id(resource_type, &id)?;
    let projection = Projection::from_query(&context.query)?;
    let update = Update::from_patch(resource_type, id, &context.read_body(request).await?)?;
    let record = save(resource_type, &context, Some(id), update).await?;
    // Returning a group would load all its members. The RFC allows a 204 unless `attributes` is given.
    if resource_type.table == Table::Groups && !projection.has_attributes_parameter() {
        return Ok(StatusCode::NO_CONTENT.into_response());
    }
    Ok(projection.render_one(&context, resource_type, record).await?.into_response())
}

/// `DELETE` (RFC 7644 section 3.6).
pub async fn delete(
    resource_type: &'static ResourceType,
    context: ScimContext,
    id: PathParameter,
) -> ScimResult<StatusCode> {
    let id = parse_id(resource_type, &id)?;
    let tenant = context.client.tenant;
    let mut transaction = context.app.directory()?.begin_write().await?;
    let old_user = transaction.user(id);
    let existed = match resource_type.table {
        Table::Users => transaction.delete_user(tenant, id).await?,
        Table::Groups => transaction.delete_group(tenant, id).await?,
    };
    if !existed {
        return Err(not_found(resource_type));
    }
    transaction.commit().await?;
    audit(resource_type, &context, "deleted", id, old_user);
    Ok(StatusCode::NO_CONTENT)
}

/// Applies `update` to the resource `id`, or to a new one if there is no `id`. It is atomic, because
/// any error drops the transaction.
async fn save(
    resource_type: &ResourceType,
    context: &ScimContext,
    id: Option<Uuid>,
    update: Update,
) -> ScimResult<Record> {
    let tenant = context.client.tenant;
    let mut transaction = context.app.directory()?.begin_write().await?;
    let mut record = match id {
        Some(id) => {
            let existing = transaction.record(resource_type.table, tenant, id).await?;
            existing.ok_or_else(|| not_found(resource_type))?
        }
        None => transaction.new_record(Object::new()),
    };
    let old_user = transaction.user(record.id);
    let was_active = old_user.map(|user| user.active);
    record.document = update.apply(&record.document)?;
    record.modified = transaction.now;

    let saved = match resource_type.table {
        Table::Users => transaction.save_user(tenant, &record).await?,
        Table::Groups => transaction.save_group(tenant, &record).await?,
    };
    if saved == SaveOutcome::NameTaken {
        return Err(ScimError::uniqueness(resource_type.unique_attribute));
    }
    if resource_type.table == Table::Groups
        && let Err(unknown_id) = transaction.change_members(tenant, record.id, update.members).await?
    {
        return Err(member_is_no_user(&unknown_id.to_string()));
    }
    transaction.commit().await?;

    let is_active = record.document.get("active").and_then(Value::as_bool);
    let action = match (was_active, is_active) {
        _ if id.is_none() => "created",
        (Some(true), Some(false)) => "deactivated",
        (Some(false), Some(true)) => "reactivated",
        _ => "updated",
    };
    let offboarded = old_user.filter(|_| action == "deactivated");
    audit(resource_type, context, action, record.id, offboarded);
    Ok(record)
}

/// An id that is no UUID names no resource, so it is a 404 and not a 400.
fn parse_id(resource_type: &ResourceType, id: &PathParameter) -> ScimResult<Uuid> {
    id.0.parse().map_err(|_| not_found(resource_type))
}

fn not_found(resource_type: &ResourceType) -> ScimError {
    ApiError::not_found(resource_type.noun).into()
}

/// `offboarded` is a user whom the change deactivated or deleted. If no caller ever matched them, the person may be
/// passing under another name, so the line says which it is.
fn audit(
    resource_type: &ResourceType,
    context: &ScimContext,
    action: &str,
    id: Uuid,
    offboarded: Option<UserEntry>,
) {
    let event = format!("{}.{action}", resource_type.noun);
    let detail = offboarded.map(|user| match_detail(user.is_bound()));
    context.app.audit_with(&event, &context.client.actor, context.client.tenant, id, detail.as_slice());
}
