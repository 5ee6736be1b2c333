//! A registry's database with a few scopes, the `.env` that goes with it, and its nginx's requests.

use std::sync::atomic::{AtomicUsize, Ordering};

pub use mongodb::bson::{DateTime, Document, doc};

pub use crate::kit::*;
pub use crate::mongod::{Mongod, ROOT_PASSWORD, ROOT_USER, Topology, block_on};
pub use crate::proxy::MARKER_SECRET;
use crate::support::poll;

pub const SCOPE_ROWS: &str = "mcp_scopes_default";
pub const SESSIONS: &str = "oauth_sessions_default";
pub const SERVERS: &str = "mcp_servers_default";
pub const AGENTS: &str = "mcp_agents_default";
pub const LIMITS: &str = "mcp_rate_limits_default";
pub const MEMBERSHIPS: &str = "rate_limit_memberships_default";
pub const COUNTERS: &str = "rate_limit_counters_default";
pub const AUDIT_ROWS: &str = "audit_events_default";
pub const CLIENT_GROUPS: &str = "idp_m2m_clients";
pub const USER_GROUPS: &str = "idp_user_groups";

pub const ORIGIN: &str = "https://registry.test";
pub const UPSTREAM: &str = "http://clock.internal/mcp";

/// One test's own database, and a provider for its users.
pub struct Registry {
    pub database: mongodb::Database,
    pub idp: Idp,
    pub setup: Setup,
}

impl Registry {
    /// On the shared replica set.
    pub fn new() -> Self {
        Self::on(Topology::ReplicaSet)
    }

    pub fn on(topology: Topology) -> Self {
        Self::at(Mongod::shared(topology))
    }

    /// The group `ops` may call the tool `now` of the server `clock`, and invoke the agent `/helper`. The group
    /// `root` may do everything on every server.
    pub fn at(server: &Mongod) -> Self {
        static NEXT: AtomicUsize = AtomicUsize::new(0);
        let name = format!("registry_{}", NEXT.fetch_add(1, Ordering::Relaxed));
        let idp = Idp::start();
        let mut setup =
            with_metrics(registry()).without_env("SCOPES_CONFIG_PATH").config(idp.table("corp")).envs(&[
                ("STORAGE_BACKEND", "mongodb-ce"),
                ("DOCUMENTDB_HOST", "127.0.0.1"),
                ("DOCUMENTDB_PORT", &server.port.to_string()),
                ("DOCUMENTDB_DATABASE", &name),
                ("DOCUMENTDB_USE_TLS", "false"),
                ("REGISTRY_URL", ORIGIN),
                ("AUTH_SERVER_NGINX_MARKER_SECRET", MARKER_SECRET),
            ]);
        if server.topology == Topology::ReplicaSet {
            setup = setup.envs(&[("DOCUMENTDB_USERNAME", ROOT_USER), ("DOCUMENTDB_PASSWORD", ROOT_PASSWORD)]);
        }
        let registry = Self { database: server.client.database(&name), idp, setup };
        registry.put(SCOPE_ROWS, clock_scope("ops"));
        registry.put(
            SCOPE_ROWS,
            doc! {"_id": "everything", "group_mappings": ["root"],
            "server_access": [{"server": "*", "methods": ["all"], "tools": "*"}]},
        );
        registry
    }

    pub fn env(mut self, name: &str, value: &str) -> Self {
        self.setup = self.setup.env(name, value);
        self
    }

    pub fn release(self, release: &str) -> Self {
        self.env("GATEPOST_REGISTRY__RELEASE", release)
    }

    /// Has the provider's tokens read as those of `vendor`.
    pub fn preset(self, vendor: &str) -> Self {
        self.env("GATEPOST_ISSUERS__CORP__PRESET", vendor)
    }

    /// Starts gatepost, and waits until it has read the database.
    #[track_caller]
    pub fn serve(&self) -> Gatepost {
        let gatepost = self.setup.serve();
        wait_until("gatepost is ready", || is_ready(&gatepost));
        gatepost
    }

    pub fn collection(&self, name: &str) -> mongodb::Collection<Document> {
        self.database.collection(name)
    }

    /// Inserts `document`, or replaces the one with its `_id`.
    pub fn put(&self, collection: &str, document: Document) {
        let id = doc! {"_id": document.get("_id").expect("an _id")};
        block_on(self.collection(collection).replace_one(id, document).upsert(true));
    }

    pub fn delete(&self, collection: &str, id: &str) {
        assert_eq!(block_on(self.collection(collection).delete_one(doc! {"_id": id})).deleted_count, 1);
    }

    pub fn all(&self, collection: &str) -> Vec<Document> {
        let collection = self.collection(collection);
        block_on(async {
            let mut cursor = collection.find(doc! {}).await?;
            let mut documents = Vec::new();
            while cursor.advance().await? {
                documents.push(cursor.deserialize_current()?);
            }
            Ok(documents)
        })
    }

    /// The provider's token for a user in one group.
    pub fn token(&self, user: &str, group: &str) -> String {
        self.idp.token(json!({"sub": format!("id-{user}"), "preferred_username": user, "groups": [group]}))
    }

    /// Stores a session of `user` with `changes`, and gives its cookie. The row's `_id` is the user's name.
    pub fn sign_in(&self, user: &str, changes: Document) -> String {
        let mut row = session_row(user);
        row.extend(changes);
        self.put(SESSIONS, row);
        session_cookie(user)
    }

    /// Puts a subject, such as `user:ann`, in one limit group.
    pub fn add_member(&self, subject: &str, group: &str) {
        let (kind, name) = subject.split_once(':').expect("a kind and a name");
        self.put(
            MEMBERSHIPS,
            doc! {"_id": subject, "subject_type": kind, "subject": name, "groups": [group], "enabled": true},
        );
    }

    /// Defines a limit for one day. `limit` has its maximum, and any other field.
    pub fn add_limit(&self, axis: &str, entity_type: &str, name: &str, limit: Document) {
        // A test's calls must all fall into one window.
        while now() % DAY > DAY - 60 {
            pause(1000);
        }
        let mut row = doc! {"_id": format!("{axis}:{entity_type}:{name}:{DAY}"), "axis": axis,
        "entity_type": entity_type, "name": name, "window_seconds": DAY, "enabled": true};
        row.extend(limit);
        self.put(LIMITS, row);
    }

    /// With rate limits on, and a wait for counters that a busy machine does not exceed.
    pub fn with_limits(self) -> Self {
        self.env("RATE_LIMITING_ENABLED", "true").env("RATE_LIMIT_BACKEND_TIMEOUT_MS", "20000")
    }
}

pub const DAY: i64 = 86_400;

/// The scope `clock-users`, held by `group`.
pub fn clock_scope(group: &str) -> Document {
    doc! {"_id": "clock-users", "group_mappings": [group], "server_access": [
        {"server": "/clock/", "methods": ["initialize", "tools/list", "tools/call"], "tools": ["now"]},
        {"agent": "/helper", "actions": ["invoke_agent"]},
    ]}
}

pub fn session_id(user: &str) -> String {
    format!("{user:0>64}")
}

pub fn session_cookie(user: &str) -> String {
    cookie(json!(session_id(user)))
}

/// A session in the group `ops`, which ends in an hour.
pub fn session_row(user: &str) -> Document {
    doc! {"_id": user, "session_id": session_id(user), "username": user, "email": format!("{user}@example.com"),
    "name": null, "groups": ["ops"], "provider": "keycloak", "auth_method": "oauth2",
    "subject": format!("id-{user}"), "expires_at": in_seconds(3600)}
}

pub fn in_seconds(seconds: i64) -> DateTime {
    DateTime::from_millis((now() + seconds) * 1000)
}

pub fn is_ready(gatepost: &Gatepost) -> bool {
    gatepost.send(&Request::get("/ready")).status == 200
}

/// A token that the registry has minted for `sam`.
pub fn user_token(changes: Value) -> String {
    self_signed(merge(json!({"token_kind": "user", "scope": "clock-users"}), changes))
}

/// nginx's check of a request to the registry's API.
pub fn registry_api() -> Request {
    api().header("X-Registry-Api-Auth", "1").header("X-Validate-Source-Secret", MARKER_SECRET)
}

/// nginx's check of a POST to an MCP server.
pub fn post(path: &str, body: impl ToString) -> Request {
    original("POST", path)
        .header("X-Body", body.to_string())
        .header("X-Resolved-Upstream", UPSTREAM)
        .header("X-Validate-Source-Secret", MARKER_SECRET)
}

pub fn message(method: &str) -> Value {
    json!({"jsonrpc": "2.0", "id": 7, "method": method})
}

pub fn tool_message(tool: &str) -> Value {
    merge(message("tools/call"), json!({"params": {"name": tool, "arguments": {}}}))
}

/// The check of a call to a tool of the server `clock`.
pub fn call(tool: &str) -> Request {
    post("/clock/mcp", tool_message(tool))
}

/// The check of a message to the agent `/helper`.
pub fn agent_call(token: &str) -> Request {
    original("POST", "/agent/helper/").header("X-Authorization", format!("Bearer {token}"))
}

/// The claims of the internal token in `header`, whose signature must be right.
#[track_caller]
pub fn internal_claims(answer: &Response, header: &str) -> Value {
    let token = answer.header(header).unwrap_or_else(|| panic!("no {header} in {answer:?}"));
    let (signed, signature) = token.rsplit_once('.').expect("a JWT");
    assert_eq!(signature, mint::base64url(mint::hmac_sha256(SECRET_KEY, signed.as_bytes())));
    claims_of(token)
}

/// Waits for a change in the database to reach gatepost. How long that takes is a matter for the benchmark.
pub trait Eventually {
    fn comes_to_allow(&self, request: Request) -> Response;
    fn comes_to_refuse(&self, request: Request, reason: &str) -> Response;
}

impl Eventually for Gatepost {
    #[track_caller]
    fn comes_to_allow(&self, request: Request) -> Response {
        let allowed = poll(|| Some(self.send(&request)).filter(|answer| answer.status == 200));
        allowed.unwrap_or_else(|| self.allows(request))
    }

    #[track_caller]
    fn comes_to_refuse(&self, request: Request, reason: &str) -> Response {
        poll(|| (self.audited(request.clone()).1["reason"] == reason).then_some(()));
        self.refuses(request, reason)
    }
}
