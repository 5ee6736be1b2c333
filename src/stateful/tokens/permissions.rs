//! Stigmem's names for callers, and the ceiling that garden roles put on their permissions.

use sqlx::{Any, Executor, query_scalar};
use uuid::Uuid;

use crate::model::identity::{CredentialKind, Identity};
use crate::stateful::api::{ApiError, ApiResult, App, Principal};

pub const READ: &str = "read";
pub const WRITE: &str = "write";
pub const PERSON_SCHEME: &str = "oidc:";

pub fn entity_uri(identity: &Identity) -> String {
    match (identity.credential, &identity.issuer_subject) {
        (CredentialKind::ExchangedKey, None) => identity.username.clone(),
        _ => format!("{PERSON_SCHEME}{}", identity.subject),
    }
}

pub async fn ceiling(
    db: impl Executor<'_, Database = Any>,
    entity: &str,
    tenant: Uuid,
) -> ApiResult<&'static [&'static str]> {
    let roles = query_scalar(
        "SELECT COUNT(*) FROM garden_members JOIN gardens ON gardens.id = garden_members.garden \
         WHERE entity_uri = $1 AND tenant = $2 AND role IN ('admin', 'writer')",
    );
    let roles: i64 = if entity.contains('\0') {
        0
    } else {
        roles.bind(entity).bind(tenant.to_string()).fetch_one(db).await?
    };
    Ok(if roles > 0 { &[READ, WRITE] } else { &[READ] })
}

/// A key's own, or else what an exchange would give.
pub async fn of(app: &App, principal: &Principal) -> ApiResult<Vec<String>> {
    let identity = principal.identity();
    let permissions = match identity.credential {
        CredentialKind::ExchangedKey => return Ok(identity.scopes.clone()),
        _ if principal.is_admin() => &[READ, WRITE, "admin"],
        _ if principal.is_narrowed() || app.directory().is_err() => &[READ][..],
        _ => ceiling(app.directory()?.db()?, &entity_uri(identity), principal.tenant()).await?,
    };
    Ok(permissions.iter().map(|permission| (*permission).to_owned()).collect())
}

pub fn require(held: &[String], needed: &str) -> ApiResult<()> {
    let message =
        if needed == WRITE { "This needs the permission write." } else { "This needs the permission read." };
    held.iter().any(|held| held == needed).then_some(()).ok_or_else(|| ApiError::forbidden(message))
}
