//! Stigmem's names for callers, and its permissions, which follow from garden roles.

use serde::Serialize;
use uuid::Uuid;

use crate::model::identity::{CredentialKind, Identity};
use crate::stateful::api::{ApiError, ApiResult, App, Principal};
use crate::stateful::directory::gardens::GardenReader;

/// The permission that every caller has, unless their API key leaves it out.
pub const READ: &str = "read";
/// The permission of whoever is an admin or a writer of some garden.
pub const WRITE: &str = "write";
const ADMIN: &str = "admin";
/// The permissions that an admin may give to a registered API key.
pub const ALL: [&str; 6] = [READ, WRITE, "instruction:write", "federate", ADMIN, "audit.read"];
/// The start of a user's entity URI. No registered API key may have it.
pub const USER_SCHEME: &str = "oidc:";

/// The URI by which gardens know the caller: the one that their API key was registered for, or else their subject.
pub fn entity_uri(identity: &Identity) -> String {
    let is_registered_key =
        identity.credential == CredentialKind::ExchangedKey && identity.issuer_subject.is_none();
    if is_registered_key { identity.username.clone() } else { format!("{USER_SCHEME}{}", identity.subject) }
}

/// The most permissions that an entity's garden roles allow.
pub async fn ceiling(
    gardens: &mut GardenReader<'_>,
    tenant: Uuid,
    entity_uri: &str,
) -> ApiResult<&'static [&'static str]> {
    if gardens.may_write_to_any(tenant, entity_uri).await? { Ok(&[READ, WRITE]) } else { Ok(&[READ]) }
}

/// The permissions of a caller. In JSON they are a list of names.
#[derive(Serialize)]
pub struct Permissions(Vec<String>);

impl Permissions {
    /// An API key's own permissions. Any other caller has those that a key exchange would give, or an admin's.
    pub async fn of(app: &App, principal: &Principal) -> ApiResult<Self> {
        let identity = principal.identity();
        if identity.credential == CredentialKind::ExchangedKey {
            return Ok(Self(identity.scopes.clone()));
        }
        let names: &[&str] = if principal.is_admin() {
            &[READ, WRITE, ADMIN]
        } else if !principal.is_downscoped()
            && let Ok(directory) = app.directory()
        {
            ceiling(&mut directory.read_gardens().await?, principal.tenant(), &entity_uri(identity)).await?
        } else {
            &[READ]
        };
        Ok(Self(names.iter().map(|name| (*name).to_owned()).collect()))
    }

    /// Whether the caller has the permission [`WRITE`].
    pub fn may_write(&self) -> bool {
        self.contains(WRITE)
    }

    /// Refuses a caller who lacks the permission [`READ`].
    pub fn require_read(&self) -> ApiResult<()> {
        if !self.contains(READ) {
            return Err(ApiError::forbidden("This needs the permission read."));
        }
        Ok(())
    }

    /// Refuses a caller who lacks the permission [`WRITE`].
    pub fn require_write(&self) -> ApiResult<()> {
        if !self.may_write() {
            return Err(ApiError::forbidden("This needs the permission write."));
        }
        Ok(())
    }

    fn contains(&self, permission: &str) -> bool {
        self.0.iter().any(|name| name == permission)
    }
}
