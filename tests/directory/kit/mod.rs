//! The fixtures and assertions that every topic uses.

mod issuing;
mod store;
#[path = "../../api/kit/verdict.rs"]
mod verdict;

pub use serde_json::{Value, json};

pub use self::issuing::*;
pub use self::store::{POSTGRES, Store};
pub use self::verdict::{Answer, Checks, Outcome, assert_has, assert_lacks, assert_members};
pub use crate::support::mint::{self, SECRET_KEY, claims_of, cookie, merge, now, self_signed};
pub use crate::support::{Gatepost, Idp, Request, Response, Setup, poll, wait_until};

/// The static key `root`: an operator, and an admin of the tenant `default`.
pub const ROOT_KEY: &str = "root-key-of-the-tests-0b6e41d97c2a58f3";
/// The static key `deploy`, in the group `ci`: neither.
pub const DEPLOY_KEY: &str = "deploy-key-of-the-tests-47be20c9d1f8a635";
pub const ADMINS: &str = "mcp-registry-admin";
pub const SCOPES: &str = "group_mappings:\n  ci: [publish]\n  ops: [read, restart]\n  dev: [read, build]\n  \
    mcp-registry-admin: [administer]\n";

/// One replica's settings, and what they point at. Replicas are several [`Setup::serve`] of the same.
pub struct World {
    pub setup: Setup,
    pub store: Store,
    pub idp: Idp,
}

impl World {
    /// A fresh store, both static keys, [`SCOPES`], and the issuer `corp`, whose table `more` continues.
    pub fn new(more: &str) -> Self {
        Self::on(Store::fresh(), more)
    }

    pub fn on(store: Store, more: &str) -> Self {
        let idp = Idp::start();
        let keys = json!({
            "root": {"key": ROOT_KEY, "groups": [ADMINS]},
            "deploy": {"key": DEPLOY_KEY, "groups": ["ci"]},
        });
        let setup = Setup::new().scopes(SCOPES).config(idp.table("corp") + more).envs(&[
            ("SECRET_KEY", SECRET_KEY),
            ("REGISTRY_STATIC_TOKEN_AUTH_ENABLED", "true"),
            ("REGISTRY_API_KEYS", &keys.to_string()),
            ("PODIUM_OPERATOR_ADMINS", "key:root"),
            ("GATEPOST_DIRECTORY__URL", &store.url),
        ]);
        Self { setup: setup.keeping(store.clone()), store, idp }
    }

    pub fn env(self, name: &str, value: &str) -> Self {
        Self { setup: self.setup.env(name, value), ..self }
    }

    pub fn multi_tenant(self) -> Self {
        self.env("GATEPOST_MULTI_TENANT", "true")
    }

    #[track_caller]
    pub fn serve(&self) -> Gatepost {
        self.setup.serve()
    }

    /// A token of `corp` for `subject`, issued now, with `changes` merged in.
    pub fn token(&self, subject: &str, changes: Value) -> String {
        self.idp.key.sign(merge(self.idp.claims(json!({"sub": subject, "iat": now()})), changes))
    }
}

/// nginx's check of a client's request.
pub fn original(method: &str, path: &str) -> Request {
    Request::get("/validate")
        .header("X-Original-URL", format!("https://registry.test{path}"))
        .header("X-Original-Method", method)
}

/// The check of a request on which every credential but the federation token counts.
pub fn api() -> Request {
    original("GET", "/api/servers")
}

/// A request for a `route` such as `POST /v1/gardens`. A `null` is no body.
pub fn request(route: &str, body: Value) -> Request {
    let (method, target) = route.split_once(' ').expect("a method and a target");
    match body {
        Value::Null => Request::new(method, target),
        body => {
            Request::new(method, target).header("Content-Type", "application/json").body(body.to_string())
        }
    }
}

/// Revocation counts in whole seconds, so what is issued after this outlives an earlier one.
pub fn next_second() {
    let start = now();
    wait_until("the next second", || now() > start);
}

/// The value of a metric without labels. It needs `metrics_listen`.
#[track_caller]
pub fn gauge(gatepost: &Gatepost, name: &str) -> u64 {
    let scrape = gatepost.metrics_address().send(&Request::get("/metrics")).text();
    let value = scrape.lines().find_map(|line| line.strip_prefix(name)?.trim().parse().ok());
    value.unwrap_or_else(|| panic!("no {name} in {scrape}"))
}

pub trait Manage {
    /// Sends [`request`] with a bearer.
    fn call(&self, bearer: &str, route: &str, body: Value) -> Response;
    /// Waits for the audit line of a change.
    fn event(&self, name: &str) -> Value;

    /// Gives the new tenant's id.
    #[track_caller]
    fn create_tenant(&self, name: &str) -> String {
        self.call(ROOT_KEY, "POST /v1/admin/tenants", json!({"name": name})).gives(201).text_at("id")
    }

    #[track_caller]
    fn scim_token(&self, tenant: &str) -> String {
        let route = format!("POST /v1/system/scim/tokens?tenant={tenant}");
        self.call(ROOT_KEY, &route, Value::Null).gives(201).text_at("bearer_token")
    }
}

impl Manage for Gatepost {
    #[track_caller]
    fn call(&self, bearer: &str, route: &str, body: Value) -> Response {
        self.send(&request(route, body).bearer(bearer))
    }

    #[track_caller]
    fn event(&self, name: &str) -> Value {
        let line = poll(|| self.audit().into_iter().find(|line| line["event"] == name));
        line.unwrap_or_else(|| panic!("no audit line for {name}"))
    }
}

pub trait Reply {
    /// Asserts the status and `no-store`. Gives the JSON body, or `null` if there is none.
    fn gives(self, status: u16) -> Value;
    /// Asserts a management route's error. Gives its message.
    fn fails(self, status: u16, code: &str) -> String;
}

impl Reply for Response {
    #[track_caller]
    fn gives(self, status: u16) -> Value {
        assert_eq!((self.status, self.header("Cache-Control")), (status, Some("no-store")), "{self:?}");
        if self.body.is_empty() { Value::Null } else { self.json() }
    }

    #[track_caller]
    fn fails(self, status: u16, code: &str) -> String {
        assert_eq!(self.header("WWW-Authenticate").is_some(), status == 401, "{self:?}");
        let body = self.with("X-Auth-Error", code).with("Content-Type", "application/json").gives(status);
        assert!(
            body["code"] == code && body["retryable"].is_boolean() && !body["detail"].is_null(),
            "{body}"
        );
        body.text_at("message")
    }
}

pub trait Members {
    fn text_at(&self, name: &str) -> String;
    /// That member of each item of a list.
    fn each(&self, name: &str) -> Vec<String>;
}

impl Members for Value {
    #[track_caller]
    fn text_at(&self, name: &str) -> String {
        self[name].as_str().unwrap_or_else(|| panic!("no text at {name} in {self}")).to_owned()
    }

    #[track_caller]
    fn each(&self, name: &str) -> Vec<String> {
        let items = self.as_array().unwrap_or_else(|| panic!("not a list: {self}"));
        items.iter().map(|item| item.text_at(name)).collect()
    }
}
