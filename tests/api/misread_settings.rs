//! Settings that would open something if they were read as they stand.

use std::fs;
use std::process::Command;

use crate::kit::*;

const CLOSED: &str = r#"GATEPOST_ROUTES='[{"path":"/api/closed","access":"deny"}]'"#;

fn with_env_file(text: &str) -> Setup {
    registry().without_env("REGISTRY_API_TOKEN").file(".env", text).flags(&["--env-file", ".env"])
}

#[test]
fn message_of_a_required_variable_is_never_its_value() {
    let setup = with_env_file("REGISTRY_API_TOKEN=${TOKEN:?must be set - see the manual}");
    setup.run(&["check"]).fails_with(&["REGISTRY_API_TOKEN", "not set"]);
    let gatepost = setup.env("TOKEN", LEGACY_TOKEN).serve();
    gatepost.allows(api().bearer(LEGACY_TOKEN));
    gatepost.refuses(api().bearer("see the manual"), "unknown_token");
}

#[test]
fn quote_left_open_swallows_no_later_line() {
    with_env_file(&format!("TITLE='Acme\n{CLOSED}")).run(&["serve"]).fails_with(&["line 1", "not closed"]);
    let gatepost = with_env_file(&format!("TITLE='Acme\nInc.'\n{CLOSED}")).serve();
    gatepost.refuses(get("/api/closed").bearer(DEPLOY_KEY), "route_denied");
}

#[test]
fn comment_that_docker_kept_is_no_value() {
    for value in [
        "  # leave it empty to use only the named keys",
        "# leave it empty",
        " #optional",
        "corp #prod",
        "'corp' # prod",
        r#""" # such as "abc""#,
        "'' # keep it 'empty'",
        "[paste] # see [the manual]",
    ] {
        let output = registry().env("FEDERATION_STATIC_TOKEN", value).run(&["serve"]);
        output.fails_with(&["FEDERATION_STATIC_TOKEN", "comment"]);
    }
    for value in ["'corp # prod'", r#""a \"corp\" # prod""#, r#"["corp # prod"]"#, "#corp#prod"] {
        registry().env("FEDERATION_STATIC_TOKEN", value).run(&["check"]).success();
    }
}

#[test]
fn comment_right_after_the_equals_sign_is_no_value() {
    let with = |value| {
        with_env_file(&format!("FEDERATION_STATIC_TOKEN={value}")).without_env("FEDERATION_STATIC_TOKEN")
    };
    for value in ["# leave it empty", "#leave it empty", "# optional # really", "\u{a0}# leave it empty"] {
        with(value).run(&["check"]).fails_with(&["FEDERATION_STATIC_TOKEN", "line 1", "comment"]);
    }
    with(" # leave it empty").run(&["check"]).fails_with(&["needs a token"]);
    for value in ["'# corp prod'", "#corp#prod # note"] {
        with(value).run(&["check"]).success();
    }
}

#[test]
fn placeholder_is_no_secret() {
    for placeholder in ["CHANGE-THIS-to-a-long-and-random-key-please", "your_very_own_registry_api_key_here"]
    {
        for variable in ["SECRET_KEY", "PREVIOUS_SECRET_KEY", "FEDERATION_STATIC_TOKEN", "REGISTRY_API_TOKEN"]
        {
            registry().env(variable, placeholder).run(&["check"]).fails_with(&[variable, "placeholder"]);
        }
        let gatepost = registry().env("REGISTRY_API_KEYS", named_key("deploy", placeholder)).serve();
        gatepost.refuses(api().bearer(placeholder), "unknown_token");
    }
}

#[test]
fn pipe_is_read_once_and_holds_through_reloads() {
    let setup = registry().flags(&["--env-file", "pipe"]);
    let pipe = setup.path("pipe");
    assert!(Command::new("mkfifo").arg(&pipe).status().unwrap().success());
    let writer = std::thread::spawn(|| fs::write(pipe, CLOSED));
    let gatepost = setup.serve();
    writer.join().unwrap().unwrap();
    gatepost.reload_after(|| setup.write(SCOPES_FILE, "group_mappings: {ci: [renewed]}"));
    gatepost.allows(api().bearer(DEPLOY_KEY)).with("X-Scopes", "renewed");
    gatepost.refuses(get("/api/closed").bearer(DEPLOY_KEY), "route_denied");
}

#[test]
fn file_of_white_space_is_an_emptied_one() {
    let gatepost = with_env_file(CLOSED).serve();
    assert_has(&gatepost.reload_after(|| gatepost.setup.write(".env", " \n")), &["is empty now"]);
    gatepost.refuses(get("/api/closed").bearer(DEPLOY_KEY), "route_denied");
}

#[test]
fn taking_the_last_server_rule_away_opens_no_server() {
    let gatepost = registry().config("").scopes("time: [{server: clock, methods: [all]}]").serve();
    let check = get("/payroll/mcp").bearer(self_signed(json!({})));
    for scopes in ["time: []", "group_mappings: {}"] {
        gatepost.reload_after(|| gatepost.setup.write(SCOPES_FILE, scopes));
        gatepost.refuses(check.clone(), "mcp_not_granted");
    }
    gatepost.log_line("set mcp.enabled");
    gatepost.reload_after(|| gatepost.setup.write(CONFIG_FILE, "mcp = { enabled = false }"));
    gatepost.allows(check);
}

#[test]
fn several_items_are_never_read_as_one() {
    for (wrong, right) in [
        ("routes = [{ path = '/a, /b', access = 'deny' }]", "routes = [{ path = '/a,b', access = 'deny' }]"),
        ("paths = { api = '/a, /b' }", "paths = { api = ['/a', '/b'] }"),
        ("upstream_groups = 'CN=a, OU=b'", "upstream_groups = ['CN=a, OU=b']"),
    ] {
        registry().config(wrong).run(&["check"]).fails_with(&["config.invalid_value"]);
        registry().config(right).run(&["check"]).success();
    }
}

#[test]
fn odd_group_mapping_is_read_as_podium_reads_it_with_a_warning() {
    let idp = Idp::start();
    for (mapping, group, warning) in [("a=x,a=y", "y", "mapped twice"), ("a=cn=x", "cn=x", "first `=`")] {
        let gatepost = registry_with(&idp, "").env("PODIUM_IDP_GROUP_MAPPING", mapping).serve();
        gatepost.log_line(warning);
        gatepost.allows(api().bearer(idp.token(json!({"groups": ["a"]})))).with("X-Groups", group);
    }
}

#[test]
fn secret_that_ran_into_a_key_or_another_value_is_not_shown() {
    let joined = registry()
        .file("site.yaml", "static_keys: {legacy_token:hunter2}")
        .env("GATEPOST_CONFIG", "site.yaml");
    let swallowed = with_env_file("GATEPOST_MULTI_TENANT='true\nREGISTRY_API_TOKEN=hunter2'");
    for (setup, place) in [(joined, "legacy_token"), (swallowed, "multi_tenant")] {
        let output = setup.run(&["check"]);
        output.fails_with(&[place]);
        assert_lacks(&(output.stdout + &output.stderr), &["hunter2"]);
    }
}
