//! The record of each credential that gatepost issues: sessions, API keys and minted tokens.
//!
//! The table is `grants`. It calls a credential's owner its `holder`, and a revoked one `ended`.

use std::collections::BTreeMap;
use std::sync::Arc;

use sqlx::any::AnyRow;
use sqlx::{AssertSqlSafe, query, query_scalar};
use uuid::Uuid;

use super::lookup_key::LookupKeys;
use super::row::Columns;
use super::store::{OrDamaged, StoreError};
use super::{Directory, Event, WriteTransaction};
use crate::credential::directory::CredentialOwner;
use crate::util::clock::{self, Timestamp};
use crate::util::secret::Digest;

/// The kinds of credential that gatepost issues.
#[derive(Clone, Copy, PartialEq)]
pub enum IssuedKind {
    /// A browser's session.
    Session,
    /// An API key: exchanged for an ID token, or registered by an admin.
    Key,
    /// A JWT from `/api/tokens/generate` or `/internal/tokens`.
    ApiToken,
    /// A JWT from an OAuth token exchange.
    AppToken,
}

impl IssuedKind {
    const ALL: [Self; 4] = [Self::Session, Self::Key, Self::ApiToken, Self::AppToken];

    /// The name that is stored, and shown in listings.
    pub fn name(self) -> &'static str {
        match self {
            Self::Session => "session",
            Self::Key => "key",
            Self::ApiToken => "api-token",
            Self::AppToken => "app-token",
        }
    }

    pub(super) fn from_name(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|kind| kind.name() == name)
    }

    /// The audit log's name for an `action` on a credential of this kind, such as `api_token.issued`.
    pub fn audit_event(self, action: &str) -> String {
        format!("{}.{action}", self.name().replace('-', "_"))
    }

    /// Whether the credential is only a random secret, so that the view must say whose it is.
    pub(super) fn is_opaque(self) -> bool {
        matches!(self, Self::Session | Self::Key)
    }
}

/// The record of a session, an API key or a minted token. It never holds the secret.
pub struct IssuedCredential {
    /// The public id, which listings and the audit log show.
    pub id: Uuid,
    /// Of the session's id, the key, or the token's `jti`. A check finds the credential by it.
    pub digest: Digest,
    pub tenant: Uuid,
    pub kind: IssuedKind,
    /// The owner's keys at the time of issue. Revoking any of them revokes this credential.
    pub lookup_keys: LookupKeys,
    pub owner: CredentialOwner,
    /// The digest by which an identity provider's logout names this session's user.
    pub provider_user: Option<Digest>,
    /// The digest by which an identity provider's logout names its own session.
    pub provider_session: Option<Digest>,
    /// What the provider needs at logout, encrypted so that only the session's own cookie can open it.
    pub sealed_logout_hint: Option<String>,
    pub description: Option<String>,
    pub created: Timestamp,
    pub expires: Timestamp,
    /// Advances only for a session.
    pub last_used: Timestamp,
}

impl IssuedCredential {
    /// A record that is created now, with a random id and without the optional parts.
    pub fn new(
        kind: IssuedKind,
        digest: Digest,
        tenant: Uuid,
        lookup_keys: LookupKeys,
        owner: CredentialOwner,
        expires: Timestamp,
    ) -> Self {
        let now = clock::now();
        Self {
            id: Uuid::new_v4(),
            digest,
            tenant,
            kind,
            lookup_keys,
            owner,
            provider_user: None,
            provider_session: None,
            sealed_logout_hint: None,
            description: None,
            created: now,
            expires,
            last_used: now,
        }
    }

    pub(super) fn from_row(row: &AnyRow) -> Result<Self, StoreError> {
        Ok(Self {
            id: row.uuid("id")?,
            digest: row.digest("digest")?,
            tenant: row.uuid("tenant")?,
            kind: IssuedKind::from_name(&row.text("kind")?).or_damaged()?,
            lookup_keys: LookupKeys {
                owner: row.digest("owner_handle")?,
                user_name: row.optional_digest("name_handle")?,
                external_id: row.optional_digest("external_handle")?,
            },
            owner: row.json("holder")?,
            provider_user: row.optional_digest("provider_user")?,
            provider_session: row.optional_digest("provider_session")?,
            sealed_logout_hint: row.optional_text("sealed")?,
            description: row.optional_text("description")?,
            created: row.time("created")?,
            expires: row.time("expires")?,
            last_used: row.time("last_used")?,
        })
    }
}

/// A credential that a write has just revoked, for the audit log.
pub struct RevokedCredential {
    pub id: Uuid,
    pub tenant: Uuid,
}

/// Selects credentials to list or to revoke.
#[derive(Clone, Copy)]
pub enum CredentialFilter {
    WithDigest(Digest),
    WithId(Uuid),
    /// Those that have this among their lookup keys.
    WithLookupKey(Digest),
    /// The API keys that have this `owner` lookup key.
    KeysOfOwner(Digest),
    /// All API keys of this tenant.
    KeysInTenant(Uuid),
    /// All sessions of this user of an identity provider.
    ProviderUser(Digest),
    /// The sessions of this user for which the provider named no session of its own.
    ProviderUserWithoutSession(Digest),
    /// The sessions that began in this session of an identity provider.
    ProviderSession(Digest),
}

impl CredentialFilter {
    /// An SQL condition, in which `$1` is [`Self::parameter`].
    pub(super) fn condition(self) -> &'static str {
        match self {
            Self::WithDigest(_) => "digest = $1",
            Self::WithId(_) => "id = $1",
            Self::WithLookupKey(_) => "(owner_handle = $1 OR name_handle = $1 OR external_handle = $1)",
            Self::KeysOfOwner(_) => "owner_handle = $1 AND kind = 'key'",
            Self::KeysInTenant(_) => "tenant = $1 AND kind = 'key'",
            Self::ProviderUser(_) => "provider_user = $1",
            Self::ProviderUserWithoutSession(_) => "provider_user = $1 AND provider_session IS NULL",
            Self::ProviderSession(_) => "provider_session = $1",
        }
    }

    pub(super) fn parameter(self) -> String {
        match self {
            Self::WithId(id) | Self::KeysInTenant(id) => id.to_string(),
            Self::WithDigest(digest)
            | Self::WithLookupKey(digest)
            | Self::KeysOfOwner(digest)
            | Self::ProviderUser(digest)
            | Self::ProviderUserWithoutSession(digest)
            | Self::ProviderSession(digest) => digest.into(),
        }
    }
}

impl Directory {
    /// The credentials that match any of the filters and are neither revoked nor expired, newest first.
    pub async fn live_credentials(
        &self,
        any_of: impl IntoIterator<Item = CredentialFilter>,
    ) -> Result<Vec<IssuedCredential>, StoreError> {
        // Collected, so that the future is `Send` whatever the iterator.
        let filters = Vec::from_iter(any_of);
        // The map also drops the duplicates of a credential that several filters select.
        let mut oldest_first = BTreeMap::new();
        for filter in filters {
            let sql =
                format!("SELECT * FROM grants WHERE {} AND ended = 0 AND expires > $2", filter.condition());
            let select = query(AssertSqlSafe(sql)).bind(filter.parameter()).bind(clock::now() as i64);
            for row in select.fetch_all(self.pool()?).await? {
                let credential = IssuedCredential::from_row(&row)?;
                oldest_first.insert((row.integer("position")?, credential.id), credential);
            }
        }
        Ok(oldest_first.into_values().rev().collect())
    }
}

impl WriteTransaction<'_> {
    /// Records a credential. `false` if one with the same secret is recorded already.
    pub async fn add_credential(&mut self, credential: &IssuedCredential) -> Result<bool, StoreError> {
        // PostgreSQL cannot store a NUL.
        let description = credential.description.as_ref().map(|text| text.replace('\0', "\u{FFFD}"));
        let inserted = query(
            "INSERT INTO grants (digest, id, tenant, kind, owner_handle, name_handle, external_handle, \
             provider_session, description, position, created, expires, last_used, ended, holder, \
             provider_user, sealed) \
             VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, 0, $14, $15, $16) \
             ON CONFLICT DO NOTHING",
        )
        .bind(String::from(credential.digest))
        .bind(credential.id.to_string())
        .bind(credential.tenant.to_string())
        .bind(credential.kind.name())
        .bind(String::from(credential.lookup_keys.owner))
        .bind(credential.lookup_keys.user_name.map(String::from))
        .bind(credential.lookup_keys.external_id.map(String::from))
        .bind(credential.provider_session.map(String::from))
        .bind(description)
        .bind(self.sequence_number)
        .bind(credential.created as i64)
        .bind(credential.expires as i64)
        .bind(credential.last_used as i64)
        .bind(serde_json::to_string(&credential.owner).or_damaged()?)
        .bind(credential.provider_user.map(String::from))
        .bind(&credential.sealed_logout_hint)
        .execute(self.connection())
        .await?;
        let is_new = inserted.rows_affected() == 1;
        if is_new && credential.kind.is_opaque() {
            self.emit(Event::CredentialIssued {
                digest: credential.digest,
                owner: Arc::new(credential.owner.clone()),
                expires: credential.expires,
                last_used: credential.last_used,
            });
        }
        Ok(is_new)
    }

    /// Revokes the credentials that `filter` selects, and gives those that were not revoked already.
    pub async fn revoke_credentials(
        &mut self,
        filter: CredentialFilter,
    ) -> Result<Vec<RevokedCredential>, StoreError> {
        let sql = format!(
            "UPDATE grants SET ended = 1 WHERE {} AND ended = 0 RETURNING id, tenant, digest, expires",
            filter.condition()
        );
        let rows = query(AssertSqlSafe(sql)).bind(filter.parameter()).fetch_all(self.connection()).await?;
        let mut revoked = Vec::new();
        for row in rows {
            self.emit(Event::CredentialRevoked {
                digest: row.digest("digest")?,
                expires: row.time("expires")?,
            });
            revoked.push(RevokedCredential { id: row.uuid("id")?, tenant: row.uuid("tenant")? });
        }
        Ok(revoked)
    }

    /// How many credentials of `kind` were issued to `owner` after that time, revoked ones included.
    pub async fn count_issued_after(
        &mut self,
        owner: Digest,
        kind: IssuedKind,
        after: Timestamp,
    ) -> Result<u64, StoreError> {
        let count: i64 = query_scalar(
            "SELECT COUNT(*) FROM grants WHERE owner_handle = $1 AND kind = $2 AND created > $3",
        )
        .bind(String::from(owner))
        .bind(kind.name())
        .bind(after as i64)
        .fetch_one(self.connection())
        .await?;
        Ok(count as u64)
    }
}
