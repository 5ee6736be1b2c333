//! Telling operators of each new binding, which is for good and decides whose groups a caller has.

use std::collections::HashSet;
use std::sync::OnceLock;

use parking_lot::RwLock;
use uuid::Uuid;

use super::UserEntry;
use super::lookup_key::LookupKeys;
use crate::model::identity::Identity;
use crate::util::quote::Quoted;

/// Writes an event with its details to the audit log.
pub type AuditSink = Box<dyn Fn(&str, &[(&str, &str)]) + Send + Sync>;

/// Audits the bindings that this replica makes, and warns of a doubtful one.
#[derive(Default)]
pub struct BindingReporter {
    /// Unset until the service runs, and in commands that only read.
    audit: OnceLock<AuditSink>,
    /// The tenants in which this replica has seen a caller whose subject is their user's `externalId`.
    tenants_matching_by_id: RwLock<HashSet<Uuid>>,
}

impl BindingReporter {
    /// Has bindings written to `sink`. Only the first call counts.
    pub fn audit_to(&self, sink: AuditSink) {
        self.audit.get_or_init(|| sink);
    }

    /// Learns from any match whether the tenant's provider sends subjects as `externalId`.
    pub(super) fn observe_match(&self, user: &UserEntry, caller: LookupKeys) {
        if matches_by_id(user, caller) && !self.tenants_matching_by_id.read().contains(&user.tenant) {
            self.tenants_matching_by_id.write().insert(user.tenant);
        }
    }

    /// Reports that the caller has just been bound to `user`.
    pub(super) fn report(&self, user: &UserEntry, caller: LookupKeys, identity: &Identity) {
        let is_by_id = matches_by_id(user, caller);
        if let Some(audit) = self.audit.get() {
            let details = [
                ("actor", identity.subject.as_str()),
                ("tenant", &user.tenant.to_string()),
                ("target", &user.id.to_string()),
                ("user", &identity.username),
                ("matched_by", if is_by_id { "externalId" } else { "userName" }),
            ];
            audit("user.bound", &details);
        }
        // Many providers send an `externalId` that is never a subject, so a different one alone is no sign.
        let has_other_id = !is_by_id && user.external_id.is_some();
        if has_other_id && self.tenants_matching_by_id.read().contains(&user.tenant) {
            tracing::warn!(
                "the subject {} was bound to the SCIM user {} by the name {}, though that user has another \
                 externalId and other users match by theirs. If this is a namesake, delete the user and provision \
                 them again. Set scim_match = \"subject\" on the issuer to stop matching by name",
                Quoted(&identity.subject),
                user.id,
                Quoted(&identity.username)
            );
        }
    }
}

fn matches_by_id(user: &UserEntry, caller: LookupKeys) -> bool {
    user.external_id.is_some() && user.external_id == caller.external_id
}
