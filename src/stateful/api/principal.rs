//! The caller of a management route, and what they may manage.
//!
//! An *operator* is listed in the setting `operators`, and manages every tenant. An *admin* is in `admin_group`,
//! and manages their own tenant. With a [derived](Identity::is_derived) credential, either may read and revoke,
//! but not create.

use std::sync::Arc;

use axum::extract::FromRequestParts;
use http::HeaderMap;
use http::header::ORIGIN;
use http::request::Parts;
use uuid::Uuid;

use super::{ApiError, ApiResult, App, request_context, require_same_origin};
use crate::check::Snapshot;
use crate::config::Settings;
use crate::credential::{Caller, PathKind};
use crate::model::explain::Explanation;
use crate::model::identity::{CredentialKind, Identity, Privilege};
use crate::stateful::directory::DirectoryMatch;
use crate::util::clock;

/// Extracts the caller, who is authenticated by the same credential chain as in a check.
pub struct Principal {
    caller: Arc<Caller>,
    /// The settings under which the caller was authenticated. They hold for the whole request.
    pub snapshot: Arc<Snapshot>,
    /// The caller's own tenant and user.
    pub directory_match: DirectoryMatch,
    /// The tenant in `?tenant=`, once the caller is known to be allowed to manage it.
    pub(super) selected_tenant: Option<Uuid>,
}

impl FromRequestParts<App> for Principal {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> ApiResult<Self> {
        let snapshot = app.service.snapshot();
        let path = PathKind { api: true, ..PathKind::default() };
        let caller = snapshot
            .chain
            .authenticate(&parts.headers, path, clock::now(), &mut Explanation::default())
            .await?;
        let identity = caller.identity();
        request_context::set_user(identity);
        if identity.resource.is_some() {
            return Err(ApiError::forbidden("A resource-bound token opens no management route."));
        }
        // PostgreSQL can neither store such a subject nor search for it.
        if identity.subject.contains('\0') {
            return Err(ApiError::forbidden("A subject with a NUL character opens no management route."));
        }
        if !parts.method.is_safe() && is_exposed_to_csrf(identity, &parts.headers) {
            require_same_origin(&parts.headers, &snapshot.settings)?;
        }
        let directory_match = app.match_caller(identity, &snapshot.settings)?;
        Ok(Self { caller, snapshot, directory_match, selected_tenant: None })
    }
}

/// Whether a browser may have attached the credential by itself, which makes CSRF possible.
fn is_exposed_to_csrf(identity: &Identity, headers: &HeaderMap) -> bool {
    match identity.credential {
        CredentialKind::Cookie => true,
        // An SSO proxy may have a cookie of its own. `Origin` shows that the request came from a browser.
        CredentialKind::PreAuthenticated => headers.contains_key(ORIGIN),
        _ => false,
    }
}

impl Principal {
    /// The proof of who this is, which minting takes.
    pub fn caller(&self) -> &Caller {
        &self.caller
    }

    /// Who the caller is.
    pub fn identity(&self) -> &Identity {
        self.caller.identity()
    }

    /// The settings of this request.
    pub fn settings(&self) -> &Settings {
        &self.snapshot.settings
    }

    /// The tenant that the request is about: the one in `?tenant=`, or else the caller's own.
    pub fn tenant(&self) -> Uuid {
        self.selected_tenant.unwrap_or(self.directory_match.tenant)
    }

    /// Whether the credential has fewer scopes than its user. Such a one is never an admin or an operator.
    pub fn is_downscoped(&self) -> bool {
        self.identity().privilege == Privilege::Downscoped
    }

    /// Whether the caller may manage every tenant.
    pub fn is_operator(&self) -> bool {
        let identity = self.identity();
        // In the registry's own credentials the subject is a username, which a user may be able to choose.
        let has_trusted_subject = identity.issuer_subject.is_some()
            || matches!(identity.credential, CredentialKind::StaticKey | CredentialKind::PreAuthenticated);
        has_trusted_subject
            && !self.is_downscoped()
            && self.settings().stateful.operators.contains(&identity.subject)
    }

    /// Whether the caller may manage their own tenant.
    pub fn is_admin(&self) -> bool {
        self.identity().groups.contains(&self.settings().admin_group)
            && self.is_trusted_for_admin_group()
            && !self.is_downscoped()
            && !self.lacks_admin_scopes()
    }

    /// Whether whoever vouches for the caller may make admins of the caller's tenant.
    fn is_trusted_for_admin_group(&self) -> bool {
        let identity = self.identity();
        let settings = self.settings();
        if let Some(account) = &identity.issuer_subject {
            // Any other issuer could make its users admins of any tenant.
            let issuer = settings.identity_providers.named(&account.issuer);
            return issuer
                .is_some_and(|issuer| issuer.primary || issuer.tenant == Some(self.directory_match.tenant));
        }
        match identity.credential {
            CredentialKind::PreAuthenticated => {
                settings.credentials.pre_authenticated.as_ref().is_some_and(|sso| sso.primary)
            }
            CredentialKind::StaticKey => true,
            // The registry's own credentials do not say which tenant's admin their user is.
            CredentialKind::Cookie | CredentialKind::SelfSigned => !settings.stateful.multi_tenant,
            // Without an issuer, these have no groups.
            CredentialKind::None
            | CredentialKind::FederationToken
            | CredentialKind::IssuedKey
            | CredentialKind::IdpJwt
            | CredentialKind::OpaqueToken => false,
        }
    }

    /// Whether the credential has a list of scopes of its own, which leaves out one of the admin group's.
    fn lacks_admin_scopes(&self) -> bool {
        let identity = self.identity();
        let settings = self.settings();
        let admin_scopes = settings.scopes.of_groups(std::slice::from_ref(&settings.admin_group));
        identity.privilege == Privilege::ExplicitScopes
            && admin_scopes.iter().any(|scope| !identity.scopes.contains(scope))
    }

    /// Refuses a caller who is no admin, even an operator.
    pub fn require_admin(&self) -> ApiResult<()> {
        if !self.is_admin() {
            return Err(ApiError::forbidden("This is for an admin."));
        }
        Ok(())
    }

    /// Refuses a caller who is neither an operator nor an admin of `tenant`. `None` is a tenant that is unknown.
    pub fn require_manager_of(&self, tenant: Option<Uuid>) -> ApiResult<()> {
        let is_own_tenant = tenant == Some(self.directory_match.tenant);
        if self.is_operator() || (self.is_admin() && is_own_tenant) {
            return Ok(());
        }
        Err(ApiError::forbidden("This is for an operator, or an admin of that tenant."))
    }

    /// Refuses a derived credential. Every route that creates or restores access calls this, because what it makes
    /// would go on working when the credential has expired or been revoked.
    pub fn refuse_derived(&self) -> ApiResult<()> {
        if self.identity().is_derived() {
            return Err(ApiError::forbidden(
                "A minted token, an issued key or another app's token cannot create what would outlive it. \
                 Use a session, a provider's token or a static key.",
            ));
        }
        Ok(())
    }

    /// Writes a committed change to the audit log, as this caller's in [`Self::tenant`].
    pub fn audit(&self, app: &App, event: &str, target: impl ToString) {
        app.audit(event, &self.identity().subject, self.tenant(), target);
    }
}
