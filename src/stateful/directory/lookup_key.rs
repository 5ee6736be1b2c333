//! Lookup keys: the digests under which users, groups, credentials and revocations are found.
//!
//! A lookup key is the SHA-256 of a kind, a tenant and a name. So it has a fixed size, and never matches a name
//! of another kind or tenant. The tables call it a `handle`.
//!
//! Keys are stored and their inputs are not, so **the way in which a key is made never changes**.

use uuid::Uuid;

use crate::config::Settings;
use crate::model::identity::{CredentialKind, Identity, IssuerSubject};
use crate::util::secret::Digest;

/// The Kelvin, Ångström and Ohm signs. They lower-case to letters, and would pass for someone else's name.
const LETTER_LOOKALIKES: [char; 3] = ['\u{212A}', '\u{212B}', '\u{2126}'];

/// The key of an account at an issuer.
pub fn issuer_subject(tenant: Uuid, account: &IssuerSubject) -> Digest {
    digest("person", tenant, &format!("{}:{}", account.issuer, account.subject))
}

/// The key of a SCIM `userName`, or of a caller's username. It ignores case (RFC 7643 section 4.1.1).
pub fn user_name(tenant: Uuid, name: &str) -> Digest {
    digest("name", tenant, &fold_user_case(name))
}

/// The key of a SCIM `externalId`, or of a caller's subject. It is case-exact (RFC 7643 section 3.1).
pub fn external_id(tenant: Uuid, id: &str) -> Digest {
    digest("external", tenant, id)
}

/// The key of a user's `displayName`, which only SCIM searches use.
pub fn display_name(tenant: Uuid, name: &str) -> Digest {
    digest("display", tenant, &fold_user_case(name))
}

/// The key of a group's `displayName`. It ignores case.
pub fn group_name(tenant: Uuid, name: &str) -> Digest {
    digest("group", tenant, &lower_case(name))
}

/// The key whose revocation says when the group of this name last lost a member. No credential has it.
pub fn group_departure(tenant: Uuid, name: &str) -> Digest {
    group_name(tenant, name).derive("departure")
}

/// The key whose revocation says when this user last left the group of this name. No credential has it.
pub fn member_departure(tenant: Uuid, name: &str, user: Uuid) -> Digest {
    group_departure(tenant, name).derive(&user.to_string())
}

/// The key whose revocation says when the group of this name last lost members who were not noted one by one.
pub fn mass_departure(tenant: Uuid, name: &str) -> Digest {
    group_departure(tenant, name).derive("mass")
}

/// The key of the entity, such as an agent, for which an admin has registered an API key.
pub fn entity(tenant: Uuid, uri: &str) -> Digest {
    digest("entity", tenant, uri)
}

/// The key of the credentials that carry a [`user_name`] but no issuer and subject, such as the registry's.
/// Revoking it leaves alone the same name's credentials from an issuer.
pub fn name_only(user_name: &Digest) -> Digest {
    user_name.derive("no person")
}

/// The key of the credentials that an [`issuer_subject`]'s account has in all other tenants.
pub fn in_every_tenant(issuer_subject: &Digest) -> Digest {
    issuer_subject.derive("every tenant")
}

fn digest(kind: &str, tenant: Uuid, text: &str) -> Digest {
    Digest::of_parts(&[kind.as_bytes(), tenant.as_bytes(), text.as_bytes()])
}

fn fold_user_case(name: &str) -> String {
    if name.contains(LETTER_LOOKALIKES) { name.to_owned() } else { lower_case(name) }
}

/// Lower case with one form of sigma, since the form that `to_lowercase` picks depends on the neighbours.
pub(super) fn lower_case(name: &str) -> String {
    let lower = name.to_lowercase();
    if lower.is_ascii() { lower } else { lower.replace('ς', "σ") }
}

/// The lookup keys of one caller. They find the caller's user, and a revocation of any of them applies.
///
/// | Caller | `owner` | `user_name` | `external_id` |
/// |---|---|---|---|
/// | Of the tenant's SCIM issuer, or of any issuer if the tenant has none | [`issuer_subject`] | username | subject |
/// | Of another issuer, whose names say nothing about the directory's | [`issuer_subject`] | none | none |
/// | Without an issuer: the registry's, or an SSO proxy's | [`name_only`] | username | username |
#[derive(Clone, Copy)]
pub struct LookupKeys {
    /// Identifies the caller alone. Users are bound to it, and the hourly limits count by it.
    pub owner: Digest,
    /// Compared with each user's `userName`.
    pub user_name: Option<Digest>,
    /// Compared with each user's `externalId`.
    pub external_id: Option<Digest>,
}

impl LookupKeys {
    /// `None` for a static or registered API key, which belongs to no user.
    pub fn of(identity: &Identity, tenant: Uuid, settings: &Settings) -> Option<Self> {
        let Some(account) = &identity.issuer_subject else {
            let names_a_user = match identity.credential {
                CredentialKind::StaticKey | CredentialKind::FederationToken | CredentialKind::IssuedKey => {
                    false
                }
                CredentialKind::Cookie | CredentialKind::SelfSigned | CredentialKind::PreAuthenticated => {
                    true
                }
                // These never come here: a provider's token has an issuer, and nobody asks about an anonymous caller.
                CredentialKind::IdpJwt | CredentialKind::OpaqueToken | CredentialKind::None => true,
            };
            if !names_a_user {
                return None;
            }
            let name = user_name(tenant, &identity.username);
            return Some(Self {
                owner: name_only(&name),
                user_name: Some(name),
                external_id: Some(external_id(tenant, &identity.username)),
            });
        };
        match settings.stateful.scim_issuer(tenant) {
            Some(scim_issuer) if scim_issuer != account.issuer => {
                Some(Self::owner_only(issuer_subject(tenant, account)))
            }
            _ => Some(Self::of_account(tenant, account, &identity.username)),
        }
    }

    /// All three keys of an account at an issuer.
    pub(super) fn of_account(tenant: Uuid, account: &IssuerSubject, username: &str) -> Self {
        Self {
            owner: issuer_subject(tenant, account),
            user_name: Some(user_name(tenant, username)),
            external_id: Some(external_id(tenant, &account.subject)),
        }
    }

    /// The keys of a caller whom no name in the directory refers to.
    pub fn owner_only(owner: Digest) -> Self {
        Self { owner, user_name: None, external_id: None }
    }

    /// The keys that are present.
    pub(super) fn iter(self) -> impl Iterator<Item = Digest> {
        [Some(self.owner), self.user_name, self.external_id].into_iter().flatten()
    }
}
