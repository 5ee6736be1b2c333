//! `/v1/gardens/{garden}/members`: a garden's members and their roles.

use axum::Json;
use axum::extract::State;
use http::StatusCode;
use serde::{Deserialize, Serialize};

use super::garden_access::{GardenAccess, refuse_derived_token};
use super::permissions::{entity_uri, lower_keys_to_ceiling};
use crate::stateful::api::{ApiError, ApiResult, ApiRouter, App, Body, Path, Principal, check_length};
use crate::stateful::directory::WriteTransaction;
use crate::stateful::directory::gardens::{GardenMember, role};
use crate::util::clock;

const MAX_ENTITY_URI_BYTES: usize = 1024;

/// Adds the routes of this module.
pub fn routes(router: ApiRouter) -> ApiRouter {
    router
        .get("/v1/gardens/{garden}/members", list)
        .post("/v1/gardens/{garden}/members", add)
        .patch("/v1/gardens/{garden}/members/{*entity_uri}", set_role)
        .delete("/v1/gardens/{garden}/members/{*entity_uri}", remove)
}

/// A member as the API shows one.
#[derive(Serialize)]
pub struct MemberResponse {
    entity_uri: String,
    role: String,
    added_by: String,
    added_at: String,
}

impl From<GardenMember> for MemberResponse {
    fn from(member: GardenMember) -> Self {
        Self {
            entity_uri: member.entity_uri,
            role: member.role,
            added_by: member.added_by,
            added_at: clock::rfc3339(member.added_at),
        }
    }
}

#[derive(Deserialize)]
struct MemberPath {
    /// The garden's id or slug.
    garden: String,
    entity_uri: String,
}

#[derive(Deserialize)]
struct NewMember {
    entity_uri: String,
    role: Option<String>,
}

#[derive(Deserialize)]
struct NewRole {
    role: String,
}

async fn list(
    State(app): State<App>,
    principal: Principal,
    Path(id_or_slug): Path<String>,
) -> ApiResult<Json<Vec<MemberResponse>>> {
    let mut gardens = app.directory()?.read_gardens().await?;
    let garden = GardenAccess::find(&mut gardens, &principal, &id_or_slug).await?.require_member()?;
    let members = gardens.members(&garden.id).await?;
    Ok(Json(members.into_iter().map(MemberResponse::from).collect()))
}

async fn add(
    State(app): State<App>,
    principal: Principal,
    Path(id_or_slug): Path<String>,
    body: ApiResult<Body<NewMember>>,
) -> ApiResult<(StatusCode, Json<MemberResponse>)> {
    refuse_derived_token(&principal)?;
    let Body(request) = body.map_err(ApiError::with_stigmem_status)?;
    let role = request.role.as_deref().unwrap_or(role::READER);
    check_role(role)?;
    let mut write = app.directory()?.begin_write().await?;
    let garden =
        GardenAccess::find(&mut write.read_gardens(), &principal, &id_or_slug).await?.require_admin()?;
    let member = add_member(&mut write, &principal, &garden.id, &request.entity_uri, role).await?;
    write.commit().await?;
    principal.audit(&app, "garden.member_added", format!("{id_or_slug} {} {role}", member.entity_uri));
    Ok((StatusCode::CREATED, Json(member.into())))
}

async fn set_role(
    State(app): State<App>,
    principal: Principal,
    Path(path): Path<MemberPath>,
    body: ApiResult<Body<NewRole>>,
) -> ApiResult<Json<MemberResponse>> {
    refuse_derived_token(&principal)?;
    let Body(NewRole { role }) = body.map_err(ApiError::with_stigmem_status)?;
    check_role(&role)?;
    let member = set_role_or_remove(&app, &principal, &path, Some(&role)).await?;
    principal.audit(&app, "garden.role_changed", format!("{} {} {role}", path.garden, path.entity_uri));
    Ok(Json(GardenMember { role, ..member }.into()))
}

async fn remove(
    State(app): State<App>,
    principal: Principal,
    Path(path): Path<MemberPath>,
) -> ApiResult<StatusCode> {
    set_role_or_remove(&app, &principal, &path, None).await?;
    principal.audit(&app, "garden.member_removed", format!("{} {}", path.garden, path.entity_uri));
    Ok(StatusCode::NO_CONTENT)
}

/// Adds the entity `member_uri` to a garden in the name of `principal`, whose right to do so it does not check.
pub async fn add_member(
    write: &mut WriteTransaction<'_>,
    principal: &Principal,
    garden_id: &str,
    member_uri: &str,
    role: &str,
) -> ApiResult<GardenMember> {
    check_length("entity_uri", member_uri, MAX_ENTITY_URI_BYTES).map_err(ApiError::with_stigmem_status)?;
    let member = GardenMember {
        entity_uri: member_uri.to_owned(),
        role: role.to_owned(),
        added_by: entity_uri(principal.identity()),
        added_at: write.now,
    };
    if !write.add_garden_member(garden_id, &member).await? {
        return Err(ApiError::conflict("That entity is a member already."));
    }
    Ok(member)
}

/// Gives a member `new_role`, or removes them for `None`. Gives the member as they were.
async fn set_role_or_remove(
    app: &App,
    principal: &Principal,
    path: &MemberPath,
    new_role: Option<&str>,
) -> ApiResult<GardenMember> {
    let mut write = app.directory()?.begin_write().await?;
    let garden =
        GardenAccess::find(&mut write.read_gardens(), principal, &path.garden).await?.require_admin()?;
    let Some(member) = write.read_gardens().member(&garden.id, &path.entity_uri).await? else {
        return Err(ApiError::not_found("member"));
    };
    match new_role {
        Some(role) => write.set_garden_role(&garden.id, &path.entity_uri, role).await?,
        None => write.remove_garden_member(&garden.id, &path.entity_uri).await?,
    }
    // Returning rolls the change back. Writes run one at a time, so two admins cannot both leave at once.
    if !write.read_gardens().has_admin(&garden.id).await? {
        return Err(ApiError::forbidden("A garden's last admin cannot be removed or demoted."));
    }
    lower_keys_to_ceiling(&mut write, principal, &path.entity_uri).await?;
    write.commit().await?;
    Ok(member)
}

fn check_role(name: &str) -> ApiResult<()> {
    if !role::ALL.contains(&name) {
        let message = format!("role must be one of {}.", role::ALL.join(", "));
        return Err(ApiError::invalid(message).with_stigmem_status());
    }
    Ok(())
}
