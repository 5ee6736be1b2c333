//! Each vendor's tokens, with the service set up from the registry's variables.

use crate::kit::*;

/// A vendor, played by a mock that has its keys only where the vendor has them.
struct Vendor {
    gatepost: Gatepost,
    idp: Idp,
    iss: String,
}

impl Vendor {
    /// `{url}` in `iss` or a variable stands for the mock.
    fn start(name: &str, iss: &str, keys_path: &str, variables: &[(&str, &str)]) -> Self {
        let idp = Idp::start();
        idp.route_json(keys_path, json!({"keys": [idp.key.jwk()]}));
        let prefix = name.to_uppercase();
        let mut setup = registry()
            .env("AUTH_PROVIDER", name)
            .env(&format!("{prefix}_CLIENT_ID"), "web")
            .env(&format!("{prefix}_CLIENT_SECRET"), OTHER_SECRET)
            .env(&format!("{prefix}_M2M_CLIENT_ID"), "robot");
        for (variable, value) in variables {
            setup = setup.env(variable, value.replace("{url}", &idp.url));
        }
        Self { gatepost: setup.serve(), iss: iss.replace("{url}", &idp.url), idp }
    }

    fn request(&self, changes: Value) -> Request {
        let claims = merge(self.idp.claims(json!({"iss": self.iss, "aud": "web"})), changes);
        api().bearer(self.idp.key.sign(claims))
    }

    #[track_caller]
    fn allows(&self, changes: Value) -> Response {
        self.gatepost.allows(self.request(changes))
    }

    #[track_caller]
    fn refuses(&self, changes: Value, reason: &str) {
        self.gatepost.refuses(self.request(changes), reason);
    }
}

#[test]
fn keycloak_account_audience_counts_only_for_our_clients() {
    let variables = [("KEYCLOAK_URL", "{url}/"), ("KEYCLOAK_EXTERNAL_URL", "{url}/outside")];
    let keys = "/realms/mcp-gateway/protocol/openid-connect/certs";
    let keycloak = Vendor::start("keycloak", "{url}/outside/realms/mcp-gateway", keys, &variables);
    keycloak
        .allows(json!({"aud": "account", "azp": "web", "preferred_username": "alice", "groups": ["ops"]}))
        .user("alice")
        .with("X-Auth-Method", "keycloak")
        .with("X-Client-Id", "web")
        .with("X-Scopes", "read restart");
    keycloak.allows(json!({"aud": null, "azp": "robot", "scope": "a b"})).with("X-Scopes", "a b");
    keycloak.refuses(json!({"aud": "account", "azp": "other-app"}), "wrong_audience");
    keycloak.refuses(json!({"aud": "account"}), "wrong_audience");
    keycloak.refuses(json!({"aud": "other-api", "azp": "web"}), "wrong_audience");
    keycloak.allows(json!({"iss": format!("{}/realms/mcp-gateway", keycloak.idp.url)}));
    keycloak.refuses(json!({"iss": format!("{}/realms/master", keycloak.idp.url)}), "unknown_issuer");
}

#[test]
fn cognito_access_token_is_bound_by_its_client_id() {
    let variables = [
        ("COGNITO_USER_POOL_ID", "eu-west-1_Pool"),
        ("COGNITO_M2M_CLIENT_IDS", "batch,cron"),
        ("IDE_OAUTH_CLIENT_ID", "ide"),
        // Cognito's host is fixed, so both ways to it are pointed at the mock.
        ("GATEPOST_ISSUERS__COGNITO__JWKS_URL", "{url}/jwks"),
        ("GATEPOST_ISSUERS__COGNITO__DISCOVERY_URL", "{url}/discovery"),
    ];
    let iss = "https://cognito-idp.eu-west-1.amazonaws.com/eu-west-1_Pool";
    let cognito = Vendor::start("cognito", iss, JWKS, &variables);
    let access =
        |client: &str| json!({"aud": null, "token_use": "access", "client_id": client, "scope": "a"});
    cognito
        .allows(merge(access("web"), json!({"username": "alice", "cognito:groups": ["ci"]})))
        .user("alice")
        .with("X-Auth-Method", "cognito")
        .with("X-Scopes", "publish");
    cognito.allows(access("ide")).with("X-Scopes", "");
    cognito.allows(access("cron")).with("X-Scopes", "a");
    cognito.refuses(access("other-app"), "wrong_audience");
    cognito
        .allows(json!({"token_use": "id", "cognito:username": "bob"}))
        .user("bob")
        .with("X-Client-Id", "web");
    cognito.refuses(json!({"token_use": "id", "aud": "other-app", "client_id": "web"}), "wrong_audience");
    cognito.refuses(json!({"token_use": "refresh"}), "invalid_claim");
    cognito.refuses(json!({}), "invalid_claim");
}

const TENANT: &str = "0b5e8a52-7c1d-4f36-9a40-d2e6c8f17b93";

fn entra(more: &[(&str, &str)]) -> Vendor {
    let variables = [&[("ENTRA_TENANT_ID", TENANT), ("ENTRA_LOGIN_BASE_URL", "{url}")], more].concat();
    Vendor::start(
        "entra",
        &format!("{{url}}/{TENANT}/v2.0"),
        &format!("/{TENANT}/discovery/v2.0/keys"),
        &variables,
    )
}

#[test]
fn entra_takes_v1_and_v2_tokens_of_its_one_tenant() {
    let entra = entra(&[("ENTRA_APPLICATION_ID_URI", "api://registry")]);
    let v1 = |tenant: &str| json!({"iss": format!("https://sts.windows.net/{tenant}/"), "aud": "api://web", "appid": "cli"});
    entra
        .allows(json!({"preferred_username": "alice", "azp": "spa"}))
        .user("alice")
        .with("X-Auth-Method", "entra");
    entra.allows(v1(TENANT)).with("X-Client-Id", "cli");
    entra.refuses(v1("another-tenant"), "unknown_issuer");
    entra.allows(json!({"aud": "api://registry"}));
    entra.refuses(json!({"aud": "graph", "azp": "web"}), "wrong_audience");
    entra.allows(json!({"groups": ["ops"], "roles": ["ci"]})).with("X-Groups", "ops");
    entra.allows(json!({"groups": [], "roles": ["ci"]})).with("X-Groups", "ci");
}

#[test]
fn entra_group_overage_is_refused_unless_groups_come_from_roles() {
    let overage = json!({"_claim_names": {"groups": "src1"}, "roles": ["ci"]});
    let by_groups = entra(&[]);
    by_groups.refuses(overage.clone(), "groups_overage");
    by_groups.refuses(json!({"hasgroups": true}), "groups_overage");
    by_groups.allows(json!({"_claim_names": {"address": "src1"}}));
    entra(&[("GATEPOST_ISSUERS__ENTRA__GROUPS_CLAIM", "roles")]).allows(overage).with("X-Groups", "ci");
}

#[test]
fn okta_token_is_bound_by_cid() {
    let variables = [
        ("OKTA_DOMAIN", "{url}"),
        ("OKTA_AUTH_SERVER_ID", "default"),
        ("OKTA_M2M_ALLOWED_AUDIENCES", "api://a api://b"),
    ];
    let okta = Vendor::start("okta", "{url}/oauth2/default", "/oauth2/default/v1/keys", &variables);
    okta.allows(json!({"aud": "api://default", "cid": "web", "preferred_username": "alice", "groups": "ci"}))
        .user("u-1")
        .with("X-Auth-Method", "okta")
        .with("X-Client-Id", "web")
        .with("X-Scopes", "publish");
    okta.allows(json!({"aud": "api://default", "cid": "robot", "scp": ["a", "b"]})).with("X-Scopes", "a b");
    okta.refuses(json!({"aud": "api://default", "cid": "other-app"}), "wrong_audience");
    okta.allows(json!({"aud": "api://b", "cid": "other-app"}));
}

#[test]
fn okta_without_a_server_id_is_the_org_server() {
    let okta = Vendor::start("okta", "{url}", "/oauth2/v1/keys", &[("OKTA_DOMAIN", "{url}")]);
    okta.allows(json!({})).with("X-Auth-Method", "okta");
    assert_eq!(okta.idp.hits("/oauth2/v1/keys"), 1);
}

#[test]
fn auth0_reads_its_namespaced_groups_and_then_permissions() {
    let variables = [("AUTH0_DOMAIN", "{url}"), ("AUTH0_AUDIENCE", "our-api")];
    let auth0 = Vendor::start("auth0", "{url}/", "/.well-known/jwks.json", &variables);
    auth0
        .allows(json!({"nickname": "alice", "https://mcp-gateway/groups": ["ops"], "permissions": ["ci"]}))
        .user("alice")
        .with("X-Auth-Method", "auth0")
        .with("X-Groups", "ops");
    auth0.allows(json!({"aud": ["our-api", "userinfo"], "permissions": ["ci"]})).with("X-Groups", "ci");
    auth0.refuses(json!({"aud": "other-api", "azp": "web"}), "wrong_audience");
    auth0.refuses(json!({"iss": auth0.idp.url}), "unknown_issuer");
}

#[test]
fn pingfederate_client_stands_in_only_for_a_missing_audience() {
    let variables = [
        ("PINGFEDERATE_BASE_URL", "{url}"),
        ("PINGFEDERATE_GROUPS_CLAIM", "memberOf"),
        ("PINGFEDERATE_APPLICATION_ID_URI", "our-api"),
    ];
    let ping = Vendor::start("pingfederate", "{url}", JWKS, &variables);
    ping.allows(json!({"aud": null, "client_id": "web", "memberOf": ["ci"]}))
        .with("X-Auth-Method", "pingfederate")
        .with("X-Scopes", "publish");
    ping.allows(json!({"aud": "our-api", "cid": "cli"})).with("X-Client-Id", "cli");
    ping.refuses(json!({"aud": null, "client_id": "other-app"}), "wrong_audience");
    ping.refuses(json!({"aud": "other-api", "client_id": "web"}), "wrong_audience");
}

#[test]
fn preset_works_from_the_settings_file_too() {
    let idp = Idp::start();
    let request = api().bearer(idp.token(json!({"aud": "account", "azp": AUDIENCE})));
    registry_with(&idp, "preset = 'keycloak'")
        .serve()
        .allows(request.clone())
        .with("X-Auth-Method", "keycloak");
    registry_with(&idp, "").serve().refuses(request, "wrong_audience");
}

#[test]
fn entra_id_token_is_no_bearer() {
    let entra = entra(&[]);
    entra.allows(json!({"uti": "x"}));
    for mark in ["nonce", "at_hash", "c_hash"] {
        entra.refuses(json!({mark: "x"}), "service_token");
    }
}

#[test]
fn cognito_pool_names_its_own_region() {
    let pool = [
        ("COGNITO_USER_POOL_ID", "eu-west-1_abc"),
        ("COGNITO_CLIENT_ID", "web"),
        ("AWS_REGION", "us-east-1"),
    ];
    let shown =
        Setup::new().scopes(SCOPES).env("AUTH_PROVIDER", "cognito").envs(&pool).run(&["check"]).success();
    assert_has(&shown, &["https://cognito-idp.eu-west-1.amazonaws.com/eu-west-1_abc"]);
}
