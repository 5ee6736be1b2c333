//! The caller of a management route, by the same chain as a check, and what they may manage.

use std::sync::Arc;

use axum::extract::FromRequestParts;
use http::header::ORIGIN;
use http::request::Parts;
use uuid::Uuid;

use super::{ApiError, ApiResult, App, require_same_origin};
use crate::check::Snapshot;
use crate::config::Settings;
use crate::credential::{Caller, PathKind};
use crate::model::explain::Explanation;
use crate::model::identity::{CredentialKind, Identity, Privilege};
use crate::stateful::directory::DirectoryMatch;
use crate::util::clock;

pub struct Principal {
    caller: Arc<Caller>,
    pub snapshot: Arc<Snapshot>,
    pub directory_match: DirectoryMatch,
    /// The tenant that the request names, if it may manage that one.
    pub managed: Option<Uuid>,
}

impl FromRequestParts<App> for Principal {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> ApiResult<Self> {
        let (snapshot, path) = (app.service.snapshot(), PathKind { api: true, ..PathKind::default() });
        let caller = snapshot
            .chain
            .authenticate(&parts.headers, path, clock::now(), &mut Explanation::default())
            .await?;
        let identity = caller.identity();
        if identity.resource.is_some() {
            return Err(ApiError::forbidden("A resource-bound token opens no management route."));
        }
        // PostgreSQL could neither store nor look for it.
        if identity.subject.contains('\0') {
            return Err(ApiError::forbidden("A subject with a NUL character opens no management route."));
        }
        // An SSO in front may rest on a cookie of its own, so a browser's cross-site write is refused there too.
        let is_from_browser =
            parts.headers.contains_key(ORIGIN) && identity.credential == CredentialKind::PreAuthenticated;
        if !parts.method.is_safe() && (identity.credential == CredentialKind::Cookie || is_from_browser) {
            require_same_origin(&parts.headers, &snapshot.settings)?;
        }
        Ok(Self {
            directory_match: app.match_caller(identity, &snapshot.settings)?,
            caller,
            snapshot,
            managed: None,
        })
    }
}

impl App {
    pub fn match_caller(&self, identity: &Identity, settings: &Settings) -> ApiResult<DirectoryMatch> {
        match self.directory.as_deref().filter(|_| !identity.credential.is_static()) {
            Some(directory) => Ok(directory.match_caller(identity, settings)?),
            None => Ok(DirectoryMatch::unlisted(identity, settings)),
        }
    }
}

impl Principal {
    /// The proof of who this is, which minting takes.
    pub fn caller(&self) -> &Caller {
        &self.caller
    }

    pub fn identity(&self) -> &Identity {
        self.caller.identity()
    }

    pub fn settings(&self) -> &Settings {
        &self.snapshot.settings
    }

    /// The one that the request is about.
    pub fn tenant(&self) -> Uuid {
        self.managed.unwrap_or(self.directory_match.tenant)
    }

    pub fn is_narrowed(&self) -> bool {
        self.identity().privilege == Privilege::Downscoped
    }

    pub fn is_operator(&self) -> bool {
        let identity = self.identity();
        // In the registry's own credentials the subject is a username, which a user may be able to choose.
        let is_vouched_for = identity.issuer_subject.is_some()
            || matches!(identity.credential, CredentialKind::StaticKey | CredentialKind::PreAuthenticated);
        is_vouched_for
            && !self.is_narrowed()
            && self.settings().stateful.operators.contains(&identity.subject)
    }

    pub fn is_admin(&self) -> bool {
        let (identity, settings) = (self.identity(), self.settings());
        // Any other issuer could make its users admins of any tenant.
        let group_counts = match (&identity.issuer_subject, identity.credential) {
            (Some(person), _) => settings.identity_providers.named(&person.issuer).is_some_and(|issuer| {
                issuer.primary || issuer.tenant.is_some_and(|pinned| pinned == self.directory_match.tenant)
            }),
            (None, CredentialKind::PreAuthenticated) => {
                settings.credentials.pre_authenticated.as_ref().is_some_and(|sso| sso.primary)
            }
            (None, CredentialKind::StaticKey) => true,
            // The registry's own credentials do not say whose admin their user is.
            (None, _) => !settings.stateful.multi_tenant,
        };
        let admin_scopes = settings.scopes.of_groups(std::slice::from_ref(&settings.admin_group));
        let lacks_scopes = identity.privilege == Privilege::ExplicitScopes
            && admin_scopes.iter().any(|scope| !identity.scopes.contains(scope));
        group_counts
            && !self.is_narrowed()
            && !lacks_scopes
            && identity.groups.contains(&settings.admin_group)
    }

    pub fn require_admin(&self) -> ApiResult<()> {
        self.is_admin().then_some(()).ok_or_else(|| ApiError::forbidden("This is for an admin."))
    }

    pub fn require_manager_of(&self, tenant: Option<Uuid>) -> ApiResult<()> {
        let may = self.is_operator() || (self.is_admin() && tenant == Some(self.directory_match.tenant));
        may.then_some(())
            .ok_or_else(|| ApiError::forbidden("This is for an operator, or an admin of that tenant."))
    }

    pub fn audit(&self, app: &App, event: &str, target: impl ToString) {
        app.audit(event, &self.identity().subject, self.tenant(), target);
    }
}
