//! Stigmem's names for callers, and its permissions, which follow from garden roles.

use serde::Serialize;
use uuid::Uuid;

use crate::config::Settings;
use crate::model::identity::{CredentialKind, Identity, IssuerSubject};
use crate::model::permission::{ADMIN, READ, WRITE};
use crate::stateful::api::{ApiError, ApiResult, App, Principal};
use crate::stateful::directory::gardens::GardenReader;
use crate::stateful::directory::{WriteTransaction, lookup_key};

/// The start of a user's entity URI. No registered API key may have it.
pub const USER_SCHEME: &str = "oidc:";

/// The URI by which gardens know the caller: the one that their API key was registered for, or else their subject.
pub fn entity_uri(identity: &Identity) -> String {
    let is_registered_key =
        identity.credential == CredentialKind::IssuedKey && identity.issuer_subject.is_none();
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

/// Takes `write` from a user's exchanged keys if their roles do not allow it. Call it in the write that lowers a
/// role. A registered key keeps what its admin gave it.
pub async fn lower_keys_to_ceiling(
    write: &mut WriteTransaction<'_>,
    principal: &Principal,
    entity_uri: &str,
) -> ApiResult<()> {
    let tenant = principal.tenant();
    let settings = principal.settings();
    let Some(subject) = entity_uri.strip_prefix(USER_SCHEME) else { return Ok(()) };
    if ceiling(&mut write.read_gardens(), tenant, entity_uri).await?.contains(&WRITE) {
        return Ok(());
    }
    if let Some(account) = account_with_subject(subject, settings) {
        write.withdraw_permission(lookup_key::issuer_subject(tenant, &account), WRITE, settings).await?;
    }
    Ok(())
}

/// The account whose subject is sent upstream as `subject`.
fn account_with_subject(subject: &str, settings: &Settings) -> Option<IssuerSubject> {
    let providers = &settings.identity_providers;
    if let Some((prefix, own_subject)) = subject.split_once(':')
        && providers.named(prefix).is_some_and(|provider| !provider.primary)
    {
        return Some(IssuerSubject { issuer: prefix.to_owned(), subject: own_subject.to_owned() });
    }
    let primary = providers.iter().find(|provider| provider.primary)?;
    Some(IssuerSubject { issuer: primary.name.clone(), subject: subject.to_owned() })
}

/// The permissions of a caller. In JSON they are a list of names.
#[derive(Serialize)]
pub struct Permissions(Vec<String>);

impl Permissions {
    /// An API key's own permissions. Any other caller has those that a key exchange would give, or an admin's.
    pub async fn of(app: &App, principal: &Principal) -> ApiResult<Self> {
        let identity = principal.identity();
        if identity.credential == CredentialKind::IssuedKey {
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
