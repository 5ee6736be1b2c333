//! Who a credential says the caller is.

use std::fmt;
use std::sync::Arc;

use http::HeaderName;
use serde::{Deserialize, Serialize};

use super::registry::RegistryFacts;
use crate::util::clock::{self, Timestamp};
use crate::util::quote::{Quoted, quoted_list};
use crate::util::secret::{Digest, Secret};

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum CredentialKind {
    #[default]
    None,
    Cookie,
    FederationToken,
    StaticKey,
    ExchangedKey,
    IdpJwt,
    OpaqueToken,
    SelfSigned,
    PreAuthenticated,
}

impl CredentialKind {
    pub fn name(self) -> &'static str {
        match self {
            Self::None => "none",
            Self::Cookie => "cookie",
            Self::FederationToken => "federation-token",
            Self::StaticKey => "static-key",
            Self::ExchangedKey => "exchanged-key",
            Self::IdpJwt => "idp-jwt",
            Self::OpaqueToken => "opaque-token",
            Self::SelfSigned => "self-signed",
            Self::PreAuthenticated => "pre-authenticated",
        }
    }

    /// `X-Auth-Method`, unless an issuer's preset names it.
    pub fn auth_method(self) -> &'static str {
        match self {
            Self::None => "anonymous",
            Self::Cookie | Self::IdpJwt | Self::OpaqueToken => "oauth2",
            Self::FederationToken => "federation-static",
            Self::StaticKey => "network-trusted",
            Self::ExchangedKey => "exchanged-key",
            Self::SelfSigned => "self-signed",
            Self::PreAuthenticated => "pre-authenticated",
        }
    }

    /// What a route may ask of an identified caller, presets aside: an auth method, or a kind of credential.
    pub fn auth_methods() -> impl Iterator<Item = &'static str> {
        let of_people =
            [Self::Cookie, Self::IdpJwt, Self::OpaqueToken, Self::SelfSigned, Self::PreAuthenticated];
        let kinds = of_people.into_iter().chain([Self::FederationToken, Self::StaticKey, Self::ExchangedKey]);
        kinds.flat_map(|kind| [kind.auth_method(), kind.name()])
    }

    pub fn is_static(self) -> bool {
        matches!(self, Self::FederationToken | Self::StaticKey)
    }
}

/// An account at a configured issuer.
#[derive(Clone, Debug, Deserialize, PartialEq, Serialize)]
pub struct IssuerSubject {
    pub issuer: String,
    pub subject: String,
}

/// The one thing that a resource-bound token opens.
#[derive(Clone, Debug)]
pub struct Resource {
    pub kind: ResourceKind,
    pub id: String,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ResourceKind {
    Server,
    VirtualServer,
    Agent,
    Skill,
}

impl ResourceKind {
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
    /// All: its scopes follow from the groups.
    #[default]
    Full,
    /// All, in the hands of one of `trusted_clients`.
    Delegated,
    /// Its own list of scopes.
    ExplicitScopes,
    /// Its own list, which is less than the user has.
    Downscoped,
}

/// Plain facts. They prove nothing until a verifier wraps them in a `credential::Caller`.
#[derive(Clone, Debug, Default)]
pub struct Identity {
    pub credential: CredentialKind,
    pub auth_method: &'static str,
    pub username: String,
    /// As sent upstream: no two callers share one.
    pub subject: String,
    pub issuer_subject: Option<IssuerSubject>,
    pub client_id: String,
    pub email: Option<String>,
    pub organization: Option<String>,
    pub groups: Vec<String>,
    pub scopes: Vec<String>,
    pub ditto_subjects: Vec<String>,
    /// The values of its issuer's header templates.
    pub headers: Vec<(HeaderName, String)>,
    pub resource: Option<Resource>,
    /// For what gatepost issues, the time of the credential that it was given for.
    pub issued_at: Option<Timestamp>,
    /// The directory's record of this session, key or token.
    #[cfg_attr(not(feature = "directory"), expect(dead_code, reason = "only the directory reads it"))]
    pub issued_credential: Option<Digest>,
    pub privilege: Privilege,
    /// The id in a cookie that only the registry can look up.
    pub registry_session: Option<Secret>,
    /// Whom the registry acts for on outbound calls, where the token says.
    pub egress_user: Option<String>,
    /// The only servers that the token's audience names. Empty if it names the whole deployment.
    pub server_audiences: Vec<String>,
    pub registry: Option<Arc<RegistryFacts>>,
}

impl Identity {
    pub fn new(credential: CredentialKind) -> Self {
        Self { credential, auth_method: credential.auth_method(), ..Self::default() }
    }

    /// The kind of request under which the registry's auth server has to answer for this caller, if it does.
    pub fn hand_over(&self) -> Option<&'static str> {
        self.registry.as_ref()?.hand_over
    }

    pub fn key_name(&self) -> Option<&str> {
        let (_, name) = self.subject.split_once(':')?;
        (self.credential == CredentialKind::StaticKey).then_some(name)
    }

    /// Roughly the heap that this holds, in bytes.
    pub fn weight(&self) -> usize {
        const STRING: usize = 48;
        let lists =
            [&self.groups, &self.scopes, &self.ditto_subjects, &self.server_audiences].into_iter().flatten();
        let texts = [&self.username, &self.subject, &self.subject, &self.client_id].into_iter();
        let optional = [&self.email, &self.organization, &self.egress_user].into_iter().flatten();
        let headers = self.headers.iter().map(|(_, value)| value);
        let own: usize =
            lists.chain(texts).chain(optional).chain(headers).map(|text| text.len() + STRING).sum();
        own + self.registry.as_ref().map_or(0, |facts| facts.weight())
    }
}

impl fmt::Display for Identity {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.credential == CredentialKind::None {
            return formatter.write_str("anonymous");
        }
        let (groups, scopes) = (quoted_list(&self.groups), quoted_list(&self.scopes));
        write!(formatter, "{}; groups: {groups}; scopes: {scopes}", Quoted(&self.username))?;
        self.issued_at.map_or(Ok(()), |time| write!(formatter, "; issued at {}", clock::rfc3339(time)))
    }
}
