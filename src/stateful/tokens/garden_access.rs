//! What a caller may do in one garden.

use super::permissions::entity_uri;
use crate::model::identity::CredentialKind;
use crate::stateful::api::{ApiError, ApiResult, Principal};
use crate::stateful::directory::gardens::{GardenReader, GardenRecord, role};

/// A garden of the caller's tenant, and the caller's role in it. Each way to the garden names the role it needs.
pub struct GardenAccess {
    garden: GardenRecord,
    /// `None` if the caller is no member.
    role: Option<String>,
}

impl GardenAccess {
    /// Finds the garden with this id or slug. An admin of the tenant is an admin of every garden in it.
    pub async fn find(
        gardens: &mut GardenReader<'_>,
        principal: &Principal,
        id_or_slug: &str,
    ) -> ApiResult<Self> {
        let Some(garden) = gardens.find(principal.tenant(), id_or_slug).await? else {
            return Err(ApiError::not_found("garden"));
        };
        if principal.is_admin() {
            return Ok(Self { garden, role: Some(role::ADMIN.to_owned()) });
        }
        let member = gardens.member(&garden.id, &entity_uri(principal.identity())).await?;
        // An API key with `write` has its owner's role. Any other key, and a downscoped token, only reads.
        let is_read_only = match principal.identity().credential {
            CredentialKind::IssuedKey => principal.identity().is_key_without_write(),
            _ => principal.is_downscoped(),
        };
        let role = member.map(|member| if is_read_only { role::READER.to_owned() } else { member.role });
        Ok(Self { garden, role })
    }

    /// The garden, for a caller who may see it without being a member.
    pub fn without_role(self) -> GardenRecord {
        self.garden
    }

    /// The garden, if the caller has any role in it.
    pub fn require_member(self) -> ApiResult<GardenRecord> {
        if self.role.is_none() {
            return Err(ApiError::forbidden("This is for the garden's members."));
        }
        Ok(self.garden)
    }

    /// The garden, if the caller is an admin of it.
    pub fn require_admin(self) -> ApiResult<GardenRecord> {
        if self.role.as_deref() != Some(role::ADMIN) {
            return Err(ApiError::forbidden("This is for the garden's admins."));
        }
        Ok(self.garden)
    }
}

/// Refuses a derived token where a garden or a role is made, as either would outlive it. An API key is let through,
/// because Stigmem's clients have no other credential, and its permission `write` is given for this.
pub fn refuse_derived_token(principal: &Principal) -> ApiResult<()> {
    if principal.identity().credential == CredentialKind::IssuedKey {
        return Ok(());
    }
    principal.refuse_derived()
}
