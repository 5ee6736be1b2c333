//! Who calls: the holder of a SCIM token.

use http::HeaderMap;
use http::header::AUTHORIZATION;
use sqlx::query_as;
use uuid::Uuid;

use crate::model::denial::Reason;
use crate::model::request::{bearer_token, single_header};
use crate::stateful::api::{ApiResult, App};
use crate::stateful::directory::stored;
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
        let find = query_as::<_, (String, String, Option<i64>)>(
            "SELECT id, tenant, expires FROM scim_tokens WHERE digest = $1",
        );
        let found = find.bind(String::from(Digest::of(token))).fetch_optional(directory.db()?).await?;
        let (id, tenant, expires) =
            found.ok_or_else(|| Reason::UnknownToken.because("the SCIM token is unknown"))?;
        if expires.is_some_and(|expires| clock::now() as i64 >= expires) {
            return Err(Reason::Expired.because("the SCIM token has expired").into());
        }
        if directory.tenant(&tenant).is_none() {
            directory.await_poll().await?;
        }
        if !directory.tenant(&tenant).is_some_and(|tenant| tenant.active) {
            return Err(Reason::UnknownTenant.because("the SCIM token's tenant is deactivated").into());
        }
        Ok(Self { tenant: stored(tenant.parse())?, actor: format!("scim:{id}") })
    }
}
