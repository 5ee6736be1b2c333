//! What all routes of the stateful half share.

mod error;
mod input;
mod named_tenant;
mod origin;
mod principal;
mod routes;
mod tally;

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};

use uuid::Uuid;

pub use self::error::{ApiError, ApiResult};
pub use self::input::{Body, Form, Parameters, Path, Query, check_length, read_json};
pub use self::named_tenant::{InTenant, tenant_not_found};
pub use self::origin::require_same_origin;
pub use self::principal::Principal;
pub use self::routes::ApiRouter;
use super::directory::Directory;
use crate::service::Service;
use crate::util::rate::RateLimit;

#[derive(Clone)]
pub struct App {
    pub service: Arc<Service>,
    directory: Option<Arc<Directory>>,
    pub recent_mints: Arc<tally::SlidingWindowLimiter>,
    /// For each kind of route that needs no credential: the setting, and its bucket.
    anonymous: Arc<Mutex<HashMap<&'static str, (usize, RateLimit)>>>,
}

impl App {
    pub fn new(service: Arc<Service>, directory: Option<Arc<Directory>>) -> Self {
        Self { service, directory, recent_mints: Arc::default(), anonymous: Arc::default() }
    }

    pub fn directory(&self) -> ApiResult<&Directory> {
        self.directory
            .as_deref()
            .ok_or_else(|| ApiError::not_configured("This needs a directory: set directory.url."))
    }

    /// Each `kind` of route has a bucket of its own, so that a flood on one leaves the others open.
    pub fn limit_anonymous_rate(&self, kind: &'static str) -> ApiResult<()> {
        let limit = self.service.snapshot().settings.limits.anonymous_requests_per_second;
        let mut buckets = self.anonymous.lock().unwrap_or_else(PoisonError::into_inner);
        buckets.retain(|_, (rate, _)| *rate == limit.max);
        let (_, bucket) =
            buckets.entry(kind).or_insert_with(|| (limit.max, RateLimit::new(limit.max as u64)));
        bucket
            .try_acquire()
            .then_some(())
            .ok_or_else(|| ApiError::rate_limited(format!("The rate is past {limit}.")))
    }

    /// Call it once the change is committed. `actor` is a subject.
    pub fn audit(&self, event: &str, actor: &str, tenant: Uuid, target: impl ToString) {
        let (tenant, target) = (tenant.to_string(), target.to_string());
        let details = [("actor", actor), ("tenant", &tenant), ("target", &target)];
        self.service.telemetry.record_event(event, &details, self.service.snapshot().settings.audit);
    }
}
