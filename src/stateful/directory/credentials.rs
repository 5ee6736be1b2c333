//! The record of each session, key and minted token.

use std::sync::Arc;

use sqlx::any::AnyRow;
use sqlx::{AssertSqlSafe, Row, query, query_as, query_scalar};
use uuid::Uuid;

use super::handle::LookupKeys;
use super::store::{StoreError, stored};
use super::{Directory, Event, WriteTransaction};
use crate::credential::directory::CredentialOwner;
use crate::util::clock::{self, Timestamp};
use crate::util::secret::Digest;

#[derive(Clone, Copy, PartialEq)]
pub enum IssuedKind {
    Session,
    Key,
    /// From `/api/tokens/generate` or `/internal/tokens`.
    ApiToken,
    /// From a token exchange.
    AppToken,
}

impl IssuedKind {
    const ALL: [Self; 4] = [Self::Session, Self::Key, Self::ApiToken, Self::AppToken];

    /// The audit log's name for what `happened` to one.
    pub fn audit_event(self, happened: &str) -> String {
        format!("{}.{happened}", self.name().replace('-', "_"))
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Session => "session",
            Self::Key => "key",
            Self::ApiToken => "api-token",
            Self::AppToken => "app-token",
        }
    }
}

pub struct IssuedCredential {
    pub id: Uuid,
    pub digest: Digest,
    pub tenant: Uuid,
    pub kind: IssuedKind,
    pub lookup_keys: LookupKeys,
    pub owner: CredentialOwner,
    /// The handles by which a provider can end a session: of its user there, and of its own session.
    pub provider_user: Option<Digest>,
    pub provider_session: Option<Digest>,
    /// What only the session's own cookie can open.
    pub sealed_logout_hint: Option<String>,
    pub description: Option<String>,
    pub created: Timestamp,
    pub expires: Timestamp,
    pub last_used: Timestamp,
}

/// A credential that a write has just revoked, for the audit log.
pub struct RevokedCredential {
    pub id: Uuid,
    pub tenant: Uuid,
}

#[derive(Clone, Copy)]
pub enum CredentialFilter {
    WithDigest(Digest),
    WithId(Uuid),
    /// All that a revocation of this handle reaches.
    WithLookupKey(Digest),
    KeysOfOwner(Digest),
    KeysInTenant(Uuid),
    ProviderUser(Digest),
    /// Those of a provider's user that came with no session of the provider's.
    ProviderUserWithoutSession(Digest),
    ProviderSession(Digest),
}

impl CredentialFilter {
    fn condition(self) -> (&'static str, String) {
        match self {
            Self::WithDigest(digest) => ("digest = $1", digest.into()),
            Self::WithId(id) => ("id = $1", id.to_string()),
            Self::WithLookupKey(handle) => {
                ("(owner_handle = $1 OR name_handle = $1 OR external_handle = $1)", handle.into())
            }
            Self::KeysOfOwner(owner) => ("owner_handle = $1 AND kind = 'key'", owner.into()),
            Self::KeysInTenant(tenant) => ("tenant = $1 AND kind = 'key'", tenant.to_string()),
            Self::ProviderUser(handle) => ("provider_user = $1", handle.into()),
            Self::ProviderUserWithoutSession(handle) => {
                ("provider_user = $1 AND provider_session IS NULL", handle.into())
            }
            Self::ProviderSession(handle) => ("provider_session = $1", handle.into()),
        }
    }
}

impl IssuedCredential {
    pub fn new(
        kind: IssuedKind,
        digest: Digest,
        tenant: Uuid,
        handles: LookupKeys,
        holder: CredentialOwner,
        expires: Timestamp,
    ) -> Self {
        let (id, created) = (Uuid::new_v4(), clock::now());
        Self {
            id,
            digest,
            tenant,
            kind,
            lookup_keys: handles,
            owner: holder,
            provider_user: None,
            provider_session: None,
            sealed_logout_hint: None,
            description: None,
            created,
            expires,
            last_used: created,
        }
    }

    fn from_row(row: &AnyRow) -> Result<Self, StoreError> {
        let text = |column| row.try_get::<String, _>(column);
        let time = |column| row.try_get::<i64, _>(column).map(|time| time as u64);
        let digest =
            |column| stored(row.try_get::<Option<String>, _>(column)?.map(Digest::try_from).transpose());
        let kind = text("kind")?;
        Ok(Self {
            id: stored(text("id")?.parse())?,
            digest: stored(text("digest")?.try_into())?,
            tenant: stored(text("tenant")?.parse())?,
            kind: stored(IssuedKind::ALL.into_iter().find(|known| known.name() == kind).ok_or(()))?,
            lookup_keys: LookupKeys {
                owner: stored(text("owner_handle")?.try_into())?,
                name: digest("name_handle")?,
                external: digest("external_handle")?,
            },
            owner: stored(serde_json::from_str(&text("holder")?))?,
            provider_user: digest("provider_user")?,
            provider_session: digest("provider_session")?,
            sealed_logout_hint: row.try_get("sealed")?,
            description: row.try_get("description")?,
            created: time("created")?,
            expires: time("expires")?,
            last_used: time("last_used")?,
        })
    }
}

impl Directory {
    /// Those that have neither ended nor expired, newest first.
    pub async fn live_credentials(
        &self,
        any_of: impl IntoIterator<Item = CredentialFilter>,
    ) -> Result<Vec<IssuedCredential>, StoreError> {
        let mut found = std::collections::BTreeMap::new();
        for (condition, value) in Vec::from_iter(any_of).into_iter().map(CredentialFilter::condition) {
            let select = query(AssertSqlSafe(format!(
                "SELECT * FROM grants WHERE {condition} AND ended = 0 AND expires > $2"
            )));
            for row in select.bind(value).bind(clock::now() as i64).fetch_all(self.db()?).await? {
                let grant = IssuedCredential::from_row(&row)?;
                found.insert((row.try_get::<i64, _>("position")?, grant.id), grant);
            }
        }
        Ok(found.into_values().rev().collect())
    }
}

impl WriteTransaction<'_> {
    /// `false` if there is a grant of that secret already.
    pub async fn add_credential(&mut self, grant: &IssuedCredential) -> Result<bool, StoreError> {
        let insert = query(
            "INSERT INTO grants (digest, id, tenant, kind, owner_handle, name_handle, external_handle, provider_session, \
             description, position, created, expires, last_used, ended, holder, provider_user, sealed) \
             VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, 0, $14, $15, $16) \
             ON CONFLICT DO NOTHING",
        );
        let insert = insert
            .bind(String::from(grant.digest))
            .bind(grant.id.to_string())
            .bind(grant.tenant.to_string())
            .bind(grant.kind.name())
            .bind(String::from(grant.lookup_keys.owner))
            .bind(grant.lookup_keys.name.map(String::from))
            .bind(grant.lookup_keys.external.map(String::from))
            .bind(grant.provider_session.map(String::from))
            .bind(grant.description.as_ref().map(|text| text.replace('\0', "\u{FFFD}")))
            .bind(self.position)
            .bind(grant.created as i64)
            .bind(grant.expires as i64)
            .bind(grant.last_used as i64)
            .bind(stored(serde_json::to_string(&grant.owner))?)
            .bind(grant.provider_user.map(String::from))
            .bind(&grant.sealed_logout_hint);
        let is_new = insert.execute(self.db()).await?.rows_affected() == 1;
        if is_new && matches!(grant.kind, IssuedKind::Session | IssuedKind::Key) {
            let IssuedCredential { digest, expires, last_used, .. } = *grant;
            self.emit(Event::Granted { digest, holder: Arc::new(grant.owner.clone()), expires, last_used });
        }
        Ok(is_new)
    }

    /// Gives the id and the tenant of each that it ended.
    pub async fn revoke_credentials(
        &mut self,
        which: CredentialFilter,
    ) -> Result<Vec<RevokedCredential>, StoreError> {
        let (condition, value) = which.condition();
        let end = format!(
            "UPDATE grants SET ended = 1 WHERE {condition} AND ended = 0 RETURNING id, tenant, digest, expires"
        );
        let rows: Vec<(String, String, String, i64)> =
            query_as(AssertSqlSafe(end)).bind(value).fetch_all(self.db()).await?;
        let mut ended = Vec::new();
        for (id, tenant, digest, expires) in rows {
            self.emit(Event::Ended { digest: stored(digest.try_into())?, expires: expires as u64 });
            ended.push(RevokedCredential { id: stored(id.parse())?, tenant: stored(tenant.parse())? });
        }
        Ok(ended)
    }

    pub async fn issued_since(
        &mut self,
        owner: Digest,
        kind: IssuedKind,
        since: Timestamp,
    ) -> Result<u64, StoreError> {
        let count = query_scalar(
            "SELECT COUNT(*) FROM grants WHERE owner_handle = $1 AND kind = $2 AND created > $3",
        );
        let count: i64 =
            count.bind(String::from(owner)).bind(kind.name()).bind(since as i64).fetch_one(self.db()).await?;
        Ok(count as u64)
    }
}
