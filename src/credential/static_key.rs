//! Step 3 of the chain: static keys, which are the legacy token and the named keys.

use std::sync::{Arc, OnceLock};

use super::{Bearer, Caller, Chain, Outcome, PathKind, skip};
use crate::config::{ADMIN_GROUP, Settings};
use crate::model::denial::Reason;
use crate::model::explain::{Explanation, StepOutcome};
use crate::model::identity::{CredentialKind, Identity};
use crate::model::subject_prefix;
use crate::util::names::unique;
use crate::util::secret::DigestMap;

const STEP: &str = "static key";
const LEGACY_SCOPES: [&str; 3] =
    [ADMIN_GROUP, "mcp-servers-unrestricted/read", "mcp-servers-unrestricted/execute"];

/// One static key of the settings.
pub struct StaticKey {
    /// Its index among the named keys, or `None` for the legacy token.
    index: Option<usize>,
    /// Its caller is made on first use, so that thousands of idle keys cost little.
    caller: OnceLock<Arc<Caller>>,
}

/// Every static key, by the digest of its secret.
pub(super) fn index_by_digest(settings: &Settings) -> DigestMap<StaticKey> {
    let keys = &settings.credentials.static_keys;
    let named = keys.named.iter().enumerate().map(|(index, key)| (key.digest, Some(index)));
    let all = named.chain(keys.legacy.map(|digest| (digest, None)));
    all.map(|(digest, index)| (digest, StaticKey { index, caller: OnceLock::new() })).collect()
}

impl Chain {
    /// The step itself. A key counts only on `paths.api`. No user stands behind one, so the directory is not asked.
    pub(super) fn try_static_key(
        &self,
        bearer: &Bearer,
        path: PathKind,
        explanation: &mut Explanation,
    ) -> Outcome {
        let Some(key) = self.static_keys.get(&bearer.digest) else {
            let why =
                if self.static_keys.is_empty() { "static keys are off" } else { "the bearer matches no key" };
            explanation.record(STEP, StepOutcome::NotApplicable, || why);
            return Outcome::NotApplicable(None);
        };
        let caller = key.caller.get_or_init(|| Caller::from_settings(self.key_identity(key), &self.renderer));
        let name = || caller.identity().key_name().unwrap_or_default();
        if !path.api {
            let cause = format!("the bearer is the key {}, which counts only on paths.api", name());
            return skip(STEP, Reason::UnknownToken.because(cause), explanation);
        }
        explanation.record(STEP, StepOutcome::Ok, || format!("the bearer is the key {}", name()));
        Outcome::Verified(caller.clone())
    }

    fn key_identity(&self, key: &StaticKey) -> Identity {
        let named = key.index.and_then(|index| self.settings.credentials.static_keys.named.get(index));
        let subject = format!("{}:{}", subject_prefix::KEY, named.map_or("legacy", |key| &key.name));
        let common = Identity {
            ditto_subjects: vec![subject.clone()],
            subject,
            ..Identity::new(CredentialKind::StaticKey)
        };
        match named {
            Some(key) => Identity {
                username: key.name.clone(),
                client_id: key.name.clone(),
                groups: unique(key.groups.iter().map(String::as_str)),
                scopes: self.settings.scopes.of_groups(&key.groups),
                ..common
            },
            None => Identity {
                username: "network-user".into(),
                client_id: "network-trusted".into(),
                groups: vec![ADMIN_GROUP.into()],
                scopes: unique(LEGACY_SCOPES),
                ..common
            },
        }
    }
}
