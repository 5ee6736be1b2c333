//! Gardens: the rosters whose roles set the ceiling on exchanged keys.

use axum::Json;
use axum::extract::State;
use http::StatusCode;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use sqlx::{AnyConnection, query, query_as, query_scalar};
use uuid::Uuid;

use super::garden_members::{self, ADMIN, Member, READER};
use super::permissions::{self, READ, WRITE, entity_uri};
use crate::model::identity::CredentialKind;
use crate::stateful::api::{ApiError, ApiResult, ApiRouter, App, Body, Path, Principal, check_length};
use crate::stateful::directory::stored;
use crate::util::clock;

pub fn routes(routes: ApiRouter) -> ApiRouter {
    routes
        .post("/v1/gardens", create)
        .get("/v1/gardens", list)
        .get("/v1/gardens/{garden}", show)
        .delete("/v1/gardens/{garden}", delete)
}

/// What is asked for, and with its creation the stored document.
#[derive(Deserialize, Serialize)]
struct Garden {
    slug: String,
    name: String,
    #[serde(default)]
    scope: Scope,
    description: Option<String>,
    #[serde(default)]
    quarantine: bool,
    #[serde(default)]
    created_by: String,
    #[serde(default)]
    created_at: String,
}

#[derive(Default, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
enum Scope {
    Local,
    Team,
    #[default]
    Company,
    Public,
}

/// A garden of the caller's tenant, and the caller's place in it.
pub struct GardenAccess {
    pub id: String,
    document: String,
    role: Option<String>,
}

impl GardenAccess {
    pub async fn new(db: &mut AnyConnection, principal: &Principal, named: &str) -> ApiResult<Self> {
        let find = query_as("SELECT id, document FROM gardens WHERE tenant = $1 AND (id = $2 OR slug = $2)");
        let found = find
            .bind(principal.tenant().to_string())
            .bind(named.to_lowercase())
            .fetch_optional(&mut *db)
            .await?;
        let (id, document): (String, String) = found.ok_or_else(|| ApiError::not_found("garden"))?;
        let role = match principal.is_admin() {
            true => Some(ADMIN.to_owned()),
            false => garden_members::find(db, &id, &entity_uri(principal.identity()))
                .await?
                .map(|member| member.role),
        };
        // As in Stigmem, a key has its holder's role whatever its permissions. A narrowed token only reads.
        let only_reads =
            principal.is_narrowed() && principal.identity().credential != CredentialKind::ExchangedKey;
        Ok(Self { id, document, role: role.map(|role| if only_reads { READER.to_owned() } else { role }) })
    }

    pub fn for_member(self) -> ApiResult<Self> {
        if self.role.is_some() {
            Ok(self)
        } else {
            Err(ApiError::forbidden("This is for the garden's members."))
        }
    }

    pub fn for_admin(self) -> ApiResult<Self> {
        if self.role.as_deref() == Some(ADMIN) {
            Ok(self)
        } else {
            Err(ApiError::forbidden("This is for the garden's admins."))
        }
    }
}

fn shown(id: &str, document: &str, members: &[Member], principal: &Principal) -> ApiResult<Value> {
    let garden: Garden = stored(serde_json::from_str(document))?;
    let site = principal.settings().stateful.public_url.as_deref().and_then(|url| url.split('/').nth(2));
    let mut shown = json!({"id": id, "garden_id": format!("stigmem://{}/garden/{}", site.unwrap_or("localhost"), garden.slug)});
    if let (Some(shown), Value::Object(garden)) = (shown.as_object_mut(), json!(garden)) {
        shown.extend(garden);
        shown.insert("members".into(), json!(members));
    }
    Ok(shown)
}

impl Garden {
    fn check(&self) -> ApiResult<()> {
        let is_plain =
            self.slug.bytes().all(|byte| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'-');
        if !is_plain
            || !(1..=63).contains(&self.slug.len())
            || self.slug.starts_with('-')
            || self.slug.parse::<Uuid>().is_ok()
        {
            return Err(ApiError::invalid(
                "slug must be 1 to 63 of a-z, 0-9 and -, not start with -, and not look like an id.",
            ));
        }
        check_length("name", &self.name, 256)?;
        self.description
            .as_deref()
            .filter(|text| !text.is_empty())
            .map_or(Ok(()), |text| check_length("description", text, 4096))
    }
}

async fn create(
    State(app): State<App>,
    principal: Principal,
    body: ApiResult<Body<Garden>>,
) -> ApiResult<(StatusCode, Json<Value>)> {
    permissions::require(&permissions::of(&app, &principal).await?, WRITE)?;
    let (Body(asked), creator) = (body.map_err(ApiError::for_stigmem)?, entity_uri(principal.identity()));
    let (slug, created_at) = (asked.slug.trim().to_lowercase(), clock::rfc3339(clock::now()));
    let garden = Garden { slug, created_by: creator.clone(), created_at, ..asked };
    garden.check().map_err(ApiError::for_stigmem)?;
    let (id, document) = (Uuid::new_v4().to_string(), json!(garden).to_string());

    let mut write = app.directory()?.begin_write().await?;
    let insert = query(
        "INSERT INTO gardens (id, tenant, slug, position, document) VALUES ($1, $2, $3, $4, $5) ON CONFLICT DO NOTHING",
    );
    let insert = insert
        .bind(&id)
        .bind(principal.tenant().to_string())
        .bind(&garden.slug)
        .bind(write.position)
        .bind(&document);
    if insert.execute(write.db()).await?.rows_affected() == 0 {
        return Err(ApiError::conflict("The slug is taken."));
    }
    let admin = garden_members::insert(&mut write, &id, &creator, ADMIN, &creator).await?;
    write.commit().await?;
    principal.audit(&app, "garden.created", &garden.slug);
    Ok((StatusCode::CREATED, Json(shown(&id, &document, &[admin], &principal)?)))
}

async fn list(State(app): State<App>, principal: Principal) -> ApiResult<Json<Vec<Value>>> {
    let (held, db) = (permissions::of(&app, &principal).await?, app.directory()?.db()?);
    permissions::require(&held, READ)?;
    let own = query_scalar::<_, String>("SELECT garden FROM garden_members WHERE entity_uri = $1");
    let own = own.bind(entity_uri(principal.identity())).fetch_all(db).await?;
    let all = query_as::<_, (String, String)>(
        "SELECT id, document FROM gardens WHERE tenant = $1 ORDER BY position",
    );
    let mut gardens = all.bind(principal.tenant().to_string()).fetch_all(db).await?;
    gardens.retain(|(id, _)| own.contains(id) || held.iter().any(|held| held == WRITE));
    gardens
        .iter()
        .map(|(id, document)| shown(id, document, &[], &principal))
        .collect::<ApiResult<_>>()
        .map(Json)
}

async fn show(
    State(app): State<App>,
    principal: Principal,
    Path(named): Path<String>,
) -> ApiResult<Json<Value>> {
    let held = permissions::of(&app, &principal).await?;
    permissions::require(&held, READ)?;
    let mut db = app.directory()?.db()?.acquire().await?;
    let found = GardenAccess::new(&mut db, &principal, &named).await?;
    let garden = if held.iter().any(|held| held == WRITE) { found } else { found.for_member()? };
    shown(&garden.id, &garden.document, &garden_members::all(&mut db, &garden.id).await?, &principal)
        .map(Json)
}

async fn delete(
    State(app): State<App>,
    principal: Principal,
    Path(named): Path<String>,
) -> ApiResult<StatusCode> {
    let mut write = app.directory()?.begin_write().await?;
    let garden = GardenAccess::new(write.db(), &principal, &named).await?.for_admin()?;
    for delete in ["DELETE FROM garden_members WHERE garden = $1", "DELETE FROM gardens WHERE id = $1"] {
        query(delete).bind(&garden.id).execute(write.db()).await?;
    }
    write.commit().await?;
    principal.audit(&app, "garden.deleted", named);
    Ok(StatusCode::NO_CONTENT)
}
