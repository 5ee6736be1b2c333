//! Settings that load and are probably not meant: each gets a warning with its place and its fix.

use crate::kit::*;

const ISSUER: &str = "[issuers.corp]\nissuer = 'https://idp.test'\naudience = 'app'\n";

/// Asserts that the settings still pass `check`, with a warning that has all `words`, and fail `check --strict`.
#[track_caller]
fn assert_warns(setup: &Setup, words: &[&str]) {
    let output = setup.run(&["check"]);
    output.success();
    let is_wanted =
        |line: &str| line.starts_with("warning: ") && words.iter().all(|word| line.contains(word));
    assert!(output.stderr.lines().any(is_wanted), "no warning with {words:?}:\n{}", output.stderr);
    setup.run(&["check", "--strict"]).fails_with(&[&["config.strict"], words].concat());
}

#[track_caller]
fn assert_sound(setup: &Setup) {
    setup.run(&["check", "--strict"]).success();
}

fn with_yaml(text: &str) -> Setup {
    registry().file("site.yaml", text).env("GATEPOST_CONFIG", "site.yaml")
}

fn with_rules(rules: &str) -> Setup {
    with_yaml(&format!("routes: [{rules}]"))
}

#[test]
fn rule_that_an_extra_dash_split_is_flagged() {
    let open = with_yaml("routes:\n- path: /status\n- access: public\n");
    assert_warns(&open, &["routes[2] (from site.yaml)", "open to anyone", "remove the `-`"]);
    for rules in [
        "{path: /ops/**}, {groups: [ops]}",
        "{path: /ops/**}, {access: deny}",
        "{path: /status}, {methods: [GET], access: public}",
        "{path: /status, access: public}, {methods: [GET]}",
        "{path: /ops/**, groups: [ops]}, {access: optional}",
    ] {
        assert_warns(&with_rules(rules), &["[routes[2]:no-path]", "\"/**\""]);
    }
}

#[test]
fn rule_that_earlier_rules_hide_is_flagged() {
    for (earlier, later) in [
        ("{path: /**}", "{path: /ops/**}"),
        ("{path: /ops/**}", "{path: /ops}"),
        ("{path: /a/*}", "{path: /a/b}"),
        ("{path: /**/edit}", "{path: /a/**/*/edit}"),
        ("{path: /a}", "{path: /a, methods: [PUT], host: a.test}"),
        ("{path: /a, host: '*.a.test'}", "{path: /a, host: [b.a.test, '*.c.a.test']}"),
        ("{path: /a, methods: [GET]}, {path: /*, methods: [PUT]}", "{path: /a, methods: [HEAD, PUT]}"),
    ] {
        assert_warns(
            &with_rules(&format!("{earlier}, {later}")),
            &[":shadowed]", "routes[1] for", "move this"],
        );
    }
}

#[test]
fn path_in_another_routers_syntax_is_flagged() {
    for (path, kind, fix) in [
        ("/users/{id}", "parameter", "`*`"),
        ("/users/:id/keys", "parameter", "`*`"),
        ("/users/<int:id>", "parameter", "`*`"),
        ("/users/[0-9]+", "regex", "whole segments"),
        ("/(ops|admin)/**", "regex", "whole segments"),
        ("/ops$", "regex", "whole segments"),
        ("/ops/.+", "regex", "whole segments"),
        ("/ops/", "prefix", "\"/ops/**\""),
        ("/", "prefix", "\"/**\""),
        ("/ops ", "stray-character", "type it again"),
        ("/ops /**", "space", "remove it"),
    ] {
        let setup = with_rules(&format!("{{path: '{path}', groups: [ops]}}"));
        assert_warns(&setup, &[&format!("[routes[1].path:{kind}]"), fix]);
    }
}

#[test]
fn sound_rules_are_not_flagged() {
    for rules in [
        "{path: '/v1/things:batch', groups: [ops]}, {path: /$metadata}, {path: /Items(1)}, {path: /c++/**}",
        "{path: /.well-known/**, access: public}, {path: /, access: public}, {path: /my files/**}",
        "{path: /ops/**, groups: [ops]}, {access: deny}",
        "{path: /ops/**}, {path: /**, access: public}",
        "{host: docs.test, access: public}, {methods: [OPTIONS], access: public}",
        "{path: /a/*}, {path: /a/**}, {path: /*/b}",
        "{path: /a, methods: [GET]}, {path: /a, methods: [GET, PUT]}, {path: /a}",
        "{path: /a, host: '*.a.test'}, {path: /a, host: a.test}, {path: /a}",
        "{path: /a, groups: 'cn=ops,dc=test'}",
    ] {
        assert_sound(&with_rules(rules));
    }
}

#[test]
fn refused_rule_is_not_said_to_hide_the_next() {
    let output = with_rules("{path: ops}, {path: /a}").run(&["check"]);
    output.fails_with(&["routes[1].path", "slash"]);
    assert_lacks(&output.stderr, &["shadowed"]);
}

#[test]
fn root_path_that_is_missing_from_a_rule_or_repeated_in_a_prefix_is_flagged() {
    let under_root = |rules| with_rules(rules).env("ROOT_PATH", "/hub");
    assert_warns(&under_root("{path: /api/ops/**, groups: [ops]}"), &["root_path", "\"/hub/api/ops/**\""]);
    assert_warns(&under_root("").env("GATEPOST_PATHS__API", "/hub/api/"), &["[paths.api:repeats-root-path]"]);
    assert_sound(&under_root(
        "{path: /hub/api/ops/**, groups: [ops]}, {path: /**/x, access: deny}, {path: /status, access: public}",
    ));
}

#[test]
fn misspelt_variable_is_flagged_with_the_right_name() {
    for (wrong, right) in [
        ("GATEPOST_DIRECTORY_URL", "`GATEPOST_DIRECTORY__URL`"),
        ("GATEPOST_STATIC_KEYS_ENABLED", "`GATEPOST_STATIC_KEYS__ENABLED`"),
        ("GATEPOST_SCOPE_FILE", "`GATEPOST_SCOPES_FILE`"),
        ("GATEPOST_ISSUERS_CORP_ISSUER", "`GATEPOST_ISSUERS__<KEY>`"),
    ] {
        assert_warns(&registry().env(wrong, "x"), &[wrong, "ignored", right]);
    }
}

#[test]
fn service_links_of_kubernetes_are_not_flagged() {
    let mut setup = registry();
    for service in ["GATEPOST", "GATEPOST_METRICS", "GATEPOST_DIRECTORY", "GATEPOST_EU__WEST"] {
        for (ending, value) in [
            ("SERVICE_HOST", "10.0.0.7"),
            ("SERVICE_PORT", "8888"),
            ("SERVICE_PORT_HTTP", "8888"),
            ("PORT", "tcp://10.0.0.7:8888"),
            ("PORT_8888_TCP", "tcp://10.0.0.7:8888"),
            ("PORT_8888_TCP_PROTO", "tcp"),
            ("PORT_8888_TCP_PORT", "8888"),
            ("PORT_8888_TCP_ADDR", "10.0.0.7"),
        ] {
            setup = setup.env(&format!("{service}_{ending}"), value);
        }
    }
    assert_sound(&setup);
}

#[test]
fn blank_that_turns_a_protection_off_is_flagged() {
    let setup = registry().without_env("SCOPES_CONFIG_PATH");
    for variable in [
        "SCOPES_CONFIG_PATH",
        "GATEPOST_SCOPES_FILE",
        "GATEPOST_ROUTES",
        "GATEPOST_DIRECTORY__URL",
        "GATEPOST_DIRECTORY__URL_FILE",
        "GATEPOST_CONFIG",
        "GATEPOST_ENV_FILE",
        "GATEPOST_ISSUERS__CORP__CONDITIONS",
    ] {
        assert_warns(&setup.clone().env(variable, " "), &[variable, "is blank"]);
    }
    assert_warns(&setup.clone().config("scopes_file = ''"), &["[scopes_file:blank]"]);
    assert_warns(&setup.clone().config("\n"), &[CONFIG_FILE, "is empty", "comment"]);
    assert_warns(&setup.clone().file(".env", "").flags(&["--env-file", ".env"]), &[".env", "is empty"]);
    assert_sound(&setup.config("# Variables set everything."));
    assert_sound(&registry().env("GATEPOST_SCOPES_FILE", "").env("GATEPOST_GRPC_LISTEN", ""));
}

#[test]
fn secret_without_its_switch_is_flagged_unless_the_switch_says_off() {
    for switch in ["REGISTRY_STATIC_TOKEN_AUTH_ENABLED", "FEDERATION_STATIC_TOKEN_AUTH_ENABLED"] {
        assert_warns(&registry().without_env(switch), &[switch, ":switched-off]"]);
        assert_sound(&registry().env(switch, "false"));
    }
}

#[test]
fn settings_that_let_nobody_in_are_flagged() {
    assert_warns(&Setup::new(), &["nobody can authenticate", "[credentials]"]);
    for (variable, value, fix) in [
        ("PODIUM_IDENTITY_PROVIDER", "oidc-jwt", "PODIUM_OAUTH_ISSUER"),
        ("STIGMEM_OIDC_ISSUER_URL", "https://idp.test", "exchange = true"),
        ("KEYCLOAK_CLIENT_ID", "web", "AUTH_PROVIDER=keycloak"),
    ] {
        assert_warns(&registry().env(variable, value), &[variable, fix]);
        assert_sound(&registry().env(variable, value).config(ISSUER));
    }
}

#[test]
fn name_with_a_character_that_does_not_show_is_flagged_wherever_it_is() {
    let keys = json!({"ci": {"key": DEPLOY_KEY, "groups": ["Site\u{a0}Ops"]}}).to_string();
    assert_warns(&with_rules("{path: /a, groups: [Site\u{a0}Ops]}"), &["routes[1].groups", "U+00A0"]);
    assert_warns(&with_yaml("group_mapping: {\"ops\u{200b}\": ops}"), &["group_mapping", "U+200B"]);
    assert_warns(&with_yaml("admin_group: \"Site\\tOps\""), &["admin_group", "U+0009"]);
    assert_warns(&with_yaml("admin_group: 'ops '"), &["admin_group", "white space"]);
    assert_warns(&registry().scopes("group_mappings: {Site\u{a0}Ops: [read]}"), &["scopes_file", "U+00A0"]);
    assert_warns(&registry().env("REGISTRY_API_KEYS", keys), &["static_keys.keys", "U+00A0"]);
    assert_warns(&with_rules("{path: /a, groups: 'ops,dev'}"), &["[routes[1].groups:comma]"]);
    assert_sound(&with_rules("{path: /a, groups: [Site Ops, Équipe, 運用]}"));
}

#[test]
fn address_that_would_fail_later_is_flagged() {
    let discovery = "https://idp.test/.well-known/openid-configuration";
    let as_issuer = registry().config(ISSUER.replace("https://idp.test", discovery));
    assert_warns(&as_issuer, &["issuers.corp.issuer", "probably \"https://idp.test\""]);
    assert_warns(&registry().config(format!("{ISSUER}jwks_url = '{discovery}'")), &["discovery_url"]);
    let damaged = "-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----\n";
    let with_ca = registry().file("ca.pem", damaged).config(format!("{ISSUER}ca_file = 'ca.pem'"));
    assert_warns(&with_ca, &["issuers.corp.ca_file", "certificate 1 is damaged"]);
    with_ca.write("ca.pem", rcgen::generate_simple_self_signed(["ca.test".into()]).unwrap().cert.pem());
    assert_sound(&with_ca);
    assert_warns(&registry().env("GATEPOST_LISTEN", "unix:absent/g.sock"), &["[listen:no-folder]"]);
    let same = [("GATEPOST_LISTEN", "127.0.0.1:9"), ("GATEPOST_METRICS_LISTEN", "127.0.0.1:9")];
    assert_warns(&registry().envs(&same), &["[metrics_listen:taken]"]);
}

#[cfg(feature = "directory")]
#[test]
fn store_that_is_missing_or_cannot_be_made_is_flagged() {
    let store = |url| registry().file("data/other", "").env("GATEPOST_DIRECTORY__URL", url);
    assert_warns(&store("sqlite://absent/g.db"), &["directory.url", "\"absent\" does not exist"]);
    assert_warns(&store("sqlite://data"), &["directory.url", "is a folder"]);
    assert_sound(&store("sqlite://data/g.db"));
    assert_warns(&registry().config(format!("{ISSUER}scim = true")), &["issuers.corp.scim", "directory.url"]);
}

#[test]
fn refusal_names_its_cause() {
    let toml = |text: &str| registry().config(text);
    for (setup, code, cause) in [
        (toml(&format!("{ISSUER}workers = 2")), "config.unknown_key", "above the first [table]"),
        (toml("audit_log = 'none'"), "config.unknown_key", "`audit.log`"),
        (toml("allow_preflight = true"), "config.unknown_key", "`cors.allow_preflight`"),
        (toml("grpc_listen = 0.0.0.0:9000"), "config.invalid_syntax", "in quotes"),
        (toml("scopes_file = /etc/scopes.yml"), "config.invalid_syntax", "in quotes"),
        (toml("workers: 2"), "config.invalid_syntax", "YAML"),
        (with_yaml("identity_provider: {type: oidc-jwt}"), "config.unknown_key", "Podium's"),
        (with_yaml("registry: {identity_provider: {type: oidc-jwt}}"), "config.unknown_key", "Podium's"),
        (toml("```toml\nworkers = 2\n```"), "config.invalid_syntax", "code fence"),
        (with_yaml("```yaml\nworkers: 2\n```"), "config.invalid_syntax", "code fence"),
        (registry().env("REGISTRY_API_KEYS", "/etc/keys.json"), "config.invalid_static_keys", "_FILE"),
        (with_yaml(SCOPES), "config.unknown_key", "--scopes-file"),
    ] {
        setup.run(&["check"]).fails_with(&[code, cause]);
    }
}

#[test]
fn keys_that_keygen_appended_to_a_file_are_merged() {
    let setup = registry().without_env("REGISTRY_API_KEYS").env("REGISTRY_API_KEYS_FILE", "keys.json");
    let first = named_key("deploy", DEPLOY_KEY);
    setup.write("keys.json", format!("{first}\n{}\n", named_key("backup", OTHER_SECRET)));
    assert_sound(&setup);
    let gatepost = setup.serve();
    gatepost.allows(api().bearer(DEPLOY_KEY)).user("deploy");
    gatepost.allows(api().bearer(OTHER_SECRET)).user("backup");

    for (rest, cause) in
        [(named_key("deploy", OTHER_SECRET), "repeats a name"), ("{\"backup\":".into(), "line 2")]
    {
        setup.write("keys.json", format!("{first}\n{rest}"));
        let output = setup.run(&["check"]);
        output.fails_with(&["config.invalid_static_keys", cause]);
        assert_lacks(&output.stderr, &[DEPLOY_KEY, OTHER_SECRET]);
    }
}
