//! `?tenant=`, by which an operator acts in a tenant that is not their own. `?silo=` means the same.

use axum::extract::FromRequestParts;
use http::request::Parts;

use super::{ApiError, ApiResult, App, Principal, Query};

/// Extracts the caller of a route that takes `?tenant=`. If the request names a tenant, the caller may manage
/// it, and [`Principal::tenant`] gives that one.
pub struct InTenant(pub Principal);

impl FromRequestParts<App> for InTenant {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> ApiResult<Self> {
        let mut principal = Principal::from_request_parts(parts, app).await?;
        let directory = app.directory()?;
        let Query(query) = Query::from_request_parts(parts, app).await?;
        if let Some(id_or_name) = query.get_strict("tenant")?.or(query.get_strict("silo")?) {
            // Another replica may have just created the tenant.
            directory.wait_for_sync().await?;
            let tenant = directory.tenant(id_or_name).map(|tenant| tenant.id);
            // The permission is checked first, so that an admin does not learn which other tenants exist.
            principal.require_manager_of(tenant)?;
            principal.selected_tenant = Some(tenant.ok_or_else(ApiError::tenant_not_found)?);
        }
        Ok(Self(principal))
    }
}
