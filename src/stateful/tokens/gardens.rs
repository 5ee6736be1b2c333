//! `/v1/gardens`: Stigmem's workspaces. A user's roles in them bound the permissions of their API keys.

use axum::Json;
use axum::extract::State;
use http::StatusCode;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::garden_access::{GardenAccess, refuse_derived_token};
use super::garden_members::{MemberResponse, add_member};
use super::permissions::{Permissions, entity_uri, lower_keys_to_ceiling};
use crate::config::Settings;
use crate::stateful::api::{
    ApiError, ApiResult, ApiRouter, App, Body, Path, Principal, check_length, check_optional_length,
};
use crate::stateful::directory::OrDamaged;
use crate::stateful::directory::gardens::{GardenMember, GardenRecord, role};
use crate::util::clock;

const MAX_NAME_BYTES: usize = 256;
const MAX_DESCRIPTION_BYTES: usize = 4096;

/// Adds the routes of this module.
pub fn routes(router: ApiRouter) -> ApiRouter {
    router
        .post("/v1/gardens", create)
        .get("/v1/gardens", list)
        .get("/v1/gardens/{garden}", show)
        .delete("/v1/gardens/{garden}", delete)
}

/// Both the request to create a garden and its stored document, so no member's name changes.
#[derive(Deserialize, Serialize)]
struct Garden {
    slug: String,
    name: String,
    #[serde(default)]
    scope: Scope,
    description: Option<String>,
    #[serde(default)]
    quarantine: bool,
    /// This and `created_at` are set at creation, whatever the request says.
    #[serde(default)]
    created_by: String,
    #[serde(default)]
    created_at: String,
}

/// How widely Stigmem shares a garden's content. gatepost only stores it.
#[derive(Default, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
enum Scope {
    Local,
    Team,
    #[default]
    Company,
    Public,
}

impl Garden {
    fn validate(&self) -> ApiResult<()> {
        if !is_valid_slug(&self.slug) {
            return Err(ApiError::invalid(
                "slug must be 1 to 63 of a-z, 0-9 and -, not start with -, and not look like an id.",
            ));
        }
        check_length("name", &self.name, MAX_NAME_BYTES)?;
        check_optional_length("description", self.description.as_deref(), MAX_DESCRIPTION_BYTES)
    }
}

/// A path names a garden by its id or its slug, so a slug must not pass for an id.
fn is_valid_slug(slug: &str) -> bool {
    (1..=63).contains(&slug.len())
        && slug.bytes().all(|byte| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'-')
        && !slug.starts_with('-')
        && slug.parse::<Uuid>().is_err()
}

#[derive(Serialize)]
struct GardenResponse {
    id: String,
    /// The URI by which Stigmem refers to the garden.
    garden_id: String,
    #[serde(flatten)]
    garden: Garden,
    members: Vec<MemberResponse>,
}

impl GardenResponse {
    fn new(record: GardenRecord, members: Vec<GardenMember>, settings: &Settings) -> ApiResult<Self> {
        let garden: Garden = serde_json::from_str(&record.document).or_damaged()?;
        let authority = settings.stateful.public_url.as_deref().and_then(|url| url.split('/').nth(2));
        Ok(Self {
            id: record.id,
            garden_id: format!("stigmem://{}/garden/{}", authority.unwrap_or("localhost"), garden.slug),
            garden,
            members: members.into_iter().map(MemberResponse::from).collect(),
        })
    }
}

/// Creates a garden, with the caller as its first admin.
async fn create(
    State(app): State<App>,
    principal: Principal,
    body: ApiResult<Body<Garden>>,
) -> ApiResult<(StatusCode, Json<GardenResponse>)> {
    Permissions::of(&app, &principal).await?.require_write()?;
    refuse_derived_token(&principal)?;
    let Body(request) = body.map_err(ApiError::with_stigmem_status)?;
    let garden = Garden {
        slug: request.slug.trim().to_lowercase(),
        created_by: entity_uri(principal.identity()),
        created_at: clock::rfc3339(clock::now()),
        ..request
    };
    garden.validate().map_err(ApiError::with_stigmem_status)?;
    let record = GardenRecord {
        id: Uuid::new_v4().to_string(),
        document: serde_json::to_string(&garden).or_damaged()?,
    };

    let mut write = app.directory()?.begin_write().await?;
    if !write.add_garden(principal.tenant(), &garden.slug, &record).await? {
        return Err(ApiError::conflict("The slug is taken."));
    }
    let admin = add_member(&mut write, &principal, &record.id, &garden.created_by, role::ADMIN).await?;
    write.commit().await?;
    principal.audit(&app, "garden.created", &garden.slug);
    Ok((StatusCode::CREATED, Json(GardenResponse::new(record, vec![admin], principal.settings())?)))
}

/// Lists the caller's gardens, without their members. A caller who may write sees all of the tenant's.
async fn list(State(app): State<App>, principal: Principal) -> ApiResult<Json<Vec<GardenResponse>>> {
    let permissions = Permissions::of(&app, &principal).await?;
    permissions.require_read()?;
    let mut gardens = app.directory()?.read_gardens().await?;
    let own_ids = gardens.ids_with_member(&entity_uri(principal.identity())).await?;
    let mut visible = Vec::new();
    for garden in gardens.list(principal.tenant()).await? {
        if permissions.may_write() || own_ids.contains(&garden.id) {
            visible.push(GardenResponse::new(garden, Vec::new(), principal.settings())?);
        }
    }
    Ok(Json(visible))
}

async fn show(
    State(app): State<App>,
    principal: Principal,
    Path(id_or_slug): Path<String>,
) -> ApiResult<Json<GardenResponse>> {
    let permissions = Permissions::of(&app, &principal).await?;
    permissions.require_read()?;
    let mut gardens = app.directory()?.read_gardens().await?;
    let access = GardenAccess::find(&mut gardens, &principal, &id_or_slug).await?;
    let garden = if permissions.may_write() { access.without_role() } else { access.require_member()? };
    let members = gardens.members(&garden.id).await?;
    Ok(Json(GardenResponse::new(garden, members, principal.settings())?))
}

async fn delete(
    State(app): State<App>,
    principal: Principal,
    Path(id_or_slug): Path<String>,
) -> ApiResult<StatusCode> {
    let mut write = app.directory()?.begin_write().await?;
    let garden =
        GardenAccess::find(&mut write.read_gardens(), &principal, &id_or_slug).await?.require_admin()?;
    let members = write.read_gardens().members(&garden.id).await?;
    write.delete_garden(&garden.id).await?;
    for member in members {
        lower_keys_to_ceiling(&mut write, &principal, &member.entity_uri).await?;
    }
    write.commit().await?;
    principal.audit(&app, "garden.deleted", id_or_slug);
    Ok(StatusCode::NO_CONTENT)
}
