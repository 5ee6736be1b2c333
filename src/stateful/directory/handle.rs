//! Handles: digests by which people and names are found. Each includes its tenant, so none matches in another.
//! They are stored, so the way in which they are made never changes.

use uuid::Uuid;

use crate::config::Settings;
use crate::model::identity::{CredentialKind, Identity, IssuerSubject};
use crate::util::secret::Digest;

fn of(kind: &str, tenant: Uuid, text: &str) -> Digest {
    Digest::of_parts(&[kind.as_bytes(), tenant.as_bytes(), text.as_bytes()])
}

/// The Kelvin, Ångström and Ohm signs lower-case to letters, and would pass for someone else's name.
fn folded(name: &str) -> String {
    if name.contains(['\u{212A}', '\u{212B}', '\u{2126}']) { name.to_owned() } else { lower_case(name) }
}

/// Which of its two lower-case forms a sigma takes depends on its neighbours.
fn lower_case(name: &str) -> String {
    let lower = name.to_lowercase();
    if lower.is_ascii() { lower } else { lower.replace('ς', "σ") }
}

pub fn person(tenant: Uuid, person: &IssuerSubject) -> Digest {
    of("person", tenant, &format!("{}:{}", person.issuer, person.subject))
}

pub fn name(tenant: Uuid, username: &str) -> Digest {
    of("name", tenant, &folded(username))
}

pub fn external(tenant: Uuid, id: &str) -> Digest {
    of("external", tenant, id)
}

pub fn display(tenant: Uuid, name: &str) -> Digest {
    of("display", tenant, &folded(name))
}

pub fn group(tenant: Uuid, name: &str) -> Digest {
    of("group", tenant, &lower_case(name))
}

/// For keys that an admin has registered.
pub fn entity(tenant: Uuid, uri: &str) -> Digest {
    of("entity", tenant, uri)
}

/// For the credentials under a [`name`] that carry no person, such as the registry's own.
pub fn personless(name: &Digest) -> Digest {
    name.derive("no person")
}

/// The handles of one caller.
#[derive(Clone, Copy)]
pub struct LookupKeys {
    pub owner: Digest,
    /// These two only if names in the directory are names at the caller's issuer.
    pub name: Option<Digest>,
    pub external: Option<Digest>,
}

impl LookupKeys {
    /// `None` for a key that no person stands behind.
    pub fn of(identity: &Identity, tenant: Uuid, settings: &Settings) -> Option<Self> {
        let name = name(tenant, &identity.username);
        match &identity.issuer_subject {
            None if identity.credential.is_static()
                || identity.credential == CredentialKind::ExchangedKey =>
            {
                None
            }
            None => Some(Self {
                owner: personless(&name),
                name: Some(name),
                external: Some(external(tenant, &identity.username)),
            }),
            Some(who) => {
                let is_described =
                    settings.stateful.scim_issuer(tenant).is_none_or(|issuer| issuer == who.issuer);
                Some(Self {
                    owner: person(tenant, who),
                    name: is_described.then_some(name),
                    external: is_described.then(|| external(tenant, &who.subject)),
                })
            }
        }
    }

    pub fn iter(self) -> impl Iterator<Item = Digest> {
        [Some(self.owner), self.name, self.external].into_iter().flatten()
    }
}
