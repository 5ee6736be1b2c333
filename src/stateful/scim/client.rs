//! Authenticating a SCIM client by its bearer token (RFC 7644 section 2).

use http::HeaderMap;
use http::header::AUTHORIZATION;
use uuid::Uuid;

use crate::model::denial::Reason;
use crate::model::request::{bearer_token, single_header};
use crate::stateful::api::{ApiResult, App};
use crate::stateful::directory::scim_tokens::ScimToken;
use crate::util::clock;
use crate::util::secret::Digest;

/// The holder of a valid SCIM token.
pub struct ScimClient {
    /// The only tenant whose users and groups the client can reach.
    pub tenant: Uuid,
    /// The client's name in the audit log.
    pub actor: String,
}

impl ScimClient {
    /// Accepts a token that is in the store, has not expired, and belongs to an active tenant.
    pub async fn authenticate(app: &App, headers: &HeaderMap) -> ApiResult<Self> {
        let directory = app.directory()?;
        let authorization = single_header(headers, AUTHORIZATION).ok().flatten();
        let Some(token) = authorization.and_then(bearer_token) else {
            return Err(Reason::NoCredential.because("the request has no SCIM token").into());
        };
        let stored = directory.find_scim_token(Digest::of(token)).await?;
        let Some(ScimToken { id, tenant, expires, .. }) = stored else {
            return Err(Reason::UnknownToken.because("the SCIM token is unknown").into());
        };
        if expires.is_some_and(|expires| clock::now() >= expires) {
            return Err(Reason::Expired.because("the SCIM token has expired").into());
        }
        // Another replica may have created the tenant a moment ago.
        if directory.tenant_by_id(tenant).is_none() {
            directory.wait_for_sync().await?;
        }
        if !directory.tenant_by_id(tenant).is_some_and(|tenant| tenant.active) {
            return Err(Reason::UnknownTenant.because("the SCIM token's tenant is deactivated").into());
        }
        Ok(Self { tenant, actor: format!("scim:{id}") })
    }
}
