//! A bad setting is named, with its code and place, and stops start-up.

use std::net::TcpListener;

use crate::kit::*;

#[test]
fn each_mistake_in_the_file_has_its_code_and_names_its_key() {
    let idp = Idp::start();
    let corp = |more: &str| idp.table("corp") + more;
    let text = String::from;
    registry().config(corp("")).run(&["check"]).success();
    for (config, words) in [
        (text("\n\nlisten = "), ["config.invalid_syntax", "line 3"]),
        (text("workers = 1\nworkers = 2"), ["config.invalid_syntax", "line 2"]),
        (text("upstream = 'podium'"), ["config.unknown_key", "upstreams"]),
        (corp("group_claim = 'roles'"), ["config.unknown_key", "groups_claim"]),
        (text("routes = [{ scope = 'admin' }]"), ["config.unknown_key", "scopes"]),
        (text("upstreams = ['podum']"), ["config.invalid_value", "upstreams"]),
        (text("workers = 0"), ["config.invalid_value", "workers"]),
        (text("audit = 'none'"), ["config.invalid_value", "audit"]),
        (text("grpc_listen = '127.0.0.1:99999'"), ["config.invalid_value", "grpc_listen"]),
        (text("socket_mode = '999'"), ["config.invalid_value", "socket_mode"]),
        (text("limits.credential_bytes = -1"), ["config.invalid_value", "limits.credential_bytes"]),
        (
            text("limits.credential_bytes = '99999999999999999 MiB'"),
            ["config.invalid_value", "credential_bytes"],
        ),
        (text("traces.sample_ratio = 2"), ["config.invalid_value", "traces.sample_ratio"]),
        (text("routes = [{ path = 'api' }]"), ["config.invalid_value", "path"]),
        (text("routes = [{ path = '/api/v*' }]"), ["config.invalid_value", "path"]),
        (text("routes = [{ access = 'open' }]"), ["config.invalid_value", "access"]),
        (text("routes = [{ scopes = [] }]"), ["config.invalid_value", "scopes"]),
        (text("routes = [{ methods = 'GET, POST' }]"), ["config.invalid_value", "methods"]),
        (text("routes = [{ auth_methods = 'self_signed' }]"), ["config.invalid_value", "auth_methods"]),
        (text("routes = [{ access = 'public', groups = 'ops' }]"), ["config.conflict", "groups"]),
        (text("[issuers.corp]\naudience = 'a'"), ["config.missing_value", "issuers.corp.issuer"]),
        (corp("").replace(AUDIENCE, ""), ["config.oidc_jwt_audience_unset", "issuers.corp.audience"]),
        (corp("").replace("http://", ""), ["config.invalid_issuer_scheme", "issuers.corp.issuer"]),
        (corp("algorithms = ['HS256']"), ["config.invalid_value", "algorithms"]),
        (corp("introspection = true"), ["config.missing_value", "client_secret"]),
        (corp("ca_file = 'absent.pem'"), ["config.unreadable_file", "absent.pem"]),
        (corp("ca_file = 'scopes.yml'"), ["config.invalid_value", "ca_file"]),
        (corp("jwks_file = 'scopes.yml'"), ["config.invalid_value", "jwks_file"]),
        (corp(&idp.table("twin")), ["config.conflict", "issuer"]),
        (idp.table("key"), ["config.invalid_value", "issuers.key"]),
    ] {
        registry().config(config).run(&["check"]).fails_with(&words);
    }
}

#[test]
fn each_mistake_in_a_variable_has_its_code_and_names_it() {
    let short = "s".repeat(31);
    registry().env("SECRET_KEY", "s".repeat(32)).run(&["check"]).success();
    for (variable, value, code) in [
        ("SECRET_KEY", short.as_str(), "config.weak_secret"),
        ("PREVIOUS_SECRET_KEY", &short, "config.weak_secret"),
        ("AUTH_SERVER_NGINX_MARKER_SECRET", &short, "config.weak_secret"),
        ("SECRET_KEY_FILE", SCOPES_FILE, "config.conflict"),
        ("PREVIOUS_SECRET_KEY_FILE", "absent", "config.unreadable_file"),
        ("SCOPES_CONFIG_PATH", ".", "config.unreadable_file"),
        ("REGISTRY_STATIC_TOKEN_AUTH_ENABLED", "ture", "config.invalid_value"),
        ("SESSION_MAX_AGE_SECONDS", "8h", "config.invalid_value"),
        ("FEDERATION_STATIC_TOKEN", "", "config.missing_value"),
        ("PODIUM_IDP_GROUP_MAPPING", "a=b,c", "config.invalid_value"),
        ("AUTH_PROVIDER", "github", "config.invalid_value"),
        ("GATEPOST_ROUTES", "[{", "config.invalid_value"),
    ] {
        let output = registry().env(variable, value).run(&["check"]);
        output.fails_with(&[code, variable]);
        assert_lacks(&(output.stdout + &output.stderr), &[&short, SECRET_KEY]);
    }
    registry()
        .env("AUTH_PROVIDER", "keycloak")
        .run(&["check"])
        .fails_with(&["config.missing_value", "KEYCLOAK_URL"]);
}

#[test]
fn every_problem_is_reported_at_once_and_stops_start_up() {
    let setup = registry()
        .config("lisen = 1\nworkers = 'many'")
        .env("SECRET_KEY", "short")
        .scopes("group_mappings: 1");
    for command in ["check", "serve"] {
        let output = setup.run(&[command]);
        output.fails_with(&["config.unknown_key", "lisen", CONFIG_FILE, "listen"]);
        output.fails_with(&["config.invalid_value", "workers", CONFIG_FILE]);
        output.fails_with(&["config.weak_secret", "SECRET_KEY"]);
        output.fails_with(&["config.invalid_scopes", "group_mappings"]);
    }
}

#[test]
fn missing_settings_file_is_not_an_empty_one() {
    for flag in ["--config", "--env-file"] {
        registry()
            .run(&["serve", flag, "absent.toml"])
            .fails_with(&["config.unreadable_file", "absent.toml"]);
    }
}

#[test]
fn syntax_error_does_not_quote_a_secret() {
    for (flag, name, text) in [
        ("--config", "a.toml", format!("secret_key = {OTHER_SECRET}")),
        ("--config", "a.yaml", format!("secret_key: \"{OTHER_SECRET}")),
        ("--env-file", "a.env", format!("SECRET_KEY {OTHER_SECRET}")),
    ] {
        let output = Setup::new().file(name, text).run(&["check", flag, name]);
        output.fails_with(&["config.invalid_syntax", name, "line 1"]);
        assert_lacks(&(output.stdout + &output.stderr), &[OTHER_SECRET]);
    }
}

#[test]
fn bad_scopes_file_stops_start_up() {
    for (scopes, words) in [
        ("# nothing yet\n", ["config.invalid_scopes", "empty"]),
        ("group_mappings:\n  ci: [a]\n  ci: [b]\n", ["config.invalid_syntax", "line 3"]),
        ("group_mappings:\n\tci: [a]\n", ["config.invalid_syntax", "line 2"]),
        ("group_mapping:\n  ci: [a]\n", ["config.invalid_scopes", "group_mapping"]),
        ("group_mappings:\n  ci: [{a: b}]\n", ["config.invalid_scopes", "ci"]),
        ("reader:\n  - methods: [ping]\n", ["config.invalid_scopes", "reader"]),
    ] {
        registry().scopes(scopes).run(&["serve"]).fails_with(&words);
    }
}

#[test]
fn scopes_file_that_nests_or_multiplies_without_end_is_refused() {
    let level = |n: usize| format!("l{}: &l{0} [{}]\n", n + 1, format!("*l{n},").repeat(9));
    let multiplying = format!("l0: &l0 [a]\n{}", (0..12).map(level).collect::<String>());
    for scopes in [multiplying, format!("a: {}", "[".repeat(50_000))] {
        registry().scopes(scopes).run(&["check"]).fails_with(&["config.invalid_syntax"]);
    }
}

#[test]
fn scopes_in_a_database_that_is_not_read_need_a_scopes_file() {
    for backend in ["mongodb-ce", "documentdb"] {
        let setup = registry().env("STORAGE_BACKEND", backend).env("GATEPOST_REGISTRY__DATABASE", "false");
        setup.run(&["check"]).success();
        let output = setup.without_env("SCOPES_CONFIG_PATH").run(&["serve"]);
        output.fails_with(&["config.scopes_file_required", "group_mappings", "SCOPES_CONFIG_PATH"]);
    }
    Setup::new().env("STORAGE_BACKEND", "file").run(&["check"]).success();
}

#[test]
fn address_in_use_stops_start_up() {
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = taken.local_addr().unwrap().to_string();
    for flag in ["--listen", "--grpc-listen", "--metrics-listen"] {
        registry().run(&["serve", flag, &address]).fails_with(&["config.listen_failed", &address]);
    }
}

#[test]
fn restriction_that_is_misspelt_or_left_empty_is_an_error() {
    let idp = Idp::start();
    let check = |name, value| registry_with(&idp, "").env(name, value).run(&["check"]);
    check("GATEPOST_ROUTES", r#"[{"access":"deny"}]"#).success();
    check("GATEPOST_ROUTE", r#"[{"access":"deny"}]"#).fails_with(&["config.unknown_key", "routes"]);
    check("GATEPOST_ISSUERS__CORP__TENANT", "acme").success();
    check("GATEPOST_ISSUERS__CORP__TENNANT", "acme").fails_with(&["config.unknown_key", "tenant"]);
    let yaml = |conditions| {
        format!("issuers: {{corp: {{issuer: '{}', audience: a, conditions: {conditions}}}}}", idp.url)
    };
    let check =
        |conditions| registry().file("c.yaml", yaml(conditions)).run(&["check", "--config", "c.yaml"]);
    check("[]").success();
    check("").fails_with(&["config.invalid_value", "conditions"]);
}

#[test]
fn secret_in_place_of_its_files_name_is_not_printed() {
    let output = registry().without_env("SECRET_KEY").env("SECRET_KEY_FILE", SECRET_KEY).run(&["check"]);
    output.fails_with(&["config.unreadable_file", "SECRET_KEY_FILE"]);
    assert_lacks(&format!("{output:?}"), &[SECRET_KEY]);
}
