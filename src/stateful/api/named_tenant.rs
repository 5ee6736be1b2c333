//! `?tenant=`, by which an operator acts in a tenant that is not their own.

use axum::extract::FromRequestParts;
use http::StatusCode;
use http::request::Parts;

use super::{ApiError, ApiResult, App, Principal, Query};

/// A caller who names no tenant, or one that they may manage.
pub struct InTenant(pub Principal);

impl FromRequestParts<App> for InTenant {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> ApiResult<Self> {
        let mut principal = Principal::from_request_parts(parts, app).await?;
        let (directory, Query(query)) = (app.directory()?, Query::from_request_parts(parts, app).await?);
        if let Some(named) = query.get_strict("tenant")?.or(query.get_strict("silo")?) {
            directory.wait_for_sync().await?;
            let tenant = directory.tenant(named).map(|tenant| tenant.id);
            // Checked first, so that an admin does not learn which other tenants exist.
            principal.require_manager_of(tenant)?;
            principal.managed = Some(tenant.ok_or_else(tenant_not_found)?);
        }
        Ok(Self(principal))
    }
}

pub fn tenant_not_found() -> ApiError {
    ApiError::new(StatusCode::NOT_FOUND, "registry.tenant_not_found", "There is no such tenant.")
}
