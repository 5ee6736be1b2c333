//! The OpenAPI document against real requests and answers. A unit test holds its routes to the router.

use std::collections::BTreeSet;

use crate::kit::*;

struct Tour {
    gatepost: Gatepost,
    document: Value,
    visited: BTreeSet<String>,
}

impl Tour {
    fn start(world: &World) -> Self {
        let gatepost = world.serve();
        let document = gatepost.send(&Request::get("/openapi.json")).with("Content-Type", "application/json");
        Self { document: document.gives(200), gatepost, visited: BTreeSet::new() }
    }

    /// Each operation's id, method and path.
    fn operations(&self) -> Vec<(String, String, String)> {
        let mut all = Vec::new();
        for (path, item) in self.document["paths"].as_object().unwrap() {
            for (method, operation) in
                item.as_object().unwrap().iter().filter(|(key, _)| *key != "parameters")
            {
                all.push((operation.text_at("operationId"), method.clone(), path.clone()));
            }
        }
        all
    }

    fn resolve<'a>(&'a self, node: &'a Value) -> &'a Value {
        node["$ref"].as_str().map_or(node, |target| self.document.pointer(&target[1..]).expect(target))
    }

    /// Stricter than JSON Schema: an object with `properties` has no others, unless it says so.
    fn assert_fits(&self, value: &Value, schema: &Value, place: &str) {
        let schema = self.resolve(schema);
        let kind = match value {
            Value::Null => "null",
            Value::Bool(_) => "boolean",
            Value::Number(_) => "integer",
            Value::String(_) => "string",
            Value::Array(_) => "array",
            Value::Object(_) => "object",
        };
        for (allowed, actual) in [(&schema["type"], &json!(kind)), (&schema["enum"], value)] {
            let fits =
                allowed.as_array().map_or(allowed.is_null() || allowed == actual, |any| any.contains(actual));
            assert!(fits, "{place}: {value} is not {allowed}");
        }
        for item in value.as_array().into_iter().flatten() {
            self.assert_fits(item, &schema["items"], place);
        }
        for name in schema["required"].as_array().into_iter().flatten() {
            assert!(value.get(name.as_str().unwrap()).is_some(), "{place}: no {name} in {value}");
        }
        let Some(properties) = schema.get("properties") else { return };
        for (name, member) in value.as_object().into_iter().flatten() {
            match properties.get(name) {
                Some(schema) => self.assert_fits(member, schema, &format!("{place}.{name}")),
                None => assert_eq!(schema["additionalProperties"], true, "{place}.{name} is not documented"),
            }
        }
    }

    /// Makes the request as the document describes it, and holds both bodies to their schemas.
    fn send(&self, bearer: &str, id: &str, segments: &[&str], body: Value) -> Response {
        let (_, method, path) = self.operations().into_iter().find(|(own, ..)| own == id).expect(id);
        let operation = &self.document["paths"][&path][&method];
        let mut segments = segments.iter();
        let fill = |part| if str::starts_with(part, '{') { *segments.next().unwrap_or(&"x") } else { part };
        let mut request =
            Request::new(&method.to_uppercase(), &Vec::from_iter(path.split('/').map(fill)).join("/"));
        if !body.is_null() {
            let (media, content) =
                operation["requestBody"]["content"].as_object().expect(id).iter().next().unwrap();
            self.assert_fits(&body, &content["schema"], id);
            let mut form = url::form_urlencoded::Serializer::new(String::new());
            form.extend_pairs(
                body.as_object().unwrap().iter().filter_map(|(name, text)| Some((name, text.as_str()?))),
            );
            let text = if media.ends_with("json") { body.to_string() } else { form.finish() };
            request = request.header("Content-Type", media).body(text);
        }
        let answer = self.gatepost.send(&if bearer.is_empty() { request } else { request.bearer(bearer) });
        let status = if answer.status < 300 { answer.status.to_string() } else { "default".into() };
        let described =
            self.resolve(operation["responses"].get(status).unwrap_or_else(|| panic!("{id}: {answer:?}")));
        assert_eq!(answer.body.is_empty(), described.get("content").is_none(), "{id}: {answer:?}");
        if let Some(media) = answer.header("Content-Type") {
            self.assert_fits(&answer.json(), &described["content"].get(media).expect(id)["schema"], id);
        }
        answer
    }

    #[track_caller]
    fn visit(&mut self, bearer: &str, id: &str, segments: &[&str], body: Value) -> Value {
        let answer = self.send(bearer, id, segments, body);
        assert!(answer.status < 300, "{id}: {answer:?}");
        self.visited.insert(id.into());
        if answer.body.is_empty() { Value::Null } else { answer.json() }
    }

    /// Operations that take no body.
    #[track_caller]
    fn visit_all(&mut self, bearer: &str, ids: &str, segments: &[&str]) {
        ids.split(' ').for_each(|id| drop(self.visit(bearer, id, segments, Value::Null)));
    }

    fn directory(&mut self) {
        let acme = json!({"name": "acme", "provisioning": "scim", "expose_scope_preview": true});
        let acme = self.visit(ROOT_KEY, "createTenant", &[], acme).text_at("id");
        self.visit(
            ROOT_KEY,
            "updateTenant",
            &[&acme],
            json!({"quota": {"search_qps": 1}, "provisioning": null}),
        );
        self.visit_all(ROOT_KEY, "listTenants deactivateTenant", &[&acme]);

        let token = self.visit(ROOT_KEY, "createScimToken", &[], json!({"ttl_seconds": 600}));
        self.scim(&token.text_at("bearer_token"));
        self.visit_all(ROOT_KEY, "listScimTokens getScimToken deleteScimToken", &[&token.text_at("id")]);
    }

    fn scim(&mut self, token: &str) {
        let message = |name| json!([format!("urn:ietf:params:scim:api:messages:2.0:{name}")]);
        let search = json!({"schemas": message("SearchRequest"), "count": 5});
        for (kind, name) in [("User", "userName"), ("Group", "displayName")] {
            let schema = format!("urn:ietf:params:scim:schemas:core:2.0:{kind}");
            let resource = json!({"schemas": [schema], name: "a"});
            let id = self.visit(token, &format!("createScim{kind}"), &[], resource.clone()).text_at("id");
            self.visit(token, &format!("replaceScim{kind}"), &[&id], resource);
            let patch = json!({"schemas": message("PatchOp"), "Operations": [{"op": "replace", "path": name, "value": "b"}]});
            self.visit(token, &format!("patchScim{kind}"), &[&id], patch);
            self.visit(token, &format!("searchScim{kind}s"), &[], search.clone());
            self.visit(token, "searchScim", &[], search.clone());
            self.visit_all(token, &format!("listScim{kind}s getScim{kind} deleteScim{kind}"), &[&id]);
            self.visit_all(token, "listScimResourceTypes getScimResourceType", &[kind]);
            self.visit_all(token, "listScimSchemas getScimSchema getScimConfig", &[&schema]);
        }
    }

    fn gardens(&mut self) {
        self.visit(ROOT_KEY, "createGarden", &[], json!({"slug": "team", "name": "Team", "scope": "team"}));
        self.visit(ROOT_KEY, "addMember", &["team"], json!({"entity_uri": "agent:a"}));
        self.visit(ROOT_KEY, "setRole", &["team", "agent:a"], json!({"role": "writer"}));
        self.visit_all(
            ROOT_KEY,
            "listGardens getGarden listMembers removeMember deleteGarden",
            &["team", "agent:a"],
        );
    }

    fn credentials(&mut self, world: &World) {
        let user = world.token("u-1", json!({"groups": ["ops"]}));
        let key = self.visit("", "exchangeKey", &[], json!({"id_token": user})).text_at("api_key");
        self.visit_all(&key, "getMe listKeys", &[]);
        let new_key = json!({"raw_key": "k".repeat(32), "entity_uri": "agent:a", "permissions": ["read"]});
        let id = self.visit(ROOT_KEY, "registerKey", &[], new_key).text_at("id");
        self.visit_all(ROOT_KEY, "listExpiringKeys revokeKey", &[&id]);

        // The registry mints only where there is one tenant.
        self.gatepost = world.setup.clone().without_env("GATEPOST_MULTI_TENANT").serve();
        let service = self_signed(json!({"purpose": "generate-token"}));
        self.visit(&service, "mintForRegistry", &[], json!({"user_context": {"username": "ada"}}));
        let offer = json!({
            "grant_type": "urn:ietf:params:oauth:grant-type:token-exchange",
            "subject_token_type": "urn:ietf:params:oauth:token-type:id_token",
            "subject_token": world.token("u-1", json!({"aud": "app"})),
        });
        self.visit("", "exchangeToken", &[], offer);
        for end in ["endSession", "revokeAccessToken"] {
            let minted =
                self.visit(&user, "generateToken", &[], json!({"description": "a", "expires_in_hours": 1}));
            let id = claims_of(&minted["tokens"].text_at("access_token")).text_at("jti");
            self.visit_all(ROOT_KEY, "listUsers listTenantSessions listTenantAccessTokens", &[]);
            self.visit_all(&user, &format!("listSessions listAccessTokens {end}"), &["me", &id]);
        }
        self.visit_all(&user, "logOutUser", &["me"]);
    }
}

fn world() -> World {
    World::new("exchange = true\ntrusted_clients = ['app']").multi_tenant()
}

#[test]
fn every_operation_takes_and_gives_what_is_documented() {
    let world = world();
    let mut tour = Tour::start(&world);
    tour.directory();
    tour.gardens();
    tour.credentials(&world);
    tour.visit_all("", "getOpenApi", &[]);
    assert_eq!(tour.visited, tour.operations().into_iter().map(|(id, ..)| id).collect());
}

#[test]
fn every_operation_that_is_documented_with_a_credential_refuses_a_caller_with_none() {
    let tour = Tour::start(&world());
    for (id, method, path) in tour.operations() {
        let is_open = tour.document["paths"][path][method]["security"] == json!([]);
        let answer = tour.send("", &id, &[], Value::Null);
        assert_eq!([401, 403].contains(&answer.status), !is_open, "{id}: {answer:?}");
    }
}
