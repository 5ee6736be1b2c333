//! A garden's members and their roles.

use axum::Json;
use axum::extract::State;
use http::StatusCode;
use serde::{Deserialize, Serialize};
use sqlx::{AnyConnection, query, query_as, query_scalar};

use super::gardens::GardenAccess;
use super::permissions::entity_uri;
use crate::stateful::api::{ApiError, ApiResult, ApiRouter, App, Body, Path, Principal, check_length};
use crate::stateful::directory::WriteTransaction;
use crate::util::clock;

pub const ADMIN: &str = "admin";
pub const READER: &str = "reader";
const ROLES: [&str; 4] = [ADMIN, "writer", READER, "quarantine:moderator"];

pub fn routes(routes: ApiRouter) -> ApiRouter {
    routes
        .get("/v1/gardens/{garden}/members", list)
        .post("/v1/gardens/{garden}/members", add)
        .patch("/v1/gardens/{garden}/members/{*entity_uri}", set_role)
        .delete("/v1/gardens/{garden}/members/{*entity_uri}", remove)
}

#[derive(Serialize)]
pub struct Member {
    entity_uri: String,
    pub role: String,
    added_by: String,
    added_at: String,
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

fn member((entity_uri, role, added_by, created): (String, String, String, i64)) -> Member {
    Member { entity_uri, role, added_by, added_at: clock::rfc3339(created as u64) }
}

fn check_role(role: &str) -> ApiResult<()> {
    let unknown = || ApiError::invalid(format!("role must be one of {}.", ROLES.join(", "))).for_stigmem();
    ROLES.contains(&role).then_some(()).ok_or_else(unknown)
}

pub async fn all(db: &mut AnyConnection, garden: &str) -> ApiResult<Vec<Member>> {
    let all = query_as(
        "SELECT entity_uri, role, added_by, created FROM garden_members WHERE garden = $1 ORDER BY position",
    );
    Ok(all.bind(garden).fetch_all(db).await?.into_iter().map(member).collect())
}

pub async fn find(db: &mut AnyConnection, garden: &str, entity: &str) -> ApiResult<Option<Member>> {
    let one = query_as(
        "SELECT entity_uri, role, added_by, created FROM garden_members WHERE garden = $1 AND entity_uri = $2",
    );
    Ok(one.bind(garden).bind(entity).fetch_optional(db).await?.map(member))
}

pub async fn insert(
    write: &mut WriteTransaction<'_>,
    garden: &str,
    entity: &str,
    role: &str,
    added_by: &str,
) -> ApiResult<Member> {
    check_length("entity_uri", entity, 1024).map_err(ApiError::for_stigmem)?;
    let insert = query(
        "INSERT INTO garden_members (garden, entity_uri, role, added_by, position, created) \
         VALUES ($1, $2, $3, $4, $5, $6) ON CONFLICT DO NOTHING",
    );
    let insert = insert
        .bind(garden)
        .bind(entity)
        .bind(role)
        .bind(added_by)
        .bind(write.position)
        .bind(write.now as i64);
    match insert.execute(write.db()).await?.rows_affected() {
        0 => Err(ApiError::conflict("That entity is a member already.")),
        _ => Ok(member((entity.into(), role.into(), added_by.into(), write.now as i64))),
    }
}

async fn list(
    State(app): State<App>,
    principal: Principal,
    Path(named): Path<String>,
) -> ApiResult<Json<Vec<Member>>> {
    let mut db = app.directory()?.db()?.acquire().await?;
    let garden = GardenAccess::new(&mut db, &principal, &named).await?.for_member()?;
    all(&mut db, &garden.id).await.map(Json)
}

async fn add(
    State(app): State<App>,
    principal: Principal,
    Path(named): Path<String>,
    body: ApiResult<Body<NewMember>>,
) -> ApiResult<(StatusCode, Json<Member>)> {
    let Body(new) = body.map_err(ApiError::for_stigmem)?;
    let role = new.role.as_deref().unwrap_or(READER);
    check_role(role)?;
    let mut write = app.directory()?.begin_write().await?;
    let garden = GardenAccess::new(write.db(), &principal, &named).await?.for_admin()?;
    let member =
        insert(&mut write, &garden.id, &new.entity_uri, role, &entity_uri(principal.identity())).await?;
    write.commit().await?;
    principal.audit(&app, "garden.member_added", format!("{named} {} {role}", new.entity_uri));
    Ok((StatusCode::CREATED, Json(member)))
}

async fn set_role(
    State(app): State<App>,
    principal: Principal,
    Path((named, entity)): Path<(String, String)>,
    body: ApiResult<Body<NewRole>>,
) -> ApiResult<Json<Member>> {
    let Body(NewRole { role }) = body.map_err(ApiError::for_stigmem)?;
    check_role(&role)?;
    let member = change(&app, &principal, &named, &entity, Some(&role)).await?;
    principal.audit(&app, "garden.role_changed", format!("{named} {entity} {role}"));
    Ok(Json(Member { role, ..member }))
}

async fn remove(
    State(app): State<App>,
    principal: Principal,
    Path((named, entity)): Path<(String, String)>,
) -> ApiResult<StatusCode> {
    change(&app, &principal, &named, &entity, None).await?;
    principal.audit(&app, "garden.member_removed", format!("{named} {entity}"));
    Ok(StatusCode::NO_CONTENT)
}

/// Gives a member a new role, or none. Writes run one at a time, so no two can each leave the other as last admin.
async fn change(
    app: &App,
    principal: &Principal,
    named: &str,
    entity: &str,
    role: Option<&str>,
) -> ApiResult<Member> {
    let mut write = app.directory()?.begin_write().await?;
    let garden = GardenAccess::new(write.db(), principal, named).await?.for_admin()?;
    let member = find(write.db(), &garden.id, entity).await?.ok_or_else(|| ApiError::not_found("member"))?;
    let change = match role {
        Some(role) => {
            query("UPDATE garden_members SET role = $1 WHERE garden = $2 AND entity_uri = $3").bind(role)
        }
        None => query("DELETE FROM garden_members WHERE garden = $1 AND entity_uri = $2"),
    };
    change.bind(&garden.id).bind(entity).execute(write.db()).await?;
    let admins =
        query_scalar::<_, i64>("SELECT COUNT(*) FROM garden_members WHERE garden = $1 AND role = 'admin'");
    if admins.bind(&garden.id).fetch_one(write.db()).await? == 0 {
        return Err(ApiError::forbidden("A garden's last admin cannot be removed or demoted."));
    }
    write.commit().await?;
    Ok(member)
}
