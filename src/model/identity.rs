//! Who a credential says the caller is.

use std::fmt;
use std::sync::Arc;

use http::HeaderName;
use serde::{Deserialize, Serialize};

use super::entitlements::{Entitlements, Inherited};
use super::permission;
use super::registry::RegistryFacts;
use crate::util::clock::{self, Timestamp};
use crate::util::quote::{Quoted, quoted_list};
use crate::util::secret::{Digest, Secret};

/// The kind of credential that identified a caller.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum CredentialKind {
    /// No credential: the caller is anonymous.
    #[default]
    None,
    /// A browser's session cookie.
    Cookie,
    /// The configured token of a peer registry.
    FederationToken,
    /// An API key from the settings.
    StaticKey,
    /// An API key that gatepost issued, and that the directory records.
    IssuedKey,
    /// A JWT that a configured issuer signed.
    IdpJwt,
    /// A token that its issuer vouched for when asked.
    OpaqueToken,
    /// A JWT that gatepost or the registry signed.
    SelfSigned,
    /// Identity headers from a trusted proxy that has authenticated the caller itself.
    PreAuthenticated,
}

impl CredentialKind {
    /// The kind's stable name, which a route's `auth_methods` may also list.
    pub fn name(self) -> &'static str {
        match self {
            Self::None => "none",
            Self::Cookie => "cookie",
            Self::FederationToken => "federation-token",
            Self::StaticKey => "static-key",
            Self::IssuedKey => "exchanged-key",
            Self::IdpJwt => "idp-jwt",
            Self::OpaqueToken => "opaque-token",
            Self::SelfSigned => "self-signed",
            Self::PreAuthenticated => "pre-authenticated",
        }
    }

    /// The value of `X-Auth-Method`, unless an issuer's preset gives its own.
    pub fn auth_method(self) -> &'static str {
        match self {
            Self::None => "anonymous",
            Self::Cookie | Self::IdpJwt | Self::OpaqueToken => "oauth2",
            Self::FederationToken => "federation-static",
            Self::StaticKey => "network-trusted",
            Self::IssuedKey => "exchanged-key",
            Self::SelfSigned => "self-signed",
            Self::PreAuthenticated => "pre-authenticated",
        }
    }

    /// The names that a route's `auth_methods` may list, apart from those of presets: each auth method and
    /// each kind of credential. Some names come more than once.
    pub fn auth_methods() -> impl Iterator<Item = &'static str> {
        let kinds = [
            Self::Cookie,
            Self::IdpJwt,
            Self::OpaqueToken,
            Self::SelfSigned,
            Self::PreAuthenticated,
            Self::FederationToken,
            Self::StaticKey,
            Self::IssuedKey,
        ];
        kinds.into_iter().flat_map(|kind| [kind.auth_method(), kind.name()])
    }

    /// Whether the credential is a fixed secret from the settings, with no user behind it.
    pub fn is_static(self) -> bool {
        match self {
            Self::FederationToken | Self::StaticKey => true,
            Self::None
            | Self::Cookie
            | Self::IssuedKey
            | Self::IdpJwt
            | Self::OpaqueToken
            | Self::SelfSigned
            | Self::PreAuthenticated => false,
        }
    }
}

/// An account at a configured issuer.
#[derive(Clone, Debug, Deserialize, PartialEq, Serialize)]
pub struct IssuerSubject {
    pub issuer: String,
    pub subject: String,
}

/// What a provider's `allowed_domains` and `allowed_emails` go by. Issued credentials store it.
#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum AdmittedAs {
    /// An address that the provider says it has verified.
    VerifiedEmail(String),
    /// One of the issuer's `machine_clients`, with a token that has no address.
    MachineClient(String),
}

/// The one server, agent or skill that a resource-bound token may be used on.
#[derive(Clone, Debug)]
pub struct Resource {
    pub kind: ResourceKind,
    pub id: String,
}

/// The kinds of thing that the registry can bind a token to.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ResourceKind {
    Server,
    VirtualServer,
    Agent,
    Skill,
}

impl ResourceKind {
    /// The kind that a token's claim calls `name`.
    pub fn named(name: &str) -> Option<Self> {
        match name {
            "server" => Some(Self::Server),
            "virtual_server" => Some(Self::VirtualServer),
            "agent" => Some(Self::Agent),
            "skill" => Some(Self::Skill),
            _ => None,
        }
    }
}

/// How much of its user's authority a credential has.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Privilege {
    /// All of the user's authority: the scopes follow from the groups.
    #[default]
    Full,
    /// All of the user's authority, in the hands of one of `trusted_clients`.
    Delegated,
    /// The credential lists its own scopes.
    ExplicitScopes,
    /// The credential lists its own scopes, which were chosen to be fewer than the user has.
    Downscoped,
}

/// What is known of a caller. These are plain facts, which prove nothing until a verifier wraps them in a
/// `credential::Caller`.
#[derive(Clone, Debug, Default)]
pub struct Identity {
    pub credential: CredentialKind,
    /// The value of `X-Auth-Method`.
    pub auth_method: &'static str,
    pub username: String,
    /// The caller's id as it is sent upstream. No two callers share one.
    pub subject: String,
    /// The account at an issuer that the credential stems from, if there is one.
    pub issuer_subject: Option<IssuerSubject>,
    pub client_id: String,
    pub email: Option<String>,
    /// Unlike `email`, this does not depend on `trust_email`, and is never sent upstream.
    pub admitted_as: Option<AdmittedAs>,
    /// The tenant that the credential names, by name or by id.
    pub organization: Option<String>,
    pub groups: Vec<String>,
    pub scopes: Vec<String>,
    /// The authorization subjects to send to Eclipse Ditto.
    pub ditto_subjects: Vec<String>,
    /// Extra headers for the upstream, rendered from the issuer's header templates.
    pub headers: Vec<(HeaderName, String)>,
    /// The only resource that the credential may be used on, if it is bound to one.
    pub resource: Option<Resource>,
    /// When the credential was issued. One that gatepost issued has the time of the credential it was
    /// exchanged for, so that revoking the original also revokes it.
    pub issued_at: Option<Timestamp>,
    /// The digest under which the directory records this session, key or token.
    #[cfg_attr(not(feature = "directory"), expect(dead_code, reason = "only the directory reads it"))]
    pub issued_credential: Option<Digest>,
    pub privilege: Privilege,
    /// Whether `gatepost token` made the token, from `SECRET_KEY` itself and not from another credential.
    #[cfg_attr(not(feature = "directory"), expect(dead_code, reason = "only the directory reads it"))]
    pub is_from_command: bool,
    /// For a self-signed token, an issued key or a session of ours: what it copied from its user.
    pub inherited: Option<Arc<Inherited>>,
    /// The session id in the registry's cookie, which only the registry's database can resolve.
    pub registry_session: Option<Secret>,
    /// The user for whom the registry makes outbound calls, if the credential names one.
    pub egress_user: Option<String>,
    /// The only servers that the token's audience names. Empty if it names the whole deployment.
    pub server_audiences: Vec<String>,
    /// What the registry's database adds about this caller.
    pub registry: Option<Arc<RegistryFacts>>,
}

impl Identity {
    /// An identity with only its kind of credential and that kind's auth method filled in.
    pub fn new(credential: CredentialKind) -> Self {
        Self { credential, auth_method: credential.auth_method(), ..Self::default() }
    }

    /// A copy of the groups and scopes.
    pub fn entitlements(&self) -> Entitlements {
        Entitlements { groups: self.groups.clone(), scopes: self.scopes.clone() }
    }

    /// Whether the credential was derived from another: a minted token, an issued key, or the token of one
    /// of `trusted_clients`. These are handed to scripts and other apps, so none may create what outlives it.
    #[cfg(feature = "directory")]
    pub fn is_derived(&self) -> bool {
        match self.credential {
            CredentialKind::SelfSigned => !self.is_from_command,
            CredentialKind::IssuedKey => true,
            CredentialKind::None
            | CredentialKind::Cookie
            | CredentialKind::FederationToken
            | CredentialKind::StaticKey
            | CredentialKind::IdpJwt
            | CredentialKind::OpaqueToken
            | CredentialKind::PreAuthenticated => self.privilege == Privilege::Delegated,
        }
    }

    /// Whether the credential is an issued API key that lacks the permission `write`.
    pub fn is_key_without_write(&self) -> bool {
        self.credential == CredentialKind::IssuedKey
            && !self.scopes.iter().any(|scope| scope == permission::WRITE)
    }

    /// The kind of request to relay to the registry's auth server, if only it can answer for this caller.
    pub fn hand_over(&self) -> Option<&'static str> {
        self.registry.as_ref()?.hand_over
    }

    /// The configured name of the static key, if the credential is one.
    pub fn key_name(&self) -> Option<&str> {
        if self.credential != CredentialKind::StaticKey {
            return None;
        }
        let (_prefix, name) = self.subject.split_once(':')?;
        Some(name)
    }

    /// Roughly how many bytes of heap this identity holds, for bounding the cache.
    pub fn weight(&self) -> usize {
        /// A `String` itself, and the allocator's overhead for its text.
        const BYTES_PER_STRING: usize = 48;
        let lists =
            [&self.groups, &self.scopes, &self.ditto_subjects, &self.server_audiences].into_iter().flatten();
        // The subject counts twice, to stand in for `issuer_subject`.
        let required = [&self.username, &self.subject, &self.subject, &self.client_id];
        // The email does so too, for `admitted_as`.
        let optional =
            [&self.email, &self.email, &self.organization, &self.egress_user].into_iter().flatten();
        let header_values = self.headers.iter().map(|(_, value)| value);
        let inherited = self.inherited.iter().flat_map(|inherited| inherited.names());
        let strings = lists.chain(required).chain(optional).chain(header_values).chain(inherited);
        let string_bytes: usize = strings.map(|text| text.len() + BYTES_PER_STRING).sum();
        string_bytes + self.registry.as_ref().map_or(0, |facts| facts.weight())
    }
}

impl fmt::Display for Identity {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.credential == CredentialKind::None {
            return formatter.write_str("anonymous");
        }
        let groups = quoted_list(&self.groups);
        let scopes = quoted_list(&self.scopes);
        write!(formatter, "{}; groups: {groups}; scopes: {scopes}", Quoted(&self.username))?;
        if let Some(issued_at) = self.issued_at {
            write!(formatter, "; issued at {}", clock::rfc3339(issued_at))?;
        }
        Ok(())
    }
}

/// The user of one of the registry's sessions.
pub struct SessionUser {
    /// Complete but for the subjects, which the chain assigns.
    pub identity: Identity,
    pub expires_at: Timestamp,
}
