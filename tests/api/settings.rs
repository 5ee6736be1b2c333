//! The layers of settings, and the forms that a value may take.

use crate::kit::*;

fn with_cookie_named(name: &str) -> Request {
    api().header("Cookie", format!("{name}={}", cookie(json!({"username": "alice"}))))
}

#[test]
fn later_layer_wins_and_an_empty_variable_is_unset() {
    let file = registry().config("session.cookie_name = 'file'");
    let env_file = file.clone().file(".env", "SESSION_COOKIE_NAME=env-file").env("GATEPOST_ENV_FILE", ".env");
    let registrys = env_file.clone().env("SESSION_COOKIE_NAME", "registry");
    let own = registrys.clone().env("GATEPOST_SESSION__COOKIE_NAME", "own");
    let emptied = file.clone().envs(&[("SESSION_COOKIE_NAME", ""), ("GATEPOST_SESSION__COOKIE_NAME", " ")]);
    for (setup, name) in
        [(file, "file"), (env_file, "env-file"), (registrys, "registry"), (own, "own"), (emptied, "file")]
    {
        setup.serve().allows(with_cookie_named(name));
    }
}

#[test]
fn flags_win_over_variables() {
    let variables = ["CONFIG", "LISTEN", "GRPC_LISTEN", "METRICS_LISTEN", "SCOPES_FILE"];
    let setup =
        variables.iter().fold(registry(), |setup, key| setup.env(&format!("GATEPOST_{key}"), "missing"));
    let gatepost = setup
        .file("flag.toml", "upstreams = 'mcp-registry'")
        .file("flag.yml", "group_mappings: {ci: [from-flag]}")
        .flags(&["--config", "flag.toml", "--scopes-file", "flag.yml", "--listen", "127.0.0.1:0"])
        .flags(&["--grpc-listen", "127.0.0.1:0", "--metrics-listen", "127.0.0.1:0"])
        .serve();
    let answer = Protocol::Grpc.check(&gatepost, Request::get("/api/a").bearer(DEPLOY_KEY));
    answer.allowed().with("X-Scopes", "from-flag").without("X-Podium-User-Sub");
    assert_eq!(metric(&gatepost, "gatepost_check_duration_seconds_count"), Some(1.0));
}

#[test]
fn yaml_file_and_variables_can_say_what_toml_does() {
    let idp = Idp::start();
    let yaml = format!(
        "routes:\n  - {{path: /open, access: public}}\nissuers:\n  corp:\n    issuer: {}\n    audience: [a, registry]\n    \
         group_mapping: {{007: ops}}\n",
        idp.url
    );
    let as_yaml = registry().file("gatepost.yaml", yaml).env("GATEPOST_CONFIG", "gatepost.yaml");
    let as_variables = registry().envs(&[
        ("GATEPOST_ROUTES", r#"[{"path": "/open", "access": "public"}]"#),
        ("GATEPOST_ISSUERS__CORP__ISSUER", &json!([idp.url]).to_string()),
        ("GATEPOST_ISSUERS__CORP__AUDIENCE", "a, registry"),
        ("GATEPOST_ISSUERS__CORP__GROUP_MAPPING", r#"{"007": "ops"}"#),
    ]);
    for setup in [as_yaml, as_variables] {
        let gatepost = setup.serve();
        gatepost.allows(get("/open")).anonymous();
        gatepost.allows(api().bearer(idp.token(json!({"groups": ["007"]})))).with("X-Groups", "ops");
    }
}

#[test]
fn variable_changes_one_key_of_the_files_table() {
    let idp = Idp::start();
    let gatepost =
        registry_with(&idp, "tenant = 'acme'").env("GATEPOST_ISSUERS__CORP__AUDIENCE", "other").serve();
    gatepost.allows(api().bearer(idp.token(json!({"aud": "other"})))).with("X-Podium-User-Org", "acme");
    gatepost.refuses(api().bearer(idp.token(json!({}))), "wrong_audience");
}

#[test]
fn secret_that_looks_like_a_number_or_a_list_stays_text() {
    for secret in ["00012345678901234567890123456789012345", "1e5", "true", "[a,b]", r#"{"a":1}"#] {
        let variables = [("GATEPOST_STATIC_KEYS__LEGACY_TOKEN", secret), ("FEDERATION_STATIC_TOKEN", secret)];
        let gatepost = registry().envs(&variables).serve();
        gatepost.allows(api().bearer(secret)).user("network-user");
        gatepost.allows(get("/api/peers").bearer(secret)).user("federation-peer");
    }
}

#[test]
fn every_secret_variable_has_a_file_form() {
    let keys = named_key("deploy", DEPLOY_KEY);
    let secrets = [
        ("SECRET_KEY", OTHER_SECRET),
        ("PREVIOUS_SECRET_KEY", SECRET_KEY),
        ("REGISTRY_API_TOKEN", LEGACY_TOKEN),
        ("REGISTRY_API_KEYS", &keys),
        ("FEDERATION_STATIC_TOKEN", FEDERATION_TOKEN),
        ("PODIUM_TRUSTED_PROXY_SECRET", "proxy-secret"),
        ("AUTH_SERVER_NGINX_MARKER_SECRET", &"m".repeat(32)),
    ];
    let setup = secrets.iter().fold(registry(), |setup, (name, secret)| {
        setup.without_env(name).file(name, format!("{secret}\n")).env(&format!("{name}_FILE"), name)
    });
    let gatepost = setup.env("GATEPOST_PRE_AUTHENTICATED__HEADERS", "podium").serve();
    for token in [LEGACY_TOKEN, DEPLOY_KEY, FEDERATION_TOKEN, &self_signed(json!({}))] {
        gatepost.allows(get("/api/peers").bearer(token));
    }
    let request = api()
        .header("X-Podium-Proxy-Secret", "proxy-secret")
        .header("X-Podium-User-Sub", "ann")
        .header("X-Resolved-Upstream", "http://clock")
        .header("X-Validate-Source-Secret", "m".repeat(32));
    assert!(gatepost.allows(request).header("X-Internal-Token").is_some());
}

#[test]
fn path_in_a_file_is_relative_to_that_file() {
    let setup = Setup::new()
        .file("etc/gatepost.toml", "scopes_file = 'scopes.yml'\nsecret_key_file = 'key'")
        .file("etc/key", SECRET_KEY)
        .file("etc/scopes.yml", "group_mappings: {ci: [beside-the-file]}")
        .file("scopes.yml", "group_mappings: {ci: [working-directory]}")
        .flags(&["--config", "etc/gatepost.toml"]);
    let request = api().bearer(self_signed(json!({"groups": ["ci"]})));
    setup.serve().allows(request.clone()).with("X-Scopes", "beside-the-file");
    setup
        .env("SCOPES_CONFIG_PATH", "scopes.yml")
        .serve()
        .allows(request)
        .with("X-Scopes", "working-directory");
}

#[test]
fn unknown_variable_is_only_a_warning() {
    let gatepost = registry().envs(&[("GATEPOST_LISTN", "x"), ("GATEPOST_SERVICE_PORT", "8888")]).serve();
    gatepost.log_line("GATEPOST_LISTN");
    gatepost.allows(api().bearer(DEPLOY_KEY));
}
