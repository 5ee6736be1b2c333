//! Who calls: the holder of a SCIM token.

use http::HeaderMap;
use http::header::AUTHORIZATION;
use uuid::Uuid;

use crate::model::denial::Reason;
use crate::model::request::{bearer_token, single_header};
use crate::stateful::api::{ApiResult, App};
use crate::stateful::directory::scim_tokens::ScimToken;
use crate::util::clock;
use crate::util::secret::Digest;

pub struct ScimClient {
    pub tenant: Uuid,
    /// For the audit log.
    pub actor: String,
}

impl ScimClient {
    pub async fn authenticate(app: &App, headers: &HeaderMap) -> ApiResult<Self> {
        let directory = app.directory()?;
        let token = single_header(headers, AUTHORIZATION).ok().flatten().and_then(bearer_token);
        let token = token.ok_or_else(|| Reason::NoCredential.because("the request has no SCIM token"))?;
        let found = directory.find_scim_token(Digest::of(token)).await?;
        let ScimToken { id, tenant, expires, .. } =
            found.ok_or_else(|| Reason::UnknownToken.because("the SCIM token is unknown"))?;
        if expires.is_some_and(|expires| clock::now() >= expires) {
            return Err(Reason::Expired.because("the SCIM token has expired").into());
        }
        if directory.tenant_by_id(tenant).is_none() {
            directory.wait_for_sync().await?;
        }
        if !directory.tenant_by_id(tenant).is_some_and(|tenant| tenant.active) {
            return Err(Reason::UnknownTenant.because("the SCIM token's tenant is deactivated").into());
        }
        Ok(Self { tenant, actor: format!("scim:{id}") })
    }
}
