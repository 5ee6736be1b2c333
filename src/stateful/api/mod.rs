//! What all routes of the stateful wing share: their state, their caller, their input and their errors.

mod client_limit;
mod csrf;
mod error;
mod input;
mod principal;
pub mod request_context;
mod router;
mod sliding_window;
mod tenant_parameter;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use uuid::Uuid;

use self::client_limit::ClientRateLimit;
pub use self::csrf::require_same_origin;
pub use self::error::{ApiError, ApiResult};
pub use self::input::{Body, Form, Parameters, Path, Query, check_length, check_optional_length, read_json};
pub use self::principal::Principal;
pub use self::router::ApiRouter;
use self::sliding_window::SlidingWindowLimiter;
pub use self::tenant_parameter::InTenant;
use super::directory::{Directory, DirectoryMatch};
use crate::config::Settings;
use crate::model::identity::Identity;
use crate::service::Service;

/// The state that every handler gets.
#[derive(Clone)]
pub struct App {
    pub service: Arc<Service>,
    directory: Option<Arc<Directory>>,
    /// Enforces `tokens.per_user_per_hour` when there is no directory to count in.
    pub mint_limiter: Arc<SlidingWindowLimiter>,
    anonymous_limits: Arc<Mutex<AnonymousLimits>>,
}

/// The rate limits of the routes that need no credential.
#[derive(Default)]
struct AnonymousLimits {
    /// The rate with which the buckets were made. A reload may change the setting.
    per_second: usize,
    by_route_kind: HashMap<&'static str, ClientRateLimit>,
}

impl App {
    /// The state of a service that runs with or without a directory.
    pub fn new(service: Arc<Service>, directory: Option<Arc<Directory>>) -> Self {
        Self { service, directory, mint_limiter: Arc::default(), anonymous_limits: Arc::default() }
    }

    /// The directory, or the error for a route that needs one when none is configured.
    pub fn directory(&self) -> ApiResult<&Directory> {
        self.directory
            .as_deref()
            .ok_or_else(|| ApiError::not_configured("This needs a directory: set directory.url."))
    }

    /// The caller's tenant and user. A static key is not looked up, so it works while the directory is down.
    pub fn match_caller(&self, identity: &Identity, settings: &Settings) -> ApiResult<DirectoryMatch> {
        match &self.directory {
            Some(directory) if !identity.credential.is_static() => {
                Ok(directory.match_caller(identity, settings)?)
            }
            _ => Ok(DirectoryMatch::without_directory(identity, settings)),
        }
    }

    /// Counts a request that needs no credential against `limits.anonymous_requests_per_second`. Each kind of
    /// route has a limit of its own, so that a flood on one leaves the others open.
    pub fn limit_anonymous_rate(&self, route_kind: &'static str) -> ApiResult<()> {
        let limit = self.service.snapshot().settings.limits.anonymous_requests_per_second;
        let mut limits = self.anonymous_limits.lock();
        if limits.per_second != limit.max {
            limits.per_second = limit.max;
            limits.by_route_kind.clear();
        }
        let now = Instant::now();
        let of_route =
            limits.by_route_kind.entry(route_kind).or_insert_with(|| ClientRateLimit::new(limit.max, now));
        if !of_route.try_acquire(request_context::client_address(), now) {
            return Err(ApiError::rate_limited(format!(
                "The rate is past {limit}, or this client's share of it."
            )));
        }
        Ok(())
    }

    /// Writes a change to the audit log. Call it once the change is committed. `actor` is a subject.
    pub fn audit(&self, event: &str, actor: &str, tenant: Uuid, target: impl ToString) {
        self.audit_with(event, actor, tenant, target, &[]);
    }

    /// Like [`Self::audit`], with `more` names and values.
    pub fn audit_with(
        &self,
        event: &str,
        actor: &str,
        tenant: Uuid,
        target: impl ToString,
        more: &[(&str, &str)],
    ) {
        let tenant = tenant.to_string();
        let target = target.to_string();
        let details = [&[("actor", actor), ("tenant", &tenant), ("target", &target)], more].concat();
        let log = self.service.snapshot().settings.audit;
        self.service.telemetry.record_event(event, &details, request_context::client_address(), log);
    }
}

/// The detail of an offboarding's audit line that says whether gatepost knew whom it was about.
pub fn match_detail(is_matched: bool) -> (&'static str, &'static str) {
    ("match", if is_matched { "matched" } else { "unmatched" })
}
