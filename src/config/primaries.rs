//! Keeps a reload from renaming subjects by accident.
//!
//! The default of `primary` depends on the number of providers, and upstreams file a user's data by subject. A
//! reload that only adds a provider is refused if the default changes. Any other is applied with the old values
//! kept, because refusing it would leave in force a provider or a credential that it withdraws.

use super::reader::problem::CONFLICT;
use super::{Impact, Problem, Settings, SsoHeaders};
use crate::model::subject_prefix;

/// The `primary` of an identity provider, or of the SSO proxy.
#[derive(Clone)]
pub struct Primary {
    /// The prefix of its subjects while it is not primary.
    name: String,
    /// The dotted path of the setting.
    pub(super) key: String,
    pub(super) value: bool,
    is_stated: bool,
}

impl Primary {
    /// Says what to write in place of the default. `self` has the value that is in force.
    pub fn advice(&self) -> String {
        format!(
            "its default changes, which renames every subject; write {key} = {} to keep them, or {key} = {} to \
             rename them",
            self.value,
            !self.value,
            key = self.key
        )
    }

    /// The problem that refuses a reload over this setting.
    pub(super) fn refusal(&self) -> Problem {
        Problem::new(CONFLICT, &self.key, self.advice())
    }
}

/// The settings of `new` that differ from those of `old` only by default, each with its old value.
pub(super) fn changed_defaults(new: &Settings, old: &Settings) -> Vec<Primary> {
    let old_primaries = primaries(old);
    let with_old_value = |primary: Primary| {
        let before = old_primaries.iter().find(|before| before.name == primary.name)?;
        (!primary.is_stated && before.value != primary.value)
            .then_some(Primary { value: before.value, ..primary })
    };
    primaries(new).into_iter().filter_map(with_old_value).collect()
}

/// The values to read `new` with, so that `changed` stay as they were and at most one provider is primary.
pub(super) fn values_to_keep(mut changed: Vec<Primary>, new: &Settings) -> Vec<Primary> {
    let is_other_primary =
        |other: &Primary| other.value && changed.iter().all(|kept| kept.name != other.name);
    let rival = primaries(new).into_iter().find(is_other_primary);
    match rival {
        // The settings name another as primary, so the renaming is meant.
        Some(rival) if rival.is_stated => changed.retain(|kept| !kept.value),
        Some(rival) if changed.iter().any(|kept| kept.value) => {
            changed.push(Primary { value: false, ..rival })
        }
        _ => {}
    }
    changed
}

/// Whether `new`, which was read with these `problems`, adds a provider and takes none away.
pub(super) fn only_adds_provider(new: &Settings, problems: &[Problem], old: &Settings) -> bool {
    let adds =
        new.identity_providers.iter().any(|provider| old.identity_providers.named(&provider.name).is_none());
    let withdraws_credential =
        problems.iter().any(|problem| matches!(problem.impact, Impact::Credential | Impact::StaticKeys));
    adds && !withdraws_credential && keeps_every_provider(new, old)
}

/// A provider that keeps its name and gets another `iss`, entity id or source of keys counts as replaced.
fn keeps_every_provider(new: &Settings, old: &Settings) -> bool {
    #[cfg(feature = "saml")]
    for before in &old.saml {
        if !new.saml.iter().any(|saml| saml.name == before.name && saml.idp_entity_id == before.idp_entity_id)
        {
            return false;
        }
    }
    let keeps_issuers = old.issuers.iter().all(|before| {
        new.issuers.iter().any(|issuer| issuer.name == before.name && issuer.provider == before.provider)
    });
    let sso = |settings: &Settings| {
        settings.credentials.pre_authenticated.as_ref().map(|sso| (sso.headers, sso.proxy_secret))
    };
    keeps_issuers && (sso(old).is_none() || sso(old) == sso(new))
}

fn primaries(settings: &Settings) -> Vec<Primary> {
    let of_providers = settings.identity_providers.iter().map(|provider| Primary {
        name: provider.name.clone(),
        key: format!("{provider}.primary"),
        value: provider.primary,
        is_stated: provider.is_primary_stated,
    });
    // Ditto's headers bring their own prefixes, so there the default renames nobody.
    let sso = settings.credentials.pre_authenticated.as_ref();
    let of_sso =
        sso.filter(|sso| sso.headers == SsoHeaders::Podium || sso.is_primary_stated).map(|sso| Primary {
            name: subject_prefix::SSO.to_owned(),
            key: "pre_authenticated.primary".to_owned(),
            value: sso.primary,
            is_stated: sso.is_primary_stated,
        });
    of_providers.chain(of_sso).collect()
}
