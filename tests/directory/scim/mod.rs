//! SCIM, and what it does to checks.

mod filters;
mod groups;
mod lost_groups;
mod matching;
mod model;
mod namesakes;
mod offboarding;
mod other_tenants;
mod patch;
mod patch_model;
mod protocol;
mod vendors;

use crate::kit::*;

const USER: &str = "urn:ietf:params:scim:schemas:core:2.0:User";
const ENTERPRISE: &str = "urn:ietf:params:scim:schemas:extension:enterprise:2.0:User";
const NOBODY: &str = "6f1f3c0e-8d55-4b7a-9c21-0a4e5d7b2c98";

/// An identity provider's SCIM client.
struct Scim<'a> {
    gatepost: &'a Gatepost,
    token: String,
}

/// Runs `test` against an empty directory.
fn with_scim(test: impl FnOnce(&Scim)) {
    let world = World::new("");
    test(&Scim::new(&world.serve()));
}

impl<'a> Scim<'a> {
    fn new(gatepost: &'a Gatepost) -> Self {
        Self::of(gatepost, "default")
    }

    fn of(gatepost: &'a Gatepost, tenant: &str) -> Self {
        Self { gatepost, token: gatepost.scim_token(tenant) }
    }

    /// `path` follows `/scim/v2`.
    #[track_caller]
    fn send(&self, method: &str, path: &str, body: Value) -> Response {
        let request = Request::new(method, &format!("/scim/v2{path}")).bearer(&self.token);
        self.gatepost.send(&match body {
            Value::Null => request,
            body => request.header("Content-Type", "application/scim+json").body(body.to_string()),
        })
    }

    #[track_caller]
    fn get(&self, path: &str) -> Value {
        self.send("GET", path, Value::Null).scim(200)
    }

    #[track_caller]
    fn create(&self, endpoint: &str, body: Value) -> Resource {
        let id = self.send("POST", endpoint, body).scim(201).text_at("id");
        Resource { path: format!("{endpoint}/{id}"), id }
    }

    #[track_caller]
    fn user(&self, name: &str, more: Value) -> Resource {
        self.create("/Users", merge(json!({"schemas": [USER], "userName": name}), more))
    }

    #[track_caller]
    fn group(&self, name: &str, users: &[&Resource]) -> Resource {
        self.create("/Groups", json!({"displayName": name, "members": members(users)}))
    }

    #[track_caller]
    fn try_patch(&self, resource: &Resource, operations: Value) -> Response {
        let body =
            json!({"schemas": ["urn:ietf:params:scim:api:messages:2.0:PatchOp"], "Operations": operations});
        self.send("PATCH", &resource.path, body)
    }

    /// One operation or a list. Gives the resource as it is then read.
    #[track_caller]
    fn patch(&self, resource: &Resource, operations: Value) -> Value {
        let operations = if operations.is_array() { operations } else { json!([operations]) };
        let answer = self.try_patch(resource, operations);
        let stored = self.get(&resource.path);
        match resource.path.starts_with("/Users") {
            true => assert_eq!(answer.scim(200), stored),
            false => assert_eq!(answer.gives(204), Value::Null),
        }
        stored
    }

    #[track_caller]
    fn set(&self, resource: &Resource, path: &str, value: impl Into<Value>) -> Value {
        self.patch(resource, op("replace", path, value))
    }

    #[track_caller]
    fn delete(&self, resource: &Resource) {
        self.send("DELETE", &resource.path, Value::Null).gives(204);
    }

    #[track_caller]
    fn search(&self, endpoint: &str, filter: &str) -> Response {
        let filter: String = url::form_urlencoded::byte_serialize(filter.as_bytes()).collect();
        self.send("GET", &format!("{endpoint}?filter={filter}"), Value::Null)
    }

    /// The unique names of what passes `filter`.
    #[track_caller]
    fn found(&self, endpoint: &str, filter: &str) -> Vec<String> {
        let list = self.search(endpoint, filter).scim(200);
        let names = list["Resources"].each(if endpoint == "/Users" { "userName" } else { "displayName" });
        assert_eq!(list["totalResults"], names.len(), "{filter}");
        names
    }
}

struct Resource {
    id: String,
    path: String,
}

fn op(op: &str, path: &str, value: impl Into<Value>) -> Value {
    json!({"op": op, "path": path, "value": value.into()})
}

fn remove(path: &str) -> Value {
    json!({"op": "remove", "path": path})
}

fn members(users: &[&Resource]) -> Value {
    users.iter().map(|user| json!({"value": user.id})).collect()
}

#[track_caller]
fn assert_group_has(group: &Value, users: &[&Resource]) {
    let mut wanted: Vec<_> = users.iter().map(|user| user.id.clone()).collect();
    wanted.sort();
    assert_eq!(group.get("members").map(|members| members.each("value")).unwrap_or_default(), wanted);
}

trait ScimReply: Sized {
    fn scim(self, status: u16) -> Value;
    /// An error in SCIM's form. Gives its `scimType`.
    fn scim_error(self, status: u16, code: &str) -> Value;

    #[track_caller]
    fn invalid(self, scim_type: &str) {
        assert_eq!(self.scim_error(400, "registry.invalid_argument"), scim_type);
    }

    #[track_caller]
    fn missing(self) {
        self.scim_error(404, "registry.not_found");
    }

    #[track_caller]
    fn taken(self) {
        assert_eq!(self.scim_error(409, "registry.conflict"), "uniqueness");
    }
}

impl ScimReply for Response {
    #[track_caller]
    fn scim(self, status: u16) -> Value {
        self.with("Content-Type", "application/scim+json").gives(status)
    }

    #[track_caller]
    fn scim_error(self, status: u16, code: &str) -> Value {
        let body = self.with("X-Auth-Error", code).scim(status);
        let schemas = ["urn:ietf:params:scim:api:messages:2.0:Error"];
        assert_members(&body, json!({"schemas": schemas, "status": status.to_string()}));
        assert!(!body.text_at("detail").is_empty());
        body["scimType"].clone()
    }
}
