//! What the core and the `registry` wing tell each other: destinations, facts about a caller, and the auth server's answers.

#![cfg_attr(not(feature = "registry"), expect(dead_code, reason = "only the registry wing makes these"))]

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Bytes;
use http::{HeaderMap, StatusCode};

use crate::util::quote::Quoted;

/// What an asynchronous method of a trait object returns.
pub type BoxFuture<'a, T> = Pin<Box<dyn Future<Output = T> + Send + 'a>>;

/// What lies behind a path of the gateway.
pub enum Destination {
    Server(ServerRoute),
    /// An A2A agent, by its path, such as `/helper`.
    Agent(String),
    Generic(GenericRoute),
}

/// The way to an MCP server.
pub struct ServerRoute {
    /// Without outer slashes.
    pub name: String,
    /// How nginx says that it routes the request. `None` if the name was taken from the URL.
    pub binding: Option<RouteBinding>,
}

/// How the registry's nginx reaches a registered server.
pub enum RouteBinding {
    Direct,
    /// As a backend of a virtual server, which has this path if nginx gave it.
    Virtual {
        parent_path: Option<String>,
    },
}

/// The way to a skill or other record through the registry's generic proxy.
pub struct GenericRoute {
    pub kind: String,
    pub entity_path: String,
    /// The name that scopes know it by: `<kind>/<entity path>`.
    pub name: String,
    /// The agent that the URL also names, whose rule then applies as well.
    pub agent: Option<String>,
}

impl Destination {
    /// The name under which scopes and the audit trail know it. An agent has none.
    pub fn server_name(&self) -> Option<&str> {
        match self {
            Self::Server(route) => Some(&route.name),
            Self::Generic(route) => Some(&route.name),
            Self::Agent(_) => None,
        }
    }

    /// The A2A agent whose rule applies, if one does.
    pub fn agent(&self) -> Option<&str> {
        match self {
            Self::Server(_) => None,
            Self::Generic(route) => route.agent.as_deref(),
            Self::Agent(agent) => Some(agent),
        }
    }

    /// The path of the virtual server on whose behalf a backend is checked.
    pub fn parent_path(&self) -> Option<&str> {
        match self {
            Self::Server(ServerRoute { binding: Some(RouteBinding::Virtual { parent_path }), .. }) => {
                parent_path.as_deref()
            }
            _ => None,
        }
    }
}

impl fmt::Display for Destination {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Server(route) => write!(formatter, "the server {}", Quoted(&route.name)),
            Self::Agent(agent) => write!(formatter, "the agent {}", Quoted(agent)),
            Self::Generic(route) => write!(formatter, "the generic route {}", Quoted(&route.name)),
        }
    }
}

/// What the registry's rules need to know of a caller, beyond the rest of an `Identity`.
#[derive(Debug, Default)]
pub struct RegistryFacts {
    /// The client id that a machine is counted by. `None` for a person.
    pub machine_client: Option<String>,
    /// The name that the audit pages show.
    pub display_name: String,
    pub provider: Option<String>,
    /// The provider's own ids of the caller, under the names that the audit rows give them.
    pub audit_ids: Vec<(&'static str, String)>,
    /// The SHA-256 of a provider's bearer, in hex.
    pub bearer_digest: Option<String>,
    /// The kind of request under which this caller's requests go to the auth server.
    pub hand_over: Option<&'static str>,
    /// Set when the session's row changes or goes.
    pub session_outdated: Option<Arc<AtomicBool>>,
}

impl RegistryFacts {
    /// Whether the session that these facts came from has to be looked up again.
    pub fn is_outdated(&self) -> bool {
        self.session_outdated.as_ref().is_some_and(|flag| flag.load(Ordering::Acquire))
    }

    /// Roughly the heap that this holds, in bytes.
    pub fn weight(&self) -> usize {
        const STRING: usize = 48;
        let optional = [&self.machine_client, &self.provider, &self.bearer_digest].into_iter().flatten();
        let ids = self.audit_ids.iter().map(|(_, id)| id);
        let texts = optional.chain(ids).chain([&self.display_name]);
        size_of::<Self>() + texts.map(|text| text.len() + STRING).sum::<usize>()
    }
}

/// What the auth server answered.
pub struct RelayedAnswer {
    /// Why it was asked.
    pub kind: &'static str,
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: Bytes,
}

/// One way in which gatepost's answer differs from the auth server's. It holds no secret.
pub struct Difference {
    pub cause: String,
    /// Whether the manual lists it as intended.
    pub is_documented: bool,
    pub gatepost: String,
    pub auth_server: String,
}
