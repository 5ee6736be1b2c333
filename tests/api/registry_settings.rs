//! The registry's database variables, as far as they can be judged without a database.

use crate::kit::*;

const PASSWORD: &str = "database-password-of-the-tests-70c2";

/// A registry's `.env`, which names a database and no scopes file.
fn with_database() -> Setup {
    registry().without_env("SCOPES_CONFIG_PATH").envs(&[
        ("STORAGE_BACKEND", "mongodb-ce"),
        ("DOCUMENTDB_HOST", "127.0.0.1"),
        ("DOCUMENTDB_USERNAME", "admin"),
        ("DOCUMENTDB_PASSWORD", PASSWORD),
        ("REGISTRY_URL", "https://registry.test"),
    ])
}

/// All that a successful `gatepost check` prints.
#[track_caller]
fn checked(setup: &Setup) -> String {
    let output = setup.run(&["check"]);
    output.success() + &output.stderr
}

#[test]
fn token_cache_leaves_room_for_the_view() {
    assert_has(&checked(&with_database()), &["limits.token_cache_bytes = \"24MiB\""]);
    assert_has(&checked(&registry()), &["limits.token_cache_bytes = \"64MiB\""]);
}

#[test]
fn each_backend_of_the_registry_turns_the_database_on() {
    for backend in ["mongodb-ce", "mongodb", "mongodb-atlas", "documentdb"] {
        let text = checked(&with_database().env("STORAGE_BACKEND", backend));
        assert_has(&text, &["registry.mongodb.host", "registry.release"]);
        assert_lacks(&text, &[PASSWORD]);
    }
    assert_lacks(&checked(&with_database().env("STORAGE_BACKEND", "file")), &["registry.mongodb.host"]);
}

#[test]
fn connection_variable_that_cannot_work_is_refused_by_name() {
    let cases = [
        ("DOCUMENTDB_USE_IAM", "true", "AWS IAM"),
        ("STORAGE_BACKEND", "mongodb-next", "documentdb"),
        ("DOCUMENTDB_HOST", "one,two", "MONGODB_CONNECTION_STRING"),
        ("DOCUMENTDB_HOST", "mongodb:27017", "MONGODB_CONNECTION_STRING"),
        ("DOCUMENTDB_PORT", "70000", "65535"),
        ("DOCUMENTDB_DATABASE", "mcp.registry", "database's name"),
        ("DOCUMENTDB_NAMESPACE", "$default", "collection's name"),
        ("DOCUMENTDB_TLS_CA_FILE", "absent.pem", "its own copy"),
        ("DOCUMENTDB_TLS_CA_FILE", SCOPES_FILE, "no certificate"),
        ("MONGODB_CONNECTION_STRING", "postgres://127.0.0.1/registry", "mongodb+srv://"),
    ];
    for (variable, value, advice) in cases {
        with_database().env(variable, value).run(&["check"]).fails_with(&[variable, advice]);
    }
}

#[test]
fn refused_connection_string_keeps_its_password() {
    let cases = [
        (format!("mongodb://admin:{PASSWORD}@127.0.0.1/?tls=true&noSuchOption=1"), "noSuchOption"),
        (format!("mongodb://admin:{PASSWORD}@127.0.0.1/?authMechanism=MONGODB-AWS"), "authMechanism"),
        (format!("mongodb://admin:a/b?{PASSWORD}=c@127.0.0.1/"), "percent-encode"),
    ];
    for (url, advice) in cases {
        let output = with_database().env("MONGODB_CONNECTION_STRING", url).run(&["check"]);
        output.fails_with(&["MONGODB_CONNECTION_STRING", advice]);
        assert_lacks(&(output.stdout + &output.stderr), &[PASSWORD]);
    }
}

#[test]
fn connection_string_makes_the_other_connection_variables_count_for_nothing() {
    let setup = with_database().envs(&[
        ("MONGODB_CONNECTION_STRING", &format!("mongodb://admin:{PASSWORD}@127.0.0.1/")),
        ("DOCUMENTDB_USE_IAM", "true"),
        ("DOCUMENTDB_PORT", "none"),
    ]);
    assert_lacks(&checked(&setup), &[PASSWORD]);
}

#[test]
fn scopes_file_keeps_the_database_off_with_a_warning_of_what_is_lost() {
    // Nothing listens on this port, and a variable that would be refused is not read.
    let setup =
        with_database().scopes(SCOPES).envs(&[("DOCUMENTDB_PORT", "1"), ("DOCUMENTDB_USE_IAM", "true")]);
    let lost = ["does not enforce", "quarantine", "rate limits", "A2A", "audit rows", "saved credentials"];
    assert_has(&checked(&setup), &lost);
    let gatepost = setup.serve();
    assert_has(&gatepost.log_line("does not enforce"), &lost);
    gatepost.allows(api().bearer(DEPLOY_KEY)).with("X-Scopes", "publish");
}

#[test]
fn database_setting_wins_over_a_scopes_file() {
    let text = checked(&with_database().scopes(SCOPES).env("GATEPOST_REGISTRY__DATABASE", "true"));
    assert_has(&text, &["is not read, as the scopes come from the registry's database"]);
    assert_lacks(&text, &["does not enforce"]);
}

#[test]
fn release_outside_the_known_ones_is_refused_or_warned_of() {
    let release = |number| with_database().env("GATEPOST_REGISTRY__RELEASE", number);
    release("latest").run(&["check"]).fails_with(&["GATEPOST_REGISTRY__RELEASE", "1.30.0"]);
    release("1.0.19").run(&["check"]).fails_with(&["GATEPOST_REGISTRY__RELEASE", "older than 1.0.20"]);
    assert_has(&checked(&release("1.40.0")), &["newer than 1.39.0", "registry.shadow"]);
    assert_lacks(&checked(&release("1.39.2")), &["newer than"]);
}

#[test]
fn rate_limits_that_fail_open_are_warned_of() {
    let setup = with_database().env("RATE_LIMITING_ENABLED", "true");
    assert_has(&checked(&setup), &["RATE_LIMIT_FAIL_OPEN=false"]);
    assert_lacks(&checked(&setup.env("RATE_LIMIT_FAIL_OPEN", "false")), &["RATE_LIMIT_FAIL_OPEN=false"]);
}

#[test]
fn registry_setting_without_the_database_is_warned_of() {
    let text = checked(&registry().env("GATEPOST_REGISTRY__RELEASE", "1.30.0"));
    assert_has(&text, &["has no effect, as gatepost does not read the registry's database"]);
}

#[test]
fn shadow_mode_needs_the_auth_server() {
    let setup = with_database().env("GATEPOST_REGISTRY__SHADOW", "true");
    setup.run(&["check"]).fails_with(&["AUTH_SERVER_URL"]);
    let text = checked(&setup.env("AUTH_SERVER_URL", "http://127.0.0.1:1"));
    assert_has(&text, &["the auth server decides every request"]);
}

#[test]
fn either_variable_of_a_signing_key_hands_everything_over_or_is_warned_of() {
    for (variable, value) in
        [("INTERNAL_SIGNING_KEY_PATH", "/keys/es256.pem"), ("REJECT_HS256_TOKENS", "true")]
    {
        let setup = with_database().env(variable, value);
        setup.run(&["check"]).fails_with(&[variable, "AUTH_SERVER_URL"]);
        assert_has(&checked(&setup.env("AUTH_SERVER_URL", "http://127.0.0.1:1")), &["answer every request"]);
        assert_has(&checked(&registry().env(variable, value)), &[variable, "has no effect"]);
    }
    assert_lacks(&checked(&with_database().env("REJECT_HS256_TOKENS", "false")), &["every request"]);
}

#[test]
fn handing_everything_over_is_refused_beside_a_rule_that_the_auth_server_does_not_know() {
    let setup = with_database()
        .envs(&[("INTERNAL_SIGNING_KEY_PATH", "/keys/es256.pem"), ("AUTH_SERVER_URL", "http://127.0.0.1:1")]);
    for (config, named) in [
        ("[directory]\nurl = 'sqlite://gatepost.db'", "directory.url"),
        ("[[routes]]\npath = '/admin/**'\ngroups = ['ops']", "/admin/**"),
        ("[[routes]]\npath = '/docs/**'\naccess = 'optional'", "/docs/**"),
    ] {
        setup.clone().config(config).run(&["check"]).fails_with(&["INTERNAL_SIGNING_KEY_PATH", named]);
    }
    checked(&setup.config("[[routes]]\npath = '/docs/**'\naccess = 'public'\n[[routes]]\naccess = 'deny'"));
}
